"""The Shapes step, and the layers of what the map predicts on the frames."""

from __future__ import annotations

from functools import partial

from magicgui.widgets import Container

from napari_laueot.outputs.layers import TAG
from napari_laueot.outputs.predictions import has_predictions
from napari_laueot.widgets.canvas import ELLIPSE_LINE_PX, NO_LINE
from napari_laueot.widgets.controls import button, choice, column, row, tick, words
from napari_laueot.widgets.map_window import MapWindow
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import shapes

ROLE = "prediction"


class ShapesStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = session = window.session
        self._canvas, self.predicted = window.canvas, shapes.Predicted(session)
        self.about = words()
        self.picture = choice(
            "frames",
            "What the map explains, and what it leaves",
            [(label, name) for name, label in shapes.PICTURES.items()],
        )
        self.outlines = tick("predicted outlines", "Draw each grain's projections on the frames")
        buttons = row(
            button(
                "Measure shapes",
                "Fit the grains' shapes to the frames",
                partial(shapes.measure, session),
            ),
            button(
                "Grain map",
                "Open the map in 3D. Measures the shapes first, if need be",
                self.show_map,
            ),
        )
        super().__init__(
            labels=False, widgets=[buttons, self.about, column(self.picture), self.outlines]
        )
        self.map_window: MapWindow | None = None
        for box in (self.picture, self.outlines):
            box.changed.connect(
                lambda: session.selection.show_prediction(self.picture.value, self.outlines.value)
            )
        session.changed.connect(self._renew)
        self.predicted.changed.connect(self._show_pictures)
        for signal in (self.predicted.changed, session.selection.grains_changed):
            signal.connect(self._show_outlines)
        self._renew()

    def _renew(self) -> None:
        self.about.value = shapes.words_of(self.session.snapshot)
        self.picture.enabled = self.outlines.enabled = has_predictions(self.session.snapshot)

    def show_map(self) -> None:
        def open_window() -> None:
            if self.map_window and self.map_window.is_open:
                self.map_window.viewer.window.activate()
            else:
                self.map_window = MapWindow(self.session)

        shapes.measure(self.session, open_window)

    def _show_pictures(self) -> None:
        """They lie over the frames, and are hidden while the next ones are worked out."""
        canvas, selection, pictures = self._canvas, self.session.selection, self.predicted.pictures
        if not (self.predicted.request and selection.picture):
            canvas.remove(ROLE)
        for detector in range(len(canvas.find(ROLE)), len(pictures)):
            options = {
                "translate": (0, selection.overlay.layout.left[detector]),
                "metadata": {TAG: {"role": ROLE}},
            }
            canvas.add_below([(pictures[detector], options, "image")])
        for detector, layer in enumerate(canvas.find(ROLE)):
            layer.visible = detector < len(pictures)
            if layer.visible:
                layer.data = pictures[detector]
                layer.contrast_limits = self.predicted.limits(pictures[detector])
                layer.colormap = "RdBu_r" if selection.picture == "difference" else "gray"
                layer.name = f"{shapes.PICTURES[selection.picture]} {detector}"

    def _show_outlines(self) -> None:
        vectors, colours = self.predicted.outlines()
        if not (self.predicted.request and self.session.selection.has_outlines):
            self._canvas.remove("outlines")
        elif len(vectors):
            self._canvas.vectors(
                "outlines", vectors, edge_color=colours, edge_width=ELLIPSE_LINE_PX
            )
        else:
            self._canvas.vectors("outlines", NO_LINE, edge_color="white")

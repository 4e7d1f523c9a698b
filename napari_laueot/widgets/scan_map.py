"""The Map step of a raster scan."""

from __future__ import annotations

from functools import partial
from typing import Any

from magicgui.widgets import Container
from qtpy.QtWidgets import QSizePolicy

from napari_laueot.outputs.scan_maps import LAYERS
from napari_laueot.store.crystals import TOLERANCE_DEG
from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import button, choice, column, number, row, words
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import curating, mapping


class MapStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = session = window.session
        self._go_to = window.canvas.go_to
        self.which = choice(
            "map", "What to show, here and beside the detector", [("IPF Z", "ipf_z")]
        )
        self.layer = choice(
            "mixed points",
            "Which of several crystals a point shows",
            [(label, name) for name, label in LAYERS.items()],
        )
        self.tolerance = number(
            "join within (°)", "Neighbours this close are one crystal", TOLERANCE_DEG, low=0.01
        )
        self.tolerance.native.setKeyboardTracking(False)
        self.point = words()
        edits = (
            ("Merge crystals", "Count the chosen crystals as one", curating.merge_crystals),
            ("Split off", "Make the chosen points a crystal of their own", curating.split_crystal),
            (
                "Delete crystals",
                "Remove the chosen crystals. Undo brings them back",
                curating.delete_crystals,
            ),
        )
        buttons = row(*(button(label, tip, partial(edit, session)) for label, tip, edit in edits))
        widgets = [column(self.which, self.layer, self.tolerance), self.point, buttons]
        super().__init__(labels=False, widgets=widgets)
        self.canvas: Any = None
        self._axes: Any = None
        for box in (self.which, self.layer):
            box.changed.connect(
                lambda: session.selection.show_map(self.which.value, self.layer.value)
            )
        self.tolerance.changed.connect(partial(curating.set_crystal_tolerance, session))
        for signal in (session.changed, session.selection.view_changed):
            signal.connect(self.renew)
        controls.when_shown_or_hidden(self.native, self.renew)

    def _add_canvas(self) -> None:
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg  # slow to load
        from matplotlib.figure import Figure

        self.canvas = FigureCanvasQTAgg(Figure(layout="constrained", dpi=80))
        self.canvas.setMinimumHeight(260)
        # Or the figure's own size would squeeze the verdict above the tabs.
        self.canvas.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.canvas.setToolTip(
            "A click opens that point's frame. With Shift, it adds to the choice"
        )
        self.canvas.mpl_connect("button_press_event", self._on_mouse)
        self.canvas.mpl_connect("motion_notify_event", self._on_mouse)
        self.native.layout().insertWidget(1, self.canvas, 1)

    def renew(self) -> None:
        if not self.native.isVisible():
            return
        from napari_laueot.outputs.figures.scan_map import draw_map

        if self.canvas is None:
            self._add_canvas()
        self.canvas.figure.clear()
        selection, self._axes = self.session.selection, None
        if shown := mapping.current_map(self.session):
            labels = mapping.map_labels(shown.snapshot)
            with self.which.changed.blocked(), self.layer.changed.blocked():
                self.which.choices = [(label, name) for name, label in labels.items()]
                self.which.value, self.layer.value = shown.quantity.name, shown.layer
            with self.tolerance.changed.blocked():
                self.tolerance.value = shown.crystals.tolerance_deg
            self._axes = draw_map(self.canvas.figure, shown, selection.frame, selection.grains)
        else:
            self.canvas.figure.text(0.5, 0.5, "Nothing to map yet", ha="center")
        self.canvas.draw_idle()

    def _on_mouse(self, event: Any) -> None:
        from napari_laueot.outputs.figures.scan_map import point_at

        shown = mapping.current_map(self.session)
        if not (shown and self._axes and (place := point_at(shown, self._axes, event.x, event.y))):
            return
        self.point.value = shown.describe_point(*place)
        if event.name == "button_press_event":
            self._go_to(mapping.click_point(self.session, shown, place, "shift" in event.modifiers))

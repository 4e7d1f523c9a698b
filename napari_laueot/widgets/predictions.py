"""The layers of what the map predicts on the frames."""

from __future__ import annotations

from napari_laueot.outputs.layers import TAG
from napari_laueot.widgets.canvas import ELLIPSE_LINE_PX, NO_LINE, Canvas
from napari_laueot.workbench import shapes
from napari_laueot.workbench.session import Session

ROLE = "prediction"


class PredictionLayers:
    def __init__(self, session: Session, canvas: Canvas) -> None:
        self.session, self._canvas, self.predicted = session, canvas, shapes.Predicted(session)
        self.predicted.changed.connect(self._show_pictures)
        for signal in (self.predicted.changed, session.selection.grains_changed):
            signal.connect(self._show_outlines)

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

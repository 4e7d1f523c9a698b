"""Where what our reader has read meets the window."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QTimer

from napari_laueot.outputs.layers import GAP, TAG, LayerData
from napari_laueot.widgets.panel import dock
from napari_laueot.widgets.points import tag_of
from napari_laueot.widgets.window import Window


def receive(viewer: Any, layers: list[LayerData]) -> list[Any]:
    """What our reader should hand to napari, given that it has read `layers` for this viewer."""
    window, last = Window.existing(viewer), layers[-1][1]
    tag = last["metadata"][TAG]
    if window and window.canvas.find("spots"):  # those layers must be updated in place
        window.take_up(tag, layers)
        return [(None,)]

    if "images" in tag:  # beside the folders that were dropped before
        edges = [each.extent.world[1][-1] for each in viewer.layers if "images" in tag_of(each)]
        layers[0][1]["translate"] = (0, 0, round((1 + GAP) * max(edges, default=0)))

    def when_added(event: Any) -> None:
        if tag_of(event.value) == tag and event.value.name.startswith(last["name"]):
            viewer.layers.events.inserted.disconnect(when_added)
            QTimer.singleShot(0, take_up)

    def take_up() -> None:
        if not any(tag_of(layer) == tag for layer in viewer.layers):  # closed meanwhile
            return
        if window:
            window.take_up(tag)
        elif not Window.existing(viewer):
            dock(viewer)  # a new workbench takes up the layers itself

    viewer.layers.events.inserted.connect(when_added)
    return layers

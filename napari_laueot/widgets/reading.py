"""Where what our reader has read meets a window that has no workbench yet."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QTimer

from napari_laueot.outputs.layers import ARRIVED
from napari_laueot.widgets.panel import dock
from napari_laueot.widgets.points import tag_of
from napari_laueot.widgets.window import Window


def dock_on_arrival(viewer: Any) -> None:
    """Only if the layers do go to this viewer: a reader is not told whom it reads for."""

    def look() -> None:
        if not Window.existing(viewer) and any(ARRIVED in tag_of(each) for each in viewer.layers):
            dock(viewer)

    def on_inserted(event: Any) -> None:
        viewer.layers.events.inserted.disconnect(on_inserted)
        QTimer.singleShot(0, look)

    viewer.layers.events.inserted.connect(on_inserted)

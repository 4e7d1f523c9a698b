"""Opening a run on the screen, through napari's plugin system, so that no import points up."""

from __future__ import annotations

import os
import sys
from typing import Any

from laueot.runtime.errors import InputError


def has_display() -> bool:
    """Without one, Qt aborts the whole process."""
    return sys.platform != "linux" or bool(
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )


def open_workbench(viewer: Any, title: str) -> tuple[Any, Any]:
    """The viewer, a new one for None, and its workbench's panel."""
    if viewer is None:
        if not has_display():
            raise InputError("there is no display to open napari on: use plot or report instead")
        import napari

        viewer = napari.Viewer(title=title)
    return viewer, viewer.window.add_plugin_dock_widget("napari-laueot", "Workbench")[1]

"""Opening a run on the screen, through napari's plugin system, so that no import points up."""

from __future__ import annotations

import os
import sys
from importlib.util import find_spec
from typing import Any

from laueot.runtime.errors import InputError

QT_BINDINGS = ("PyQt6", "PySide6", "PyQt5")


def has_display() -> bool:
    """Without one, Qt aborts the whole process."""
    return sys.platform != "linux" or bool(
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )


def why_no_window() -> str:
    """What stands in the way of opening napari; empty if nothing."""
    causes = []
    if not any(map(find_spec, QT_BINDINGS)):
        causes.append(
            'napari needs a Qt binding: pip install "napari[pyqt6]" or "napari[pyside6]", or '
            "install napari-laueot[pyqt6] or napari-laueot[pyside6]"
        )
    if not has_display():
        causes.append("there is no display to open napari on")
    return ". Also, ".join(causes)


def open_workbench(viewer: Any, title: str) -> tuple[Any, Any]:
    """The viewer, a new one for None, and its workbench's panel."""
    if viewer is None:
        if cause := why_no_window():
            raise InputError(f"{cause}. Or use plot or report instead")
        import napari

        viewer = napari.Viewer(title=title)
    return viewer, viewer.window.add_plugin_dock_widget("napari-laueot", "Workbench")[1]

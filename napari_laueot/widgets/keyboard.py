"""Our keys, wherever in the window the focus is. napari's own bindings depend on the active layer,
and a list or a table would keep the keys for itself."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QAbstractItemView, QAbstractSpinBox, QLineEdit

from napari_laueot.widgets.controls import commit_typing
from napari_laueot.widgets.points import tag_of
from napari_laueot.workbench.desk import Desk

NAMES = {Qt.Key.Key_Delete: "Delete", Qt.Key.Key_Escape: "Escape"}
MODIFIERS = {"Ctrl+": Qt.KeyboardModifier.ControlModifier, "Alt+": Qt.KeyboardModifier.AltModifier}
MODIFIERS |= {"Shift+": Qt.KeyboardModifier.ShiftModifier}


def has_tool(viewer: Any) -> bool:
    """Whether the user is drawing on a layer, which then has the mouse and the keys."""
    layer = viewer.layers.selection.active
    return layer is not None and not tag_of(layer) and layer.mode != "pan_zoom"


def _name(event: Any) -> str:
    held = "".join(name for name, flag in MODIFIERS.items() if event.modifiers() & flag)
    return held + NAMES.get(event.key(), QKeySequence(event.key()).toString())


class Keyboard(QObject):
    def __init__(self, viewer: Any, desk: Desk) -> None:
        super().__init__()
        self._viewer, self._desk = viewer, desk
        window = viewer.window._qt_window  # noqa: SLF001
        self._lists = window.findChildren(QAbstractItemView)
        canvas = viewer.window._qt_viewer.canvas.native  # noqa: SLF001
        for widget in (window, canvas, *self._lists):
            self.listen_to(widget)

    def listen_to(self, widget: Any) -> None:
        widget.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() not in (QEvent.Type.KeyPress, QEvent.Type.ShortcutOverride):
            return False
        key, focus = _name(event), watched.focusWidget()
        is_typing = isinstance(focus, QLineEdit | QAbstractSpinBox)
        deletes_a_layer = watched in self._lists and key in ("Delete", "Backspace")
        action = self._desk.key_action(key)
        if action is None or is_typing or deletes_a_layer or has_tool(self._viewer):
            return False
        event.accept()  # an override that is accepted keeps the key from napari's menus
        if event.type() == QEvent.Type.KeyPress:
            commit_typing()
            action()
        return True

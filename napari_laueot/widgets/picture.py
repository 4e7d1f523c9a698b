"""A figure in the panel, scaled to the room that it has."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QPainter, QPixmap
from qtpy.QtWidgets import QWidget

from napari_laueot.widgets.controls import Shown
from napari_laueot.workbench.controls import Control, Pointing
from napari_laueot.workbench.desk import Desk

LEAST_HEIGHT_PX = 200


class _Sheet(QWidget):
    def __init__(self, point: Callable[[Pointing], None]) -> None:
        super().__init__()
        self._point, self.pixmap = point, QPixmap()
        self.setMinimumHeight(LEAST_HEIGHT_PX)
        self.setMouseTracking(True)

    def frame(self) -> QRectF:
        size = self.pixmap.size().scaled(self.size(), Qt.AspectRatioMode.KeepAspectRatio)
        return QRectF((self.width() - size.width()) / 2, 0, size.width(), size.height())

    def paintEvent(self, event: Any) -> None:
        if not self.pixmap.isNull():
            size = (self.frame().size() * self.devicePixelRatioF()).toSize()
            smooth = self.pixmap.scaled(
                size, transformMode=Qt.TransformationMode.SmoothTransformation
            )
            with QPainter(self) as painter:
                painter.drawPixmap(self.frame(), smooth, QRectF(smooth.rect()))

    def _tell(self, event: Any, is_click: bool) -> None:
        frame, at = self.frame(), event.position()
        if not self.pixmap.isNull():
            place = (at.x() - frame.left()) / frame.width(), 1 - at.y() / frame.height()
            is_adding = bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier)
            self._point(Pointing(place, is_click, is_adding))

    def mouseMoveEvent(self, event: Any) -> None:
        self._tell(event, is_click=False)

    def mousePressEvent(self, event: Any) -> None:
        self._tell(event, is_click=True)


class Picture(Shown):
    def __init__(self, desk: Desk, control: Control) -> None:
        super().__init__(desk, control)
        self.native, self._png = _Sheet(lambda at: desk.point(control.key, at)), b""

    def fill(self, control: Control) -> None:
        if control.value is not self._png:
            self._png, self.native.pixmap = control.value, QPixmap()
            self.native.pixmap.loadFromData(control.value)
            self.native.update()

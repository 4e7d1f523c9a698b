"""The review's cut-outs: as many as there is room for."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QListView, QListWidget, QListWidgetItem

from napari_laueot.outputs.cutouts import SIDE
from napari_laueot.widgets.controls import Shown
from napari_laueot.workbench.controls import Control
from napari_laueot.workbench.desk import Desk
from napari_laueot.workbench.review import Card, Review

GAP_PX = 6


def _item(card: Card) -> QListWidgetItem:
    image = QImage(card.picture.tobytes(), SIDE, SIDE, 3 * SIDE, QImage.Format.Format_RGB888)
    icon = QIcon()
    for mode in (QIcon.Mode.Normal, QIcon.Mode.Selected):  # or the chosen one would be tinted
        icon.addPixmap(QPixmap.fromImage(image.copy()), mode)
    item = QListWidgetItem(icon, card.caption)
    item.setToolTip(card.words)
    return item


class _Gallery(QListWidget):
    def __init__(self, review: Review) -> None:
        super().__init__()
        self._review = review
        self.setViewMode(QListView.ViewMode.IconMode)
        self.setMovement(QListView.Movement.Static)
        self.setResizeMode(QListView.ResizeMode.Adjust)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWordWrap(True)
        self.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.setIconSize(QSize(SIDE, SIDE))
        caption_px = 2 * self.fontMetrics().lineSpacing() + GAP_PX
        self.setGridSize(QSize(SIDE + GAP_PX, SIDE + caption_px + 2 * GAP_PX))
        self.setStyleSheet(
            "QListView::item { padding: 0; margin: 0; border: 0; }"
            "QListView::item:selected { background: #27b; }"
        )

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        room, card = self.maximumViewportSize(), self.gridSize()
        self._review.make_room(
            max((room.width() - 1) // card.width(), 1) * max(room.height() // card.height(), 1)
        )


class Cards(Shown):
    def __init__(self, desk: Desk, control: Control) -> None:
        super().__init__(desk, control)
        self.native, self._cards = _Gallery(desk.bench.review), list[Card]()
        self.native.clicked.connect(lambda index: self.act(self._cards[index.row()].spot))

    def fill(self, control: Control) -> None:
        if control.value is not self._cards:
            self._cards = control.value
            self.native.clear()
            for card in self._cards:
                self.native.addItem(item := _item(card))
                item.setSizeHint(self.native.gridSize())
        for row, card in enumerate(self._cards):
            self.native.item(row).setSelected(card.spot == self.desk.bench.review.chosen)

"""The Review step: a gallery of the spots that deserve a look."""

from __future__ import annotations

from functools import partial

from magicgui.widgets import Container
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QGridLayout, QToolButton

from napari_laueot.outputs.cutouts import SIDE
from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import button, choice, row, words
from napari_laueot.widgets.window import Window
from napari_laueot.workbench.review import LISTS, PAGE, Card

COLUMNS = 4


def _icon(card: Card) -> QIcon:
    image = QImage(card.picture.tobytes(), SIDE, SIDE, 3 * SIDE, QImage.Format.Format_RGB888)
    return QIcon(QPixmap.fromImage(image.copy()))


class ReviewStep(Container):
    def __init__(self, window: Window) -> None:
        self._review = review = window.review
        self.which = choice("review", "Which spots to go through", LISTS)
        self.place = words()
        super().__init__(
            labels=False,
            widgets=[
                row(
                    self.which,
                    self.place,
                    button("‹", "The page before", lambda: review.go_to(review.at - PAGE)),
                    button("›", "The next page", lambda: review.go_to(review.at + PAGE)),
                ),
                row(
                    button("Mark (M)", "Keep this spot out of every fit, and move on", review.mark),
                    button("Keep (K)", "Leave this spot to the fit, and move on", review.keep),
                    button(
                        "Pin (P)", "Give it to its grain or the nearest, and move on", review.pin
                    ),
                    button("Back (B)", "To the spot before", lambda: review.go_to(review.at - 1)),
                ),
            ],
        )
        self.cards, grid = [QToolButton() for _ in range(PAGE)], QGridLayout()
        grid.setSpacing(2)
        for index, card in enumerate(self.cards):
            card.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
            card.setIconSize(QSize(SIDE, SIDE))
            card.clicked.connect(partial(self._on_card, index))
            grid.addWidget(card, *divmod(index, COLUMNS))
        self.native.layout().addLayout(grid)
        self._on_changed()
        self.which.changed.connect(self._open)
        review.changed.connect(self._on_changed)
        controls.when_shown_or_hidden(self.native, self._open)

    def _open(self) -> None:
        self._review.open(self.which.value if self.native.isVisible() else "")

    def _on_card(self, index: int, *_: object) -> None:
        self._review.choose(self._review.cards[index].spot)

    def _on_changed(self) -> None:
        review = self._review
        self.place.value = review.words
        for index, shown in enumerate(self.cards):
            card = review.cards[index] if index < len(review.cards) else None
            shown.setEnabled(card is not None)
            shown.setIcon(_icon(card) if card else QIcon())
            shown.setText(card.caption if card else "")
            shown.setToolTip(card.words if card else "No spot")
            colour = "#3af" if card and card.spot == review.chosen else "transparent"
            shown.setStyleSheet(f"QToolButton {{ border: 2px solid {colour}; background: none; }}")

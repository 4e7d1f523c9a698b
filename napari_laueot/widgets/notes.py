"""The top of the panel: the verdict, and the notes with their remedies."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QScrollArea, QVBoxLayout, QWidget

from napari_laueot.outputs.verdict import COLOURS
from napari_laueot.widgets.controls import button, plain
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.verdict import Advice, advice, verdict

MOST_LINES = 7


def _column(owner: QWidget) -> QVBoxLayout:
    layout = QVBoxLayout(owner)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    return layout


def _barred(colour: str) -> str:
    return f"border-left: 4px solid {colour}; padding-left: 4px;"


class Notes(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.verdict, self._scroll = plain(QLabel()), QScrollArea()
        self.labels: list[QLabel] = []
        self.buttons: list[Any] = []
        self._scroll.setWidgetResizable(True)
        self._scroll.setFrameShape(QScrollArea.Shape.NoFrame)
        self._scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        layout = _column(self)
        layout.addWidget(self.verdict)
        layout.addWidget(self._scroll)
        self._on_changed()
        session.changed.connect(self._on_changed)
        session.draft.changed.connect(self._show_verdict)

    def _show_verdict(self) -> None:
        level, words = verdict(self._session)
        self.verdict.setText(words)
        self.verdict.setStyleSheet(f"font-weight: bold; {_barred(COLOURS[level])}")

    def _add(self, layout: QVBoxLayout, note: Advice) -> None:
        self.labels.append(label := plain(QLabel(note.words)))
        label.setStyleSheet(_barred(COLOURS[note.level]))
        layout.addWidget(label)
        layout.addLayout(line := QHBoxLayout())
        for remedy in note.remedies:
            # Later, because the remedy replaces its own button.
            def press(apply: Any = remedy.apply) -> None:
                self._session.hand_over(apply)

            self.buttons.append(button(remedy.label, "Act on the note above", press))
            line.addWidget(self.buttons[-1].native)

    def _on_changed(self) -> None:
        self._show_verdict()
        notes, page = advice(self._session), QWidget()
        self.labels, self.buttons, layout = [], [], _column(page)
        for note in notes:
            self._add(layout, note)
        self._scroll.setWidget(page)
        self._scroll.setVisible(bool(notes))
        most_px = MOST_LINES * self.fontMetrics().lineSpacing()
        self._scroll.setFixedHeight(min(max(layout.totalHeightForWidth(self.width()), 0), most_px))

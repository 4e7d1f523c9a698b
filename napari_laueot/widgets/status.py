"""What is going on: the spot under the mouse, progress, any question, and the last message."""

from __future__ import annotations

from qtpy.QtWidgets import (
    QHBoxLayout,
    QLabel,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from napari_laueot.widgets.controls import plain
from napari_laueot.widgets.page import boxed
from napari_laueot.workbench.desk import Desk

ALARM = "border: 1px solid #e55;"
MESSAGE_LINES = 2, 5  # at least and at most
AFTER_A_FAULT = (
    "The picture may be wrong, but your run is saved. Please report this, with the details that "
    "the console shows."
)


class Status(QWidget):
    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk, self._session = desk, (session := desk.session)
        self.hover, self.question, self.fault = (plain(QLabel()) for _ in range(3))
        self.bar, self.cancel = QProgressBar(), QPushButton("Cancel")
        self.yes, self.no, self.message = QPushButton(), QPushButton(), QPlainTextEdit()
        self.cancel.setToolTip("Stop the work. Nothing half-done is kept")
        self.yes.setToolTip("Go ahead")
        self.no.setToolTip("Change nothing")
        self.message.setToolTip("What the last action had to say")
        self.cancel.clicked.connect(session.jobs.cancel)
        self.yes.clicked.connect(lambda: session.answer(True))
        self.no.clicked.connect(lambda: session.answer(False))
        self.message.setReadOnly(True)
        self.hover.setFixedHeight(2 * self.fontMetrics().lineSpacing() + 2)
        self.question.setStyleSheet("border: 1px solid #ea3; padding: 4px;")
        self.fault.setStyleSheet(f"{ALARM} padding: 4px;")
        self._progress = boxed(QHBoxLayout, self.bar, self.cancel)
        self._answers = boxed(QHBoxLayout, self.no, self.yes)
        parts = self.hover, self._progress, self.question, self._answers, self.fault, self.message
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(boxed(QVBoxLayout, *parts))
        self._on_busy(session.jobs.busy)
        self._on_said()
        desk.pointed.connect(self._on_pointed)
        session.jobs.progressed.connect(self._on_progress)
        session.jobs.busy_changed.connect(self._on_busy)
        session.said.connect(self._on_said)

    def _on_pointed(self) -> None:
        self.hover.setText(self._desk.pointer_words)

    def _on_busy(self, busy: bool) -> None:
        self._on_progress("", 0)
        self._progress.setVisible(busy)
        self.hover.setVisible(not busy)

    def _on_progress(self, stage: str, done: float) -> None:
        self.bar.setFormat(stage)
        self.bar.setValue(round(100 * done))

    def _on_said(self) -> None:
        session, question, metrics = self._session, self._session.question, self.fontMetrics()
        self.message.setPlainText(words := "Error: " * session.is_error + session.message)
        lines = sum(
            metrics.horizontalAdvance(each) // max(self.width() - 40, 400) + 1
            for each in words.split("\n")
        )
        self.message.setFixedHeight(
            min(max(lines, MESSAGE_LINES[0]), MESSAGE_LINES[1]) * metrics.lineSpacing() + 16
        )
        self.message.setStyleSheet(ALARM if session.is_error else "")
        self.message.setVisible(bool(session.message))
        self.fault.setText(session.fault and f"{session.fault[:300]}\n{AFTER_A_FAULT}")
        self.fault.setVisible(bool(session.fault))
        self.question.setText(question.words if question else "")
        if question:
            self.yes.setText(question.yes)
            self.no.setText(question.no)
        for widget in (self.question, self._answers):
            widget.setVisible(question is not None)

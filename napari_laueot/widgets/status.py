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

from napari_laueot.widgets.controls import button, plain
from napari_laueot.widgets.window import Window

ALARM = "border: 1px solid #e55;"
AFTER_A_FAULT = (
    "The picture may be wrong, but your work is saved. Please report this, with the details that "
    "the console shows."
)


def _line(*widgets: QWidget) -> QWidget:
    line = QWidget()
    layout = QHBoxLayout(line)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    for widget in widgets:
        layout.addWidget(widget)
    return line


class Status(QWidget):
    def __init__(self, window: Window) -> None:
        super().__init__()
        self._session = session = window.session
        self.hover, self.question, self.fault = (plain(QLabel()) for _ in range(3))
        self.bar, self.cancel = QProgressBar(), QPushButton("Cancel")
        self.cancel.setToolTip("Stop the work. Nothing half-done is kept")
        self.cancel.clicked.connect(session.jobs.cancel)
        self.yes = button("Yes", "Go ahead", lambda: session.answer(True))
        self.no = button("Keep my work", "Change nothing", lambda: session.answer(False))
        self.message = QPlainTextEdit()
        self.message.setReadOnly(True)
        self.message.setToolTip("The last result, warning or error")
        line_px = self.fontMetrics().lineSpacing()
        self.message.setFixedHeight(4 * line_px + 14)
        self.hover.setFixedHeight(2 * line_px + 2)
        self.question.setStyleSheet("border: 1px solid #ea3; padding: 4px;")
        self.fault.setStyleSheet(f"{ALARM} padding: 4px;")
        self._progress = _line(self.bar, self.cancel)
        self._answers = _line(self.no.native, self.yes.native)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        for widget in (
            self.hover,
            self._progress,
            self.question,
            self._answers,
            self.fault,
            self.message,
        ):
            layout.addWidget(widget)
        self._on_busy(session.jobs.busy)
        self._on_said()
        window.pointer.hovered.connect(self._on_hover)
        session.jobs.progressed.connect(self._on_progress)
        session.jobs.busy_changed.connect(self._on_busy)
        session.said.connect(self._on_said)

    def _on_hover(self, words: str) -> None:
        self.hover.setText(words)

    def _on_busy(self, busy: bool) -> None:
        self._on_progress("", 0)
        self._progress.setVisible(busy)
        self.hover.setVisible(not busy)

    def _on_progress(self, stage: str, done: float) -> None:
        self.bar.setFormat(stage)
        self.bar.setValue(round(100 * done))

    def _on_said(self) -> None:
        session, question = self._session, self._session.question
        self.message.setPlainText("Error: " * session.is_error + session.message)
        self.message.setStyleSheet(ALARM if session.is_error else "")
        self.message.setVisible(bool(session.message))
        self.fault.setText(session.fault and f"{session.fault[:300]}\n{AFTER_A_FAULT}")
        self.fault.setVisible(bool(session.fault))
        self.question.setText(question.words if question else "")
        if question:
            self.yes.text, self.no.text = question.yes, question.no
        for widget in (self.question, self._answers):
            widget.setVisible(question is not None)

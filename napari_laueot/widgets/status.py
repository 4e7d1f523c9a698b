"""What is going on: the spot under the mouse, progress with Cancel, and the last message."""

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
from napari_laueot.widgets.session import Session


class Status(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self.hover, self.bar, self.cancel = plain(QLabel()), QProgressBar(), QPushButton("Cancel")
        self.message = QPlainTextEdit()
        self.message.setReadOnly(True)
        self.message.setToolTip("The last result, warning or error")
        line_px = self.fontMetrics().lineSpacing()
        self.message.setFixedHeight(6 * line_px + 14)
        self.hover.setFixedHeight(2 * line_px + 2)
        self.cancel.setToolTip("Stop the work. Nothing half-done is kept")
        self.cancel.clicked.connect(session.cancel)
        self._progress = QWidget()
        line, layout = QHBoxLayout(self._progress), QVBoxLayout(self)
        line.addWidget(self.bar, 1)
        line.addWidget(self.cancel)
        for widget in (self.hover, self._progress, self.message):
            layout.addWidget(widget)
        for each in (line, layout):
            each.setContentsMargins(0, 0, 0, 0)
            each.setSpacing(3)
        self.message.hide()
        self._on_busy(session.busy)
        session.hovered.connect(self._on_hover)
        session.progressed.connect(self._on_progress)
        session.busy_changed.connect(self._on_busy)
        session.said.connect(self._on_said)
        if session.run:
            self._on_said(session.run.summary(), False)

    def _on_hover(self, words: str) -> None:
        self.hover.setText(words)

    def _on_busy(self, busy: bool) -> None:
        self._on_progress("", 0)
        self._progress.setVisible(busy)
        self.hover.setVisible(not busy)

    def _on_progress(self, stage: str, done: float) -> None:
        self.bar.setFormat(stage)
        self.bar.setValue(round(100 * done))

    def _on_said(self, words: str, is_error: bool) -> None:
        lines = words.split("\n")  # news first, where they cannot scroll out of sight
        lines.sort(key=lambda line: not line.startswith(("Note:", "The refit:")))
        self.message.setPlainText("Error: " * is_error + "\n".join(lines))
        self.message.show()
        self.message.setStyleSheet("border: 1px solid #e55;" if is_error else "")

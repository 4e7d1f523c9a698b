"""Small magicgui controls. Each must be given its tooltip."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import (
    CheckBox,
    ComboBox,
    Container,
    FloatSpinBox,
    Label,
    LineEdit,
    PushButton,
    SpinBox,
    Widget,
)
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QFileDialog,
    QLabel,
    QLineEdit,
    QSizePolicy,
)
from superqt import QCollapsible

LARGEST = 1e6
SIGN_BUTTON_PX = 26
LABEL_CHARACTERS = 17


class _MouseGuard(QObject):
    """The wheel changes no value in passing, and typing replaces the word in a blank box."""

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        if event.type() == QEvent.Type.MouseButtonPress:  # on a spin box's own line
            box = watched.parent()
            if isinstance(box, QAbstractSpinBox) and box.text() == box.specialValueText():
                box.setFocus()
                box.selectAll()
                return True
        return False


class _VisibilityWatch(QObject):
    def __init__(self, widget: Any, action: Callable[[], None]) -> None:
        super().__init__(widget)
        self._action = action

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() in (QEvent.Type.Show, QEvent.Type.Hide):
            self._action()
        return False


def when_shown_or_hidden(widget: Any, action: Callable[[], None]) -> None:
    widget.installEventFilter(_VisibilityWatch(widget, action))


def _narrow(widget: Any) -> Any:
    """Lets a control shrink with the panel. The wheel scrolls past it unless it has the focus."""
    native = widget.native
    native.setStyleSheet("min-width: 24px;")
    native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    if isinstance(native, QAbstractSpinBox | QComboBox):
        native.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        widget.native.installEventFilter(_MouseGuard(widget.native))
    if isinstance(native, QAbstractSpinBox):
        native.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        native.setKeyboardTracking(False)
        widget.native.findChild(QLineEdit).installEventFilter(_MouseGuard(widget.native))
    return widget


def number(
    label: str,
    tooltip: str,
    value: float = 0,
    *,
    decimals: int = 2,
    low: float = 0,
    blank: str = "",
) -> FloatSpinBox:
    """`blank` is shown in place of the lowest value."""
    box = FloatSpinBox(
        value=value,
        label=label,
        tooltip=tooltip,
        min=low,
        max=LARGEST,
        step=10.0 ** -min(decimals, 1),
    )
    box.native.setDecimals(decimals)
    box.native.setValue(value)
    box.native.setSpecialValueText(blank)
    return _narrow(box)


def whole(label: str, tooltip: str, value: int = 0, *, low: int = 0, blank: str = "") -> SpinBox:
    box = SpinBox(value=value, label=label, tooltip=tooltip, min=low, max=10**8)
    box.native.setSpecialValueText(blank)
    return _narrow(box)


def text(label: str, tooltip: str, hint: str = "") -> LineEdit:
    line = LineEdit(label=label, tooltip=tooltip)
    line.native.setPlaceholderText(hint)
    return _narrow(line)


class _Choice(ComboBox):
    def reset_choices(self, *_: Any) -> None:
        """napari calls this whenever its layers change, which would undo our own list."""


def choice(label: str, tooltip: str, choices: Sequence[Any]) -> ComboBox:
    box = _Choice(label=label, tooltip=tooltip)
    box.choices = list(choices)
    return _narrow(box)


def tick(label: str, tooltip: str, value: bool = False) -> CheckBox:
    return _narrow(CheckBox(text=label, tooltip=tooltip, value=value))


def commit_typing() -> None:
    """A number counts once it is typed, also where a click on a button leaves it the focus."""
    for window in QApplication.topLevelWidgets():
        if isinstance(typed := window.focusWidget(), QAbstractSpinBox):
            typed.interpretText()


def button(label: str, tooltip: str, action: Callable[[], Any]) -> PushButton:
    pressed = PushButton(text=label, tooltip=tooltip)
    if len(label) == 1:
        pressed.native.setFixedWidth(SIGN_BUTTON_PX)

    def press() -> None:
        commit_typing()
        action()

    pressed.clicked.connect(press)
    return pressed


def words(content: str = "") -> Label:
    """Plain text, so that a user's <b> stays what it is."""
    label = Label(value=content)
    plain(label.native)
    return label


def plain(label: QLabel) -> QLabel:
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
    return label


def row(*widgets: Widget, label: str = "") -> Container:
    line = Container(widgets=widgets, layout="horizontal", labels=False, label=label)
    line.margins = (0, 0, 0, 0)
    line.native.layout().setSpacing(3)
    for index in range(len(widgets)):
        line.native.layout().setStretch(index, 1)
    return line


def column(*widgets: Widget, labels: bool = True) -> Container:
    stack = Container(widgets=widgets, labels=labels)
    stack.margins = (0, 0, 0, 0)
    stack.native.layout().setSpacing(3)
    for label in stack.native.findChildren(QLabel) if labels and len(widgets) > 1 else ():
        label.setMinimumWidth(LABEL_CHARACTERS * label.fontMetrics().averageCharWidth() + 12)
    return stack


class Fold(Container):
    """Controls that are folded away under a title."""

    def __init__(self, title: str, content: Container, unfolded: bool = False) -> None:
        super().__init__(labels=False)
        self.content, self.fold = content, QCollapsible(title)
        self.fold.setDuration(0)
        self.fold.addWidget(content.native)
        self.fold.toggleButton().setToolTip("Show or hide these settings")
        for layout in filter(
            None, (self.native.layout(), self.fold.layout(), self.fold.content().layout())
        ):
            layout.setContentsMargins(0, 0, 0, 0)
        self.native.layout().addWidget(self.fold)
        if unfolded:
            self.fold.expand(animate=False)


def ask_path(mode: str, title: str, pattern: str = "", start: str = "") -> Path | None:
    """`mode` is "open", "save", "folder", or "export" if the caller asks before it replaces a
    file. None if the user cancels."""
    if mode == "folder":
        name = QFileDialog.getExistingDirectory(None, title, start)
    elif mode == "export":
        unasked = QFileDialog.Option.DontConfirmOverwrite
        name = QFileDialog.getSaveFileName(None, title, start, pattern, options=unasked)[0]
    else:
        ask = QFileDialog.getOpenFileName if mode == "open" else QFileDialog.getSaveFileName
        name = ask(None, title, start, pattern)[0]
    return Path(name) if name else None


def path_row(line: LineEdit, mode: str, pattern: str = "") -> Container:
    """A line for a path, with a button to browse."""

    def browse() -> None:
        if path := ask_path(mode, line.label, pattern):
            line.value = str(path)

    return row(line, button("…", "Browse", browse), label=line.label)

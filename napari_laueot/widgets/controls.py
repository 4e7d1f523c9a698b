"""A magicgui widget for each kind of control that the workbench describes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from magicgui.widgets import CheckBox, ComboBox, Label, LineEdit, PushButton, Slider
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QFileDialog, QLabel, QLineEdit, QSizePolicy, QStyle

from napari_laueot.workbench.controls import Browse, Control
from napari_laueot.workbench.desk import Desk

SIGN_BUTTON_PX = 26


class _WheelGuard(QObject):
    """The wheel scrolls the page, and changes no value in passing."""

    def eventFilter(self, watched: Any, event: Any) -> bool:
        is_passing = event.type() == QEvent.Type.Wheel and not watched.hasFocus()
        if is_passing:
            event.ignore()
        return bool(is_passing)


class FixedChoice(ComboBox):
    def reset_choices(self, *_: Any) -> None:
        """napari calls this whenever its layers change, which would undo our own list."""


def narrow(widget: Any) -> Any:
    """Lets a control shrink with the panel."""
    native = widget.native
    native.setStyleSheet("min-width: 24px;")
    native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    native.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    native.installEventFilter(_WheelGuard(native))
    return widget


def plain(label: QLabel) -> QLabel:
    """So that a user's <b> stays what it is."""
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
    return label


_boxes: WeakSet[Text] = WeakSet()


def commit_typing() -> None:
    """A text counts once it is typed, also where a click on a button leaves it the focus."""
    for box in [each for each in _boxes if each.is_typed]:
        box.commit()


def ask_path(browse: Browse, title: str, start: str = "") -> str:
    """Empty if the user cancels."""
    if browse.mode == "folder":
        return QFileDialog.getExistingDirectory(None, title, start)
    if browse.mode == "open":
        return QFileDialog.getOpenFileName(None, title, start, browse.pattern)[0]
    unasked = QFileDialog.Option.DontConfirmOverwrite  # the workbench asks, where it matters
    return QFileDialog.getSaveFileName(None, title, start, browse.pattern, options=unasked)[0]


class Shown:
    """The widget of one control. `control` is what it shows now."""

    native: Any

    def __init__(self, desk: Desk, control: Control) -> None:
        self.desk, self.control = desk, control

    def act(self, value: Any = None) -> None:
        self.desk.act(self.control.key, value)

    def show(self, control: Control) -> None:
        self.control = control
        self.native.setToolTip(control.tooltip)
        self.native.setEnabled(control.is_enabled)
        self.fill(control)
        if self.native.isHidden() == control.is_shown:
            self.native.setVisible(control.is_shown)

    def fill(self, control: Control) -> None:
        raise NotImplementedError


class Text(Shown):
    def __init__(self, desk: Desk, control: Control) -> None:
        super().__init__(desk, control)
        self.widget = narrow(LineEdit())
        self.native = self.widget.native
        self.is_typed = False
        self.native.textEdited.connect(self._on_typed)
        self.native.editingFinished.connect(self.commit)
        _boxes.add(self)
        if control.browse:
            icon = self.native.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
            action = self.native.addAction(icon, QLineEdit.ActionPosition.TrailingPosition)
            action.setToolTip("Browse")
            action.triggered.connect(self._browse)

    def _on_typed(self) -> None:
        self.is_typed = True

    def commit(self) -> None:
        if self.is_typed:
            self.is_typed = False
            self.act(self.native.text())

    def _browse(self) -> None:
        if self.control.browse and (name := ask_path(self.control.browse, self.control.tooltip)):
            self.is_typed = False
            self.act(name)

    def fill(self, control: Control) -> None:
        self.native.setPlaceholderText(control.label)
        frame = f"border: 1px solid {control.colour};" * bool(control.colour)
        if self.native.styleSheet() != (style := f"QLineEdit {{ min-width: 24px; {frame} }}"):
            self.native.setStyleSheet(style)
        if not self.is_typed and self.native.text() != control.value:
            self.native.setText(control.value)


class Valued(Shown):
    """A choice, a tick or a slider."""

    def __init__(self, desk: Desk, control: Control) -> None:
        super().__init__(desk, control)
        makers: dict[str, Callable[[], Any]] = {
            "choice": FixedChoice,
            "tick": CheckBox,
            "slider": lambda: Slider(max=100, readout=False),
        }
        self.widget = narrow(makers[control.kind]())
        self.native = self.widget.native
        self.widget.changed.connect(self.act)

    def fill(self, control: Control) -> None:
        with self.widget.changed.blocked():
            if control.kind == "choice" and self.widget.choices != tuple(control.choices):
                self.widget.choices = list(control.choices)
            if control.kind == "tick":
                self.widget.text = control.label
            self.widget.value = control.value


class Button(Shown):
    def __init__(self, desk: Desk, control: Control) -> None:
        super().__init__(desk, control)
        self.widget = PushButton()
        self.native = self.widget.native
        if len(control.label) == 1:
            self.native.setFixedWidth(SIGN_BUTTON_PX)
        self.widget.clicked.connect(self._press)

    def _press(self) -> None:
        commit_typing()
        if not self.control.browse:
            self.act()
        elif name := ask_path(self.control.browse, self.control.label, self.control.value):
            self.act(name)

    def fill(self, control: Control) -> None:
        self.widget.text = control.label


class Words(Shown):
    def __init__(self, desk: Desk, control: Control) -> None:
        super().__init__(desk, control)
        self.widget = Label()
        self.native = plain(self.widget.native)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)

    def fill(self, control: Control) -> None:
        self.native.setText(control.value)
        bar = f"border-left: 4px solid {control.colour}; padding-left: 4px;" * bool(control.colour)
        if self.native.styleSheet() != bar:
            self.native.setStyleSheet(bar)

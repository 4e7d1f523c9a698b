"""One page of the workbench in Qt, kept equal to its description."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHBoxLayout, QLabel, QScrollArea, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_laueot.widgets.cards import Cards
from napari_laueot.widgets.controls import Button, Shown, Text, Valued, Words
from napari_laueot.widgets.picture import Picture
from napari_laueot.widgets.table import Table
from napari_laueot.workbench.controls import Group, Page, Row, controls_in
from napari_laueot.workbench.desk import Desk

WIDGETS: dict[str, type[Shown]] = {
    "text": Text,
    **dict.fromkeys(("choice", "tick", "slider"), Valued),
    **dict.fromkeys(("button", "file"), Button),
    "words": Words,
    "picture": Picture,
    "table": Table,
    "cards": Cards,
}
FILLING = ("picture", "table", "cards")  # take the room that is left
LABEL_PX = 128


def boxed(layout_type: Any, *widgets: QWidget) -> Any:
    """A widget that holds these, without any margin."""
    box = QWidget()
    layout = layout_type(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    for widget in widgets:
        layout.addWidget(widget)
    return box


def _fills(row: Row) -> bool:
    return any(control.kind in FILLING for control in row.controls)


class PageView(QWidget):
    """`shown` has each control's widget by its key. `listen_to` is given each list, which would
    otherwise keep the keys to itself."""

    def __init__(
        self, desk: Desk, name: str, listen_to: Callable[[Any], None], scrolls: bool = True
    ) -> None:
        super().__init__()
        self._desk, self._name, self._listen_to, self._scrolls = desk, name, listen_to, scrolls
        self.shown: dict[str, Shown] = {}
        self._rows: list[QWidget] = []
        self._content: QWidget | None = None
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)

    def renew(self) -> None:
        page = self._desk.describe(self._name)
        if not self._content or list(self.shown) != [control.key for control in controls_in(page)]:
            self._build(page)
        for control in controls_in(page):
            self.shown[control.key].show(control)
        for widget, row in zip(
            self._rows, (row for group in page for row in group.rows), strict=False
        ):
            if widget.isHidden() == row.is_shown:
                widget.setVisible(row.is_shown)

    def _row(self, row: Row) -> QWidget:
        line = boxed(QHBoxLayout)
        if row.label:
            line.layout().addWidget(label := QLabel(row.label))
            label.setMinimumWidth(LABEL_PX)
        for control in row.controls:
            shown = self.shown[control.key] = WIDGETS[control.kind](self._desk, control)
            is_aside = control.kind == "button" and row.controls[0].kind in ("text", "tick")
            line.layout().addWidget(shown.native, 0 if is_aside else 1)
            if isinstance(shown.native, QAbstractItemView):
                self._listen_to(shown.native)
        self._rows.append(line)
        return line

    def _group(self, group: Group) -> QWidget:
        rows = boxed(QVBoxLayout)
        for row in group.rows:
            rows.layout().addWidget(self._row(row), _fills(row))
        if not group.title:
            return rows
        fold: Any = QCollapsible(group.title)
        fold.setDuration(0)
        fold.addWidget(rows)
        fold.toggleButton().setToolTip("Show or hide these settings")
        for layout in (fold.layout(), fold.content().layout()):
            layout.setContentsMargins(0, 0, 0, 0)
        if group.is_open:
            fold.expand(animate=False)
        # It would otherwise keep the height that its rows had when it was opened.
        fold.toggled.connect(lambda is_open: is_open and fold.content().setMaximumHeight(2**20))
        fold.content().setMaximumHeight(2**20 * group.is_open)
        return fold

    def _build(self, page: Page) -> None:
        self.shown, self._rows = {}, []
        moving, content = boxed(QVBoxLayout), boxed(QVBoxLayout)
        if self._scrolls:
            scroll = QScrollArea()
            scroll.setWidgetResizable(True)
            scroll.setFrameShape(QScrollArea.Shape.NoFrame)
            scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
            scroll.setWidget(moving)
            moving.layout().setContentsMargins(0, 2, 4, 0)
        content.layout().addWidget(scroll if self._scrolls else moving, 1)
        for group in page:
            home = content if group.stays else moving
            home.layout().addWidget(self._group(group), any(map(_fills, group.rows)))
        moving.layout().addStretch(0 if any(c.kind in FILLING for c in controls_in(page)) else 1)
        if self._content:
            self._content.hide()
            self._content.deleteLater()
        self._content = content
        self._layout.addWidget(content)

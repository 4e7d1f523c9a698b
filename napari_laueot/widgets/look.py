"""The Look step: the grain table, linked both ways to the canvas, and the ways to show a run."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Container
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QItemSelectionModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_laueot.outputs.report import GRAIN_COLUMNS
from napari_laueot.outputs.style import grain_colours
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import Fold, button, column, number, row, tick
from napari_laueot.widgets.legend import Legend
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import curating

NAMES = list(GRAIN_COLUMNS)


class GrainModel(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.ids = np.zeros(0, int)  # in the order shown
        self._columns: list[np.ndarray] = [self.ids] * len(NAMES)
        self._snapshot: Snapshot | None = None
        self._sorting = 0, Qt.SortOrder.AscendingOrder

    def show(self, snapshot: Snapshot | None) -> None:
        has_grains = snapshot is not None and snapshot.state.fit is not None
        self._columns = [
            snapshot.grains[name].values if snapshot and has_grains else self.ids[:0]
            for name in NAMES
        ]
        self._snapshot = snapshot
        self.sort(*self._sorting)

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self.beginResetModel()
        self._sorting = column, order
        rows = np.argsort(self._columns[column], kind="stable")[
            :: 1 if order == Qt.SortOrder.AscendingOrder else -1
        ]
        self._columns = [values[rows] for values in self._columns]
        self.ids = ids = self._columns[0]
        self._colours = grain_colours(self._snapshot.colour_ids(ids) if self._snapshot else ids)
        self.endResetModel()

    def rowCount(self, parent: Any = None) -> int:
        return len(self.ids)

    def columnCount(self, parent: Any = None) -> int:
        return len(NAMES)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.DisplayRole:
            return format(
                self._columns[index.column()][index.row()].item(),
                GRAIN_COLUMNS[NAMES[index.column()]][1],
            )
        if role == Qt.ItemDataRole.DecorationRole and index.column() == 0:
            return QColor.fromRgbF(*self._colours[index.row()].tolist())
        return None

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> Any:
        if orientation == Qt.Orientation.Horizontal and role == Qt.ItemDataRole.DisplayRole:
            return GRAIN_COLUMNS[NAMES[section]][0]
        return None


class LookStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = session = window.session
        self.model = GrainModel()
        table: Any = QTableView()
        self.table = table
        self.stacked = tick("stack all ω", "Show the spots of all frames at once")
        self.magnification = number(
            "residuals ×", "Draw each residual this many times longer", decimals=0, blank="off"
        )
        self.legend = Legend(session)
        style = row(self.stacked, column(self.magnification))
        super().__init__(
            labels=False,
            widgets=[
                Fold("Marks on the image", column(style, self.legend, labels=False)),
                row(
                    button(
                        "Show all",
                        "Show every grain again",
                        lambda: session.selection.choose_grains([], solo=False),
                    ),
                    button(
                        "Delete",
                        "Remove the chosen grains. Undo brings them back",
                        partial(curating.delete_grains, session),
                    ),
                    button(
                        "Merge",
                        "Make one grain of the chosen grains",
                        partial(curating.merge_grains, session),
                    ),
                ),
            ],
        )
        self.native.layout().insertWidget(1, table, 1)
        window.keyboard.listen_to(table)
        table.setModel(self.model)
        table.setToolTip("Choose rows to see those grains alone. Click a heading to sort")
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        table.setSortingEnabled(True)
        table.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        table.verticalHeader().hide()
        table.setStyleSheet(
            "QHeaderView::section { padding: 1px 2px; } QTableView::item { padding: 0; }"
        )
        table.horizontalHeader().setMinimumSectionSize(20)
        table.horizontalHeader().setSortIndicatorShown(False)
        table.setMinimumHeight(120)
        table.verticalHeader().setDefaultSectionSize(20)
        table.horizontalHeader().setResizeContentsPrecision(20)
        self._following = False  # while the controls are set from the session
        self._shown: Snapshot | None = None
        self._show_style()
        table.selectionModel().selectionChanged.connect(self._on_rows)
        self.model.modelReset.connect(self._highlight)
        self.stacked.changed.connect(self._on_style)
        self.magnification.changed.connect(self._on_style)
        session.selection.grains_changed.connect(self._highlight)
        session.selection.view_changed.connect(self._show_style)
        session.changed.connect(self.renew)
        controls.when_shown_or_hidden(self.native, self.renew)

    def chosen(self) -> list[int]:
        rows = self.table.selectionModel().selectedRows()
        return sorted(int(self.model.ids[index.row()]) for index in rows)

    def renew(self) -> None:
        """Only when it can be seen, so that an edit does not wait for the table."""
        if self.native.isVisible() and self._shown is not self.session.snapshot:
            self.model.show(self.session.snapshot)
            self._shown = self.session.snapshot
            self._fit_columns()
        for index in self.table.selectionModel().selectedRows()[:1]:
            self.table.scrollTo(index)

    def _fit_columns(self) -> None:
        """Qt would leave room for a sorting arrow in each, and push the position out of sight."""
        metrics = self.table.fontMetrics()
        for place, (heading, _) in enumerate(GRAIN_COLUMNS.values()):
            text_px = max(metrics.horizontalAdvance(heading), self.table.sizeHintForColumn(place))
            self.table.setColumnWidth(place, text_px + 6)

    def _highlight(self) -> None:
        if self.chosen() == (grains := self.session.selection.grains):
            return
        rows = QItemSelection()
        for index in np.flatnonzero(np.isin(self.model.ids, grains)).tolist():
            rows.select(self.model.index(index, 0), self.model.index(index, len(NAMES) - 1))
            self.table.scrollTo(self.model.index(index, 0))
        self._following = True
        self.table.selectionModel().select(rows, QItemSelectionModel.SelectionFlag.ClearAndSelect)
        self._following = False

    def _on_rows(self) -> None:
        if not self._following:
            self.session.selection.choose_grains(self.chosen(), solo=True)

    def _show_style(self) -> None:
        self._following = True
        self.stacked.value = self.session.selection.stacked
        self.magnification.value = self.session.selection.magnification
        self._following = False

    def _on_style(self) -> None:
        if not self._following:
            self.session.selection.set_style(self.stacked.value, self.magnification.value)

"""The table of grains, linked both ways to the canvas."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QItemSelectionModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_laueot.outputs.grain_table import GRAIN_COLUMNS, cell_text, shown_columns
from napari_laueot.outputs.style import grain_colours
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.widgets.controls import Shown
from napari_laueot.workbench.controls import Control
from napari_laueot.workbench.desk import Desk

SWATCH_PX, PADDING_PX = 30, 12


class GrainModel(QAbstractTableModel):
    """`columns` are in the order shown."""

    def __init__(self) -> None:
        super().__init__()
        self.snapshot: Snapshot | None = None
        self._sorting = "grain", Qt.SortOrder.AscendingOrder
        self.show(None)

    @property
    def ids(self) -> np.ndarray:
        return self.columns["grain"]

    def show(self, snapshot: Snapshot | None) -> None:
        self.beginResetModel()
        self.snapshot, columns, (name, order) = snapshot, shown_columns(snapshot), self._sorting
        rows = np.argsort(columns.get(name, columns["grain"]), kind="stable")
        rows = rows if order == Qt.SortOrder.AscendingOrder else rows[::-1]
        self.columns = {name: values[rows] for name, values in columns.items()}
        self._colours = grain_colours(snapshot.colour_ids(self.ids) if snapshot else self.ids)
        self.endResetModel()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self._sorting = list(self.columns)[column], order
        self.show(self.snapshot)

    def rowCount(self, parent: Any = None) -> int:
        return len(self.ids)

    def columnCount(self, parent: Any = None) -> int:
        return len(self.columns)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        name = list(self.columns)[index.column()]
        if role == Qt.ItemDataRole.DisplayRole:
            return cell_text(name, self.columns[name][index.row()].item())
        if role == Qt.ItemDataRole.DecorationRole and name == "grain":
            return QColor.fromRgbF(*self._colours[index.row()].tolist())
        return None

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> Any:
        is_heading = (
            orientation == Qt.Orientation.Horizontal and role == Qt.ItemDataRole.DisplayRole
        )
        return GRAIN_COLUMNS[list(self.columns)[section]][0] if is_heading else None


class Table(Shown):
    def __init__(self, desk: Desk, control: Control) -> None:
        super().__init__(desk, control)
        self._selection, self.model = desk.session.selection, GrainModel()
        self.native = QTableView()
        table: Any = self.native
        table.setModel(self.model)
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        table.setSortingEnabled(True)
        table.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        table.setStyleSheet(
            "QHeaderView::section { padding: 1px 2px; } QTableView::item { padding: 0; }"
        )
        table.setMinimumHeight(120)
        table.verticalHeader().hide()
        table.verticalHeader().setDefaultSectionSize(20)
        table.horizontalHeader().setMinimumSectionSize(20)
        table.horizontalHeader().setSortIndicatorShown(False)
        self._is_following = False  # while the rows are chosen from the session
        table.selectionModel().selectionChanged.connect(self._on_rows)
        self.model.modelReset.connect(self._highlight)

    def chosen(self) -> list[int]:
        rows = self.native.selectionModel().selectedRows()
        return sorted(int(self.model.ids[index.row()]) for index in rows)

    def fill(self, control: Control) -> None:
        if self.model.snapshot is not self.desk.session.snapshot:
            self.model.show(self.desk.session.snapshot)
            self._fit_columns()
        self._highlight()

    def _fit_columns(self) -> None:
        """To the longest text of all rows. Qt would look at a few, and leave room for an arrow."""
        width_px = self.native.fontMetrics().horizontalAdvance
        for place, (name, values) in enumerate(self.model.columns.items()):
            length = np.char.str_len(values) if values.dtype.kind == "U" else np.nan_to_num(values)
            ends = values[[length.argmin(), length.argmax()]].tolist() if len(values) else []
            cells_px = [
                width_px(cell_text(name, each)) + SWATCH_PX * (name == "grain") for each in ends
            ]
            self.native.setColumnWidth(
                place, max([width_px(GRAIN_COLUMNS[name][0]), *cells_px]) + PADDING_PX
            )

    def _highlight(self) -> None:
        if self.chosen() == sorted(grains := self._selection.grains):
            return
        rows, last = QItemSelection(), self.model.columnCount() - 1
        for index in np.flatnonzero(np.isin(self.model.ids, grains)).tolist():
            rows.select(self.model.index(index, 0), self.model.index(index, last))
            self.native.scrollTo(self.model.index(index, 0))
        self._is_following = True
        self.native.selectionModel().select(rows, QItemSelectionModel.SelectionFlag.ClearAndSelect)
        self._is_following = False

    def _on_rows(self) -> None:
        if not self._is_following:
            self._selection.choose_grains(self.chosen(), solo=True)

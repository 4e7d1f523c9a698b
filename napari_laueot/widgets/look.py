"""The Look step: the grain table, linked both ways to the canvas, and the ways to show a run."""

from __future__ import annotations

from typing import Any

import numpy as np
from magicgui.widgets import Container
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QItemSelectionModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_laueot.outputs.report import GRAIN_COLUMNS
from napari_laueot.outputs.style import grain_colours
from napari_laueot.outputs.summary import counted
from napari_laueot.run import Run
from napari_laueot.store.tables import Results
from napari_laueot.widgets.controls import button, column, number, row, tick, words
from napari_laueot.widgets.maps import show_grain_map, show_scan_map
from napari_laueot.widgets.session import Session

NAMES = list(GRAIN_COLUMNS)
KEY = "○ matched   △ outlier   ✕ marked   ☆ pinned\n◯ model spot   □ unmatched model spot"


class GrainModel(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.ids = np.zeros(0, int)  # in the order shown
        self._columns: list[np.ndarray] = [self.ids] * len(NAMES)
        self._sorting = 0, Qt.SortOrder.AscendingOrder

    def show(self, results: Results | None) -> None:
        has_grains = results is not None and results.state.fit is not None
        self._columns = [
            results.grains[name].values if results and has_grains else self.ids[:0]
            for name in NAMES
        ]
        self.sort(*self._sorting)

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self.beginResetModel()
        self._sorting = column, order
        rows = np.argsort(self._columns[column], kind="stable")[
            :: 1 if order == Qt.SortOrder.AscendingOrder else -1
        ]
        self._columns = [values[rows] for values in self._columns]
        self.ids, self._colours = self._columns[0], grain_colours(self._columns[0])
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
    def __init__(self, session: Session) -> None:
        self.session, self.model = session, GrainModel()
        table: Any = QTableView()
        self.table = table
        self.stacked = tick("stack all ω", "Show the spots of all frames at once")
        self.magnification = number(
            "residuals ×", "Draw each residual this many times longer", decimals=0, blank="off"
        )
        super().__init__(
            labels=False,
            widgets=[
                row(self.stacked, column(self.magnification)),
                words(KEY),
                row(
                    button("Show all", "Show every grain again", self.table.clearSelection),
                    button(
                        "Delete", "Remove the chosen grains. Undo brings them back", self._delete
                    ),
                    button("Merge", "Make one grain of the chosen grains", self._merge),
                    button(
                        "Grain map",
                        "An estimate of the grains' cells, in IPF colours",
                        lambda: session.attempt(self.show_map),
                    ),
                ),
            ],
        )
        self.native.layout().insertWidget(2, table, 1)
        table.setModel(self.model)
        table.setToolTip("Choose rows to see those grains alone. Click a heading to sort")
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        table.setSortingEnabled(True)
        table.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        table.verticalHeader().hide()
        table.setStyleSheet("QHeaderView::section { padding: 1px 3px; }")
        table.verticalHeader().setDefaultSectionSize(20)
        table.horizontalHeader().setResizeContentsPrecision(20)
        self._following, self._stale = False, True
        self._mapped: Any = None
        self.map_viewer: Any = None
        table.selectionModel().selectionChanged.connect(self._on_rows)
        self.model.modelReset.connect(lambda: self._highlight(list(session.canvas.solo)))
        self.stacked.changed.connect(self._restyle)
        self.magnification.changed.connect(self._restyle)
        session.grain_picked.connect(self._on_picked)
        session.changed.connect(self._on_changed)

    def chosen(self) -> list[int]:
        return [
            int(self.model.ids[index.row()]) for index in self.table.selectionModel().selectedRows()
        ]

    def _on_changed(self) -> None:
        self._stale, results = True, self.session.results
        if self.native.isVisible():
            self.renew()
        if results and results.state.experiment.scan and results.state.fit:
            shown = results.state.fit.attrs["token"], results.ids.tolist()
            if shown != self._mapped or not self.session.canvas.find("scan map"):
                self._mapped = shown
                show_scan_map(self.session.canvas, results)

    def renew(self) -> None:
        """Only when it can be seen, so that an edit does not wait for the table."""
        if self._stale:
            self._stale = False
            self.model.show(self.session.results)
            self.table.resizeColumnsToContents()

    def _highlight(self, grains: list[int]) -> None:
        """Select rows without changing what the canvas shows."""
        selection = QItemSelection()
        for row_index in np.flatnonzero(np.isin(self.model.ids, grains)).tolist():
            selection.select(
                self.model.index(row_index, 0), self.model.index(row_index, len(NAMES) - 1)
            )
            self.table.scrollTo(self.model.index(row_index, 0))
        self._following = True
        self.table.selectionModel().select(
            selection, QItemSelectionModel.SelectionFlag.ClearAndSelect
        )
        self._following = False

    def _on_picked(self, grain: int) -> None:
        self.renew()
        if not self.session.canvas.solo:
            self._highlight([grain])

    def _on_rows(self) -> None:
        if not self._following:
            self.session.canvas.solo = chosen = self.chosen()
            self._restyle()
            if len(chosen) == 1:
                self.session.pin_grain = chosen[0]
                self.session.grain_chosen.emit(chosen[0])

    def _restyle(self) -> None:
        canvas = self.session.canvas
        canvas.stacked, canvas.magnification = self.stacked.value, self.magnification.value
        canvas.restyle()

    def _delete(self) -> None:
        def delete(run: Run) -> str:
            run.delete_grains(chosen := self.chosen())
            return f"{counted(len(chosen), 'grain')} deleted."

        self.session.edit(delete)

    def _merge(self) -> None:
        self.session.edit(lambda run: f"Merged into grain {run.merge_grains(self.chosen())}.")

    def show_map(self) -> None:
        self.map_viewer = show_grain_map(self.session.needed_run()._results())

"""The docked workbench."""

from __future__ import annotations

from typing import Any

import napari
from magicgui.widgets import Container
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QScrollArea, QTabWidget, QVBoxLayout, QWidget

from napari_laueot.widgets.curate import CurateStep
from napari_laueot.widgets.detect import DetectStep
from napari_laueot.widgets.export import ExportStep
from napari_laueot.widgets.index import IndexStep
from napari_laueot.widgets.load import LoadStep
from napari_laueot.widgets.look import LookStep
from napari_laueot.widgets.notes import Notes
from napari_laueot.widgets.plots import PlotsStep
from napari_laueot.widgets.review import ReviewStep
from napari_laueot.widgets.scan_map import MapStep
from napari_laueot.widgets.shapes import ShapesStep
from napari_laueot.widgets.status import Status
from napari_laueot.widgets.window import Window
from napari_laueot.workbench.guidance import next_step

WIDTH_PX = 480


def _page(step: Container, fills: bool = False) -> QWidget:
    """A step that scrolls if it must. Its footer stays in sight."""
    scroll, page = QScrollArea(), QWidget()
    scroll.setWidgetResizable(True)
    scroll.setFrameShape(QScrollArea.Shape.NoFrame)
    scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    step.margins = (2, 4, 4, 2)
    if not fills:
        step.native.layout().addStretch(1)
    scroll.setWidget(step.native)
    layout = QVBoxLayout(page)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.addWidget(scroll, 1)
    if isinstance(step, LoadStep):
        layout.addWidget(step.footer.native)
    return page


class Panel(QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.workbench = window = Window.of(napari_viewer, self)
        self.session = session = window.session
        # napari docks a widget anew if its menu asks for one that a program has docked. The
        # session has all that the old panel showed.
        for old in _panels(window.viewer):
            window.viewer.window.remove_dock_widget(old)
        self.load, self.detect, self.index = LoadStep(window), DetectStep(window), IndexStep(window)
        self.look, self.map, self.plots = LookStep(window), MapStep(window), PlotsStep(window)
        self.shapes = ShapesStep(window)
        self.curate, self.export = CurateStep(window), ExportStep(window)
        self.review, self.notes = ReviewStep(window), Notes(session)
        self.tabs, self.status = QTabWidget(), Status(window)
        self._titles = [
            "Load",
            "Detect",
            "Index",
            "Look",
            "Map",
            "Shapes",
            "Plots",
            "Review",
            "Curate",
            "Export",
        ]
        for title in self._titles:
            self.tabs.addTab(
                _page(getattr(self, title.lower()), fills=title in ("Look", "Map", "Plots")), title
            )
        self.tabs.setUsesScrollButtons(False)
        self.tabs.setStyleSheet("QTabBar::tab { min-width: 0; padding: 4px 5px; }")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 2, 4, 2)
        layout.addWidget(self.notes)
        layout.addWidget(self.tabs, 1)
        layout.addWidget(self.status)
        self.setMinimumWidth(WIDTH_PX)
        self._stage: Any = ()
        self._on_changed()
        session.changed.connect(self._on_changed)

    def sizeHint(self) -> QSize:
        return QSize(WIDTH_PX, 600)

    def go_to(self, title: str) -> None:
        self.tabs.setCurrentIndex(self._titles.index(title))

    def _on_changed(self) -> None:
        """Lead on when a step is done, and leave the user alone otherwise."""
        state = self.session.snapshot.state if self.session.snapshot else None
        is_scan = bool(state and state.experiment.scan)
        self.tabs.setTabVisible(self._titles.index("Map"), is_scan)
        self.tabs.setTabVisible(self._titles.index("Shapes"), not is_scan)
        reached = state and (state.path, state.stage, state.lineage)
        if reached != self._stage and self._titles[self.tabs.currentIndex()] not in (
            "Map",
            "Plots",
        ):
            self.go_to(next_step(self.session).tab)
        self._stage = reached


def _panels(viewer: Any) -> list[Panel]:
    return [each for each in viewer.window.dock_widgets.values() if isinstance(each, Panel)]


def dock(viewer: Any) -> Panel:
    """The viewer's panel, docked now if it was not."""
    for panel in _panels(viewer):
        return panel
    return viewer.window.add_plugin_dock_widget("napari-laueot", "Workbench")[1]

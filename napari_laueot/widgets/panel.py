"""The docked workbench, and the four steps that can also be docked alone."""

from __future__ import annotations

from typing import Any

import napari
from magicgui.widgets import Container
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import QLabel, QScrollArea, QTabWidget, QVBoxLayout, QWidget

from laueot.runtime.errors import InputError
from napari_laueot.outputs.layers import TAG, LayerData
from napari_laueot.outputs.screen import has_display
from napari_laueot.run import Run
from napari_laueot.widgets.canvas import tag_of
from napari_laueot.widgets.controls import plain
from napari_laueot.widgets.load import LoadStep
from napari_laueot.widgets.look import LookStep
from napari_laueot.widgets.plots import PlotsStep
from napari_laueot.widgets.session import Session
from napari_laueot.widgets.status import Status
from napari_laueot.widgets.steps import CurateStep, DetectStep, ExportStep, IndexStep

WIDTH_PX = 420
NEXT = {
    None: (
        "Load",
        "Next: drop images on the window or open an experiment, check the form, and Import.",
    ),
    "imported": ("Detect", "Next: check the rings on this frame, and Detect."),
    "detected": ("Index", "Next: Index."),
    "indexed": ("Look", "Next: look at the grains, curate if need be, and export."),
    "edited": ("Curate", "Next: Refit (R), so that the grains follow your edits."),
}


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
        self.session = session = Session.of(napari_viewer)
        self.load, self.detect, self.index = (
            LoadStep(session),
            DetectStep(session),
            IndexStep(session),
        )
        self.look, self.plots = LookStep(session), PlotsStep(session)
        self.curate, self.export = CurateStep(session), ExportStep(session)
        self.next, self.tabs, self.status = plain(QLabel()), QTabWidget(), Status(session)
        self._titles = ["Load", "Detect", "Index", "Look", "Plots", "Curate", "Export"]
        for title in self._titles:
            self.tabs.addTab(
                _page(getattr(self, title.lower()), fills=title in ("Look", "Plots")), title
            )
        self.tabs.setUsesScrollButtons(False)
        self.tabs.setStyleSheet("QTabBar::tab { min-width: 0; padding: 4px 7px; }")
        self.next.setStyleSheet("font-weight: bold;")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 2, 4, 2)
        layout.addWidget(self.next)
        layout.addWidget(self.tabs, 1)
        layout.addWidget(self.status)
        self.setMinimumWidth(WIDTH_PX - 30)
        self._stage: Any = ()
        self.tabs.currentChanged.connect(self._on_tab)
        session.changed.connect(self._on_changed)
        session.changed.emit()

    def sizeHint(self) -> QSize:
        return QSize(WIDTH_PX, 600)

    def go_to(self, title: str) -> None:
        self.tabs.setCurrentIndex(self._titles.index(title))

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._on_tab()

    def _on_tab(self) -> None:
        self.detect.request_preview()
        self.plots.renew()
        if self.look.native.isVisible():
            self.look.renew()

    def _on_changed(self) -> None:
        """Lead on when a step is done, and leave the user alone otherwise."""
        state = self.session.results.state if self.session.results else None
        stage = state.stage if state else None
        title, words = NEXT["edited" if state and state.needs_refit else stage]
        if state and state.fit and not len(state.fit.roster.ids) and not state.needs_refit:
            title, words = (
                "Load",
                "No grain was found. Next: read the note below, mend the form, and Index again.",
            )
        self.next.setText(words)
        reached = state and (state.path, stage, state.fit and state.fit.attrs["lineage"])
        if reached != self._stage and self._titles[self.tabs.currentIndex()] != "Plots":
            self.go_to(title)
        self._stage = reached


class _Alone(Container):
    step_kind: Any

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        session = Session.of(napari_viewer)
        super().__init__(labels=False)
        self.step, self.status = self.step_kind(session), Status(session)
        self.native.layout().addWidget(_page(self.step), 1)
        self.native.layout().addWidget(self.status)
        self.native.setMinimumWidth(WIDTH_PX - 30)


class LoadWidget(_Alone):
    step_kind = LoadStep


class DetectWidget(_Alone):
    step_kind = DetectStep


class IndexWidget(_Alone):
    step_kind = IndexStep


class CurateWidget(_Alone):
    step_kind = CurateStep


def dock(viewer: Any) -> Panel:
    """The viewer's workbench, docked now if it was not."""
    return viewer.window.add_plugin_dock_widget("napari-laueot", "Workbench")[1]


def show_run(run: Run, viewer: Any = None) -> Any:
    run._state.require_import()
    if viewer is None and not has_display():
        raise InputError("there is no display to open napari on: use plot or report instead")
    viewer = viewer or napari.Viewer(title=f"LaueOT: {run.path.name}")
    session = dock(viewer).session
    session.show(run)
    session.said.emit(run.summary(), False)
    return viewer


def receive(viewer: Any, layers: list[LayerData]) -> list[Any]:
    """What our reader should hand to napari, given that it has read `layers` for this viewer."""
    session, tag = Session.existing(viewer), layers[-1][1]["metadata"][TAG]
    if session is not None and session.canvas.find(
        "spots"
    ):  # those layers must be updated in place
        session.take_up(tag, layers)
        return [(None,)]

    if "images" in tag:  # beside the folders that were dropped before
        edges = [each.extent.world[1][-1] for each in viewer.layers if "images" in tag_of(each)]
        layers[0][1]["translate"] = (0, 0, round(1.04 * max(edges, default=0)))

    def when_added(event: Any) -> None:
        if event.value.metadata.get(TAG) == tag and event.value.name.startswith(
            layers[-1][1]["name"]
        ):
            viewer.layers.events.inserted.disconnect(when_added)
            QTimer.singleShot(0, lambda: _take_up(viewer, session, tag))

    viewer.layers.events.inserted.connect(when_added)
    return layers


def _take_up(viewer: Any, session: Session | None, tag: dict[str, str]) -> None:
    if not any(layer.metadata.get(TAG) == tag for layer in viewer.layers):  # closed meanwhile
        return
    if session is None:
        dock(viewer)
    else:
        session.attempt(lambda: session.take_up(tag))

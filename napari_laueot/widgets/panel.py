"""The docked workbench."""

from __future__ import annotations

from typing import Any

import napari
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QSizePolicy, QStackedWidget, QTabBar, QVBoxLayout, QWidget

from napari_laueot.widgets.controls import commit_typing
from napari_laueot.widgets.page import PageView
from napari_laueot.widgets.status import Status
from napari_laueot.widgets.window import Window
from napari_laueot.workbench.desk import FOOT, HEAD, PAGES, TABS, TOOLTIPS

WIDTH_PX = 480


class Panel(QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.workbench = window = Window.of(napari_viewer, self)
        self.session, self.desk = window.session, window.desk
        # napari docks a widget anew if its menu asks for one that a program has docked. The
        # desk has all that the old panel showed.
        for old in _panels(window.viewer):
            window.viewer.window.remove_dock_widget(old)
        listen_to = window.keyboard.listen_to
        self.pages = {
            name: PageView(self.desk, name, listen_to, name not in (HEAD, FOOT)) for name in PAGES
        }
        self.pages[HEAD].setStyleSheet("font-weight: bold;")
        self.tabs = self._bar(tuple(TABS))
        self.bars = {tab: self._bar(pages) for tab, pages in TABS.items() if len(pages) > 1}
        self._stack, self.status = QStackedWidget(), Status(self.desk)
        for pages in TABS.values():
            for name in pages:
                self._stack.addWidget(self.pages[name])
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 2, 4, 2)
        layout.setSpacing(3)
        for widget in (
            self.pages[HEAD],
            self.tabs,
            *self.bars.values(),
            self._stack,
            self.pages[FOOT],
            self.status,
        ):
            layout.addWidget(widget, widget is self._stack)
        self.setMinimumWidth(WIDTH_PX)
        # Or napari would add an empty stretch below.
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        window.show_desk = self.renew
        self.renew()

    def sizeHint(self) -> QSize:
        return QSize(WIDTH_PX, 600)

    def _bar(self, names: tuple[str, ...]) -> QTabBar:
        bar = QTabBar()
        bar.setUsesScrollButtons(False)
        bar.setDrawBase(False)
        bar.setStyleSheet("QTabBar::tab { min-width: 0; padding: 3px 5px; }")
        for name in names:
            bar.setTabToolTip(bar.addTab(name), TOOLTIPS[name])
        bar.currentChanged.connect(lambda index: self.go_to(names[index]))
        return bar

    def go_to(self, name: str) -> None:
        """A tab or a page."""
        commit_typing()
        self.desk.go_to(name)
        self.renew()

    def renew(self) -> None:
        """Only what is in sight."""
        desk = self.desk
        desk.keep_up()
        for tab, bar in self.bars.items():
            bar.setVisible(tab == desk.tab)
        places = (
            (self.tabs, list(TABS).index(desk.tab)),
            (self.bars.get(desk.tab), TABS[desk.tab].index(desk.page)),
        )
        for chosen, index in places:
            if chosen is not None:
                chosen.blockSignals(True)
                chosen.setCurrentIndex(index)
                chosen.blockSignals(False)
        for name in (HEAD, desk.page, FOOT):
            self.pages[name].renew()
        self._stack.setCurrentWidget(self.pages[desk.page])


def _panels(viewer: Any) -> list[Panel]:
    return [each for each in viewer.window.dock_widgets.values() if isinstance(each, Panel)]


def dock(viewer: Any) -> Panel:
    """The viewer's panel, docked now if it was not."""
    for panel in _panels(viewer):
        return panel
    return viewer.window.add_plugin_dock_widget("napari-laueot", "Workbench")[1]

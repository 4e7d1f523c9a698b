"""A user's hands on a napari window."""

from unittest import mock

import numpy as np
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from superqt import QCollapsible

from napari_laueot.widgets import controls
from napari_laueot.widgets.panel import dock
from napari_laueot.widgets.window import DOCKING_MS

LEFT, PLAIN = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier


class Bench:
    """A real window with the workbench, driven by mouse and key events."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        viewer.window.resize(1366, 740)
        window = dock(viewer).workbench
        self.session, self.desk, self.canvas = window.session, window.desk, window.canvas
        qtbot.wait(DOCKING_MS)
        self.surface = viewer.window._qt_viewer.canvas.native

    @property
    def panel(self):
        return dock(self.viewer)

    @property
    def message(self):
        return self.panel.status.message.toPlainText()

    @property
    def verdict(self):
        return self.shown("verdict").native.text()

    def settle(self):
        easel = self.desk.bench.easel
        for _ in range(2):  # what is shown may start more work
            self.qtbot.waitUntil(
                lambda: not (self.session.jobs.busy or easel.is_painting), timeout=120_000
            )
            self.qtbot.wait(15)

    def shown(self, key):
        """The control with this key, with its page and its fold opened."""
        page = self.desk.find(key)[0]
        self.panel.renew() if page in ("head", "foot") else self.panel.go_to(page)
        shown = self.panel.pages[page].shown[key]
        for fold in self.panel.pages[page].findChildren(QCollapsible):
            if fold.isAncestorOf(shown.native) and not fold.isExpanded():
                fold.toggleButton().click()
        return shown

    def value(self, key):
        return self.shown(key).widget.value

    def press(self, key, path=None):
        """A button, or a tick. The `path` is what the user answers to its dialog."""
        native = self.shown(key).native
        assert native.isVisible(), key
        with mock.patch.object(controls, "ask_path", return_value=str(path or "")):
            QTest.mouseClick(native, LEFT, pos=QPoint(8, native.height() // 2))
        self.settle()

    def choose(self, key, label):
        box = self.shown(key)
        assert box.native.isVisible() and label in box.widget.choices, key
        box.native.setCurrentText(label)
        self.settle()

    def answer(self, yes):
        status = self.panel.status
        assert status.question.isVisible()
        QTest.mouseClick(status.yes if yes else status.no, LEFT)
        self.settle()

    def type(self, key, text):
        """Without Enter, as someone does who goes straight on to a button."""
        native = self.shown(key).native
        assert native.isVisible(), key
        native.setFocus()
        native.selectAll()
        QTest.keyClick(native, Qt.Key.Key_Backspace)
        QTest.keyClicks(native, str(text))

    def fill(self, *entries):
        """Keys and their text, in turn."""
        for key, text in zip(entries[::2], entries[1::2], strict=True):
            self.type(key, f"{text}\r")
        self.surface.setFocus()
        self.settle()

    def describe_the_sample(self):
        """As the fixtures simulate it."""
        self.press("falcon")
        self.fill("space group", "Im-3m", "cell a", 2.917, "step", 50, "size x", 3)

    def click_picture(self, key, across, up):
        sheet = self.shown(key).native
        frame = sheet.frame()
        at = QPointF(frame.left() + across * frame.width(), (1 - up) * frame.height())
        QTest.mouseClick(sheet, LEFT, pos=at.toPoint())
        self.settle()

    def key(self, key, modifier=PLAIN, focus=None):
        focus = focus or self.surface
        focus.setFocus()
        QTest.keyClick(focus, key, modifier)
        self.settle()

    def look_at(self, place, zoom=8):
        self.canvas.go_to(int(place[0]))
        self.viewer.scene.camera.center, self.viewer.scene.camera.zoom = (0, *place[1:]), zoom
        self.qtbot.wait(30)

    def _mouse(self, kind, place, button, buttons, modifier):
        camera = self.viewer.scene.camera
        down, across = (np.array(place[-2:]) - camera.center[-2:]) * camera.zoom
        point = QPointF(self.surface.width() / 2 + across, self.surface.height() / 2 + down)
        QApplication.sendEvent(
            self.surface,
            QMouseEvent(kind, point, self.surface.mapToGlobal(point), button, buttons, modifier),
        )
        self.qtbot.wait(25)  # napari drops moves that come faster

    def hover(self, place):
        self._mouse(
            QEvent.Type.MouseMove, place, Qt.MouseButton.NoButton, Qt.MouseButton.NoButton, PLAIN
        )

    def drag(self, *places, modifier=PLAIN):
        """With one place, a click."""
        self._mouse(QEvent.Type.MouseButtonPress, places[0], LEFT, LEFT, modifier)
        for place in places[1:]:
            self._mouse(QEvent.Type.MouseMove, place, Qt.MouseButton.NoButton, LEFT, modifier)
        self._mouse(
            QEvent.Type.MouseButtonRelease, places[-1], LEFT, Qt.MouseButton.NoButton, modifier
        )

    def click_spot(self, spot):
        self.look_at(self.canvas.spots.places[spot])
        self.drag(self.canvas.spots.places[spot])

    def click_row(self, row, modifier=PLAIN):
        table = self.shown("table").native
        QTest.mouseClick(
            table.viewport(), LEFT, modifier, table.visualRect(table.model().index(row, 1)).center()
        )

import npe2
import numpy as np
import pytest
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from napari_laueot.widgets.panel import dock

LEFT, PLAIN = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier


class Bench:
    """A real window with the workbench, driven by mouse and key events."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        viewer.window.resize(1366, 740)
        window = dock(viewer).workbench
        self.session, self.canvas = window.session, window.canvas
        self.surface = viewer.window._qt_viewer.canvas.native

    @property
    def panel(self):
        return dock(self.viewer)

    @property
    def message(self):
        return self.panel.status.message.toPlainText()

    def settle(self):
        self.qtbot.waitUntil(lambda: not self.session.jobs.busy, timeout=120_000)
        self.qtbot.wait(30)

    def press(self, tab, label):
        self.panel.go_to(tab)
        (button,) = (
            b
            for b in self.panel.tabs.currentWidget().findChildren(type(self.panel.status.cancel))
            if b.text().startswith(label) and b.isVisible() and not b.isCheckable()
        )
        QTest.mouseClick(button, LEFT)
        self.settle()

    def answer(self, yes):
        status = self.panel.status
        assert status.question.isVisible()
        QTest.mouseClick((status.yes if yes else status.no).native, LEFT)
        self.settle()

    def type(self, control, text):
        """Without Enter, as someone does who goes straight on to a button."""
        control.native.setFocus()
        control.native.selectAll()
        QTest.keyClicks(control.native, text)

    def fill(self, *entries):
        """Controls and their text, in turn."""
        self.panel.go_to("Load")
        for control, text in zip(entries[::2], entries[1::2], strict=True):
            assert control.native.isVisible(), control.tooltip
            self.type(control, text + "\r")

    def describe_the_sample(self):
        """As the fixtures simulate it."""
        self.press("Load", "FALCON")
        crystal, beam = self.panel.load.form.phases, self.panel.load.form.beam
        self.fill(crystal.group, "Im-3m", crystal.cell[0], "2.917")
        self.fill(beam.step, "50", beam.size[0], "3")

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
        self.panel.go_to("Look")
        table = self.panel.look.table
        QTest.mouseClick(
            table.viewport(), LEFT, modifier, table.visualRect(table.model().index(row, 1)).center()
        )


@pytest.fixture
def viewer(make_napari_viewer):
    viewer, plugins = make_napari_viewer(show=True), npe2.PluginManager.instance()
    if "napari-laueot" not in plugins:  # the fixture hides installed plugins
        plugins.register(npe2.PluginManifest.from_distribution("napari-laueot"))
    return viewer


@pytest.fixture
def bench(viewer, qtbot):
    made = Bench(viewer, qtbot)
    yield made
    made.panel.workbench.close()


@pytest.fixture
def shown(bench, image_run):
    image_run.view(bench.viewer)
    bench.settle()
    return bench

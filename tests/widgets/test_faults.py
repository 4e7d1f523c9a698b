"""An unexpected exception shows in the panel, and fails the test during which it happens."""

import logging
import subprocess
import sys
import threading
import traceback

import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from vispy.util.event import EventEmitter

from napari_laueot import Run
from napari_laueot.formats.text import counted
from napari_laueot.widgets.panel import dock
from support import ROOT

pytestmark = pytest.mark.xdist_group("windows")


def broken(*_, **__):
    raise IndexError("planted")


def in_a_worker(bench, monkeypatch):
    monkeypatch.setattr(Run, "refit", broken)
    bench.press("refit")


def in_showing_the_result(bench, monkeypatch):
    monkeypatch.setattr(bench.canvas.model_spots, "fill", broken)
    bench.press("refit")


def ours(*_):
    """Fails within our code."""
    counted(1, Broken())


class Broken:
    __format__ = broken


def in_a_slot(bench, monkeypatch):
    QTimer.singleShot(0, ours)


def in_a_mouse_callback(bench, monkeypatch):
    bench.viewer.mouse_drag_callbacks.append(ours)
    # From the event loop: PySide would hand the exception to a Python caller.
    QTimer.singleShot(0, lambda: QTest.mouseClick(bench.surface, Qt.MouseButton.LeftButton))


def in_a_callback_that_vispy_only_logs(bench, monkeypatch):
    emitter = EventEmitter(type="draw")
    emitter.connect(ours)
    emitter()


def on_a_thread(bench, monkeypatch):
    threading.Thread(target=ours).start()


@pytest.fixture
def as_in_napari_run(monkeypatch):
    monkeypatch.setattr(notification_manager, "catch_error", True)
    monkeypatch.setattr(notification_manager, "exit_on_error", False)
    return notification_manager


@pytest.mark.qt_no_exception_capture
@pytest.mark.parametrize(
    "plant",
    [
        in_a_worker,
        in_showing_the_result,
        in_a_slot,
        in_a_mouse_callback,
        in_a_callback_that_vispy_only_logs,
        on_a_thread,
    ],
)
def test_it_shows_until_the_next_action(
    shown, unexpected, monkeypatch, caplog, plant, as_in_napari_run
):
    fault = shown.panel.status.fault
    with as_in_napari_run:
        plant(shown, monkeypatch)
        shown.qtbot.waitUntil(fault.isVisible)
    assert "IndexError: planted" in fault.text() and not shown.session.jobs.busy
    assert "planted" in unexpected[-1]
    unexpected.clear()
    for record in filter(lambda each: each.exc_info, caplog.records):
        traceback.clear_frames(record.exc_info[2])  # they would keep the window alive
    shown.press("undo")
    assert not fault.isVisible()


@pytest.mark.qt_no_exception_capture
def test_the_rest_of_napari_is_left_as_it_was(viewer, qtbot, as_in_napari_run):
    def hooks():
        return sys.excepthook, threading.excepthook, list(logging.getLogger("vispy").handlers)

    before, window = hooks(), dock(viewer).workbench
    assert hooks()[:2] == before[:2]
    notification_manager.records.clear()
    with as_in_napari_run:
        QTimer.singleShot(0, broken)  # as another plugin's
        qtbot.waitUntil(lambda: bool(notification_manager.records))
    qtbot.wait(30)
    traceback.clear_frames(notification_manager.records.pop().exception.__traceback__)
    assert not window.session.fault
    window.close()
    assert hooks() == before


def test_it_fails_a_test_that_does_not_look(tmp_path):
    (tmp_path / "conftest.py").write_text((ROOT / "tests" / "conftest.py").read_text())
    (tmp_path / "test_blind.py").write_text(
        "from napari_laueot.workbench.session import Session\n"
        "def test_blind():\n"
        "    Session(lambda function: function()).attempt(lambda: 1 / 0)\n"
    )
    command = [sys.executable, "-m", "pytest", "--disable-plugin-autoload", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert done.returncode == 1 and "ZeroDivisionError" in done.stdout

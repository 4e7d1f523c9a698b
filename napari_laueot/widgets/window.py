"""One napari window's workbench: its session, and the canvas and pointer that show it."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from pathlib import Path
from typing import Any
from weakref import WeakSet

from napari.layers import Image
from qtpy.QtCore import QCoreApplication, QObject, Qt, QTimer
from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QWidget

from napari_laueot.outputs.layers import ARRIVED
from napari_laueot.widgets.canvas import Canvas
from napari_laueot.widgets.faults import Faults
from napari_laueot.widgets.geometry_layers import GeometryLayers
from napari_laueot.widgets.keyboard import Keyboard
from napari_laueot.widgets.map_window import MapWindow
from napari_laueot.widgets.pointer import Pointer
from napari_laueot.widgets.points import tag_of
from napari_laueot.widgets.predictions import PredictionLayers
from napari_laueot.workbench import loading
from napari_laueot.workbench.bench import Abilities
from napari_laueot.workbench.desk import Desk
from napari_laueot.workbench.session import Session

POLL_MS = 1000
RESTORE_MS = 100  # napari empties the layer list just before it closes
DOCKING_MS = 200  # until a new panel has taken its room from the image
SHAPES_DELAY_MS = 150  # after the view has last moved

_windows: WeakSet[Window] = WeakSet()


@atexit.register
def _close_all() -> None:
    """A script may end with its viewer open. Qt then deletes our timers before our panel."""
    for window in list(_windows):
        window.close()


class _Relay(QObject):
    """Runs on Qt's thread what any thread sends."""

    call = QtSignal(object)

    def __init__(self, run: Callable[[Callable[[], None]], None]) -> None:
        super().__init__()
        self._run = run
        self.call.connect(self._on_call, Qt.ConnectionType.QueuedConnection)

    def _on_call(self, function: Callable[[], None]) -> None:
        self._run(function)


class Window:
    """
    Attributes
    ----------
    show_desk
        Set by the panel that is docked. It is called once after any number of changes.
    """

    def __init__(self, viewer: Any) -> None:
        self.viewer, self._is_open = viewer, True
        self._relay = _Relay(self._run)
        self.session = session = Session(self._relay.call.emit)
        self.desk = desk = Desk(session)
        self.canvas = Canvas(viewer, session, desk.bench.preview)
        self.geometry = geometry = GeometryLayers(session, self.canvas)
        self.predictions = PredictionLayers(session, self.canvas)
        desk.bench.abilities = Abilities(
            geometry.toggle_drawing, geometry.is_drawing, self._open_map
        )
        self.pointer, self.keyboard = Pointer(desk, self.canvas, geometry), Keyboard(viewer, desk)
        self.map_window: MapWindow | None = None
        self.show_desk: Callable[[], None] = lambda: None
        self._docked: list[QWidget] = []
        self._poll_timer = QTimer()
        self._poll_timer.timeout.connect(session.poll)
        self._poll_timer.start(POLL_MS)
        self._desk_timer = self._later(lambda: self.show_desk())
        self._restore_timer = self._later(self._restore)
        self._fit_timer = self._later(lambda: session.snapshot and viewer.reset_view())
        self._shapes_timer = self._later(self.canvas.show_details)
        viewer.scene.camera.events.zoom.connect(self._on_camera)
        viewer.scene.camera.events.center.connect(self._on_camera)
        session.draft.arrays = self._arrays
        for signal in (desk.changed, geometry.drawing_changed):
            signal.connect(self._on_desk)
        viewer.layers.events.inserted.connect(self._on_layers)
        viewer.layers.events.removed.connect(self._on_layers)
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.mouse_move_callbacks.append(self._on_move)  # so it lives as long as the viewer
        self._faults = Faults(session)
        _windows.add(self)
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(self.close)

    @staticmethod
    def existing(viewer: Any) -> Window | None:
        callbacks = getattr(viewer, "__wrapped__", viewer).mouse_move_callbacks
        owners = (getattr(callback, "__self__", None) for callback in callbacks)
        return next((owner for owner in owners if isinstance(owner, Window)), None)

    @classmethod
    def of(cls, viewer: Any, docked: QWidget) -> Window:
        """The viewer's workbench, for a new widget. A new one takes up what our reader opened."""
        window = cls.existing(viewer)
        if window is None:
            window = cls(getattr(viewer, "__wrapped__", viewer))
            window.take_up_arrivals()
        # Kept, even if its dock is closed: a worker's garbage collection must not delete it.
        window._docked.append(docked)
        window._fit_timer.start(DOCKING_MS)
        window.keyboard.listen_to(docked)
        docked.destroyed.connect(window.close)  # so only napari's closing does
        return window

    def _run(self, function: Callable[[], None]) -> None:
        if self._is_open and hasattr(self.viewer.window, "_qt_window"):  # or napari has closed
            self.session.guarded(function)

    def _later(self, function: Callable[[], Any]) -> QTimer:
        timer = QTimer()
        timer.setSingleShot(True)
        timer.timeout.connect(lambda: self._run(function))
        return timer

    def _on_desk(self) -> None:
        if self._is_open:
            self._desk_timer.start(0)

    def _on_move(self, viewer: Any, event: Any) -> None:
        self.pointer.hover(event.position)

    def _on_camera(self, event: Any) -> None:
        if self._is_open:
            self._shapes_timer.start(SHAPES_DELAY_MS)

    def _arrays(self) -> dict[str, Any]:
        return {
            layer.name: layer.data[0] if layer.multiscale else layer.data
            for layer in self.viewer.layers
            if isinstance(layer, Image) and not tag_of(layer)
        }

    def _on_layers(self, event: Any) -> None:
        """A stack that the user opens is offered in the form, and chosen if nothing else is."""
        layer, draft = event.value, self.session.draft
        if not (self._is_open and isinstance(layer, Image)) or tag_of(layer):
            return
        detectors = draft.entries.experiment["detectors"]
        is_blank = not (draft.has_run or draft.file or any(map(loading.has_frames, detectors)))
        if is_blank and layer in self.viewer.layers:
            detectors[0]["layer"] = layer.name
            draft.detector = 0
            self.session.guarded(lambda: loading.take_frames(self.session))
        draft.changed.emit()

    def _on_inserted(self, event: Any) -> None:
        if ARRIVED in tag_of(event.value):  # later, when napari has added the others too
            self.session.hand_over(self.take_up_arrivals)

    def _on_removed(self, event: Any) -> None:
        if tag_of(event.value) and not self.canvas.is_removing:
            self._restore_timer.start(RESTORE_MS)

    def _restore(self) -> None:
        """The layers show the session, so one that is deleted comes back."""
        self.canvas.renew()
        self.geometry.renew()

    def take_up_arrivals(self) -> None:
        """Go on from what our reader has opened. Its layers stay where we have none like them."""
        tags = [tag for layer in self.viewer.layers if (tag := tag_of(layer)).pop(ARRIVED, False)]
        for points in (self.canvas.model_spots, self.canvas.spots) if tags else ():
            self.canvas.drop(points.twins())
        kinds = ("run", "experiment", "images")
        opened = (next((kind, tag[kind]) for kind in kinds if kind in tag) for tag in tags)
        for kind, where in dict.fromkeys(opened):
            self.take_up(kind, where)

    def take_up(self, kind: str, where: str) -> None:
        """Open a "run", an "experiment" or "images"."""
        session = self.session

        def take() -> str | None:
            session.jobs.require_idle()
            if kind == "images":
                return loading.take_images(session, where)
            return (loading.open_run if kind == "run" else loading.open_experiment)(
                session, Path(where)
            )

        session.attempt(take)
        self._restore()
        self.canvas.lower_frames()
        self.viewer.reset_view()

    def _open_map(self) -> None:
        if self.map_window and self.map_window.is_open:
            self.map_window.viewer.window.activate()
        else:
            self.map_window = MapWindow(self.session)

    def close(self, *_: Any) -> None:
        if self._is_open:
            self._is_open = False
            self._poll_timer.stop()
            self._desk_timer.stop()
            self.session.jobs.shut_down()
            self._faults.stop()

"""What the widgets of one viewer share: the run, the canvas, and the one job that may be
running."""

from __future__ import annotations

import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from psygnal import Signal
from qtpy.QtCore import QCoreApplication, QObject, Qt
from qtpy.QtCore import Signal as QtSignal

from laueot.runtime.errors import Cancelled, InputError
from laueot.runtime.progress import Progress, silent
from napari_laueot.outputs.layers import LayerData
from napari_laueot.run import Run
from napari_laueot.store.tables import Results
from napari_laueot.widgets.canvas import Canvas, tag_of
from napari_laueot.widgets.pointer import Pointer

BUSY = "wait for the present work to end, or cancel it"
Opener = Callable[[Progress], Run]


class _Relay(QObject):
    """Runs on the GUI thread what a worker sends."""

    call = QtSignal(object)

    def __init__(self) -> None:
        super().__init__()
        self.call.connect(self._run, Qt.ConnectionType.QueuedConnection)

    def _run(self, function: Callable[[], None]) -> None:
        try:
            function()
        except Exception:  # one that left a slot would abort the process
            traceback.print_exc()


class Session:
    """
    Attributes
    ----------
    offered
        The experiment file or the images that were opened last, for the Load form.
    importer
        Set by the Load form. Gives the import that is still to be done, if there is one.
    """

    changed = Signal()  # the run, or what is shown of it
    offer = Signal(dict)
    progressed = Signal(str, float)
    busy_changed = Signal(bool)
    said = Signal(str, bool)  # the words, and whether they tell of an error
    hovered = Signal(str)
    grain_picked = Signal(int)  # by a click on one of its spots
    grain_chosen = Signal(int)  # in the table

    def __init__(self, viewer: Any) -> None:
        self.viewer, self.canvas = viewer, Canvas(viewer)
        self.run: Run | None = None
        self.offered: dict[str, str] = {}
        self.importer: Callable[[], Opener | None] = lambda: None
        self.pin_grain = 0
        self._thread: threading.Thread | None = None
        self._glances = ThreadPoolExecutor(1)
        self._stop, self._relay = threading.Event(), _Relay()
        self.pointer = Pointer(self)  # its callbacks keep the session alive as long as the viewer
        application: Any = QCoreApplication.instance()
        if application:
            application.aboutToQuit.connect(self.shut_down)

    @staticmethod
    def existing(viewer: Any) -> Session | None:
        owners = (
            getattr(callback, "__self__", None)
            for callback in getattr(viewer, "__wrapped__", viewer).mouse_move_callbacks
        )
        return next((owner.session for owner in owners if isinstance(owner, Pointer)), None)

    @classmethod
    def of(cls, viewer: Any) -> Session:
        """The viewer's session. A new one takes up whatever our reader has opened."""
        session = cls.existing(viewer)
        if session is None:
            session = cls(getattr(viewer, "__wrapped__", viewer))
            if tags := [tag for layer in session.viewer.layers if (tag := tag_of(layer))]:
                session.attempt(lambda: session.take_up(tags[-1]))
        return session

    def take_up(self, tag: dict[str, str], layers: list[LayerData] | None = None) -> None:
        """Go on from what the reader opened. `layers` are given if napari has not added them."""
        if "run" in tag:
            self.show(Run.open(tag["run"]))
            return
        if layers is not None:
            self.run = None
            self.canvas.clear()
            self.canvas.add_below([layer for layer in layers if layer[2] == "image"])
        self.viewer.reset_view()
        self.offered = tag
        self.offer.emit(tag)
        self.changed.emit()

    @property
    def results(self) -> Results | None:
        return self.canvas.results

    @property
    def busy(self) -> bool:
        return self._thread is not None

    def show(self, run: Run | None = None) -> None:
        """Show `run`, or the present run as it is now."""
        self.run = run = run or self.run
        if run is not None:
            self.canvas.show(run._results(), lambda: [stack.data for stack in run.frames.values()])
            self.pointer.bind_keys()
        self.changed.emit()

    def needed_run(self) -> Run:
        if self.run is None:
            raise InputError("there is no run yet: load an experiment first")
        return self.run

    def attempt(self, action: Callable[[], Any]) -> None:
        """Do something quick, and say what it returned in words, or why it could not be done."""
        try:
            if isinstance(words := action(), str):
                self.said.emit(words, False)
        except InputError as error:
            self.said.emit(str(error), True)

    def edit(self, action: Callable[[Run], str]) -> None:
        def edit_and_show() -> str:
            run = self.needed_run()
            if self.busy:
                raise InputError(BUSY)
            if (
                self.results is None
                or run._results().state.spots_attrs != self.results.state.spots_attrs
            ):
                self.show()
                raise InputError(
                    "the spots were detected again elsewhere: look, and repeat the edit"
                )
            words = action(run)
            self.show()
            return words

        self.attempt(edit_and_show)

    def start(
        self, work: Callable[[Progress], Any], then: Callable[[Any], Any], gives_way: bool = False
    ) -> None:
        """Run `work` off the GUI thread, and hand its result to `then` on it.

        Work that `gives_way` only reads. It shows no progress, and holds nothing else up.
        """
        if self.busy:
            self.said.emit(BUSY, True)
            return
        if gives_way:
            self._glances.submit(
                lambda: self._deliver(work, silent, lambda outcome: self._finish(outcome, then))
            )
            return

        def progress(stage: str, done: float) -> None:
            if self._stop.is_set():
                raise Cancelled
            self._relay.call.emit(lambda: self.progressed.emit(stage, done))

        def finish(outcome: Any) -> None:
            self._thread = None
            self.busy_changed.emit(False)
            if isinstance(outcome, Exception):
                self.attempt(self.show)
            self._finish(outcome, then)

        self._stop.clear()
        self._thread = threading.Thread(
            target=self._deliver, args=(work, progress, finish), name="laueot"
        )
        self.busy_changed.emit(True)
        self._thread.start()

    def _deliver(
        self, work: Callable[[Progress], Any], progress: Progress, finish: Callable[[Any], None]
    ) -> None:
        try:
            outcome = work(progress)
        except Exception as error:
            if not isinstance(error, Cancelled | InputError):
                traceback.print_exc()
            outcome = error
        self._relay.call.emit(lambda: finish(outcome))

    def _finish(self, outcome: Any, then: Callable[[Any], Any]) -> None:
        if isinstance(outcome, Cancelled):
            self.said.emit("Cancelled. The run is as it was after its last complete step.", False)
        elif isinstance(outcome, Exception):
            self.said.emit(
                str(outcome) if isinstance(outcome, InputError) else f"Failed: {outcome!r}", True
            )
        else:
            self.attempt(lambda: then(outcome))

    def work(self, step: Callable[[Run, Progress], Any], may_import: bool = False) -> None:
        """Start a step on the run, and show the run afterwards. With `may_import`, whatever the
        Load form holds and has not imported yet comes first."""

        def begin() -> None:
            opener = self.importer() if may_import else None
            present = None if opener else self.needed_run()

            def job(progress: Progress) -> Run:
                run = opener(progress) if opener else present
                assert run is not None
                if opener:
                    self._relay.call.emit(lambda: self.show(run))
                step(run, progress)
                return run

            self.start(job, done)

        def done(run: Run) -> str:
            self.show(run)
            return run.summary()

        self.attempt(begin)

    def open(self, path: Path) -> None:
        def open_and_show() -> str:
            self.show(Run.open(path))
            return self.needed_run().summary()

        self.attempt(open_and_show)

    def cancel(self) -> None:
        self._stop.set()

    def shut_down(self) -> None:
        self.cancel()
        self._glances.shutdown(cancel_futures=True)
        if self._thread:
            self._thread.join()

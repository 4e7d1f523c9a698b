"""Work off the front end's thread, one job at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from psygnal import Signal

from laueot.runtime.errors import Cancelled, InputError
from laueot.runtime.progress import Progress

HandOver = Callable[[Callable[[], None]], None]
"""Has a function called soon on the front end's thread. It may be called from any thread."""
Finish = Callable[[Future[Any]], None]


class Jobs:
    progressed = Signal(str, float)
    busy_changed = Signal(bool)

    def __init__(self, hand_over: HandOver) -> None:
        self._hand_over = hand_over
        self._thread: threading.Thread | None = None
        self._glances = ThreadPoolExecutor(1)
        self._stop = threading.Event()

    @property
    def busy(self) -> bool:
        return self._thread is not None

    def require_idle(self) -> None:
        if self.busy:
            raise InputError("wait for the present work to end, or cancel it")

    def _progress(self, stage: str, done: float) -> None:
        if self._stop.is_set():
            raise Cancelled
        self._hand_over(lambda: self.progressed.emit(stage, done))

    def start(self, work: Callable[[Progress], Any], finish: Finish) -> None:
        """`finish` gets the result or the exception, on the front end's thread."""
        self.require_idle()
        outcome: Future[Any] = Future()

        def end() -> None:
            self._thread = None
            self.busy_changed.emit(False)
            finish(outcome)

        def run() -> None:
            try:
                outcome.set_result(work(self._progress))
            except BaseException as error:  # the front end must never stay busy
                outcome.set_exception(error)
            self._hand_over(end)

        self._stop.clear()
        self._thread = threading.Thread(target=run, name="laueot")
        self._thread.start()
        self.busy_changed.emit(True)

    def glance(self, work: Callable[[], Any], finish: Finish) -> None:
        """Work that only reads. It shows no progress, and holds no job up."""
        self._glances.submit(work).add_done_callback(
            lambda outcome: self._hand_over(lambda: finish(outcome))
        )

    def cancel(self) -> None:
        self._stop.set()

    def shut_down(self) -> None:
        self.cancel()
        self._glances.shutdown()
        if self._thread:
            self._thread.join()

"""`Workers` in processes of this machine, for work that holds the interpreter's lock."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator

from laueot.runtime.workers import WORKER, Item, Outcome, thread_count, thread_map

IDLE_S = 30  # then a worker ends, so that none outlives a parent that was killed
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _begin() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C is for the parent
    threading.current_thread().name = WORKER  # which starts no threads of its own


def process_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
) -> Iterator[Outcome]:
    """This process is one of the workers, since it has already loaded all that they need."""
    # Unlike the standard library, loky does not run the user's script again in each worker.
    from loky import ProcessPoolExecutor

    others, here = max(thread_count() - 1, 1), threading.Lock()
    pool = ProcessPoolExecutor(others, timeout=IDLE_S, initializer=_begin, env=ONE_THREAD)

    def anywhere(item: Item) -> Outcome:
        if not here.acquire(blocking=False):
            return pool.submit(work, item).result()
        try:
            return work(item)
        finally:
            here.release()

    try:
        yield from thread_map(anywhere, items, ahead)
    finally:
        pool.shutdown(kill_workers=True)

"""`Workers` in processes of this machine, for work that holds the interpreter's lock."""

from __future__ import annotations

import gc
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import cycle

from laueot.runtime.workers import WORKER, Item, Outcome, in_order, thread_count

IDLE_S = 30  # then a worker ends, so that none outlives a parent that was killed
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _begin() -> None:
    gc.set_threshold(200_000)  # loading torch makes a million objects, and none is garbage
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C is for the parent


def _as_worker(work: Callable[[Item], Outcome], item: Item) -> Outcome:
    """A worker starts no threads of its own: the other cores are taken."""
    thread = threading.current_thread()
    thread.name, name = WORKER, thread.name
    try:
        return work(item)
    finally:
        thread.name = name


def process_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
) -> Iterator[Outcome]:
    """This process takes its turn too, since it has already loaded all that the others need."""
    # Unlike the standard library, loky does not run the user's script again in each worker.
    from loky import ProcessPoolExecutor

    others = max(thread_count() - 1, 1)
    pool = ProcessPoolExecutor(others, timeout=IDLE_S, initializer=_begin, env=ONE_THREAD)
    is_own_turn = cycle([True] + [False] * others)

    def begin(item: Item) -> Callable[[], Outcome]:
        job = partial(_as_worker, work, item)
        return job if next(is_own_turn) else pool.submit(job).result

    try:
        yield from in_order(begin, items, ahead or 2 * (others + 1))
    finally:
        pool.shutdown(kill_workers=True)

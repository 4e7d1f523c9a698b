"""`Workers` in processes of this machine, for work that holds the interpreter's lock."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterable, Iterator

from laueot.runtime.workers import Item, Outcome, become_worker, in_order, thread_count

IDLE_S = 30  # then a worker ends, so that none outlives a parent that was killed
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _begin() -> None:
    become_worker()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C is for the parent


def process_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
) -> Iterator[Outcome]:
    """This process only waits, so that a window stays responsive."""
    # Unlike the standard library, loky does not run the user's script again in each worker.
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(thread_count(), timeout=IDLE_S, initializer=_begin, env=ONE_THREAD)
    try:
        ahead = ahead or 2 * thread_count()
        yield from in_order(lambda item: pool.submit(work, item).result, items, ahead)
    finally:
        pool.shutdown(kill_workers=True)

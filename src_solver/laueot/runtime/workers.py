"""Where independent pieces of work run: on threads, unless the caller brings a cluster."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_THREADS = 8
BATCH = 2**16  # rays or spots that a thread takes at once, which fit a core's own cache
DEVICE_BATCH = 2**23  # the same on a GPU, which must be given much at once

_this_thread = threading.local()


class Workers(Protocol):
    def __call__(
        self, work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
    ) -> Iterator[Outcome]:
        """`map`, in order. It draws only `ahead` items before it yields, so memory stays bounded
        and a caller that stops early does not wait for the rest."""
        ...


def batch_on(device: object) -> int:
    return BATCH if str(device) == "cpu" else DEVICE_BATCH


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


def become_worker() -> None:
    """This thread then starts no threads of its own: the other cores are taken."""
    _this_thread.is_worker = True


def in_order(
    begin: Callable[[Item], Callable[[], Outcome]], items: Iterable[Item], ahead: int
) -> Iterator[Outcome]:
    """The loop of all `Workers`. `begin` starts on an item, and returns a function that waits for
    its outcome. Items are drawn equally early wherever they run, so the result is the same."""
    pending: deque[Callable[[], Outcome]] = deque()
    for item in items:
        pending.append(begin(item))
        if len(pending) >= ahead:
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()


def thread_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
) -> Iterator[Outcome]:
    """The `Workers` of this process."""
    ahead, items = ahead or 2 * thread_count(), iter(items)
    first = list(islice(items, min(2, ahead)))
    is_nested = hasattr(_this_thread, "is_worker")
    if thread_count() == 1 or is_nested or len(first) < 2:  # threads would gain nothing
        yield from in_order(lambda item: partial(work, item), chain(first, items), ahead)
        return
    pool = ThreadPoolExecutor(thread_count(), "laueot-worker", become_worker)
    caller = threading.current_thread()
    try:
        yield from in_order(lambda item: pool.submit(work, item).result, chain(first, items), ahead)
    finally:
        # A map that was left unfinished is closed by the garbage collector, on any thread. That
        # thread must not wait, since the work may be waiting for it.
        pool.shutdown(wait=threading.current_thread() is caller, cancel_futures=True)

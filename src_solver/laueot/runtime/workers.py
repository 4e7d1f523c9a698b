"""Where independent pieces of work run: on threads, unless the caller brings a cluster."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_THREADS = 8
WORKER = "laueot-worker"


class Workers(Protocol):
    def __call__(
        self, work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
    ) -> Iterator[Outcome]:
        """`map`, in order. It draws only `ahead` items before it yields, so memory stays bounded
        and a caller that stops early does not wait for the rest."""
        ...


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


def _in_turn(
    work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int
) -> Iterator[Outcome]:
    """Draws the items as early as threads would, so that the result is the same."""
    pending: deque[Item] = deque()
    for item in items:
        pending.append(item)
        if len(pending) >= ahead:
            yield work(pending.popleft())
    yield from map(work, pending)


def thread_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
) -> Iterator[Outcome]:
    """The `Workers` of this process."""
    ahead = ahead or 2 * thread_count()
    if thread_count() == 1 or threading.current_thread().name.startswith(WORKER):
        yield from _in_turn(work, items, ahead)  # more threads would only fight over the cores
        return
    with ThreadPoolExecutor(thread_count(), WORKER) as pool:
        pending: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) >= ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def thread_map_batched(work: Callable[[int], Outcome], count: int) -> list[Outcome]:
    """`work` on each of range(count), for calls too short to hand to a thread one by one."""
    size = max(count // (4 * thread_count()), 8)
    batches = (range(first, min(first + size, count)) for first in range(0, count, size))
    return [
        each for batch in thread_map(lambda rows: list(map(work, rows)), batches) for each in batch
    ]

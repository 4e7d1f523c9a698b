"""Progress reports, and the threads that long work runs on."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Progress = Callable[[str, float], None]
"""Called with a description and the share of that stage done, from 0 to 1. May raise `Cancelled`."""

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_THREADS = 8


def silent(stage: str, done: float) -> None:
    """The progress callback that shows nothing."""


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


def thread_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int = MAX_THREADS
) -> Iterator[Outcome]:
    """`map` on threads, in order. It draws only `ahead` items before it yields, so memory stays
    bounded and a caller that stops early does not wait for the rest."""
    with ThreadPoolExecutor(min(thread_count(), ahead)) as pool:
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
    return [each for batch in thread_map(lambda rows: list(map(work, rows)), batches) for each in batch]

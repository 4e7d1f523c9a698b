"""`Workers` on a dask.distributed cluster."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from laueot.runtime.errors import InputError
from laueot.runtime.workers import Item, Outcome, Workers, in_order, thread_map

CONNECT_S = 10
WORKER_WAIT_S = 600  # a batch queue may be slow to start them


def _call(work: Callable[[Item], Outcome], packed: bytes) -> Outcome:
    return work(pickle.loads(packed))


class _ClusterMap:
    def __init__(self, client: Any) -> None:
        self._client = client

    def __call__(
        self, work: Callable[[Item], Outcome], items: Iterable[Item], ahead: int | None = None
    ) -> Iterator[Outcome]:
        client = self._client
        ahead = ahead or 2 * max(sum(client.nthreads().values()), 1)
        # As a task, not scattered: the scheduler can then make it again when a worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(pickle.loads, pickle.dumps(work), pure=False)

        def begin(item: Item) -> Callable[[], Outcome]:
            return client.submit(_call, shared, pickle.dumps(item), pure=False).result

        yield from in_order(begin, items, ahead)


@contextmanager
def connect(scheduler: str | None) -> Iterator[Workers]:
    """The workers of the scheduler at this address or, with none, this process's threads."""
    if scheduler is None:
        yield thread_map
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no dask scheduler answers at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, WORKER_WAIT_S)
        except TimeoutError:
            raise InputError(f"the scheduler at {scheduler} has no workers") from None
        yield _ClusterMap(client)

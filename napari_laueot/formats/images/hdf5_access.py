"""Opening an HDF5 file that another program may be writing."""

from __future__ import annotations

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py
import hdf5plugin  # noqa: F401  (registers the filters that detectors compress with)

Result = TypeVar("Result")
Opener = Callable[[Path], h5py.File]

# The first takes no lock, which would make a writer's next open fail. The others are for a file
# that a notebook has open already, since HDF5 opens a file in one way only within a process.
WAYS: tuple[dict[str, Any], ...] = (
    {"swmr": True, "locking": False},
    {},
    {"swmr": True},
    {"locking": False},
)
_one_way_at_a_time = threading.Lock()


def is_open_another_way(error: Exception) -> bool:
    return "flag not the same" in str(error) or "flag values don't match" in str(error)


def with_hdf5(path: Path, use: Callable[[h5py.File, Opener], Result]) -> Result:
    """What `use` makes of the file. It is also given the way to open the file's sources."""

    def attempt(way: dict[str, Any]) -> Result:
        with h5py.File(path, "r", **way) as file:
            return use(file, lambda source: h5py.File(source, "r", **way))

    with _one_way_at_a_time:
        for way in WAYS[:-1]:
            try:
                return attempt(way)
            except (OSError, KeyError) as error:
                if not is_open_another_way(error):
                    raise
        return attempt(WAYS[-1])

"""Keeping freed memory for the next array.

glibc hands each large array back to the system, which must then clear new pages for the next one.
In a crowd of grains, that takes a tenth of the time.
"""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4  # the options of `mallopt`
KEEPING = {MMAP_MAX: 0, TRIM_THRESHOLD: -1}
# glibc's own values, once a program has used large arrays.
USUAL = {MMAP_MAX: 2**16, MMAP_THRESHOLD: 2**25, TRIM_THRESHOLD: 2**26}


@contextmanager
def reusing_memory() -> Iterator[None]:
    """All that is free goes back to the system at the end. Without glibc, this does nothing."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    glibc = ctypes.CDLL(None)
    for option, value in KEEPING.items():
        glibc.mallopt(option, value)
    try:
        yield
    finally:
        for option, value in USUAL.items():
            glibc.mallopt(option, value)
        glibc.malloc_trim(0)

"""Limits, far above real use. Input beyond them is refused before anything is allocated."""

from __future__ import annotations

from laueot.runtime.errors import InputError

MAX_FRAMES = 1_000_000
MAX_DETECTORS = 64
MAX_PHASES = 64
MAX_PIXELS = 2**28  # of one frame: 16,384 by 16,384
MAX_SPOTS = 100_000_000
MAX_EXPERIMENT_BYTES = 16 * 2**20
MAX_EXPERIMENT_VALUES = 2_000_000
MAX_NESTING = 12


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are beyond the limit of {limit:,}")

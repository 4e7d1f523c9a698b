"""Limits, far above real use. Input beyond them is refused before anything is allocated."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np

from laueot.model.tables import Spots
from laueot.runtime.errors import InputError

MAX_FRAMES = 1_000_000
MAX_DETECTORS = 64
MAX_PHASES = 64
MAX_PIXELS = 2**28  # of one frame: 16,384 by 16,384
MAX_SPOTS = 100_000_000
MAX_SPOTS_PER_VIEW = 200_000  # on one frame of one detector
MAX_EXPERIMENT_BYTES = 16 * 2**20
MAX_EXPERIMENT_VALUES = 2_000_000
MAX_NESTING = 12


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are beyond the limit of {limit:,}")


def check_spot_counts(spots: Spots) -> None:
    check_limit("spots", len(spots), MAX_SPOTS)
    if len(spots) > MAX_SPOTS_PER_VIEW:
        most = np.bincount(spots.frame * (spots.detector.max() + 1) + spots.detector).max()
        check_limit("spots on one frame of one detector", int(most), MAX_SPOTS_PER_VIEW)


def check_spot_lines(path: Path) -> None:
    """Count the lines below a list's header as they stream past, since reading so many would take
    all memory."""
    feeds = returns = 0
    with suppress(OSError):  # its reader says why it cannot be read
        if path.stat().st_size <= MAX_SPOTS:
            return
        with path.open("rb") as file:
            while block := file.read(2**20):
                feeds += block.count(b"\n")
                returns += 0 if feeds else block.count(b"\r")
                if (feeds or returns) - block.endswith((b"\n", b"\r")) > MAX_SPOTS:
                    raise InputError(f"{path}: its spots are beyond the limit of {MAX_SPOTS:,}")

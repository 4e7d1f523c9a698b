"""The choices that a user can make about detection."""

from __future__ import annotations

import math
from dataclasses import dataclass

from laueot.runtime.errors import InputError

MIN_WIDTH_PX, MAX_WIDTH_PX = 0.3, 40.0
POLARITIES = ("auto", "bright", "dark")


@dataclass(frozen=True, kw_only=True)
class Detection:
    """How to detect spots.

    Parameters
    ----------
    threshold
        The least significance of a spot, in standard deviations of the filtered background.
    width_px
        The standard deviation of a usual spot. Measured on the frames when None.
    despike
        Remove gamma hits and hot pixels. Turn this off if real spots are single pixels.
    polarity
        Whether spots are "bright" or, as on a film, "dark". With "auto", the frames decide.
    """

    threshold: float = 5.0
    width_px: float | None = None
    despike: bool = True
    polarity: str = "auto"

    def __post_init__(self) -> None:
        if not 2 <= self.threshold < math.inf:
            raise InputError(f"threshold must be 2 or more, not {self.threshold}")
        if self.polarity not in POLARITIES:
            raise InputError(f"polarity must be auto, bright or dark, not {self.polarity!r}")
        if self.width_px is not None and not MIN_WIDTH_PX <= self.width_px <= MAX_WIDTH_PX:
            raise InputError(
                f"width_px must be from {MIN_WIDTH_PX} to {MAX_WIDTH_PX}, not {self.width_px}"
            )

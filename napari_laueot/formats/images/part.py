"""How frames lie in an array: one or several, grey or in colour."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import MAX_FRAMES, MAX_PIXELS, check_limit

NAME_MARK = "::"  # as in scan.h5::/entry/data/data

Place = tuple[int, ...]  # of a frame, along the axes before the rows


class Channel(NamedTuple):
    """One of several images of each frame, such as a counting detector's thresholds."""

    axis: int
    number: int


def channel_number(wanted: str, names: Sequence[str], count: int) -> int:
    """Of a channel that is given by its name, or as in "channel 1", counted from 0."""
    folded = [name.casefold() for name in names]
    if wanted.casefold() in folded:
        return folded.index(wanted.casefold())
    numbered = re.fullmatch(r"c(?:hannel)?[ _=]?(\d+)", wanted, re.IGNORECASE)
    if not numbered or int(numbered[1]) >= count:
        known = ", ".join(filter(None, names)) or f"channel 0 to channel {count - 1}"
        raise InputError(f"has no channel {wanted}, but {known}")
    return int(numbered[1])


class Part(NamedTuple):
    """An array within a file.

    Attributes
    ----------
    name
        What its format finds it by.
    channel
        The one to take, if it has several.
    gaps
        The frames whose values are not there, each with the cause. One without a cause was never
        meant to be there, and is a missing frame.
    sources
        The files that hold its values, if they are others.
    lacks
        Why the frames that follow it cannot be read, if there are any.
    """

    name: str
    shape: tuple[int, ...]
    dtype: Any
    channel: Channel | None = None
    gaps: Mapping[Place, str] = MappingProxyType({})
    sources: Sequence[Path] = ()
    lacks: str = ""

    @property
    def is_colour(self) -> bool:
        return len(self.shape) >= 3 and self.shape[-1] in (2, 3, 4) and self.shape[-2] > 4

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.shape[-3:-1] if self.is_colour else self.shape[-2:]))

    @property
    def frame_dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.is_colour else self.dtype).newbyteorder("=")

    def places(self) -> Iterator[Place]:
        if len(self.shape) < 2 or 0 in self.shape or np.dtype(self.dtype).kind not in "buif":
            raise InputError(
                f"holds no frames, but {self.dtype} values of shape {list(self.shape)}"
            )
        leading = tuple(map(int, self.shape[: -3 if self.is_colour else -2]))
        check_limit("pixels in a frame", math.prod(self.frame_shape), MAX_PIXELS)
        check_limit("frames", math.prod(leading), MAX_FRAMES)
        if self.channel is None:
            return np.ndindex(leading)
        axis, number = self.channel
        return (place for place in np.ndindex(leading) if place[axis] == number)


def grey(values: Any) -> np.ndarray:
    """A frame (rows, columns) in this machine's byte order, from one with or without channels."""
    frame = np.asarray(values)
    if frame.ndim == 3:  # without the alpha channel
        return frame[..., : 3 if frame.shape[-1] > 2 else 1].mean(-1, dtype=np.float32)
    return np.array(frame, frame.dtype.newbyteorder("="))

"""How frames lie in an array: one or several, grey or in colour."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import MAX_FRAMES, MAX_PIXELS, check_limit

NAME_MARK = "::"  # as in scan.h5::/entry/data/data

Place = tuple[int, ...]  # of a frame, along the axes before the rows


class Part(NamedTuple):
    """An array within a file. `name` is what its format finds it by."""

    name: str
    shape: tuple[int, ...]
    dtype: Any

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
        return np.ndindex(leading)


def grey(values: Any) -> np.ndarray:
    """A frame (rows, columns) in this machine's byte order, from one with or without channels."""
    frame = np.asarray(values)
    if frame.ndim == 3:  # without the alpha channel
        return frame[..., : 3 if frame.shape[-1] > 2 else 1].mean(-1, dtype=np.float32)
    return np.array(frame, frame.dtype.newbyteorder("="))

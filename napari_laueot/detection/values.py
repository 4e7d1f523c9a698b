"""What the numbers of a frame mean. In an image, the pixels that recorded nothing are NaN."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from laueot.runtime.compiled import kernel

MAX_DEAD_SHARE = 0.7  # more than this at the lowest value is an empty background, not a dead area
MAX_STRAY_SHARE = 0.01
LOWEST_FLAG = -2  # counting detectors mark gaps and bad pixels with -1, -2 or the type's top


@dataclass(frozen=True)
class Corrections:
    """What is known of a detector's pixels. Each array has the frame's shape."""

    dark: np.ndarray | None = None
    flat: np.ndarray | None = None
    mask: np.ndarray | None = None  # True where a pixel is to be ignored
    hole_radius_px: float | tuple[float, float] = 0.0  # or in rows, and in columns


def is_wrapped(frame: np.ndarray) -> bool:
    """Whether signed numbers are unsigned counts: read so, fewer neighbours jump by half the
    range."""
    if frame.dtype.kind != "i" or frame.min() >= LOWEST_FLAG:
        return False
    half_range = 2.0 ** (8 * frame.itemsize - 1)
    is_flag = (frame < 0) & (frame >= LOWEST_FLAG)
    compared = ~(is_flag[:, 1:] | is_flag[:, :-1])

    def jumps(values: np.ndarray) -> int:
        is_jump = np.abs(np.diff(values.astype(np.float32))) > half_range
        return int(np.count_nonzero(is_jump & compared))

    return jumps(_unsigned(frame)) < jumps(frame)


def _unsigned(frame: np.ndarray) -> np.ndarray:
    return frame.astype(f"u{frame.itemsize}")


def _flags(frame: np.ndarray) -> np.ndarray:
    """Where a frame of whole numbers holds -1 or -2, in a signed type or not, or the type's top."""
    top = np.iinfo(frame.dtype).max
    if frame.dtype.kind == "u":
        return frame > top + LOWEST_FLAG
    return (frame == top) | (frame < 0) if frame.min() >= LOWEST_FLAG else frame == top


def _without_flags(frame: np.ndarray) -> np.ndarray:
    image = np.array(frame, np.float32, order="C")
    if frame.dtype.kind == "f":
        image[np.isinf(image)] = np.nan
    elif frame.dtype.kind in "iu" and frame.itemsize > 1:
        flags = _flags(frame)
        # A camera of 16 bits reaches these values too. Only a gap from edge to edge shows that
        # they are flags.
        if frame.itemsize > 2 or flags.all(0).any() or flags.all(1).any():
            image[flags] = np.nan
    return image


def _hide(image: np.ndarray, corrections: Corrections) -> None:
    """Set the masked pixels and those of the hole to NaN."""
    if corrections.mask is not None:
        image[corrections.mask] = np.nan
    if corrections.hole_radius_px:
        middle = (np.array(image.shape) - 1) / 2
        radius, across = np.broadcast_to(corrections.hole_radius_px, 2) + 1
        top, bottom = max(int(middle[0] - radius) + 1, 0), int(middle[0] + radius) + 1
        for i in range(top, min(bottom, len(image))):
            half = across * math.sqrt(max(1 - ((i - middle[0]) / radius) ** 2, 0))
            image[i, max(math.ceil(middle[1] - half), 0) : int(middle[1] + half) + 1] = np.nan


@kernel
def _flat_patches(image: np.ndarray, value: float) -> np.ndarray:
    """The 3 by 3 patches that hold nothing but `value`, and two pixels around them."""
    rows, cols = image.shape
    dead = np.zeros((rows, cols), np.bool_)
    for i in range(1, rows - 1):
        for j in range(1, cols - 1):
            if image[i, j] != value:
                continue
            same = 0
            for a in range(-1, 2):
                for b in range(-1, 2):
                    same += image[i + a, j + b] == value
            if same == 9:
                for a in range(max(i - 3, 0), min(i + 4, rows)):
                    for b in range(max(j - 3, 0), min(j + 4, cols)):
                        dead[a, b] = True
    return dead


def _hide_dead_areas(image: np.ndarray) -> None:
    """Where a detector records nothing, such as outside a round screen or between modules.

    Such areas sit at the lowest value, which live pixels rarely reach. Where they often do, as in
    a frame of few counts, nothing is dead.
    """
    sample = image[::3, ::3]
    lowest = np.fmin.reduce(sample, axis=None)
    if np.count_nonzero(sample == lowest) < 9:
        return
    dead = _flat_patches(image, float(lowest))
    live = sample[~dead[::3, ::3]]
    is_empty = live.size < (1 - MAX_DEAD_SHARE) * sample.size
    if not is_empty and (live == lowest).mean() <= MAX_STRAY_SHARE:
        image[dead] = np.nan


def _hide_bright_gaps(image: np.ndarray) -> None:
    """The same at the highest value. Saturated spots have it too, but do not cross the frame."""
    highest = np.fmax.reduce(image[::3, ::3], axis=None)
    if not min(image.shape) / 8 < np.count_nonzero(image[::3, ::3] == highest) < image.size / 12:
        return
    label = ndimage.label(image == highest)[0]
    for number, box in enumerate(ndimage.find_objects(label), 1):
        if any(2 * (side.stop - side.start) > n for side, n in zip(box, image.shape, strict=True)):
            image[box][label[box] == number] = np.nan


def as_image(frame: np.ndarray, corrections: Corrections, dark_spots: bool = False) -> np.ndarray:
    """The corrected frame in float32, with bright spots."""
    image = _without_flags(_unsigned(frame) if is_wrapped(frame) else frame)
    _hide(image, corrections)
    _hide_dead_areas(image)
    _hide_bright_gaps(image)
    if corrections.dark is not None:
        image -= corrections.dark
    if corrections.flat is not None:
        image /= np.where(corrections.flat > 0, corrections.flat, np.nan)
    return np.fmax.reduce(image, axis=None) - image if dark_spots else image


@kernel
def enclosed_holes(image: np.ndarray, noise: np.ndarray, block: int, most: int) -> np.ndarray:
    """Fill the holes of up to `most` pixels that lie within a spot, as overloads do, with the
    highest value on their rim. `image` is without its background. Returns their flat indices."""
    rows, cols = image.shape
    filled, count = np.empty(image.size // 4 + most + 4, np.int64), 0
    met = np.zeros((rows, cols), np.bool_)
    for i in range(1, rows - 1):
        for j in range(1, cols - 1):
            if not math.isnan(image[i, j]) or met[i, j] or count > image.size // 4:
                continue
            bright = 5 * noise[i // block, j // block]
            if not (image[i - 1, j] > bright and image[i, j - 1] > bright):
                continue
            filled[count], met[i, j], at, end, highest = i * cols + j, True, count, count + 1, 0.0
            enclosed = True
            while enclosed and at < end:
                row, col = divmod(filled[at], cols)
                at += 1
                enclosed = 0 < row < rows - 1 and 0 < col < cols - 1 and end - count < most
                for y, x in ((row - 1, col), (row + 1, col), (row, col - 1), (row, col + 1)):
                    if enclosed and not math.isnan(image[y, x]):
                        enclosed, highest = image[y, x] > bright, max(highest, image[y, x])
                    elif enclosed and not met[y, x]:
                        filled[end], met[y, x], end = y * cols + x, True, end + 1
            for k in range(count, end):
                row, col = divmod(filled[k], cols)
                met[row, col] = enclosed
                if enclosed:
                    image[row, col] = highest
            count = end if enclosed else count
    return filled[:count].copy()

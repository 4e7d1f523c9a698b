"""What the numbers of a frame mean. In an image, the pixels that recorded nothing are NaN."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

MAX_DEAD_SHARE = 0.7  # more than this at the lowest value is an empty background, not a dead area
MAX_STRAY_SHARE = 0.01
RIM_SIGMAS = 5  # all around an overload, the pixels stand this high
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
        # A camera of 16 bits reaches these values too. Only a gap from edge to edge shows that
        # they are flags.
        if frame.itemsize == 2 and not (_flags(frame[0]).any() or _flags(frame[:, 0]).any()):
            return image
        flags = _flags(frame)
        if frame.itemsize > 2 or flags.all(0).any() or flags.all(1).any():
            image[flags] = np.nan
    return image


def _hide(image: np.ndarray, corrections: Corrections) -> None:
    """Set the masked pixels and those of the hole to NaN."""
    if corrections.mask is not None:
        image[corrections.mask] = np.nan
    if corrections.hole_radius_px:
        middle = [(size - 1) / 2 for size in image.shape]
        radius, across = (np.broadcast_to(corrections.hole_radius_px, 2) + 1).tolist()
        top, bottom = max(int(middle[0] - radius) + 1, 0), int(middle[0] + radius) + 1
        for i in range(top, min(bottom, len(image))):
            half = across * math.sqrt(max(1 - ((i - middle[0]) / radius) ** 2, 0))
            image[i, max(math.ceil(middle[1] - half), 0) : int(middle[1] + half) + 1] = np.nan


def widened(marked: np.ndarray, reach: int) -> np.ndarray:
    """With the pixels within `reach` rows and columns. Many times faster than scipy's filter."""
    for lines in (marked, marked.T):
        done = 0
        while done < reach:
            step = min(done + 1, reach - done)
            lines[step:] |= lines[:-step]
            lines[:-step] |= lines[step:]
            done += step
    return marked


def _flat_patches(image: np.ndarray, value: float) -> np.ndarray:
    """The 3 by 3 patches that hold nothing but `value`, and two pixels around them."""
    is_middle = ~widened(image != value, 1)
    is_middle[[0, -1]] = is_middle[:, [0, -1]] = False
    return widened(is_middle, 3)


def _hide_dead_areas(image: np.ndarray, sample: np.ndarray) -> None:
    """Where a detector records nothing, such as outside a round screen or between modules.

    Such areas sit at the lowest value, which live pixels rarely reach. Where they often do, as in
    a frame of few counts, nothing is dead. `sample` is every third row and column.
    """
    lowest = np.fmin.reduce(sample, axis=None)
    if np.count_nonzero(sample == lowest) < 9:
        return
    dead = _flat_patches(image, float(lowest))
    live = sample[~dead[::3, ::3]]
    is_empty = live.size < (1 - MAX_DEAD_SHARE) * sample.size
    if not is_empty and (live == lowest).mean() <= MAX_STRAY_SHARE:
        image[dead] = np.nan


def _hide_bright_gaps(image: np.ndarray, sample: np.ndarray) -> None:
    """The same at the highest value. Saturated spots have it too, but do not cross the frame."""
    highest = np.fmax.reduce(sample, axis=None)
    if not min(image.shape) / 8 < np.count_nonzero(sample == highest) < image.size / 12:
        return
    label = ndimage.label(image == highest)[0]
    for number, box in enumerate(ndimage.find_objects(label), 1):
        if any(2 * (side.stop - side.start) > n for side, n in zip(box, image.shape, strict=True)):
            image[box][label[box] == number] = np.nan


def as_image(frame: np.ndarray, corrections: Corrections, dark_spots: bool = False) -> np.ndarray:
    """The corrected frame in float32, with bright spots."""
    image = _without_flags(_unsigned(frame) if is_wrapped(frame) else frame)
    _hide(image, corrections)
    sample = image[::3, ::3].copy()
    _hide_dead_areas(image, sample)
    _hide_bright_gaps(image, sample)
    if corrections.dark is not None:
        image -= corrections.dark
    if corrections.flat is not None:
        image /= np.where(corrections.flat > 0, corrections.flat, np.nan)
    return np.fmax.reduce(image, axis=None) - image if dark_spots else image


def summed(image: np.ndarray, binning: int) -> np.ndarray:
    """Over squares of pixels. One with a blind pixel is blind."""
    if binning == 1:
        return image
    rows, cols = np.array(image.shape) // binning * binning
    lines = image[:rows].reshape(-1, binning, image.shape[1]).sum(1, np.float32)
    return np.sum([lines[:, across:cols:binning] for across in range(binning)], 0)


def enclosed_holes(image: np.ndarray, noise: np.ndarray, block: int, most: int) -> np.ndarray:
    """Fill the holes of up to `most` pixels that lie within a spot, as overloads do, with the
    highest value on their rim. `image` is without its background. Returns their flat indices."""
    flat, cols = image.ravel(), image.shape[1]

    def is_bright(pixels: np.ndarray) -> np.ndarray:
        return flat[pixels] > RIM_SIGMAS * noise[pixels // cols // block, pixels % cols // block]

    # First along the rows, which leaves few: the runs of NaN between two bright pixels.
    lines = np.flatnonzero(np.isnan(image[1:-1].min(1))) + 1
    if not len(lines):
        return lines
    is_blind = np.isnan(image[lines[0] : lines[-1] + 1])
    is_blind[:, [0, cols - 1]] = False
    changes = np.flatnonzero(is_blind.ravel()[1:] != is_blind.ravel()[:-1])
    before, last = changes.reshape(-1, 2).T + lines[0] * cols
    lengths = (last - before) * (is_bright(before) & is_bright(last + 1))
    pixels = np.repeat(last + 1 - lengths.cumsum(), lengths) + np.arange(lengths.sum())
    if not len(pixels):
        return pixels
    beside = pixels + np.array([[-1], [1], [-cols], [cols]])  # (4, P)
    other = np.searchsorted(pixels, beside).clip(0, len(pixels) - 1)
    is_within = pixels[other] == beside
    links = np.nonzero(is_within)[1], other[is_within]
    count, hole = connected_components(coo_array((links[0] >= 0, links), (len(pixels),) * 2))
    is_open = ~(is_within | is_bright(beside)).all(0)
    is_filled = ((np.bincount(hole, is_open) == 0) & (np.bincount(hole) <= most))[hole]
    highest = np.zeros(count, np.float32)
    np.fmax.at(highest, hole, np.fmax.reduce(flat[beside]))
    flat[pixels[is_filled]] = highest[hole[is_filled]]
    return pixels[is_filled]

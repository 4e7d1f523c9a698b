"""What is not a spot: dead areas, the background, and spikes. Invalid pixels are NaN."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from laueot.runtime.compiled import inner, kernel

SAMPLES = 16  # per side of a block, for its statistics
MAX_DEAD_SHARE = 0.7  # more than this at the lowest value is an empty background, not a dead area
MAX_STRAY_SHARE = 0.01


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


def dead_area(image: np.ndarray) -> np.ndarray | None:
    """Where a detector records nothing, such as outside a round screen or between modules.

    Such areas sit at the lowest value, which live pixels rarely reach. Where they often do, as in
    a frame of few counts, nothing is dead.
    """
    sample = image[::3, ::3]
    lowest = np.fmin.reduce(sample, axis=None)
    if np.count_nonzero(sample == lowest) < 9:
        return None
    dead = _flat_patches(image, float(lowest))
    live = sample[~dead[::3, ::3]]
    if live.size < (1 - MAX_DEAD_SHARE) * sample.size or (live == lowest).mean() > MAX_STRAY_SHARE:
        return None
    return dead


@kernel
def block_statistics(
    image: np.ndarray, block: int, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's level and standard deviation, with spots clipped away. NaN where it is dead.

    Only the pixels at which the image `valid` is not NaN count.
    """
    rows, cols = -(-image.shape[0] // block), -(-image.shape[1] // block)
    level, spread = np.full((rows, cols), np.nan), np.full((rows, cols), np.nan)
    stride = max(block // SAMPLES, 1)
    values = np.empty((block // stride + 1) ** 2, np.float32)
    for a in range(rows):
        for b in range(cols):
            # The last block moves inwards, so that it is as full as the others.
            top, left = (
                max(min(a * block, image.shape[0] - block), 0),
                max(min(b * block, image.shape[1] - block), 0),
            )
            count = 0
            for i in range(top + stride // 2, min(top + block, image.shape[0]), stride):
                for j in range(left + stride // 2, min(left + block, image.shape[1]), stride):
                    values[count] = image[i, j]
                    count += not math.isnan(valid[i, j])
            if count >= SAMPLES:
                level[a, b], spread[a, b] = _clipped(values[:count])
    return level, spread


@inner
def _clipped(values: np.ndarray) -> tuple[float, float]:
    """Mean and standard deviation, clipped until they settle. A median would be biased at few
    counts."""
    mean, width, kept = np.float64(values[0]), np.inf, -1
    for _ in range(12):
        count, total, square = 0, 0.0, 0.0
        for k in range(len(values)):
            offset = values[k] - mean
            inside = abs(offset) <= 3 * width
            count, total, square = (
                count + inside,
                total + inside * offset,
                square + inside * offset**2,
            )
        variance = square / count - (total / count) ** 2
        if count == kept or (variance <= 1e-12 * square and kept > 0):
            break
        mean, width, kept = mean + total / count, math.sqrt(max(variance, 0)), count
    return mean, width


def fill(blocks: np.ndarray) -> np.ndarray:
    """Give each dead block the value of the nearest live one."""
    nearest = ndimage.distance_transform_edt(
        np.isnan(blocks), return_distances=False, return_indices=True
    )
    return np.nan_to_num(blocks[tuple(nearest)]).astype(np.float32)


def settle(blocks: np.ndarray) -> np.ndarray:
    """`fill`, and cap the blocks that a large spot has raised. Slopes stay as they are."""
    return ndimage.median_filter(np.pad(fill(blocks), 1, "reflect", reflect_type="odd"), 3)[
        1:-1, 1:-1
    ].copy()


@kernel
def subtract_blocks(image: np.ndarray, level: np.ndarray, block: int) -> None:
    """Take away the bilinear surface through the blocks' centres, in place."""
    rows, cols = level.shape
    across = np.empty((rows, image.shape[1]), np.float32)
    for j in range(image.shape[1]):
        b, share = _between(j, block, cols)
        for a in range(rows):
            across[a, j] = level[a, b] * (1 - share) + level[a, min(b + 1, cols - 1)] * share
    for i in range(image.shape[0]):
        a, share = _between(i, block, rows)
        line, above, below = image[i], across[a], across[min(a + 1, rows - 1)]
        for j in range(len(line)):
            line[j] -= above[j] + np.float32(share) * (below[j] - above[j])


@inner
def _between(pixel: int, block: int, blocks: int) -> tuple[int, float]:
    place = (pixel + 0.5) / block - 0.5
    first = max(min(int(place), blocks - 2), 0)
    return first, place - first


@inner
def _is_held_up(image: np.ndarray, i: int, j: int, level: float) -> bool:
    """Whether a pixel's four neighbours exceed `level`: a quick way to pass over most of a spot."""
    return (
        0 < i < image.shape[0] - 1
        and 0 < j < image.shape[1] - 1
        and image[i - 1, j] > level
        and image[i + 1, j] > level
        and image[i, j - 1] > level
        and image[i, j + 1] > level
    )


@kernel
def remove_spikes(image: np.ndarray, noise: np.ndarray, block: int, factor: float) -> None:
    """Replace gamma hits and hot pixels, in place: pixels that stand `factor` times higher above
    the background than the median of their 3 by 3 patch, which no spot does."""
    rows, cols = image.shape
    patch = np.empty(9, np.float32)
    for i in range(rows):
        for b in range(noise.shape[1]):
            least = 4 * noise[i // block, b]
            for j in range(b * block, min((b + 1) * block, cols)):
                value = image[i, j]
                if not value > least or _is_held_up(image, i, j, (value - least) / factor):
                    continue
                count = 0
                for y in range(max(i - 1, 0), min(i + 2, rows)):
                    for x in range(max(j - 1, 0), min(j + 2, cols)):
                        other, at = image[y, x], count
                        if not math.isnan(other):
                            while at > 0 and patch[at - 1] > other:
                                patch[at] = patch[at - 1]
                                at -= 1
                            patch[at], count = other, count + 1
                median = patch[(count - 1) // 2 - (count < 9)] if count > 4 else 0
                if value > factor * max(median, 0) + least:
                    image[i, j] = median

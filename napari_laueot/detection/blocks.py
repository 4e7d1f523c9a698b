"""A frame in square blocks: their statistics, and the pixels that stand above them."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from laueot.runtime.compiled import inner, kernel

SAMPLES = 16  # per side of a block, for its statistics
CLIPPED_AWAY = 1.03  # makes up for what clipping takes from the deviation of differences


def by_block(blocks: np.ndarray, pixel: np.ndarray, block: float) -> np.ndarray:
    """(P,) the value of the block that each place (P, 2) lies in."""
    index = np.clip(np.nan_to_num(pixel) // block, 0, np.array(blocks.shape) - 1).astype(int)
    return blocks[tuple(index.T)].astype(float)


def picked(values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """These rows and columns. The last stand in for any beyond them."""
    return values.take(cols, 1, mode="clip").take(rows, 0, mode="clip")


def by_column(blocks: np.ndarray, block: int, cols: int) -> np.ndarray:
    """(rows of blocks, `cols`) the blocks' values along each of their rows."""
    return blocks.take(np.arange(cols) // block, 1)


def higher_than(
    image: np.ndarray, blocks: np.ndarray, block: int, factor: float = 0.0
) -> np.ndarray:
    """(P,) the flat indices of the pixels that exceed the value of their block. Off the edges, the
    excess must be at least `factor` times one of the pixel's diagonal neighbours."""
    bars = by_column(blocks.astype(np.float32), block, image.shape[1])
    marks = np.empty(image.shape, bool)
    marks[[0, -1]] = image[[0, -1]] > bars[[0, -1]]
    marks[:, [0, -1]] = image[:, [0, -1]] > bars[:, [0, -1]].repeat(block, 0)[: len(image)]
    _mark_higher(image, bars, block, np.float32(factor), marks)
    return np.flatnonzero(marks)


@kernel
def _mark_higher(
    image: np.ndarray, bars: np.ndarray, block: int, factor: np.float32, marks: np.ndarray
) -> None:
    rows, cols = image.shape
    for i in range(1, rows - 1):
        a = i // block
        for j in range(1, cols - 1):
            excess = image[i, j] - bars[a, j]
            left = np.minimum(image[i - 1, j - 1], image[i + 1, j - 1])
            right = np.minimum(image[i - 1, j + 1], image[i + 1, j + 1])
            marks[i, j] = (excess > 0) & ~(factor * np.minimum(left, right) > excess)


def _starts(size: int, block: int) -> np.ndarray:
    """Of the blocks along an axis. The last moves inwards, so that it is as full as the others."""
    return np.minimum(np.arange(0, size, block), max(size - block, 0))


def _sampled(size: int, block: int) -> np.ndarray:
    """The pixels along a block that it is measured on."""
    stride = max(block // SAMPLES, 1)
    return np.arange(stride // 2, min(block, size), stride)


def block_statistics(image: np.ndarray, block: int, sloping: bool) -> np.ndarray:
    """(2, rows, columns) each block's level and standard deviation, with spots clipped away. NaN
    where it is dead.

    If the level may be `sloping`, the deviation is taken from the differences between pixels.
    """
    tops, lefts = (_starts(size, block) for size in image.shape)
    down, across = (_sampled(size, block) for size in image.shape)
    corners = np.add.outer(tops * image.shape[1], lefts).ravel()
    offsets = np.add.outer(down * image.shape[1], across).ravel()
    found = np.full((len(corners), 2, 2), np.nan)
    _measure_blocks(image.ravel(), corners, offsets, 1 + sloping, np.empty(len(offsets) + 1), found)
    (level, spread), (_, of_differences) = found.transpose(1, 2, 0)
    spread = np.fmin(spread, CLIPPED_AWAY / math.sqrt(2) * of_differences)
    return np.array([level, spread]).reshape(2, len(tops), len(lefts))


@kernel
def _measure_blocks(
    flat: np.ndarray,
    corners: np.ndarray,
    offsets: np.ndarray,
    orders: int,
    values: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill in `found` (B, 2, 2): the mean and standard deviation of the pixels at `offsets` (N,)
    from the `corners` (B,), and for 2 `orders` of their differences. `values` (N + 1,) is room."""
    for b in range(len(corners)):
        corner, count = corners[b], 0
        for k in range(len(offsets)):
            values[count] = value = flat[corner + offsets[k]]
            count += not math.isnan(value)
        values[count] = 0.0
        if count >= SAMPLES:
            for order in range(orders):
                found[b, order, 0], found[b, order, 1] = _clipped(values, count, order)


@inner
def _clipped(values: np.ndarray, length: int, order: int) -> tuple[float, float]:
    """Mean and standard deviation of the first `length`, or at `order` 1 of their differences,
    clipped until they settle. A median would be biased at few counts."""
    mean, width, kept = values[0] - order * values[1], np.inf, -1.0
    for _ in range(12):
        count = total = square = 0.0
        for k in range(length - order):
            offset = values[k] - order * values[k + 1] - mean
            is_inside = abs(offset) <= 3 * width
            offset *= is_inside
            count, total, square = count + is_inside, total + offset, square + offset * offset
        shift = total / count
        variance = square / count - shift * shift
        if (count == kept) | ((variance <= 1e-12 * square) & (kept > 0)):
            break
        mean, width, kept = mean + shift, math.sqrt(np.maximum(variance, 0.0)), count
    return mean, width


def fill(blocks: np.ndarray) -> np.ndarray:
    """Give each dead block the value of the nearest live one."""
    if (is_dead := np.isnan(blocks)).any():
        nearest = ndimage.distance_transform_edt(
            is_dead, return_distances=False, return_indices=True
        )
        blocks = np.nan_to_num(blocks[tuple(nearest)])
    return blocks.astype(np.float32)

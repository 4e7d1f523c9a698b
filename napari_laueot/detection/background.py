"""The smooth background of a frame, and its noise."""

from __future__ import annotations

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laueot.runtime.compiled import inner, kernel

SAMPLES = 16  # per side of a block, for its statistics
LARGEST_SPOT_BLOCKS = 4  # in radius
FOOT = 6  # a spot stands this many times higher than the background varies around it
STRIPS, STRIP_ROWS = 8, 32  # that are searched for steps
STEP_SIGMAS = 6
NOISELESS = 3e-4  # of the highest pixel: stands in for the noise of a frame that has none
STEP_REACH_PX = 2  # to either side


class Background(NamedTuple):
    """By block. Where a spot adds h to a pixel, its variance is `noise`² + `gain` h."""

    level: np.ndarray
    noise: np.ndarray
    gain: float
    block: int

    def level_at(self, pixel: np.ndarray) -> np.ndarray:
        """(...) at the places (..., 2)."""
        place = np.moveaxis((pixel + 0.5) / self.block - 0.5, -1, 0)
        return ndimage.map_coordinates(self.level, place, order=1, mode="nearest")


def by_block(blocks: np.ndarray, pixel: np.ndarray, block: float) -> np.ndarray:
    """(P,) the value of the block that each place (P, 2) lies in."""
    index = np.clip(np.nan_to_num(pixel) // block, 0, np.array(blocks.shape) - 1).astype(int)
    return blocks[tuple(index.T)].astype(float)


@kernel
def block_statistics(
    image: np.ndarray, block: int, valid: np.ndarray, sloping: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's level and standard deviation, with spots clipped away. NaN where it is dead.

    Only the pixels at which the image `valid` is not NaN count. If the level may be `sloping`,
    the deviation is taken from the differences between pixels.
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
                for k in range(count - 1 if sloping else 0):
                    values[k] = (values[k] - values[k + 1]) / math.sqrt(2)
                if sloping:
                    spread[a, b] = min(_clipped(values[: count - 1])[1] * 1.03, spread[a, b])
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
    blocks = np.pad(fill(blocks), 2, "reflect", reflect_type="odd")
    capped = ndimage.median_filter(blocks, 3)
    # The top of a halo is given back, as far as the blocks around it bulge too.
    bulge = np.maximum(capped - ndimage.uniform_filter(capped, 5), 0)
    return (capped + np.clip(blocks - capped, 0, bulge))[2:-2, 2:-2].copy()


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


def _running_median(lines: np.ndarray, size: int) -> np.ndarray:
    """Along each line. scipy is many times faster on one line than on all at once."""
    return np.array([ndimage.median_filter(line, size, mode="nearest") for line in lines])


def _under_large_spots(level: np.ndarray, spread: np.ndarray) -> None:
    """Give the blocks that a large spot has raised the plane of those around them, in place.

    A spot ends, and the background lies level around it. A halo goes on falling.
    """
    reach = 2 * LARGEST_SPOT_BLOCKS
    known, error = fill(level), fill(spread) / SAMPLES
    rise = known - _running_median(_running_median(known, reach + 1).T, reach + 1).T
    is_top = (rise == ndimage.maximum_filter(rise, 3)) & (rise > 2 * FOOT * np.median(error))
    # One that raises few blocks is left to `settle`.
    is_top &= ndimage.median_filter(rise, 3) > 2 * np.median(error)
    for i, j in np.argwhere(is_top):
        box = np.s_[max(i - reach, 0) : i + reach + 1, max(j - reach, 0) : j + reach + 1]
        down, across = np.indices(level[box].shape) - np.minimum([i, j], reach)[:, None, None]
        distance, terms = np.hypot(down, across), np.stack([down**0, down, across], -1)
        for radius in range(2, LARGEST_SPOT_BLOCKS + 1):
            around = (distance > radius) & (distance <= 2 * radius) & np.isfinite(level[box])
            if around.sum() < 4 * radius**2:
                break
            plane = terms @ np.linalg.lstsq(terms[around], level[box][around])[0]
            off = (level[box] - plane)[around]
            plane += np.median(off)
            roughness = np.subtract(*np.quantile(off, [0.85, 0.15])) + np.median(error)
            if known[i, j] - plane[distance == 0] > FOOT * roughness:
                inside = distance <= radius + 0.5
                level[box][inside] = plane[inside]
                spread[box][inside] = np.median(spread[box][around])
                break


def _steps(image: np.ndarray) -> list[int]:
    """The columns at which the level jumps all along one half of the frame, as it does between
    two amplifiers."""
    (rows, cols), reach = image.shape, STEP_REACH_PX
    if min(rows, cols) < STRIPS * SAMPLES:
        return []
    lines = image[np.linspace(0, rows - 1, min(STRIPS * STRIP_ROWS, rows // 8 * 8)).astype(int)]
    rise = np.nan_to_num(lines[:, 2 * reach :] - lines[:, : -2 * reach])
    limit = np.quantile(np.abs(rise[:, ::7]), 0.95)
    rise = rise.clip(-limit, limit).reshape(STRIPS, -1, rise.shape[1]).mean(1)
    rise -= _running_median(rise, 16 * reach + 1)  # the slope of the background
    halves = ndimage.uniform_filter1d(rise, 2 * reach).reshape(2, STRIPS // 2, -1)
    mean = halves.mean(1)
    scatter = np.quantile(np.abs(mean), 0.8, axis=1, keepdims=True) / 1.28
    # The edge of a large spot is in a few strips only. One may be outside a round screen.
    is_even = (halves * np.sign(mean)[:, None] > np.abs(mean)[:, None] / 3).sum(
        1
    ) >= STRIPS // 2 - 1
    height = (np.abs(mean) * is_even * (np.abs(mean) > STEP_SIGMAS * scatter)).sum(0)
    is_step = (height > 0) & (height == ndimage.maximum_filter1d(height, 4 * SAMPLES + 1))
    columns = np.flatnonzero(is_step) + reach
    return [int(j) for j in columns if 2 * SAMPLES <= j <= cols - 2 * SAMPLES]


def _flatten_tile(tile: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Take the background from `tile`, in place. Returns its level and noise by block."""
    level, noise = block_statistics(tile, block, tile, True)
    _under_large_spots(level, noise)
    level, noise = settle(level), np.maximum(settle(noise), 0)
    subtract_blocks(tile, level, block)
    return level, noise


def flatten(image: np.ndarray, block: int) -> Background:
    """Take the background from `image`, in place: each read-out tile has its own."""
    row_edges, col_edges = ([0, *_steps(each), each.shape[1]] for each in (image.T, image))
    blocks = np.zeros((2, *(-(-size // block) for size in image.shape)), np.float32)
    for (top, bottom), (left, right) in product(pairwise(row_edges), pairwise(col_edges)):
        tile = np.ascontiguousarray(image[top:bottom, left:right])
        of_tile = np.array(_flatten_tile(tile, block))
        if not np.shares_memory(tile, image):
            image[top:bottom, left:right] = tile
        # A tile's blocks are within one block of the frame's.
        part = blocks[:, top // block : -(-bottom // block), left // block : -(-right // block)]
        part[:] = np.pad(of_tile, [(0, n) for n in np.subtract(part.shape, of_tile.shape)], "edge")
    level, noise = np.median(blocks, (1, 2)).tolist()
    top = float(np.fmax.reduce(image[::2, ::2], axis=None, initial=1e-30))
    least = NOISELESS * top if noise < np.finfo(np.float32).eps * top else noise / 10
    blocks[1] = np.maximum(blocks[1], least)
    # As if the background were counted, like the spots. An offset makes this too small.
    gain = noise**2 / max(level, noise / 2, 1e-300)
    return Background(blocks[0], blocks[1], gain, block)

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
CLIPPED_AWAY = 1.03  # makes up for what clipping takes from the deviation of differences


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
    image: np.ndarray, bars: np.ndarray, block: int, factor: float, marks: np.ndarray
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


def _median_of_nine(blocks: np.ndarray) -> np.ndarray:
    """scipy's `median_filter(blocks, 3)`, several times faster."""
    wider, (rows, cols) = np.pad(blocks, 1, "edge"), blocks.shape
    patches = [wider[i : i + rows, j : j + cols] for i, j in product(range(3), repeat=2)]
    return np.sort(np.stack(patches, -1))[..., 4]


def settle(blocks: np.ndarray) -> np.ndarray:
    """`fill`, and cap the blocks that a large spot has raised. Slopes stay as they are."""
    blocks = np.pad(fill(blocks), 2, "reflect", reflect_type="odd")
    capped = _median_of_nine(blocks)
    # The top of a halo is given back, as far as the blocks around it bulge too.
    bulge = np.maximum(capped - ndimage.uniform_filter(capped, 5), 0)
    return (capped + np.clip(blocks - capped, 0, bulge))[2:-2, 2:-2].copy()


def subtract_blocks(image: np.ndarray, level: np.ndarray, block: int) -> None:
    """Take away the bilinear surface through the blocks' centres, in place."""
    level = np.pad(level, (0, 1), "edge")  # so that even a single block has a next one
    (above, down), (left, across) = (_between(size, block) for size in image.shape)
    lines = level.take(left, 1) * (1 - across) + level.take(left + 1, 1) * across
    rises = np.diff(lines, axis=0)
    for a, (top, bottom) in enumerate(pairwise(np.searchsorted(above, np.arange(above[-1] + 2)))):
        band = image[top:bottom]
        band -= lines[a]
        band -= down[top:bottom, None] * rises[a]


def _between(size: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of `size` pixels: a block, and the share of the way from its centre to the next."""
    place = (np.arange(size) + 0.5) / block - 0.5
    first = place.astype(int).clip(0, max(-(-size // block) - 2, 0))
    return first, (place - first).astype(np.float32)


def _running_median(lines: np.ndarray, size: int) -> np.ndarray:
    """Along each line. They are laid end to end, because scipy is many times faster on one."""
    reach = size // 2
    longer = np.pad(lines, ((0, 0), (reach, reach)), "edge")
    return ndimage.median_filter(longer.ravel(), size).reshape(longer.shape)[:, reach:-reach]


def _under_large_spots(level: np.ndarray, spread: np.ndarray) -> None:
    """Give the blocks that a large spot has raised the plane of those around them, in place.

    A spot ends, and the background lies level around it. A halo goes on falling.
    """
    reach = 2 * LARGEST_SPOT_BLOCKS
    known, error = fill(level), np.median(fill(spread)) / SAMPLES
    rise = known - _running_median(_running_median(known, reach + 1).T, reach + 1).T
    is_top = (rise == ndimage.maximum_filter(rise, 3)) & (rise > 2 * FOOT * error)
    # One that raises few blocks is left to `settle`.
    is_top &= _median_of_nine(rise) > 2 * error
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    all_distances, all_terms = np.hypot(down, across), np.stack([down * 0 + 1.0, down, across], -1)
    for i, j in np.argwhere(is_top).tolist():
        box = np.s_[max(i - reach, 0) : i + reach + 1, max(j - reach, 0) : j + reach + 1]
        on_frame = np.s_[
            max(reach - i, 0) : reach + len(level) - i,
            max(reach - j, 0) : reach + level.shape[1] - j,
        ]
        distance, terms, near = all_distances[on_frame], all_terms[on_frame], level[box]
        for radius in range(2, LARGEST_SPOT_BLOCKS + 1):
            around = (distance > radius) & (distance <= 2 * radius) & np.isfinite(near)
            of_ring, values = terms[around], near[around]
            if len(values) < 4 * radius**2:
                break
            plane = np.linalg.lstsq(of_ring, values)[0]
            low, middle, high = _quantiles(values - of_ring @ plane, [0.15, 0.5, 0.85])
            if known[i, j] - plane[0] - middle > FOOT * (high - low + error):
                inside = distance <= radius + 0.5
                near[inside] = terms[inside] @ plane + middle
                spread[box][inside] = np.median(spread[box][around])
                break


def _quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """`np.quantile`, several times faster on few values."""
    ranks = np.arange(len(values))
    return np.interp(np.multiply(shares, ranks[-1]), ranks, np.sort(values))


def _steps(image: np.ndarray, axis: int) -> list[int]:
    """The places along an axis at which the level jumps all across one half of the frame, as it
    does between two amplifiers."""
    rows, cols, reach = image.shape[1 - axis], image.shape[axis], STEP_REACH_PX
    if min(rows, cols) < STRIPS * SAMPLES:
        return []
    chosen = np.linspace(0, rows - 1, min(STRIPS * STRIP_ROWS, rows // 8 * 8)).astype(int)
    lines = np.moveaxis(image.take(chosen, 1 - axis), axis, 1)
    rise = lines[:, 2 * reach :] - lines[:, : -2 * reach]
    rise[np.isnan(rise)] = 0
    sizes = np.sort(np.abs(rise[:, ::7]), None)
    limit = sizes[round(0.95 * (len(sizes) - 1))]
    rise = rise.clip(-limit, limit, out=rise).reshape(STRIPS, -1, rise.shape[1]).mean(1)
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


def _with_last_centred(level: np.ndarray, shape: tuple[int, ...], block: int) -> np.ndarray:
    """The last blocks were measured farther inwards. Follow the slope out to their own centres."""
    for lines, size in zip((level, level.T), shape, strict=True):
        if len(lines) > 2:
            inwards = -size % block
            lines[-1] += (lines[-1] - lines[-3]) * (inwards / (2 * block - inwards))
    return level


def _flatten_tile(tile: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Take the background from `tile`, in place. Returns its level and noise by block."""
    level, noise = block_statistics(tile, block, sloping=True)
    _under_large_spots(level, noise)
    level = _with_last_centred(settle(level), tile.shape, block)
    noise = np.maximum(settle(noise), 0)
    subtract_blocks(tile, level, block)
    return level, noise


def flatten(image: np.ndarray, block: int) -> Background:
    """Take the background from `image`, in place: each read-out tile has its own."""
    row_edges, col_edges = ([0, *_steps(image, axis), image.shape[axis]] for axis in (0, 1))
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

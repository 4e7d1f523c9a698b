"""The smooth background of a frame, and its noise."""

from __future__ import annotations

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_laueot.detection.blocks import SAMPLES, block_statistics, fill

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
            plane = np.linalg.solve(of_ring.T @ of_ring, values @ of_ring)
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

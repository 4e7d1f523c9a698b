"""A frame as a filter of one width shows it, and the noise that the filter leaves."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laueot.runtime.compiled import inner, kernel
from napari_laueot.detection.background import SAMPLES, Background, block_statistics, by_block, fill

FILTER_CELLS = 1.4  # a frame is binned for as long as the filter stays this wide
MAX_CORRELATION = 6  # more noise than this times that of white noise is spots
AROUND_WIDTHS = 3.5  # a filtered spot has fallen to a twentieth at this distance
ZERO = np.float32(0)


@inner
def _known(value: float) -> float:
    return ZERO if math.isnan(value) else value  # type: ignore[return-value]


def blur(image: np.ndarray, width_px: float) -> np.ndarray:
    """A Gaussian filter that reads NaN as 0. Several times faster than scipy's, in float32."""
    weight = np.exp(-0.5 * (np.arange(int(3 * width_px + 0.5) + 1) / width_px) ** 2)
    weight[0] /= 2  # the middle is taken from both sides
    weight = (weight / weight.sum() / 2).astype(np.float32)
    result = np.empty(image.shape, np.float32)
    cols, taps = image.shape[1], len(weight)
    near, line = np.zeros((2 * taps, cols), np.float32), np.zeros(cols + 2 * taps, np.float32)
    _convolve(image, weight, near, line, result)
    return result


@kernel
def _convolve(
    image: np.ndarray, weight: np.ndarray, near: np.ndarray, line: np.ndarray, result: np.ndarray
) -> None:
    """Along both axes. `weight[k]` is for the pixels at k before and k after.

    The rows of `near` take turns to hold those within reach, and `line` holds their sum between
    two margins. Both begin as zeros.
    """
    (rows, cols), reach = image.shape, len(weight) - 1
    middle = line[reach:]
    for i in range(-reach, rows):
        newest, is_on_frame = near[(i + reach) % len(near)], i + reach < rows
        source = image[min(i + reach, rows - 1)]
        for j in range(cols):
            value = _known(source[j])
            newest[j] = value if is_on_frame else ZERO
        if i < 0:
            continue
        out = result[i]
        for j in range(cols):
            middle[j] = out[j] = ZERO
        for k in range(reach + 1):
            _add_both(middle, weight[k], near[(i - k) % len(near)], near[(i + k) % len(near)], cols)
        for k in range(reach + 1):
            _add_both(out, weight[k], line[reach - k :], line[reach + k :], cols)


@inner
def _add_both(
    total: np.ndarray, factor: float, first: np.ndarray, second: np.ndarray, length: int
) -> None:
    for j in range(length):
        total[j] += factor * (first[j] + second[j])


def _binned(image: np.ndarray, cell: int) -> np.ndarray:
    """The means of squares, which read NaN as 0. One with nothing else is NaN."""
    result = np.empty((image.shape[0] // cell, image.shape[1] // cell), np.float32)
    _average_squares(image, cell, np.zeros(result.shape[1] * cell, np.float32), result)
    return result


@kernel
def _average_squares(image: np.ndarray, cell: int, line: np.ndarray, result: np.ndarray) -> None:
    """`line` begins as zeros, and holds the sums down the columns."""
    for a in range(len(result)):
        for i in range(cell):
            for j in range(len(line)):
                line[j] = _known(image[a * cell + i, j]) + (line[j] if i else ZERO)
        for b in range(result.shape[1]):
            total, left = ZERO, b * cell
            for j in range(left, left + cell):
                total += line[j]
            is_blind = total == 0 and math.isnan(image[a * cell, left])
            result[a, b] = np.nan if is_blind else total / (cell * cell)


class Filtered(NamedTuple):
    """On cells of several pixels, if the filter is wide."""

    smooth: np.ndarray
    noise: np.ndarray  # of `smooth` against its surroundings, by block
    unevenness: np.ndarray  # the same against 0: with what is left of the background
    block: int  # in cells
    cell: int  # in pixels
    width_px: float
    background: Background  # that was taken from the frame

    @property
    def per_pixel(self) -> float:
        """White noise over what the filter leaves of it."""
        return 2 * math.sqrt(math.pi) * self.width_px

    def as_pixels(self, cells: np.ndarray) -> np.ndarray:
        return (cells + 0.5) * self.cell - 0.5

    def at(self, pixel: np.ndarray) -> np.ndarray:
        """(...) `smooth` at the places (..., 2)."""
        cells = np.clip((pixel + 0.5) // self.cell, 0, np.array(self.smooth.shape) - 1)
        return self.smooth[cells[..., 0].astype(int), cells[..., 1].astype(int)]

    def noise_at(self, pixel: np.ndarray) -> np.ndarray:
        return by_block(self.noise, pixel, self.block * self.cell)


def _spreads(smooth: np.ndarray, valid: np.ndarray, block: int, apart: int) -> list[np.ndarray]:
    """By block, measured over several: the standard deviations of the second difference over
    `apart` cells, scaled to that of one cell, and of `smooth` itself."""
    stride = max(3 * block // SAMPLES, 1)
    rows, cols = (np.arange(0, size, stride) for size in smooth.shape)
    lines = smooth[::stride]
    middle = lines[:, ::stride].copy()
    middle[np.isnan(valid[::stride, ::stride])] = np.nan
    bend = 4 * middle
    for shift in (apart, -apart):
        bend -= smooth[(rows + shift).clip(0, rows[-1]), ::stride]
        bend -= lines[:, (cols + shift).clip(0, cols[-1])]
    bend /= math.sqrt(20)
    blocks = [np.arange(-(-size // block)) * block // (stride * SAMPLES) for size in smooth.shape]
    wide = (block_statistics(each, SAMPLES, sloping=False)[1] for each in (bend, middle))
    return [ndimage.uniform_filter(fill(each)[np.ix_(*blocks)], 3) for each in wide]


def cell_for(width_px: float, shape: tuple[int, ...]) -> int:
    """The side of the largest cells that a filter allows, in pixels."""
    return max(min(int(width_px / FILTER_CELLS), *shape), 1)


def smoothed(image: np.ndarray, width_px: float) -> tuple[np.ndarray, np.ndarray, int]:
    """The filtered frame and the plain one, on cells as large as the filter allows, and their side
    in pixels."""
    cell = cell_for(width_px, image.shape)
    cells = _binned(image, cell) if cell > 1 else image
    return blur(cells, math.sqrt(width_px**2 - (cell**2 - 1) / 12) / cell), cells, cell


def filtered(image: np.ndarray, width_px: float, background: Background) -> Filtered:
    """The noise is measured on the filtered frame, so it takes in correlated pixels and stains."""
    smooth, cells, cell = smoothed(image, width_px)
    block = max(background.block // cell, round(12 * width_px / cell))
    middles = [(np.arange(-(-size // block)) + 0.5) * block * cell for size in cells.shape]
    places = np.stack(np.meshgrid(*middles, indexing="ij"), -1).reshape(-1, 2)
    of_pixels = by_block(background.noise, places, background.block)
    per_pixel = 2 * math.sqrt(math.pi) * width_px
    white = of_pixels.reshape(len(middles[0]), -1) / per_pixel
    local, whole = _spreads(smooth, cells, block, round(AROUND_WIDTHS * width_px / cell))
    local = np.clip(local, white, MAX_CORRELATION * max(width_px / 2, 1) * white)
    return Filtered(smooth, local, np.maximum(whole, local), block, cell, width_px, background)

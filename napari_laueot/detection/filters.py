"""A frame as a filter of one width shows it, and the noise that the filter leaves."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laueot.runtime.compiled import inner, kernel
from napari_laueot.detection.background import Background
from napari_laueot.detection.blocks import SAMPLES, block_statistics, by_block, fill, picked

FILTER_CELLS = 1.4  # a frame is binned for as long as the filter stays this wide
MAX_CORRELATION = 6  # more noise than this times that of white noise is spots
AROUND_WIDTHS = 3.5  # a filtered spot has fallen to a twentieth at this distance
TAPS = 4  # weights that `_weigh` applies in one pass
ZERO = np.float32(0)


def blur(image: np.ndarray, width_px: float) -> np.ndarray:
    """A Gaussian filter that reads NaN as 0. Several times faster than scipy's, in float32."""
    reach = int(3 * width_px + 0.5)
    weight = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_px) ** 2)
    return _weighted_sums(image, weight / weight.sum(), reach, 1)


def _binned(image: np.ndarray, cell: int) -> np.ndarray:
    """The means of squares, which read NaN as 0."""
    return _weighted_sums(image, np.full(cell, 1 / cell), 0, cell)


def _weighted_sums(image: np.ndarray, weight: np.ndarray, back: int, step: int) -> np.ndarray:
    """Along both axes, for every `step`th row and column. Each sum begins `back` pixels before."""
    rows, cols = image.shape
    weight = np.append(weight, np.zeros(-len(weight) % TAPS)).astype(np.float32)
    along = np.arange(len(weight))
    down = np.arange(rows // step)[:, None] * step - back + along
    # A row of these for each row of the result, and a last one for the sums along it.
    starts = np.vstack([down.clip(0, rows - 1) * cols, along])
    weights = np.vstack([weight * ((down >= 0) & (down < rows)), weight])
    line = np.zeros(cols + len(weight), np.float32)
    result = np.empty((rows // step, cols // step), np.float32)
    _convolve(image.ravel(), starts, weights, line, line[back : back + cols], step, result)
    return result


@kernel
def _convolve(
    flat: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    line: np.ndarray,
    middle: np.ndarray,
    step: int,
    result: np.ndarray,
) -> None:
    """Sum down the columns into the `middle` of `line`, and then along that."""
    for i in range(len(result)):
        _weigh(flat, 1, starts[i], weights[i], middle)
        _weigh(line, step, starts[-1], weights[-1], result[i])


@inner
def _weigh(
    values: np.ndarray, step: int, starts: np.ndarray, weight: np.ndarray, total: np.ndarray
) -> None:
    """Sum the runs of `values` that begin at `starts`, each times its `weight`."""
    for k in range(0, len(weight), TAPS):
        w0, w1, w2, w3 = weight[k], weight[k + 1], weight[k + 2], weight[k + 3]
        s0, s1, s2, s3 = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
        for j in range(len(total)):
            at = j * step
            more = w0 * _known(values, s0 + at) + w1 * _known(values, s1 + at)
            more += w2 * _known(values, s2 + at) + w3 * _known(values, s3 + at)
            total[j] = more + (total[j] if k else ZERO)


@inner
def _known(values: np.ndarray, at: int) -> np.float32:
    value = values[np.uint64(at)]  # a loop with an index that might be negative is not vectorised
    return ZERO if math.isnan(value) else value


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
    return [ndimage.uniform_filter(picked(fill(each), *blocks), 3) for each in wide]


def cell_for(width_px: float, shape: tuple[int, ...]) -> int:
    """The side of the largest cells that a filter allows, in pixels."""
    return max(min(int(width_px / FILTER_CELLS), *shape), 1)


def smoothed(image: np.ndarray, width_px: float) -> np.ndarray:
    """The filtered frame, on cells as large as the filter allows."""
    cell = cell_for(width_px, image.shape)
    cells = _binned(image, cell) if cell > 1 else image
    return blur(cells, math.sqrt(width_px**2 - (cell**2 - 1) / 12) / cell)


def filtered(image: np.ndarray, width_px: float, background: Background) -> Filtered:
    """The noise is measured on the filtered frame, so it takes in correlated pixels and stains."""
    smooth, cell = smoothed(image, width_px), cell_for(width_px, image.shape)
    block = max(background.block // cell, round(12 * width_px / cell))
    middles_px = ((np.arange(0, size, block) + block / 2) * cell for size in smooth.shape)
    rows, cols = (each.astype(int) // background.block for each in middles_px)
    of_pixels = picked(background.noise, rows, cols)
    white = of_pixels.astype(float) / (2 * math.sqrt(math.pi) * width_px)
    corners = image[::cell, ::cell][: len(smooth), : smooth.shape[1]]
    local, whole = _spreads(smooth, corners, block, round(AROUND_WIDTHS * width_px / cell))
    local = np.clip(local, white, MAX_CORRELATION * max(width_px / 2, 1) * white)
    return Filtered(smooth, local, np.maximum(whole, local), block, cell, width_px, background)

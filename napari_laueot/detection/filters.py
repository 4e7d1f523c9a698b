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


@inner
def _known(value: float) -> float:
    return np.float32(0) if math.isnan(value) else value  # type: ignore[return-value]


def blur(image: np.ndarray, width_px: float) -> np.ndarray:
    """A Gaussian filter that reads NaN as 0. Several times faster than scipy's, in float32."""
    weight = np.exp(-0.5 * (np.arange(int(3 * width_px + 0.5) + 1) / width_px) ** 2)
    weight[0] /= 2  # the middle is taken from both sides
    result = np.zeros(image.shape, np.float32)
    _convolve(image, (weight / weight.sum() / 2).astype(np.float32), result)
    return result


@kernel
def _convolve(image: np.ndarray, weight: np.ndarray, result: np.ndarray) -> None:
    """Along both axes. `weight[k]` is for the pixels at k before and k after."""
    (rows, cols), reach = image.shape, len(weight)
    line, beyond = np.zeros(cols + 2 * reach, np.float32), np.zeros(cols, np.float32)
    middle = line[reach : reach + cols]
    for i in range(rows):
        for j in range(cols):
            middle[j] = 0
        for k in range(reach):
            before, after = (
                image[i - k] if i >= k else beyond,
                image[i + k] if i + k < rows else beyond,
            )
            factor = weight[k]
            for j in range(cols):
                middle[j] += factor * (_known(before[j]) + _known(after[j]))
        out = result[i]
        for k in range(reach):
            before, after, factor = line[reach - k :], line[reach + k :], weight[k]
            for j in range(cols):
                out[j] += factor * (before[j] + after[j])


@kernel
def _binned(image: np.ndarray, cell: int) -> np.ndarray:
    """The means of squares, which read NaN as 0. One with nothing else is NaN."""
    rows, cols = image.shape[0] // cell, image.shape[1] // cell
    result, line = np.empty((rows, cols), np.float32), np.empty(cols * cell, np.float32)
    for a in range(rows):
        line[:] = 0
        for i in range(a * cell, (a + 1) * cell):
            for j in range(len(line)):
                line[j] += _known(image[i, j])
        for b in range(cols):
            total = np.float32(0)
            for j in range(b * cell, (b + 1) * cell):
                total += line[j]
            is_blind = total == 0 and math.isnan(image[a * cell, b * cell])
            result[a, b] = np.nan if is_blind else total / (cell * cell)
    return result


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
    middle, bend = smooth[np.ix_(rows, cols)], np.zeros((len(rows), len(cols)), np.float32)
    for down, across in ((apart, 0), (-apart, 0), (0, apart), (0, -apart)):
        moved = (rows + down).clip(0, rows[-1]), (cols + across).clip(0, cols[-1])
        bend += (middle - smooth[np.ix_(*moved)]) / np.float32(math.sqrt(20))
    blocks = [np.arange(-(-size // block)) * block // (stride * SAMPLES) for size in smooth.shape]
    wide = (
        block_statistics(each, SAMPLES, valid[np.ix_(rows, cols)], False)[1]
        for each in (bend, middle)
    )
    return [ndimage.uniform_filter(fill(each)[np.ix_(*blocks)], 3) for each in wide]


def smoothed(image: np.ndarray, width_px: float) -> tuple[np.ndarray, np.ndarray, int]:
    """The filtered frame and the plain one, on cells as large as the filter allows, and their side
    in pixels."""
    cell = max(min(int(width_px / FILTER_CELLS), *image.shape), 1)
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

"""What stands still on a detector while the sample turns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from napari_laueot.detection.background import Background
from napari_laueot.detection.blocks import by_column, picked
from napari_laueot.detection.filters import blur, cell_for, smoothed
from napari_laueot.detection.values import widened

FEWEST_FRAMES, MOST_FRAMES = 5, 15
MOST_PIXELS = 10**8  # of the frames that are held together
APART_DEG = 2.0  # a reflection has moved on after this turn
SIGMAS = 4.0
STRIP_ROWS = 16  # of all frames, fit into the cache together
MOST_GAUGES = 100_000  # pixels, that those for the exposure are chosen from


class Still(NamedTuple):
    """The pixels that stand out of the background on most frames."""

    pixels: np.ndarray  # (P,) rising flat indices
    height: np.ndarray  # (P,) the median over the frames
    gauges: np.ndarray  # the rows of some of the highest, which show a frame's exposure

    def height_at(self, pixels: np.ndarray) -> np.ndarray:
        """(Q,) at any flat indices (Q,)."""
        rows = np.searchsorted(self.pixels, pixels).clip(0, len(self.pixels) - 1)
        return np.where(self.pixels[rows] == pixels, self.height[rows], 0)


def frames_apart(omega_deg: np.ndarray, pixels: int) -> list[int]:
    """Frames from all over a series that share no reflection. None if there are too few."""
    turn_deg = omega_deg % 360
    chosen: list[int] = []
    for frame in np.argsort(turn_deg, kind="stable").tolist():
        gaps_deg = (turn_deg[frame] - turn_deg[chosen[:1] + chosen[-1:]] + 180) % 360 - 180
        if (np.abs(gaps_deg) >= APART_DEG).all():
            chosen.append(frame)
    count = min(len(chosen), MOST_FRAMES, max(MOST_PIXELS // pixels, FEWEST_FRAMES))
    return [chosen[k * len(chosen) // count] for k in range(count)] * (count >= FEWEST_FRAMES)


def _sort(strips: list[np.ndarray]) -> None:
    """Pixel by pixel, by swapping neighbours: for so few, faster than `np.sort`."""
    for sweep in range(len(strips)):
        for k in range(sweep % 2, len(strips) - 1, 2):
            low, high = strips[k : k + 2]
            strips[k], strips[k + 1] = np.minimum(low, high), np.maximum(low, high, out=high)


def _on_most_frames(
    images: list[np.ndarray], background: Background, share: float, width_px: float
) -> np.ndarray:
    """The pixels at which most filtered frames exceed a `share` of the noise, on one side.

    To filter their median would not do: a spot on one frame of a few raises that enough.
    """
    cell = cell_for(width_px, images[0].shape)
    blocks = [np.arange(size // cell) * cell // background.block for size in images[0].shape]
    high = picked(share * background.noise, *blocks)
    low, (above, below) = -high, np.zeros((2, *high.shape), np.uint8)
    for image in images:
        smooth = smoothed(image, width_px)
        above += (smooth > high).view(np.uint8)
        below += (smooth < low).view(np.uint8)
    cells = [np.arange(size) // cell for size in images[0].shape]
    return picked(np.maximum(above, below) > len(images) // 2, *cells)


def find_still(images: list[np.ndarray], background: Background, width_px: float) -> Still:
    """From three or more frames without their background, which this uses up.

    Only what stands out is kept, because the median has noise of its own.
    """
    for image in images:
        np.copyto(image, 0, where=np.isnan(image))
    count, block, per_pixel = len(images), background.block, 2 * math.sqrt(math.pi) * width_px
    sigmas = SIGMAS * math.sqrt(math.pi / 2 / count)
    stands_out = _on_most_frames(images, background, sigmas / per_pixel, width_px)
    # In the frames' own memory, and strip by strip: fresh memory costs more than the arithmetic.
    median, faintest = images[:2]
    for a, spread in enumerate(by_column(background.noise, block, median.shape[1])):
        for top in range(a * block, (a + 1) * block, STRIP_ROWS):
            rows = slice(top, min(top + STRIP_ROWS, (a + 1) * block))
            _sort(strips := [image[rows] for image in images])
            middle = (strips[count // 2] + strips[(count - 1) // 2]) / 2
            stands_out[rows] |= np.abs(middle) > 1.5 * sigmas * spread
            faintest[rows] = strips[(count - 1) // 4] + 0.7 * spread - middle / 2
            median[rows] = middle
    # Where spots crowd, half of the frames may have one by chance, but the faintest do not.
    stands_out &= (median < 0) | (blur(faintest, width_px) > 0)
    index = np.flatnonzero(widened(stands_out, round(width_px)))
    height = median.ravel()[index]
    some = np.arange(0, len(index), len(index) // MOST_GAUGES + 1)
    size = np.abs(height[some])
    return Still(index, height, some[size > np.quantile(size, 0.8)] if len(some) else some)


def subtract_still(image: np.ndarray, still: Still) -> float:
    """Take it from `image`, in proportion to this frame's exposure, which is returned."""
    ratios = np.nan_to_num(image.take(still.pixels[still.gauges])) / still.height[still.gauges]
    exposure = float(np.median(ratios)) if len(ratios) else 1.0
    np.subtract.at(image.ravel(), still.pixels, exposure * still.height)
    return exposure

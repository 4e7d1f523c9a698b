"""What stands still on a detector while the sample turns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from napari_laueot.detection.background import Background
from napari_laueot.detection.filters import blur, smoothed
from napari_laueot.detection.values import widened

FEWEST_FRAMES, MOST_FRAMES = 5, 15
MOST_PIXELS = 10**8  # of the frames that are held together
APART_DEG = 2.0  # a reflection has moved on after this turn
SIGMAS = 4.0
MOST_GAUGES = 100_000  # pixels, that those for the exposure are chosen from


class Still(NamedTuple):
    """The pixels that stand out of the background on most frames."""

    pixels: np.ndarray  # (P,) flat indices
    height: np.ndarray  # (P,) the median over the frames
    gauges: np.ndarray  # the rows of some of the highest, which show a frame's exposure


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


def _sort(images: list[np.ndarray]) -> None:
    """Pixel by pixel and in place, by swapping neighbours: for so few, faster than `np.sort`."""
    for top in range(0, len(images[0]), 16):
        strips = [image[top : top + 16] for image in images]
        for sweep in range(len(strips)):
            for low, high in zip(strips[sweep % 2 :: 2], strips[sweep % 2 + 1 :: 2], strict=False):
                lower = np.minimum(low, high)
                np.maximum(low, high, out=high)
                low[:] = lower


def _spread_out(values: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """From squares of this side to an array of this shape."""
    line, column = (np.arange(size) // side for size in shape)
    return values.take(column, 1, mode="clip").take(line, 0, mode="clip")


def _on_most_frames(
    images: list[np.ndarray], spread: np.ndarray, share: float, width_px: float
) -> np.ndarray:
    """The pixels at which most filtered frames exceed a `share` of the noise, on one side.

    To filter their median would not do: a spot on one frame of a few raises that enough.
    """
    above = below = np.zeros((), np.uint8)
    for image in images:
        smooth, _, cell = smoothed(image, width_px)
        bar = share * spread[::cell, ::cell][: len(smooth), : smooth.shape[1]]
        above, below = above + (smooth > bar), below + (smooth < -bar)
    return _spread_out(np.maximum(above, below) > len(images) // 2, cell, image.shape)


def find_still(images: list[np.ndarray], background: Background, width_px: float) -> Still:
    """From three or more frames without their background, which this uses up.

    Only what stands out is kept, because the median has noise of its own.
    """
    for image in images:
        image[np.isnan(image)] = 0
    count, block, per_pixel = len(images), background.block, 2 * math.sqrt(math.pi) * width_px
    sigmas = SIGMAS * math.sqrt(math.pi / 2 / count)
    spread = _spread_out(background.noise, block, images[0].shape)
    stands_out = _on_most_frames(images, spread, sigmas / per_pixel, width_px)
    _sort(images)
    # From here on, in the frames' own memory: fresh memory costs more than the arithmetic.
    quartile, median, room = images[(count - 1) // 4], images[count // 2], images[-1]
    median += images[(count - 1) // 2]
    median /= 2
    stands_out |= np.divide(np.abs(median, out=room), spread, out=room) > 1.5 * sigmas
    # Where spots crowd, half of the frames may have one by chance, but the faintest do not.
    quartile += np.multiply(spread, 0.7, out=room)
    quartile -= np.divide(median, 2, out=room)
    stands_out &= (median < 0) | (blur(quartile, width_px) > 0)
    index = np.flatnonzero(widened(stands_out, round(width_px)))
    height = median.ravel()[index]
    some = np.arange(0, len(index), len(index) // MOST_GAUGES + 1)
    size = np.abs(height[some])
    return Still(index, height, some[size > np.quantile(size, 0.8)] if len(some) else some)


def subtract_still(image: np.ndarray, still: Still, taken: np.ndarray) -> None:
    """Take it from `image`, in proportion to this frame's exposure, and add it to `taken`."""
    ratios = np.nan_to_num(image.take(still.pixels[still.gauges])) / still.height[still.gauges]
    exposure = np.median(ratios) if len(ratios) else 1.0
    image.ravel()[still.pixels] -= exposure * still.height
    taken.ravel()[still.pixels] += max(exposure, 1) * still.height

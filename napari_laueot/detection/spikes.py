"""Gamma hits and hot pixels, and how to tell them from sharp spots."""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import kernel
from napari_laueot.detection.blocks import higher_than

SHARPEST_PX = 0.3  # no spot has a smaller standard deviation
SPIKE_SIGMAS = 4  # a lower pixel is left as it is
CLEAR_SPIKE = 30  # in standard deviations of a pixel: the light beside it can be measured
ENOUGH = 5  # clear spikes, to judge them as a kind
NAN = np.float32(np.nan)


def spike_factor(width_px: float) -> float:
    """How much higher than the median of its 3 by 3 patch the top of a spot can stand. A spot of
    one pixel's width is allowed for, however broad the usual one is."""
    return min(1.5 * math.exp(min(width_px, 1.0) ** -2), 12.0)


def remove_spikes(image: np.ndarray, noise: np.ndarray, block: int, factor: float) -> None:
    """Replace gamma hits and hot pixels, in place: pixels that stand `factor` times higher above
    the background than the median of their 3 by 3 patch, which no spot does."""
    least = SPIKE_SIGMAS * noise
    # With its four diagonal neighbours high enough, so is a pixel's median.
    suspects = higher_than(image, least, block, factor)
    row, col = np.divmod(suspects, image.shape[1])
    level = (image.take(suspects) - least[row // block, col // block]) / np.float64(factor)
    _replace_spikes(image, row, col, level, np.empty(9, np.float32))


@kernel
def _replace_spikes(
    image: np.ndarray, row: np.ndarray, col: np.ndarray, level: np.ndarray, patch: np.ndarray
) -> None:
    """Give pixels (P,) the median about them, where that is below their `level`. They take turns,
    so that a track wears away from its end. `patch` (9,) is room to sort in."""
    rows, cols = image.shape
    for n in range(len(level)):
        i, j, count = row[n], col[n], 0
        for k in range(9):
            y, x = i + k // 3 - 1, j + k % 3 - 1
            other = image[y, x] if (y >= 0) & (y < rows) & (x >= 0) & (x < cols) else NAN
            at = count
            while at > 0 and patch[at - 1] > other:
                patch[at] = patch[at - 1]
                at -= 1
            patch[at] = other
            count += not math.isnan(other)
        median = patch[(count - 1) // 2 - (count < 9)] if count > 4 else 0.0
        if level[n] > median:
            image[i, j] = median


def spike_shapes(before: np.ndarray, after: np.ndarray, noise: float) -> tuple[bool, bool]:
    """What the clear spikes are like that `remove_spikes` took from `before`, to leave `after`.

    Returns whether most are graded, and whether most are round. The light of a spot falls off to
    its neighbours, and does so along both axes. A hit fills a pixel or a few, or leaves a track.
    """
    inside = np.s_[1:-1, 1:-1]
    row, col = np.nonzero(before[inside] - after[inside] > CLEAR_SPIKE * noise)
    down, across = np.mgrid[:3, :3]
    patch = before[row[:, None, None] + down, col[:, None, None] + across]
    patch = patch[patch.reshape(-1, 9).argmax(1) == 4]
    patch = patch[np.isfinite(patch).all((1, 2))]
    if len(patch) < ENOUGH:
        return False, False
    top = patch[:, 1, 1]
    # (2, n): the light on both sides of the top, along each axis
    beside = np.array([patch[:, 0, 1] + patch[:, 2, 1], patch[:, 1, 0] + patch[:, 1, 2]])
    error = math.sqrt(2) * noise
    is_graded = (beside > 3 * error) & (np.abs(beside - top) > 3 * error)
    least_share = math.erfc(0.5 / SHARPEST_PX / math.sqrt(2))  # of a spot in a pixel's middle
    is_spread = beside > np.maximum(least_share / 2 * top, 2 * error)
    is_round = is_spread.all(0) & is_graded.any(0)
    return bool(is_graded.any(0).mean() > 0.5), bool(is_round.mean() > 0.5)

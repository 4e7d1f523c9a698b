"""Spots that hide on the flank of another, found in what the fitted profiles leave."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from napari_laueot.detection.profiles import (
    COL,
    HEIGHT,
    ROW,
    A,
    B,
    C,
    improve,
    paint,
    pixels_about,
    round_profiles,
    widths_px,
)

REACH_WIDTHS = 6  # a spot farther from any other has a peak of its own
MIN_GAP = 2.5  # standard deviations of either part. The halves of a short streak are closer.
MAX_WIDTH_RATIO = 1.5  # between either part and a usual spot
MAX_MISFIT = 0.1  # of that of one profile. A tail or a halo is not cured by one more.
MIN_GAIN = 10.0**2  # variances of a pixel. With less, a tail cannot be told from a second spot.
MAX_STEPS = 15


def _misfit(residual: np.ndarray) -> float:
    """The part of the sum of squares that neighbouring pixels share. Counting noise adds nothing
    to it, however bright the spot."""
    return float((residual[1:] * residual[:-1]).sum())


def _are_two_spots(pair: np.ndarray, width_px: float) -> bool:
    down, across = pair[0, [ROW, COL]] - pair[1, [ROW, COL]]
    gap = np.hypot(pair[:, A] * down + pair[:, B] * across, pair[:, C] * across)
    unusual = np.abs(np.log(widths_px(pair) / width_px))
    return bool(gap.min() > MIN_GAP and unusual.max() < np.log(MAX_WIDTH_RATIO))


def _split(
    image: np.ndarray, one: np.ndarray, place: np.ndarray, noise: float, width_px: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Two profiles (2, 6) and their significance, if they are far better than `one` (1, 6)."""
    centre = one[0, [ROW, COL]]
    start = np.array([centre - (place - centre) / 8, place])  # the second had pulled the first
    pair = round_profiles(start, one[0, HEIGHT] * np.array([1, 0.3]), np.full(2, width_px))
    pixels = pixels_about(image, np.r_[one, pair], 1)
    _, significance, residual = improve(pixels, pair, noise, width_px, MAX_STEPS)
    if not _are_two_spots(pair, width_px):
        return None
    before = _misfit(improve(pixels, one.copy(), noise, width_px, MAX_STEPS)[2])
    after = _misfit(residual)
    by_chance = 2 * np.sqrt(np.square(residual[1:] * residual[:-1]).sum())
    if before - after > MIN_GAIN * residual.var() and after < MAX_MISFIT * before + by_chance:
        return pair, significance
    return None


def split_blends(
    rest: np.ndarray, profiles: np.ndarray, places: np.ndarray, noise: np.ndarray, width_px: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Try a second spot at each of `places` (Q, 2), beside the nearest of `profiles` (P, 6).

    `rest` is the frame less the profiles, and is kept so. `noise` (P,) is per pixel. Returns the
    profiles that were split (K,), their parts (2 K, 6), and the parts' significance (2 K,).
    """
    distance, nearest = KDTree(np.nan_to_num(profiles[:, [ROW, COL]])).query(places)
    near = distance < REACH_WIDTHS * width_px
    parts: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for place, p in zip(places[near], nearest[near], strict=True):
        if p not in parts:
            one = profiles[p : p + 1]
            paint(rest, one, 1.0)
            if found := _split(rest, one, place, noise[p], width_px):
                parts[p] = found
            paint(rest, found[0] if found else one, -1.0)
    return (
        np.array(list(parts), int),
        np.array([pair for pair, _ in parts.values()]).reshape(-1, 6),
        np.array([significance for _, significance in parts.values()]).ravel(),
    )

"""Spots that have no hill of their own, found in what the fitted profiles leave."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from napari_laueot.detection.profiles import (
    COL,
    HEIGHT,
    ROW,
    as_profiles,
    assess,
    cell_px,
    improve,
    paint,
    pixels_about,
    residuals,
    second_moments_px2,
    sigmas_apart,
    widths_px,
)

REACH_WIDTHS = 6  # a spot farther from any other has a hill of its own
MIN_GAP = 2.5  # standard deviations of either part. The halves of a short streak are closer.
MAX_WIDTH_RATIO = 1.5  # between either part and a usual spot
MAX_MISFIT = 0.1  # of that of one profile. A tail or a halo is not cured by one more.
MIN_GAIN = 10.0**2  # variances of a pixel. With less, a tail cannot be told from a second spot.
MAX_STEPS = 15
EVEN = np.inf  # the knee of a fit that weights all pixels alike


def _misfit(residual: np.ndarray) -> float:
    """The part of the sum of squares that neighbouring pixels share. Counting noise adds nothing
    to it, however bright the spot."""
    return float((residual[1:] * residual[:-1]).sum())


def _are_two_spots(pair: np.ndarray, width_px: float) -> bool:
    ratios = (widths_px(pair) / width_px).tolist()
    are_usual = all(1 / MAX_WIDTH_RATIO < ratio < MAX_WIDTH_RATIO for ratio in ratios)
    return are_usual and bool(sigmas_apart(pair, pair[::-1, :HEIGHT]).min() > MIN_GAP)


def _halves(ones: np.ndarray, rest: np.ndarray, width_px: float) -> np.ndarray:
    """(K, 2, 6) usual spots on the long axis of each of `ones` (K, 6), with its centre and length.
    The brighter is at the brightest place on that axis."""
    variances, axes = np.linalg.eigh(second_moments_px2(ones))
    centre, along = ones[:, None, [ROW, COL]], axes[:, None, :, 1]
    excess = np.maximum(variances[:, 1] - variances[:, 0], width_px**2 / 4)
    lengths = np.outer(np.sqrt(excess), np.linspace(-1, 1, 9))
    on_axis = (centre + lengths[..., None] * along).round().astype(int)
    rows, cols = np.moveaxis(on_axis.clip(0, np.array(rest.shape) - 1), -1, 0)
    values = ones[:, [HEIGHT]] * np.exp(-0.5 * lengths**2 / variances[:, [1]])
    values += np.nan_to_num(rest[rows, cols])
    near = lengths[np.arange(len(ones)), values.argmax(1)]
    near = np.where(near == 0, lengths[:, 3], near)
    far = -np.sign(near) * np.minimum(excess / np.abs(near), 4 * width_px)
    height = np.maximum(values.max(1), ones[:, HEIGHT])
    heights = np.c_[height, height * np.abs(near / far)].ravel()
    places = (centre + np.c_[near, far][..., None] * along).reshape(-1, 2)
    usual = np.tile(width_px**2 * np.eye(2), (len(places), 1, 1))
    return as_profiles(places, heights, usual).reshape(-1, 2, 6)


def _split(
    image: np.ndarray, one: np.ndarray, guess: np.ndarray, noise: float, width_px: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Two profiles (2, 6) and their reports, if they are far better than `one` (1, 6)."""
    pair, cell = guess.copy(), cell_px(guess[0])
    pixels = pixels_about(image, np.concatenate([one, pair]), cell)
    fit = improve(pixels, pair, guess, noise / cell, EVEN, MAX_STEPS)[1:]
    if not _are_two_spots(pair, width_px):
        return None
    as_one = improve(pixels, one.copy(), one, noise / cell, EVEN, MAX_STEPS)[1:]
    residual = residuals(*fit)
    before, after = _misfit(residuals(*as_one)), _misfit(residual)
    by_chance = 2 * np.sqrt(np.square(residual[1:] * residual[:-1]).sum())
    if before - after > MIN_GAIN * residual.var() and after < MAX_MISFIT * before + by_chance:
        reports = np.empty((2, 5))
        assess(*fit, reports)
        return pair, reports
    return None


def split_blends(
    rest: np.ndarray, profiles: np.ndarray, places: np.ndarray, noise: np.ndarray, width_px: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Try a second spot at each of `places` (Q, 2), beside the nearest of `profiles` (P, 6).

    `rest` is the frame less the profiles, and is kept so. `noise` (P,) is per pixel. Returns the
    profiles that were split (K,), their parts (2 K, 6), and the parts' reports (2 K, 5).
    """
    distance, nearest = KDTree(np.nan_to_num(profiles[:, [ROW, COL]])).query(places)
    near = np.flatnonzero(distance < REACH_WIDTHS * width_px)
    near = near[widths_px(profiles[nearest[near]]) < 2 * MAX_WIDTH_RATIO * width_px]
    guesses = _halves(profiles[nearest[near]], rest, width_px)
    is_far = distance[near] > 2.5 * width_px
    guesses[is_far, 1, :HEIGHT] = places[near[is_far]]
    parts: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for guess, p in zip(guesses, nearest[near], strict=True):
        one = profiles[p : p + 1]
        if p not in parts:
            paint(rest, one, 1.0)
            if found := _split(rest, one, guess, noise[p], width_px):
                parts[p] = found
            paint(rest, found[0] if found else one, -1.0)
    return (
        np.array(list(parts), int),
        np.array([pair for pair, _ in parts.values()]).reshape(-1, 6),
        np.array([reports for _, reports in parts.values()]).reshape(-1, 5),
    )

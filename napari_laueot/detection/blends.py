"""Spots that have no hill of their own, found in what the fitted profiles leave."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from napari_laueot.detection.fits import try_groups
from napari_laueot.detection.profiles import (
    COL,
    HEIGHT,
    ROW,
    as_profiles,
    paint,
    second_moments_px2,
    sigmas_apart,
    widths_px,
)

REACH_WIDTHS = 6  # a spot farther from any other has a hill of its own
MIN_GAP = 2.5  # standard deviations of either part. The halves of a short streak are closer.
MAX_WIDTH_RATIO = 1.5  # between either part and a usual spot
MAX_MISFIT = 0.1  # of that of one profile. A tail or a halo is not cured by one more.
MIN_GAIN = 10.0**2  # variances of a pixel. With less, a tail cannot be told from a second spot.


def _are_two_spots(pairs: np.ndarray, width_px: float) -> np.ndarray:
    """(K,) of `pairs` (K, 2, 6)."""
    parts, others = pairs.reshape(-1, 6), pairs[:, ::-1].reshape(-1, 6)
    is_spot = sigmas_apart(parts, others[:, [ROW, COL]]) > MIN_GAP
    is_spot &= np.abs(np.log(widths_px(parts) / width_px)) < np.log(MAX_WIDTH_RATIO)
    return is_spot[::2] & is_spot[1::2]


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
    rest: np.ndarray, ones: np.ndarray, guesses: np.ndarray, noise: np.ndarray, width_px: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of `ones` (Q, 6) that two profiles fit far better, from `guesses` (Q, 2, 6). Also
    those pairs and their reports.

    The misfit is what neighbouring pixels share: counting noise adds nothing to that.
    """
    windows = np.ascontiguousarray(np.concatenate([ones[:, None], guesses], 1))
    pairs, reports, left = try_groups(rest, windows, guesses, noise)
    rows = np.flatnonzero(_are_two_spots(pairs, width_px))
    after, error, variance = left[rows].T
    before = try_groups(rest, windows[rows], ones[rows, None], noise[rows])[2][:, 0]
    rows = rows[(before - after > MIN_GAIN * variance) & (after < MAX_MISFIT * before + 2 * error)]
    return rows, pairs[rows], reports[rows]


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
    tried = nearest[near]
    rows, pairs, reports = _split(rest, profiles[tried], guesses, noise[tried], width_px)
    split, first = np.unique(tried[rows], return_index=True)
    parts = pairs[first].reshape(-1, 6)
    paint(rest, profiles[split], 1.0)
    paint(rest, parts, -1.0)
    return split, parts, reports[first].reshape(-1, 5)

"""The light that a Gaussian misses in the tail of a streak."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from napari_laueot.detection.profiles import COL, HEIGHT, ROW, second_moments_px2

STREAK = 1.25  # the least length over breadth
STEP = 0.5  # between samples. This and the next are in standard deviations of the profile.
ALONG, ACROSS = np.arange(-7, 7.1, STEP), np.arange(-5, 5.1, STEP)
IS_BESIDE = np.abs(ACROSS) > 3
SIGMAS = 3  # by which a shift must exceed its error


def centre_shifts_px(rest: np.ndarray, profiles: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(P, 2) from the centre of each profile (P, 6) to that of its whole light, where the two
    differ for certain. `rest` is the frame less the profiles, and `noise` (P,) is per pixel."""
    variances, axes = np.linalg.eigh(second_moments_px2(profiles))
    rows = np.flatnonzero(variances[:, 1] > STREAK**2 * variances[:, 0])
    across, along = (axes * np.sqrt(variances)[:, None])[rows].transpose(2, 1, 0)
    centre = profiles[rows][:, [ROW, COL]].T
    places = (centre[..., None] + along[..., None] * ALONG)[..., None]
    places = places + across[..., None, None] * ACROSS
    values = ndimage.map_coordinates(rest, places, order=1, cval=np.nan)  # (K, along, across)
    left = values[..., ~IS_BESIDE] - np.median(values[..., IS_BESIDE], -1, keepdims=True)
    section = np.exp(-0.5 * ACROSS[~IS_BESIDE] ** 2).sum()
    lines = left.sum(2) + section * np.outer(profiles[rows, HEIGHT], np.exp(-0.5 * ALONG**2))

    pixels_per_sample = np.minimum(STEP**2 * np.sqrt(variances[rows].prod(1)), 1)
    width = np.count_nonzero(~IS_BESIDE)
    samples = width + width**2 * math.pi / 2 / np.count_nonzero(IS_BESIDE)
    line_noise = noise[rows] * np.sqrt(samples / pixels_per_sample)
    # The spot ends, on either side, at the first line that is dark.
    is_lit, middle = ~(lines < line_noise[:, None]), len(ALONG) // 2
    for side in (is_lit[:, middle:], is_lit[:, middle::-1]):
        side[:] = np.logical_and.accumulate(side, 1)
    lines[~is_lit] = 0
    light = lines.sum(1) + line_noise
    shift = lines @ ALONG / light
    error = line_noise * np.sqrt(is_lit @ ALONG**2) / light
    # A centre farther than one length from the fitted one has a neighbour's light in it.
    is_sure = (np.abs(shift) > SIGMAS * error) & (np.abs(shift) < 1)
    shifts_px = np.zeros((len(profiles), 2))
    shifts_px[rows[is_sure]] = (along * shift).T[is_sure]
    return shifts_px

"""Sub-pixel centres and intensities, from an elliptical Gaussian on a tilted plane."""

from __future__ import annotations

import math

import numpy as np

from laueot.compiled import kernel, solve_in_place

# The columns of a profile. Its exponent is -((A dr + B dc)² + (C dc)²) / 2.
ROW, COL, HEIGHT, A, B, C, COLUMNS = range(7)
SHAPE_SPREAD = 0.2  # of A, B and C, as a share of their usual value: steadies a faint spot
MAX_STEPS = 15
MISFIT = 0.03  # of the height: no real spot is a better Gaussian than this


@kernel
def _window(
    shape: tuple[int, int], profile: np.ndarray, widths: float
) -> tuple[int, int, int, int]:
    tall = widths * math.hypot(1, profile[B] / profile[C]) / profile[A] + 1
    wide = widths / profile[C] + 1
    return (
        max(round(profile[ROW] - tall), 0),
        min(round(profile[ROW] + tall) + 1, shape[0]),
        max(round(profile[COL] - wide), 0),
        min(round(profile[COL] + wide) + 1, shape[1]),
    )


@kernel
def _paint(image: np.ndarray, profile: np.ndarray, sign: float) -> None:
    top, bottom, left, right = _window(image.shape, profile, 4.0)
    for i in range(top, bottom):
        for j in range(left, right):
            u = profile[A] * (i - profile[ROW]) + profile[B] * (j - profile[COL])
            v = profile[C] * (j - profile[COL])
            image[i, j] += sign * profile[HEIGHT] * math.exp(-0.5 * (u * u + v * v))


@kernel
def _fit(image: np.ndarray, profile: np.ndarray, noise: float, width_px: float) -> float:
    """Improve `profile` in place by damped Gauss-Newton steps. Returns its height over the error
    of that height, against the local plane."""
    plane, slope = np.zeros(3), np.empty(9)
    matrix, step = np.empty((9, 9)), np.empty(9)
    first_row, first_col, usual, significance = profile[ROW], profile[COL], 1 / width_px, 0.0
    stride = max(int(width_px / 3), 1)  # a broad spot has pixels to spare, unless it is faint
    stride = stride if profile[HEIGHT] > 5 * noise else 1
    for iteration in range(MAX_STEPS):
        if iteration % 5 == 0:  # a window that followed every step would never settle
            top, bottom, left, right = _window(image.shape, profile, 3.0)
        matrix[:], step[:] = 0, 0
        height, a, b, c = profile[HEIGHT], profile[A], profile[B], profile[C]
        for i in range(top, bottom, stride):
            for j in range(left, right, stride):
                if math.isnan(image[i, j]):
                    continue
                down, across = i - profile[ROW], j - profile[COL]
                u, v = a * down + b * across, c * across
                shape = math.exp(-0.5 * (u * u + v * v))
                value = height * shape
                slope[ROW], slope[COL], slope[HEIGHT] = (
                    value * u * a,
                    value * (u * b + v * c),
                    shape,
                )
                slope[A], slope[B], slope[C] = (
                    -value * u * down,
                    -value * u * across,
                    -value * v * across,
                )
                slope[6], slope[7], slope[8] = 1, i - first_row, j - first_col
                residual = (
                    image[i, j] - value - plane[0] - plane[1] * slope[7] - plane[2] * slope[8]
                )
                for p in range(9):
                    step[p] += slope[p] * residual
                    for q in range(9):
                        matrix[p, q] += slope[p] * slope[q]
        contrast = matrix[HEIGHT, HEIGHT] - matrix[6, HEIGHT] ** 2 / (matrix[6, 6] + 1e-9)
        significance = height * math.sqrt(max(contrast, 0)) * stride / noise
        stiffness = ((noise + MISFIT * height) / (SHAPE_SPREAD * usual)) ** 2
        for p in (A, B, C):
            matrix[p, p] += stiffness
            step[p] += stiffness * (usual * (p != B) - profile[p])
        for p in range(9):
            matrix[p, p] = matrix[p, p] * 1.01 + 1e-9
        solve_in_place(matrix, step)
        move = math.hypot(step[ROW], step[COL]) * min(a, c)
        scale = 1 / max(
            1, 1.5 * move, 3 * abs(step[A]) / a, 3 * abs(step[C]) / c, -2 * step[HEIGHT] / height
        )
        for p in range(COLUMNS):
            profile[p] += scale * step[p]
        for p in range(3):
            plane[p] += scale * step[6 + p]
        profile[A], profile[C] = max(profile[A], usual / 8), max(profile[C], usual / 8)
        profile[B] = min(max(profile[B], -4 * profile[C]), 4 * profile[C])
        if move < 3e-3 and abs(step[HEIGHT]) < 0.01 * height:
            break
    return significance


@kernel
def fit_profiles(
    image: np.ndarray,
    profiles: np.ndarray,
    noise: np.ndarray,
    touching: np.ndarray,
    width_px: float,
) -> np.ndarray:
    """Fit `profiles` (P, 6) in place, each with the ones `touching` (P,) it taken out of `image`.
    Returns each one's significance."""
    significance = np.zeros(len(profiles))
    for p in range(len(profiles)):
        if touching[p]:
            _paint(image, profiles[p], -1.0)
    for sweep in range(3):
        for p in range(len(profiles)):
            if touching[p]:
                _paint(image, profiles[p], 1.0)
                significance[p] = _fit(image, profiles[p], noise[p], width_px)
                _paint(image, profiles[p], -1.0)
            elif sweep == 2:
                significance[p] = _fit(image, profiles[p], noise[p], width_px)
    return significance


def widths_px(profiles: np.ndarray) -> np.ndarray:
    """(P,) the geometric mean of each profile's two standard deviations."""
    return 1 / np.sqrt(profiles[:, A] * profiles[:, C])

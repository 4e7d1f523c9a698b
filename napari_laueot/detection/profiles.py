"""Sub-pixel centres and intensities, from elliptical Gaussians on a tilted plane."""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel, solve_in_place

# The columns of a profile. Its exponent is -((A dr + B dc)² + (C dc)²) / 2.
ROW, COL, HEIGHT, A, B, C, COLUMNS = range(7)
PLANE = 3  # the first unknowns of a fit: a level and two slopes
SHAPE_SPREAD = 0.2  # of A, B and C, as a share of their usual value: steadies a faint spot
WINDOWS, STEPS = 3, 5  # a window that followed every step would never settle
MISFIT = 0.03  # of the height: no real spot is a better Gaussian than this

Pixels = tuple[np.ndarray, np.ndarray, np.ndarray]  # (N,) each: rows, columns and values


@inner
def _bell(u: float, v: float) -> float:
    """exp(-(u² + v²) / 2) to 1e-9, in a form that is vectorised."""
    t = (u * u + v * v) / 64
    root = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))))
    for _ in range(5):
        root *= root
    return 1 / root


@inner
def _window(image: np.ndarray, group: np.ndarray, widths: float) -> tuple[int, int, int, int]:
    """The top, bottom, left and right of the box about the profiles `group` (K, 6)."""
    top, bottom, left, right = image.shape[0], 0, image.shape[1], 0
    for k in range(len(group)):
        tall = widths * math.hypot(1, group[k, B] / group[k, C]) / group[k, A] + 1
        wide = widths / group[k, C] + 1
        top = min(top, round(group[k, ROW] - tall))
        bottom = max(bottom, round(group[k, ROW] + tall) + 1)
        left = min(left, round(group[k, COL] - wide))
        right = max(right, round(group[k, COL] + wide) + 1)
    return max(top, 0), min(bottom, image.shape[0]), max(left, 0), min(right, image.shape[1])


@kernel
def paint(image: np.ndarray, profiles: np.ndarray, sign: float) -> None:
    """Add `sign` times the `profiles` (P, 6) to `image`."""
    for p in range(len(profiles)):
        top, bottom, left, right = _window(image, profiles[p : p + 1], 4.0)
        row, col, height, a, b, c = profiles[p]
        for i in range(top, bottom):
            line = image[i, left:right]
            for j in range(right - left):
                across = j + left - col
                line[j] += sign * height * _bell(a * (i - row) + b * across, c * across)


@kernel
def pixels_about(image: np.ndarray, group: np.ndarray, stride: int) -> Pixels:
    """The valid pixels about the profiles, line by line."""
    top, bottom, left, right = _window(image, group, 3.0)
    room, count = np.empty((3, max(bottom - top, 0) * max(right - left, 0))), 0
    for i in range(top, bottom, stride):
        for j in range(left, right, stride):
            room[0, count], room[1, count], room[2, count] = i, j, image[i, j]
            count += not math.isnan(image[i, j])
    return room[0, :count], room[1, :count], room[2, :count]


@inner
def _linearise(pixels: Pixels, group: np.ndarray, slopes: np.ndarray) -> None:
    """Fill in each profile's rows of `slopes`, and its last row: what the profiles leave."""
    rows, cols, values = pixels
    rest = slopes[-1]
    for n in range(len(rest)):
        rest[n] = values[n]
    for k in range(len(group)):
        row, col, height, a, b, c = group[k]
        at = PLANE + COLUMNS * k
        shapes = slopes[at + HEIGHT]
        for n in range(len(rest)):
            across = cols[n] - col
            shapes[n] = _bell(a * (rows[n] - row) + b * across, c * across)
            rest[n] -= height * shapes[n]
        by_row, by_col = slopes[at + ROW], slopes[at + COL]
        by_a, by_b, by_c = slopes[at + A], slopes[at + B], slopes[at + C]
        for n in range(len(rest)):
            down, across, value = rows[n] - row, cols[n] - col, height * shapes[n]
            u, v = value * (a * down + b * across), value * c * across
            by_row[n], by_col[n] = u * a, u * b + v * c
            by_a[n], by_b[n], by_c[n] = -u * down, -u * across, -v * across


@inner
def _sum_of_products(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@inner
def _advance(group: np.ndarray, step: np.ndarray, usual: float) -> bool:
    """Take as much of the step as is safe. Returns whether it was too small to matter."""
    excess, settled = 1.0, True
    for k in range(len(group)):
        down, across, rise, da, _, dc = step[PLANE + COLUMNS * k : PLANE + COLUMNS * (k + 1)]
        _, _, height, a, _, c = group[k]
        move = math.hypot(down, across) * min(a, c)
        excess = max(excess, 1.5 * move, 3 * abs(da) / a, 3 * abs(dc) / c, -2 * rise / height)
        settled = settled and move < 3e-3 and abs(rise) < 0.01 * height
    for k in range(len(group)):
        for p in range(COLUMNS):
            group[k, p] += step[PLANE + COLUMNS * k + p] / excess
        group[k, A], group[k, C] = max(group[k, A], usual / 8), max(group[k, C], usual / 8)
        group[k, B] = min(max(group[k, B], -4 * group[k, C]), 4 * group[k, C])
    return settled


@kernel
def improve(
    pixels: Pixels, group: np.ndarray, noise: float, width_px: float, steps: int
) -> tuple[bool, np.ndarray, np.ndarray]:
    """Fit the profiles `group` (K, 6) together and in place, by damped Gauss-Newton steps.

    Returns whether they settled, each height over its error against the local level (K,), and
    the residuals (N,).
    """
    size, usual, settled = PLANE + COLUMNS * len(group), 1 / width_px, False
    slopes, matrix = np.empty((size + 1, len(pixels[0]))), np.empty((size, size))
    step, significance, rest = np.empty(size), np.empty(len(group)), slopes[size]
    for n in range(len(rest)):
        slopes[0, n] = 1
        slopes[1, n], slopes[2, n] = pixels[0][n] - group[0, ROW], pixels[1][n] - group[0, COL]
    for _ in range(steps):
        _linearise(pixels, group, slopes)
        for p in range(size):
            step[p] = _sum_of_products(slopes[p], rest)
            for q in range(p + 1):
                matrix[p, q] = _sum_of_products(slopes[p], slopes[q])
        for k in range(len(group)):
            at, height = PLANE + COLUMNS * k, group[k, HEIGHT]
            level = matrix[at + HEIGHT, 0] ** 2 / (len(rest) + 1e-9)
            contrast = matrix[at + HEIGHT, at + HEIGHT] - level
            significance[k] = height * math.sqrt(max(contrast, 0.0)) / noise
            stiffness = ((noise + MISFIT * height) / (SHAPE_SPREAD * usual)) ** 2
            for p in range(A, COLUMNS):
                matrix[at + p, at + p] += stiffness
                step[at + p] += stiffness * (usual * (p != B) - group[k, p])
        # The plane is linear: undamped, each step finds all of it, so it need not be kept.
        for p in range(size):
            matrix[p, p] = matrix[p, p] * (1.0 if p < PLANE else 1.01) + 1e-9
        solve_in_place(matrix, step)
        settled = _advance(group, step, usual)
        if settled:
            break
    for n in range(len(rest)):
        rest[n] -= step[0] + step[1] * slopes[1, n] + step[2] * slopes[2, n]
    return settled, significance, rest


def _fit(image: np.ndarray, alone: np.ndarray, noise: float, width_px: float) -> float:
    """Fit one profile (1, 6) in place. Returns its significance."""
    # A broad spot has pixels to spare, unless it is faint.
    stride = max(int(width_px / 3), 1) if alone[0, HEIGHT] > 5 * noise else 1
    for _ in range(WINDOWS):
        pixels = pixels_about(image, alone, stride)
        settled, significance, _ = improve(pixels, alone, noise, width_px, STEPS)
        if settled:
            break
    return stride * significance[0]


def fit_profiles(
    image: np.ndarray,
    profiles: np.ndarray,
    noise: np.ndarray,
    touching: np.ndarray,
    width_px: float,
) -> np.ndarray:
    """Fit `profiles` (P, 6) in place, and take them out of `image`. Those that are `touching` (P,)
    another take turns. Returns each one's significance."""
    significance = np.empty(len(profiles))
    paint(image, profiles, -1.0)
    for p in [*np.flatnonzero(touching)] * 2 + [*range(len(profiles))]:
        alone = profiles[p : p + 1]
        paint(image, alone, 1.0)
        significance[p] = _fit(image, alone, noise[p], width_px)
        paint(image, alone, -1.0)
    return significance


def round_profiles(pixel: np.ndarray, height: np.ndarray, width_px: np.ndarray) -> np.ndarray:
    """(P, 6) from centres (P, 2), heights (P,) and standard deviations (P,)."""
    return np.c_[pixel, np.maximum(height, 1e-20), 1 / width_px, 0 * width_px, 1 / width_px]


def widths_px(profiles: np.ndarray) -> np.ndarray:
    """(P,) the geometric mean of each profile's two standard deviations."""
    return 1 / np.sqrt(profiles[:, A] * profiles[:, C])

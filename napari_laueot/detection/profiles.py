"""Each spot's centre, intensity and second moments, by way of a Gaussian on a tilted plane.

The fit weights each pixel by 1 / (knee + Gaussian). Far above the knee, that gives the Gaussian
the plain moments of the spot, whatever its shape. Below, it is the least-squares fit that a faint
spot needs.
"""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel, solve_in_place
from napari_laueot.detection.spikes import SHARPEST_PX

# The columns of a profile. Its exponent is -(u² + v²) / 2, with u = A dr + B dc and v = C dc.
ROW, COL, HEIGHT, A, B, C, COLUMNS = range(7)
PLANE = 3  # the first unknowns of a fit: a level and two slopes
BROADEST_PX = 80.0
SHAPE_SPREAD = 0.2  # of the shape, as a share of its first guess: steadies a faint spot
WINDOWS, STEPS = 4, 4  # a window that followed every step would never settle
REACH = 3.4  # of a window, in standard deviations
KNEE_SIGMAS = 8.0
MISFIT = 0.03  # of the height: no real spot is a better Gaussian than this

Pixels = tuple[np.ndarray, np.ndarray, np.ndarray]  # (N,) each: rows, columns and values


def as_profiles(pixel: np.ndarray, height: np.ndarray, moments_px2: np.ndarray) -> np.ndarray:
    """(P, 6) from centres (P, 2), heights (P,) and second moments (P, 2, 2)."""
    slope = moments_px2[:, 0, 1] / moments_px2[:, 1, 1]
    a = (moments_px2[:, 0, 0] - slope * moments_px2[:, 0, 1]) ** -0.5
    return np.c_[pixel, height, a, -a * slope, moments_px2[:, 1, 1] ** -0.5]


def axes_px(profiles: np.ndarray) -> np.ndarray:
    """(P, 2, 2) the matrices that take u and v to rows and columns."""
    a, b, c = profiles[:, [A, B, C]].T
    return np.array([[1 / a, -b / (a * c)], [0 * a, 1 / c]]).transpose(2, 0, 1)


def second_moments_px2(profiles: np.ndarray) -> np.ndarray:
    """(P, 2, 2)"""
    axes = axes_px(profiles)
    return axes @ axes.transpose(0, 2, 1)


def widths_px(profiles: np.ndarray) -> np.ndarray:
    """(P,) the geometric mean of each profile's two standard deviations."""
    return 1 / np.sqrt(profiles[:, A] * profiles[:, C])


def lengths_px(profiles: np.ndarray) -> np.ndarray:
    """(P,) the larger of the two."""
    return np.sqrt(np.linalg.eigvalsh(second_moments_px2(profiles))[:, 1])


def sigmas_apart(profiles: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """(P,) how far each place (P, 2) is from its profile's centre, in standard deviations."""
    down, across = (pixel - profiles[:, [ROW, COL]]).T
    return np.hypot(profiles[:, A] * down + profiles[:, B] * across, profiles[:, C] * across)


@inner
def _bell(u: float, v: float) -> float:
    """exp(-(u² + v²) / 2) to 1e-9, in a form that is vectorised."""
    t = (u * u + v * v) / 64
    root = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))))
    for _ in range(5):
        root *= root
    return 1 / root


@inner
def _rows(group: np.ndarray, reach: float, rows: int) -> tuple[int, int]:
    """The lines within `reach` standard deviations and a pixel of the profiles `group` (K, 6)."""
    top, bottom = rows, 0
    for k in range(len(group)):
        tall = reach * math.hypot(1, group[k, B] / group[k, C]) / group[k, A] + 1
        top = min(top, round(group[k, ROW] - tall))
        bottom = max(bottom, round(group[k, ROW] + tall) + 1)
    return max(top, 0), min(bottom, rows)


@inner
def _span(group: np.ndarray, reach: float, line: float, cols: int) -> tuple[int, int]:
    """The same for the columns of one line."""
    left, right = cols, 0
    for k in range(len(group)):
        a, b, c, down = group[k, A], group[k, B], group[k, C], line - group[k, ROW]
        square = b * b + c * c
        middle = group[k, COL] - a * b * down / square
        half = math.sqrt(max(reach * reach - (a * c * down) ** 2 / square, 0) / square) + 1
        left, right = min(left, round(middle - half)), max(right, round(middle + half) + 1)
    return min(max(left, 0), cols), min(max(right, 0), cols)


@kernel
def paint(image: np.ndarray, profiles: np.ndarray, sign: float) -> None:
    """Add `sign` times the `profiles` (P, 6) to `image`."""
    for p in range(len(profiles)):
        row, col, height, a, b, c = profiles[p]
        top, bottom = _rows(profiles[p : p + 1], 4.2, image.shape[0])
        for i in range(top, bottom):
            left, right = _span(profiles[p : p + 1], 4.2, i, image.shape[1])
            line = image[i, left:right]
            for j in range(right - left):
                across = j + left - col
                line[j] += sign * height * _bell(a * (i - row) + b * across, c * across)


@kernel
def pixels_about(image: np.ndarray, group: np.ndarray, cell: int) -> Pixels:
    """The valid pixels about the profiles, line by line, as the means of squares of `cell`."""
    top, bottom = _rows(group, REACH, image.shape[0])
    middle, most = (cell - 1) / 2, 1
    for i in range(top, bottom - cell + 1, cell):
        left, right = _span(group, REACH, i + middle, image.shape[1])
        most += max(right - left, 0) // cell
    room, count = np.empty((3, most)), 0
    for i in range(top, bottom - cell + 1, cell):
        left, right = _span(group, REACH, i + middle, image.shape[1])
        for j in range(left, right - cell + 1, cell):
            total = 0.0
            for y in range(i, i + cell):
                for x in range(j, j + cell):
                    total += image[y, x]
            room[0, count], room[1, count], room[2, count] = i + middle, j + middle, total / cell**2
            count += not math.isnan(total)
    return room[0, :count], room[1, :count], room[2, :count]


@inner
def _linearise(
    pixels: Pixels, group: np.ndarray, noise: float, knee: float, slopes: np.ndarray
) -> None:
    """Fill in `slopes`: a row for each unknown, then the residuals, all times the root of the
    weight. A profile's unknowns are its shift and its change of shape in u and v, and the share by
    which it rises."""
    rows, cols, values = pixels
    root, rest = slopes[0], slopes[-1]
    for n in range(len(rest)):
        rest[n] = 0
    for k in range(len(group)):
        row, col, height, a, b, c = group[k]
        light = slopes[PLANE + COLUMNS * k + HEIGHT]
        for n in range(len(rest)):
            across = cols[n] - col
            light[n] = height * _bell(a * (rows[n] - row) + b * across, c * across)
            rest[n] += light[n]
    for n in range(len(rest)):
        root[n] = 1 / math.sqrt(1 + rest[n] / knee)
        rest[n] = (values[n] - rest[n]) * root[n] / noise
    for axis in range(2):
        places, tilt = pixels[axis], slopes[1 + axis]
        for n in range(len(rest)):
            tilt[n] = (places[n] - group[0, axis]) * root[n]
    for k in range(len(group)):
        row, col, height, a, b, c = group[k]
        at = PLANE + COLUMNS * k
        light, by_u, by_v = slopes[at + HEIGHT], slopes[at + ROW], slopes[at + COL]
        by_a, by_b, by_c = slopes[at + A], slopes[at + B], slopes[at + C]
        for n in range(len(rest)):
            u, v = a * (rows[n] - row) + b * (cols[n] - col), c * (cols[n] - col)
            value = light[n] * root[n] / noise
            light[n], by_u[n], by_v[n] = value, value * u, value * v
            by_a[n], by_b[n], by_c[n] = -value * u * u, -value * u * v, -value * v * v


@inner
def _sum_of_products(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@inner
def _advance(group: np.ndarray, step: np.ndarray) -> bool:
    """Take as much of the step as is safe. Returns whether it was too small to matter."""
    excess, settled = 1.0, True
    for k in range(len(group)):
        du, dv, rise, da, db, dc = step[PLANE + COLUMNS * k : PLANE + COLUMNS * (k + 1)]
        move, reshape = math.hypot(du, dv), max(abs(da), abs(db) / 2, abs(dc))
        excess = max(excess, 1.5 * move, 3 * reshape, -2 * rise, rise / 3)
        settled = settled and move < 4e-3 and reshape < 0.01 and abs(rise) < 0.02
    for k in range(len(group)):
        du, dv, rise, da, db, dc = step[PLANE + COLUMNS * k : PLANE + COLUMNS * (k + 1)]
        _, _, height, a, b, c = group[k]
        group[k, ROW] += (du - b * dv / c) / a / excess
        group[k, COL] += dv / c / excess
        group[k, HEIGHT] = height * (1 + rise / excess)
        group[k, A] = min(max(a * (1 + da / excess), 1 / BROADEST_PX), 1 / SHARPEST_PX)
        group[k, C] = min(max(c * (1 + dc / excess), 1 / BROADEST_PX), 1 / SHARPEST_PX)
        steepest = min(BROADEST_PX * group[k, A] * group[k, C], 1 / SHARPEST_PX)
        group[k, B] = min(max(b + (b * da + c * db) / excess, -steepest), steepest)
    return settled


@inner
def _centre_error(slopes: np.ndarray, matrix: np.ndarray, at: int, into: np.ndarray) -> None:
    """The covariance `into` (2, 2) of a centre in u and v, from how each pixel moves it.

    A pixel's variance is taken from the differences between neighbouring residuals, which hold the
    counting noise but little of the shape. It is never below that of the background.
    """
    root, rest = slopes[0], slopes[-1]
    pull = np.zeros((2, len(rest)))
    for axis in range(2):
        column = np.zeros(len(matrix))
        column[at + axis] = 1
        solve_in_place(matrix.copy(), column)
        for p in range(len(column)):
            for n in range(len(rest)):
                pull[axis, n] += column[p] * slopes[p, n]
    seen = expected = 1e-300
    into[:] = 0
    for n in range(1, len(rest)):
        one, two = pull[0, n], pull[1, n]
        seen += (one * one + two * two) * (rest[n] - rest[n - 1]) ** 2 / 2
        expected += (one * one + two * two) * root[n] ** 2
        into[0, 0] += one * one * root[n] ** 2
        into[0, 1] += one * two * root[n] ** 2
        into[1, 1] += two * two * root[n] ** 2
    into[1, 0] = into[0, 1]
    for k in range(4):
        into[k // 2, k % 2] *= max(seen / expected, 1)


@kernel
def improve(
    pixels: Pixels, group: np.ndarray, guess: np.ndarray, noise: float, knee: float, steps: int
) -> tuple[bool, np.ndarray, np.ndarray]:
    """Fit the profiles `group` (K, 6) together and in place, by damped Gauss-Newton steps. Their
    shapes lean on those of `guess` (K, 6).

    Returns whether they settled, the weighted residuals (N,) in units of the noise, and a report
    (K, 5): each height over its error, then the centre's covariance in u and v.
    """
    size, settled = PLANE + COLUMNS * len(group), False
    slopes, matrix = np.empty((size + 1, len(pixels[0]))), np.empty((size, size))
    step, report, rest = np.empty(size), np.empty((len(group), 5)), slopes[size]
    for _ in range(steps):
        _linearise(pixels, group, noise, knee, slopes)
        for p in range(size):
            step[p] = _sum_of_products(slopes[p], rest)
            for q in range(p + 1):
                matrix[p, q] = _sum_of_products(slopes[p], slopes[q])
        for k in range(len(group)):
            at = PLANE + COLUMNS * k
            stiffness = (
                1
                + (MISFIT * group[k, HEIGHT]) ** 2 / (noise * noise * (1 + group[k, HEIGHT] / knee))
            ) / SHAPE_SPREAD**2
            taller = guess[k, A] / group[k, A]
            skew = (guess[k, B] / taller - group[k, B]) / max(group[k, C], guess[k, C])
            pulls = math.log(taller), skew, math.log(guess[k, C] / group[k, C])
            for p in range(3):
                matrix[at + A + p, at + A + p] += stiffness
                step[at + A + p] += stiffness * pulls[p]
        # The plane is linear: undamped, each step finds all of it, so it need not be kept.
        for p in range(size):
            matrix[p, p] = matrix[p, p] * (1.0 if p < PLANE else 1.01) + 1e-6
        solve_in_place(matrix.copy(), step)
        settled = _advance(group, step)
        if settled:
            break
    for n in range(len(rest)):
        rest[n] -= step[0] * slopes[0, n] + step[1] * slopes[1, n] + step[2] * slopes[2, n]
    for k in range(len(group)):
        at, total, square = PLANE + COLUMNS * k, 0.0, 0.0
        for n in range(len(rest)):
            light = slopes[at + HEIGHT, n] / slopes[0, n]
            total, square = total + light, square + light * light
        report[k, 0] = math.sqrt(max(square - total * total / (len(rest) + 1e-9), 0.0))
        _centre_error(slopes, matrix, at, report[k, 1:].reshape(2, 2))
    return settled, rest, report


def cell_px(profile: np.ndarray) -> int:
    """The side of the squares that one profile (6,) can be fitted on, at no loss."""
    return max(int(0.5 / math.hypot(profile[A], profile[B], profile[C]) * math.sqrt(2)), 1)


def _fit(
    image: np.ndarray, alone: np.ndarray, guess: np.ndarray, noise: float, knee_share: float
) -> np.ndarray:
    """Fit one profile (1, 6) in place. Returns its report (5,), as `improve` does."""
    for _ in range(WINDOWS):
        cell = cell_px(alone[0])
        knee = max(KNEE_SIGMAS * noise, knee_share * alone[0, HEIGHT])
        pixels = pixels_about(image, alone, cell)
        settled, _, report = improve(pixels, alone, guess, noise / cell, knee, STEPS)
        if settled:
            break
    return report[0]


def fit_profiles(
    image: np.ndarray, profiles: np.ndarray, noise: np.ndarray, touching: np.ndarray
) -> np.ndarray:
    """Fit `profiles` (P, 6) in place, and take them out of `image`. Returns their reports (P, 5).

    Those that are `touching` (P,) another take turns, and lean on their cores, which are their own.
    """
    reports, guesses = np.empty((len(profiles), 5)), profiles.copy()
    knee_share = np.where(touching, 1.0, MISFIT)
    paint(image, profiles, -1.0)
    for p in [*np.flatnonzero(touching)] * 2 + [*range(len(profiles))]:
        alone = profiles[p : p + 1]
        paint(image, alone, 1.0)
        reports[p] = _fit(image, alone, guesses[p : p + 1], noise[p], knee_share[p])
        paint(image, alone, -1.0)
    return reports


def centre_errors_px2(profiles: np.ndarray, reports: np.ndarray) -> np.ndarray:
    """(P, 2, 2) the covariance of each centre."""
    axes = axes_px(profiles)
    return axes @ reports[:, 1:].reshape(-1, 2, 2) @ axes.transpose(0, 2, 1)

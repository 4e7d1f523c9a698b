"""Each spot's centre, intensity and second moments, by way of a Gaussian on a tilted plane.

The fit weights each pixel by 1 / (knee + Gaussian). Far above the knee, that gives the Gaussian
the plain moments of the spot, whatever its shape. Below, it is the least-squares fit that a faint
spot needs.
"""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import allocating_kernel, inner
from napari_laueot.detection.profiles import (
    BROADEST_PX,
    COL,
    COLUMNS,
    HEIGHT,
    ROW,
    A,
    B,
    C,
    cell_px,
    gather,
    paint,
)
from napari_laueot.detection.spikes import SHARPEST_PX

PLANE = 3  # the first unknowns of a fit: a level and two slopes
SHAPE_VARIANCE = 0.2**2  # as a share of the shape's first guess: steadies a faint spot
WINDOWS, STEPS = 4, 4  # a window that followed every step would never settle
TRIAL_STEPS = 15  # in the one window of a trial
KNEE_SIGMAS = 8.0
MISFIT = 0.03  # of the height: no real spot is a better Gaussian than this


@inner
def _bell(u: float, v: float) -> float:
    """exp(-(u² + v²) / 2) to 1e-9, in a form that is vectorised."""
    t = (u * u + v * v) / 64
    root = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))))
    for _ in range(5):
        root *= root
    return 1 / root


@inner
def _linearise(
    pixels: np.ndarray, group: np.ndarray, noise: float, knee: float, slopes: np.ndarray
) -> None:
    """Fill in `slopes`: a row for each unknown, then the model less the pixels, all times the root
    of the weight. A profile's unknowns are its shift and its change of shape in u and v, and the
    share by which it rises."""
    rows, cols, values = pixels[0], pixels[1], pixels[2]
    root, rest = slopes[0], slopes[-1]
    for k in range(len(group)):
        row, col, height = group[k, ROW], group[k, COL], group[k, HEIGHT]
        a, b, c = group[k, A], group[k, B], group[k, C]
        at = PLANE + COLUMNS * k
        for n in range(len(rest)):
            u, v = a * (rows[n] - row) + b * (cols[n] - col), c * (cols[n] - col)
            light = height * _bell(u, v)
            slopes[at + HEIGHT, n] = light
            rest[n] = light + (rest[n] if k else 0.0)
    row, col = group[0, ROW], group[0, COL]
    for n in range(len(rest)):
        root[n] = weight = 1 / math.sqrt(1 + rest[n] / knee)
        rest[n] = (rest[n] - values[n]) * weight / noise
        slopes[1, n], slopes[2, n] = (rows[n] - row) * weight, (cols[n] - col) * weight
    for k in range(len(group)):
        row, col, a, b, c = group[k, ROW], group[k, COL], group[k, A], group[k, B], group[k, C]
        at = PLANE + COLUMNS * k
        for n in range(len(rest)):
            u, v = a * (rows[n] - row) + b * (cols[n] - col), c * (cols[n] - col)
            slopes[at + HEIGHT, n] = light = slopes[at + HEIGHT, n] * root[n] / noise
            slopes[at + ROW, n], slopes[at + COL, n] = light * u, light * v
            slopes[at + A, n], slopes[at + B, n] = -light * u * u, -light * u * v
            slopes[at + C, n] = -light * v * v


@inner
def _advance(group: np.ndarray, step: np.ndarray) -> bool:
    """Take as much of the step as is safe. Returns whether it was too small to matter."""
    excess, settled = 1.0, True
    for k in range(len(group)):
        at = PLANE + COLUMNS * k
        move, rise = math.hypot(step[at + ROW], step[at + COL]), step[at + HEIGHT]
        reshape = max(max(abs(step[at + A]), abs(step[at + C])), abs(step[at + B]) / 2)
        excess = max(max(excess, max(1.5 * move, 3 * reshape)), max(-2 * rise, rise / 3))
        settled &= (move < 4e-3) & (reshape < 0.01) & (abs(rise) < 0.02)
    for k in range(len(group)):
        at, a, b, c = PLANE + COLUMNS * k, group[k, A], group[k, B], group[k, C]
        du, dv, da = step[at + ROW] / excess, step[at + COL] / excess, step[at + A] / excess
        group[k, ROW] += (du - b * dv / c) / a
        group[k, COL] += dv / c
        group[k, HEIGHT] *= 1 + step[at + HEIGHT] / excess
        b += b * da + c * step[at + B] / excess
        a = min(max(a * (1 + da), 1 / BROADEST_PX), 1 / SHARPEST_PX)
        c = min(max(c * (1 + step[at + C] / excess), 1 / BROADEST_PX), 1 / SHARPEST_PX)
        steepest = min(BROADEST_PX * a * c, 1 / SHARPEST_PX)
        group[k, A], group[k, B], group[k, C] = a, min(max(b, -steepest), steepest), c
    return settled


@inner
def _invert(system: np.ndarray) -> None:
    """Turn a positive definite matrix, with a right-hand side as one more row, into its inverse and
    minus the solution. By Gauss-Jordan steps, which need no pivoting here."""
    size = len(system) - 1
    for k in range(size):
        scale = 1 / max(system[k, k], 1e-12)
        system[k, k] = 1.0
        for q in range(size):
            system[k, q] *= scale
        for p in range(size + 1):
            if p != k:
                factor, system[p, k] = system[p, k], 0.0
                for q in range(size):
                    system[p, q] -= factor * system[k, q]


@inner
def _normal_equations(
    slopes: np.ndarray,
    group: np.ndarray,
    guess: np.ndarray,
    noise: float,
    knee: float,
    system: np.ndarray,
) -> None:
    """Fill in the `system` (U + 1, U + 1) of a damped Gauss-Newton step. The shapes of `group`
    (K, 6) lean on those of `guess`."""
    size = len(system) - 1
    for p in range(size + 1):
        for q in range(p + 1):
            total = 0.0
            for n in range(slopes.shape[1]):
                total += slopes[p, n] * slopes[q, n]
            system[p, q] = system[q, p] = total
    for k in range(len(group)):
        at, misfit = PLANE + COLUMNS * k + A, MISFIT * group[k, HEIGHT] / noise
        stiffness = (1 + misfit * misfit / (1 + group[k, HEIGHT] / knee)) / SHAPE_VARIANCE
        taller = guess[k, A] / group[k, A]
        skew = (guess[k, B] / taller - group[k, B]) / max(group[k, C], guess[k, C])
        pulls = math.log(taller), skew, math.log(guess[k, C] / group[k, C])
        for p in range(3):
            system[at + p, at + p] += stiffness
            system[size, at + p] -= stiffness * pulls[p]
    # The plane is linear: undamped, each step finds all of it, so it need not be kept.
    for p in range(size):
        system[p, p] = system[p, p] * (1.0 if p < PLANE else 1.01) + 1e-6


@inner
def _assess(slopes: np.ndarray, system: np.ndarray, reports: np.ndarray, left: np.ndarray) -> None:
    """Fill in a group's `reports` (K, 5) and what it has `left` (3,), from its last step.

    A centre's covariance comes from how each pixel moves it. A pixel's variance is taken from the
    differences between neighbouring residuals, which hold the counting noise but little of the
    shape. It is never below that of the background.
    """
    size, count = len(system) - 1, slopes.shape[1]
    for k in range(len(reports)):
        at, seen = PLANE + COLUMNS * k, 1e-300
        total = square = uu = uv = vv = last = shared = chance = rest_total = rest_square = 0.0
        for n in range(count):
            root, rest, by_u, by_v = slopes[0, n], slopes[size, n], 0.0, 0.0
            for p in range(size):
                slope = slopes[p, n]
                by_u += system[at + ROW, p] * slope
                by_v += system[at + COL, p] * slope
                rest += system[size, p] * slope if p < PLANE else 0.0
            light = slopes[at + HEIGHT, n] / root
            total, square = total + light, square + light * light
            rest_total, rest_square = rest_total + rest, rest_square + rest * rest
            if n:
                shared, chance = shared + rest * last, chance + rest * last * rest * last
                seen += (by_u * by_u + by_v * by_v) * (rest - last) * (rest - last) / 2
                by_u, by_v = by_u * root, by_v * root
                uu, uv, vv = uu + by_u * by_u, uv + by_u * by_v, vv + by_v * by_v
            last = rest
        excess, share = max(seen / (uu + vv + 1e-300), 1.0), 1 / (count + 1e-9)
        reports[k, 0] = math.sqrt(max(square - total * total * share, 0.0))
        reports[k, 1], reports[k, 4] = excess * uu, excess * vv
        reports[k, 2] = reports[k, 3] = excess * uv
        left[0], left[1] = shared, math.sqrt(chance)
        left[2] = (rest_square - rest_total * rest_total * share) * share


@allocating_kernel
def _fit_in_turn(
    image: np.ndarray,
    windows: np.ndarray,
    groups: np.ndarray,
    guesses: np.ndarray,
    turns: np.ndarray,
    noise: np.ndarray,
    knee_share: np.ndarray,
    rounds: int,
    steps: int,
    reports: np.ndarray,
    left: np.ndarray,
) -> None:
    """Fit `groups` (G, K, 6) in place, in the order of `turns`, each on the pixels about its
    `windows` (G, W, 6). The first of those is out of `image`, and is put back for the while.

    This loop is compiled, or else the frames' threads would wait for each other.
    """
    size, last = PLANE + COLUMNS * groups.shape[1], windows.shape[1] - 1
    pixels, slopes, system = np.empty((3, 0)), np.empty((0, 0)), np.empty((size + 1, size + 1))
    for turn in range(len(turns)):
        g = turns[turn]
        window, group, is_settled = windows[g], groups[g], False
        paint(image, window[:1], 1.0)
        for _ in range(rounds):
            cell = cell_px(window[last, A], window[last, B], window[last, C])
            knee = max(KNEE_SIGMAS * noise[g], knee_share[g] * group[0, HEIGHT])
            count = gather(image, window, cell, pixels)
            if count > pixels.shape[1]:
                pixels = np.empty((3, count))
                gather(image, window, cell, pixels)
            slopes = np.empty((size + 1, count))
            for _ in range(steps):
                _linearise(pixels, group, noise[g] / cell, knee, slopes)
                _normal_equations(slopes, group, guesses[g], noise[g] / cell, knee, system)
                _invert(system)
                is_settled = _advance(group, system[size])
                if is_settled:
                    break
            if is_settled:
                break
        paint(image, window[:1], -1.0)
        if turn >= len(turns) - len(groups):
            _assess(slopes, system, reports[g], left[g])


def fit_profiles(
    image: np.ndarray, profiles: np.ndarray, noise: np.ndarray, touching: np.ndarray
) -> np.ndarray:
    """Fit `profiles` (P, 6) in place, and take them out of `image`. Returns their reports (P, 5):
    each height over its error, then the centre's covariance in u and v.

    Those that are `touching` (P,) another take turns, and lean on their cores, which are their own.
    """
    groups, knee_share = profiles[:, None], np.where(touching, 1.0, MISFIT)
    turns = np.r_[np.tile(np.flatnonzero(touching), 2), : len(profiles)]
    reports, left = np.empty((len(groups), 1, 5)), np.empty((len(groups), 3))
    paint(image, profiles, -1.0)
    _fit_in_turn(
        image,
        groups,
        groups,
        groups.copy(),
        turns,
        noise,
        knee_share,
        WINDOWS,
        STEPS,
        reports,
        left,
    )
    return reports[:, 0]


def try_groups(
    rest: np.ndarray, windows: np.ndarray, guesses: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each group of `guesses` (G, K, 6), with all pixels weighted alike, in the place of the
    first of its `windows` (G, W, 6). `rest` is the frame less those, and stays so.

    Returns the groups, their reports (G, K, 5), and what they leave (G, 3) in units of the noise:
    the sum of squares that neighbouring pixels share, its error, and a pixel's variance.
    """
    groups, turns, even = guesses.copy(), np.arange(len(guesses)), np.full(len(guesses), np.inf)
    reports, left = np.empty((*groups.shape[:2], 5)), np.empty((len(groups), 3))
    _fit_in_turn(
        rest, windows, groups, guesses.copy(), turns, noise, even, 1, TRIAL_STEPS, reports, left
    )
    return groups, reports, left

"""Each spot's centre, intensity and second moments, by way of a Gaussian on a tilted plane.

The fit weights each pixel by 1 / (knee + Gaussian). Far above the knee, that gives the Gaussian
the plain moments of the spot, whatever its shape. Below, it is the least-squares fit that a faint
spot needs.

Compiled code here takes `np.maximum` and `np.minimum`, because numba compiles `max` and `min` anew
for each type and each depth of calls.
"""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel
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
    paint_one,
    profile_in,
)
from napari_laueot.detection.spikes import SHARPEST_PX

PLANE = 3  # the first unknowns of a fit: a level and two slopes
SHAPE_VARIANCE = 0.2**2  # as a share of the shape's first guess: steadies a faint spot
WINDOWS, STEPS = 4, 4  # a window that followed every step would never settle
TRIAL_STEPS = 15  # in the one window of a trial
KNEE_SIGMAS = 8.0
MISFIT = 0.03  # of the height: no real spot is a better Gaussian than this
FLATTEST, STEEPEST = 1 / BROADEST_PX, 1 / SHARPEST_PX
DAMPING = 0.01  # of a profile's steps
ROOM = 16_400  # the most squares of a window. Rows of a power of 2 would clash in the cache.
SUMS = 11  # that `_assess` takes over a window


@inner
def _bell(u: float, v: float) -> float:
    """exp(-(u² + v²) / 2) to 1e-9, in a form that is vectorised: the 32nd power of a series."""
    t = (u * u + v * v) / 64
    root = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))))
    fourth = (root * root) * (root * root)
    sixteenth = (fourth * fourth) * (fourth * fourth)
    return 1 / (sixteenth * sixteenth)


@inner
def _linearise(
    pixels: np.ndarray, count: int, group: np.ndarray, noise: float, knee: float, slopes: np.ndarray
) -> None:
    """Fill in `slopes`: a row for each unknown, then the model less the pixels, all in units of the
    noise and times the root of the weight. A profile's unknowns are its shift and its change of
    shape in u and v, and the share by which it rises."""
    size = len(slopes) - 1
    for k in range(len(group)):
        row, col, height, a, b, c = profile_in(group, k)
        at = PLANE + COLUMNS * k
        for n in range(count):
            across = pixels[1, n] - col
            u, v = a * (pixels[0, n] - row) + b * across, c * across
            slopes[at + HEIGHT, n] = light = height / noise * _bell(u, v)
            slopes[at + ROW, n], slopes[at + COL, n] = by_u, by_v = light * u, light * v
            slopes[at + A, n], slopes[at + B, n] = -by_u * u, -by_u * v
            slopes[at + C, n] = -by_v * v
            slopes[size, n] = light + (slopes[size, n] if k else 0.0)
    row, col = group[0, ROW], group[0, COL]
    for n in range(count):
        light = slopes[size, n]
        slopes[0, n] = 1 / math.sqrt(1 + light * noise / knee)
        slopes[1, n], slopes[2, n] = pixels[0, n] - row, pixels[1, n] - col
        slopes[size, n] = light - pixels[2, n] / noise
    for p in range(1, size + 1):
        for n in range(count):
            slopes[p, n] *= slopes[0, n]


@inner
def _advance(group: np.ndarray, steps: np.ndarray) -> bool:
    """Take as much of the `steps` (K, 6) as is safe. Returns whether they were too small to
    matter."""
    excess, settled = 1.0, True
    for k in range(len(group)):
        du, dv, rise, da, db, dc = profile_in(steps, k)
        move = math.sqrt(du * du + dv * dv)
        reshape = np.maximum(np.maximum(abs(da), abs(dc)), abs(db) / 2)
        excess = np.maximum(excess, np.maximum(1.5 * move, 3 * reshape))
        excess = np.maximum(excess, np.maximum(-2 * rise, rise / 3))
        settled &= (move < 4e-3) & (reshape < 0.01) & (abs(rise) < 0.02)
    for k in range(len(group)):
        du, dv, rise, da, db, dc = profile_in(steps, k)
        row, col, height, a, b, c = profile_in(group, k)
        group[k, ROW] = row + (du - b * dv / c) / a / excess
        group[k, COL] = col + dv / c / excess
        group[k, HEIGHT] = height + height * rise / excess
        group[k, A] = new_a = np.minimum(np.maximum(a + a * da / excess, FLATTEST), STEEPEST)
        group[k, C] = new_c = np.minimum(np.maximum(c + c * dc / excess, FLATTEST), STEEPEST)
        most = np.minimum(BROADEST_PX * new_a * new_c, STEEPEST)
        group[k, B] = np.minimum(np.maximum(b + (b * da + c * db) / excess, -most), most)
    return settled


@inner
def _invert(system: np.ndarray) -> None:
    """Turn a positive definite matrix, with a right-hand side as one more row, into its inverse and
    minus the solution. By Gauss-Jordan steps, which need no pivoting here."""
    size = len(system) - 1
    for k in range(size):
        scale = 1 / np.maximum(system[k, k], 1e-12)
        system[k, k] = 1.0
        for q in range(size):
            system[k, q] *= scale
        for p in range(size + 1):
            if p != k:
                factor, system[p, k] = system[p, k], 0.0
                for q in range(size):
                    system[p, q] -= factor * system[k, q]


@inner
def _normal_equations(slopes: np.ndarray, count: int, system: np.ndarray) -> None:
    """Fill in the `system` (U + 1, U + 1) of a damped Gauss-Newton step."""
    for p in range(len(system)):
        for q in range(p + 1):
            total = 0.0
            for n in range(count):
                total += slopes[p, n] * slopes[q, n]
            system[p, q] = system[q, p] = total
        # The plane is linear: undamped, each step finds all of it, so it need not be kept.
        system[p, p] = total * (1 + DAMPING * (p >= PLANE)) + 1e-6


@inner
def _lean(
    system: np.ndarray, group: np.ndarray, guess: np.ndarray, noise: float, knee: float
) -> None:
    """Let the shapes of `group` (K, 6) lean on those of `guess`."""
    for k in range(len(group)):
        _, _, height, a, b, c = profile_in(group, k)
        _, _, _, first_a, first_b, first_c = profile_in(guess, k)
        misfit, taller = MISFIT * height / noise, first_a / a
        stiffness = (1 + misfit * misfit / (1 + height / knee)) / SHAPE_VARIANCE
        skew = (first_b / taller - b) / np.maximum(c, first_c)
        pulls = math.log(taller), skew, math.log(first_c / c)
        for p in range(3):
            at = PLANE + COLUMNS * k + A + p
            system[at, at] += stiffness * (1 + DAMPING)
            system[-1, at] -= stiffness * pulls[p]


@inner
def _assess(slopes: np.ndarray, count: int, system: np.ndarray, sums: np.ndarray) -> None:
    """Fill in a group's `sums` (K, SUMS) over its pixels, from its last step. See `_reported`."""
    size = len(system) - 1
    for k in range(len(sums)):
        at = PLANE + COLUMNS * k
        total = square = seen = uu = uv = vv = 0.0
        last = shared = chance = rest_total = rest_square = 0.0
        for n in range(count):
            root, rest, by_u, by_v = slopes[0, n], slopes[size, n], 0.0, 0.0
            for p in range(size):
                slope = slopes[p, n]
                by_u += system[at + ROW, p] * slope
                by_v += system[at + COL, p] * slope
                rest += system[size, p] * slope * (p < PLANE)
            light, pair, jump = slopes[at + HEIGHT, n] / root, rest * last, rest - last
            total, square = total + light, square + light * light
            rest_total, rest_square = rest_total + rest, rest_square + rest * rest
            shared, chance, last = shared + pair, chance + pair * pair, rest
            seen += (by_u * by_u + by_v * by_v) * jump * jump
            by_u, by_v = by_u * root, by_v * root
            uu, uv, vv = uu + by_u * by_u, uv + by_u * by_v, vv + by_v * by_v
        of_light = float(count), total, square, seen, uu, uv, vv
        found = *of_light, shared, chance, rest_total, rest_square
        for p in range(SUMS):
            sums[k, p] = found[p]


def _reported(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reports (G, K, 5) of groups and what they have left (G, 3), from `sums` (G, K, SUMS).

    A centre's covariance comes from how each pixel moves it. A pixel's variance is taken from the
    differences between neighbouring residuals, which hold the counting noise but little of the
    shape. It is never below that of the background.
    """
    count, total, square, seen, uu, uv, vv, *of_rest = np.moveaxis(sums, -1, 0)
    shared, chance, rest_total, rest_square = of_rest
    share = 1 / (count + 1e-9)
    with np.errstate(all="ignore"):  # a fit that has failed reports NaN
        significance = np.sqrt(np.maximum(square - total**2 * share, 0))
        excess = np.maximum(seen / 2 / (uu + vv + 1e-300), 1)
        reports = np.stack([significance, excess * uu, excess * uv, excess * uv, excess * vv], -1)
        variance = (rest_square - rest_total**2 * share) * share
    return reports, np.stack([shared, np.sqrt(chance), variance], -1)[:, 0]


@kernel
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
    pixels: np.ndarray,
    slopes: np.ndarray,
    system: np.ndarray,
    step: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The loop of `_fit`. It is compiled, or else the frames' threads would wait for each other.

    `pixels`, `slopes` and `system` are room to work in, and `step` (K, 6) is a view of the last.
    """
    for turn in range(len(turns)):
        g = turns[turn]
        window, group = windows[g], groups[g]
        paint_one(image, window, 0, 1.0)
        for done in range(rounds * steps):
            if done % steps == 0:  # a new window
                cell, count = cell_px(window) - 1, ROOM
                while count >= ROOM:  # larger squares, for the rare window that needs them
                    cell += 1
                    count = gather(image, window, cell, pixels)
                knee = np.maximum(KNEE_SIGMAS * noise[g], knee_share[g] * group[0, HEIGHT])
                of_cell = noise[g] / cell
            _linearise(pixels, count, group, of_cell, knee, slopes)
            _normal_equations(slopes, count, system)
            _lean(system, group, guesses[g], of_cell, knee)
            _invert(system)
            if _advance(group, step):
                break
        paint_one(image, window, 0, -1.0)
        if turn >= len(turns) - len(groups):
            _assess(slopes, count, system, sums[g])


def _fit(
    image: np.ndarray,
    windows: np.ndarray,
    groups: np.ndarray,
    turns: np.ndarray,
    noise: np.ndarray,
    knee_share: np.ndarray,
    rounds: int,
    steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit `groups` (G, K, 6) in place, in the order of `turns`, each on the pixels about its
    `windows` (G, W, 6). The first of those is out of `image`, and is put back for the while."""
    size = PLANE + COLUMNS * groups.shape[1]
    system, sums = np.empty((size + 1, size + 1)), np.empty((*groups.shape[:2], SUMS))
    step = system[size, PLANE:size].reshape(-1, COLUMNS)  # where `_invert` leaves it
    room = np.empty((3, ROOM)), np.empty((size + 1, ROOM)), system, step
    guesses = groups.copy()
    _fit_in_turn(
        image, windows, groups, guesses, turns, noise, knee_share, rounds, steps, *room, sums
    )
    return _reported(sums)


def fit_profiles(
    image: np.ndarray, profiles: np.ndarray, noise: np.ndarray, touching: np.ndarray
) -> np.ndarray:
    """Fit `profiles` (P, 6) in place, and take them out of `image`. Returns their reports (P, 5):
    each height over its error, then the centre's covariance in u and v.

    Those that are `touching` (P,) another take turns, and lean on their cores, which are their own.
    """
    groups, knee_share = profiles[:, None], np.where(touching, 1.0, MISFIT)
    turns = np.r_[np.tile(np.flatnonzero(touching), 2), : len(profiles)]
    paint(image, profiles, -1.0)
    reports, _ = _fit(image, groups, groups, turns, noise, knee_share, WINDOWS, STEPS)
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
    return groups, *_fit(rest, windows, groups, turns, noise, even, 1, TRIAL_STEPS)

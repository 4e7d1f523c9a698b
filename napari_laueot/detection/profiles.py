"""Each spot's centre, intensity and second moments, by way of a Gaussian on a tilted plane.

The fit weights each pixel by 1 / (knee + Gaussian). Far above the knee, that gives the Gaussian
the plain moments of the spot, whatever its shape. Below, it is the least-squares fit that a faint
spot needs.
"""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel
from napari_laueot.detection.spikes import SHARPEST_PX

# The columns of a profile. Its exponent is -(u² + v²) / 2, with u = A dr + B dc and v = C dc.
ROW, COL, HEIGHT, A, B, C, COLUMNS = range(7)
PLANE = 3  # the first unknowns of a fit: a level and two slopes
BROADEST_PX = 80.0
SHAPE_VARIANCE = 0.2**2  # of the shape, as a share of its first guess: steadies a faint spot
WINDOWS, STEPS = 4, 4  # a window that followed every step would never settle
REACH, PAINTED = 3.4, 4.2  # of a window and of a profile's light, in standard deviations
USUAL_PIXELS = 1024  # few windows have more
KNEE_SIGMAS = 8.0
MISFIT = 0.03  # of the height: no real spot is a better Gaussian than this

Pixels = tuple[np.ndarray, np.ndarray, np.ndarray]  # (N,) each: rows, columns and values


def as_profiles(pixel: np.ndarray, height: np.ndarray, moments_px2: np.ndarray) -> np.ndarray:
    """(P, 6) from centres (P, 2), heights (P,) and second moments (P, 2, 2)."""
    slope = moments_px2[:, 0, 1] / moments_px2[:, 1, 1]
    a = (moments_px2[:, 0, 0] - slope * moments_px2[:, 0, 1]) ** -0.5
    columns = [*pixel.T, height, a, -a * slope, moments_px2[:, 1, 1] ** -0.5]
    return np.array(columns, float).T.copy()  # row by row, or the kernels would be compiled twice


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
def _rows(row: float, a: float, b: float, c: float, reach: float) -> tuple[int, int]:
    """The lines within `reach` standard deviations and a pixel of a profile."""
    tall = reach * math.sqrt(b * b + c * c) / (a * c) + 1
    return round(row - tall), round(row + tall) + 1


@inner
def _span(col: float, a: float, b: float, c: float, reach: float, down: float) -> tuple[int, int]:
    """The same for the columns of the line that is `down` from its centre."""
    square = b * b + c * c
    middle, off = col - a * b * down / square, a * c * down
    half = math.sqrt(max(reach * reach - off * off / square, 0.0) / square) + 1
    return round(middle - half), round(middle + half) + 1


@kernel
def paint(image: np.ndarray, profiles: np.ndarray, sign: float) -> None:
    """Add `sign` times the `profiles` (P, 6) to `image`."""
    rows, cols = image.shape
    for p in range(len(profiles)):
        row, col = profiles[p, ROW], profiles[p, COL]
        a, b, c = profiles[p, A], profiles[p, B], profiles[p, C]
        top, bottom = _rows(row, a, b, c, PAINTED)
        square = b * b + c * c
        decay = math.exp(-square)
        for i in range(max(top, 0), min(bottom, rows)):
            left, right = _span(col, a, b, c, PAINTED, i - row)
            left = max(left, 0)
            # Along a line, the ratio of one pixel to the last falls by a constant factor.
            u, v = a * (i - row) + b * (left - col), c * (left - col)
            light = sign * profiles[p, HEIGHT] * math.exp(-(u * u + v * v) / 2)
            ratio = math.exp(-u * b - v * c - square / 2)
            for j in range(left, min(right, cols)):
                image[i, j] += light
                light, ratio = light * ratio, ratio * decay


def pixels_about(image: np.ndarray, group: np.ndarray, cell: int) -> Pixels:
    """The valid pixels about the profiles (K, 6), line by line, as the means of squares of
    `cell`."""
    room = np.empty((3, USUAL_PIXELS))
    while (count := _gather(image, group, cell, room)) > room.shape[1]:
        room = np.empty((3, count))
    return room[0, :count], room[1, :count], room[2, :count]


@kernel
def _gather(image: np.ndarray, group: np.ndarray, cell: int, room: np.ndarray) -> int:
    """Count them, and put as many as fit into `room` (3, N)."""
    rows, cols = image.shape
    i, bottom, count, middle = rows, 0, 0, (cell - 1) / 2
    for k in range(len(group)):
        first, end = _rows(group[k, ROW], group[k, A], group[k, B], group[k, C], REACH)
        i, bottom = min(i, max(first, 0)), max(bottom, min(end, rows))
    while i + cell <= bottom:
        j, right = cols, 0
        for k in range(len(group)):
            down = i + middle - group[k, ROW]
            first, end = _span(group[k, COL], group[k, A], group[k, B], group[k, C], REACH, down)
            j, right = min(j, max(first, 0)), max(right, min(end, cols))
        while j + cell <= right:
            total = 0.0
            for y in range(i, i + cell):
                for x in range(j, j + cell):
                    total += image[y, x]
            if count < room.shape[1]:
                room[0, count], room[1, count] = i + middle, j + middle
                room[2, count] = total / (cell * cell)
            count += not math.isnan(total)
            j += cell
        i += cell
    return count


@inner
def _linearise(
    pixels: Pixels, group: np.ndarray, noise: float, knee: float, slopes: np.ndarray
) -> None:
    """Fill in `slopes`: a row for each unknown, then the model less the pixels, all times the root
    of the weight. A profile's unknowns are its shift and its change of shape in u and v, and the share by
    which it rises."""
    rows, cols, values = pixels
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


def improve(
    pixels: Pixels, group: np.ndarray, guess: np.ndarray, noise: float, knee: float, steps: int
) -> tuple[bool, np.ndarray, np.ndarray]:
    """Fit the profiles `group` (K, 6) together and in place, by damped Gauss-Newton steps. Their
    shapes lean on those of `guess` (K, 6).

    Returns whether they settled, and what `assess` needs: the slopes (U + 1, N) of the last step,
    and the system (U + 1, U + 1) that holds the inverse of its matrix, over the step itself.
    """
    size = PLANE + COLUMNS * len(group)
    slopes, system = np.empty((size + 1, len(pixels[0]))), np.empty((size + 1, size + 1))
    return _descend(pixels, group, guess, noise, knee, steps, slopes, system), slopes, system


@kernel
def _descend(
    pixels: Pixels,
    group: np.ndarray,
    guess: np.ndarray,
    noise: float,
    knee: float,
    steps: int,
    slopes: np.ndarray,
    system: np.ndarray,
) -> bool:
    size = len(system) - 1
    step = system[size]
    for _ in range(steps):
        _linearise(pixels, group, noise, knee, slopes)
        for p in range(size + 1):
            for q in range(p + 1):
                total = 0.0
                for n in range(slopes.shape[1]):
                    total += slopes[p, n] * slopes[q, n]
                system[p, q] = system[q, p] = total
        for k in range(len(group)):
            at, misfit = PLANE + COLUMNS * k, MISFIT * group[k, HEIGHT] / noise
            stiffness = (1 + misfit * misfit / (1 + group[k, HEIGHT] / knee)) / SHAPE_VARIANCE
            taller = guess[k, A] / group[k, A]
            skew = (guess[k, B] / taller - group[k, B]) / max(group[k, C], guess[k, C])
            pulls = math.log(taller), skew, math.log(guess[k, C] / group[k, C])
            for p in range(3):
                system[at + A + p, at + A + p] += stiffness
                step[at + A + p] -= stiffness * pulls[p]
        # The plane is linear: undamped, each step finds all of it, so it need not be kept.
        for p in range(size):
            system[p, p] = system[p, p] * (1.0 if p < PLANE else 1.01) + 1e-6
        _invert(system)
        if _advance(group, step):
            return True
    return False


@kernel
def assess(slopes: np.ndarray, system: np.ndarray, reports: np.ndarray) -> None:
    """Fill in the `reports` (K, 5) of a fit: each height over its error, then the centre's
    covariance in u and v, from how each pixel moves it.

    A pixel's variance is taken from the differences between neighbouring residuals, which hold the
    counting noise but little of the shape. It is never below that of the background.
    """
    size, count = len(system) - 1, slopes.shape[1]
    for k in range(len(reports)):
        at, seen = PLANE + COLUMNS * k, 1e-300
        total = square = uu = uv = vv = last = 0.0
        for n in range(count):
            root, rest, by_u, by_v = slopes[0, n], slopes[size, n], 0.0, 0.0
            for p in range(size):
                by_u += system[at + ROW, p] * slopes[p, n]
                by_v += system[at + COL, p] * slopes[p, n]
                rest += system[size, p] * slopes[p, n] if p < PLANE else 0.0
            light = slopes[at + HEIGHT, n] / root
            total, square = total + light, square + light * light
            if n:
                seen += (by_u * by_u + by_v * by_v) * (rest - last) * (rest - last) / 2
                by_u, by_v = by_u * root, by_v * root
                uu, uv, vv = uu + by_u * by_u, uv + by_u * by_v, vv + by_v * by_v
            last = rest
        excess = max(seen / (uu + vv + 1e-300), 1.0)
        reports[k, 0] = math.sqrt(max(square - total * total / (count + 1e-9), 0.0))
        reports[k, 1], reports[k, 4] = excess * uu, excess * vv
        reports[k, 2] = reports[k, 3] = excess * uv


def residuals(slopes: np.ndarray, system: np.ndarray) -> np.ndarray:
    """(N,) what a fit and its plane leave, weighted and in units of the noise."""
    return -slopes[-1] - system[-1, :PLANE] @ slopes[:PLANE]


def cell_px(profile: np.ndarray) -> int:
    """The side of the squares that one profile (6,) can be fitted on, at no loss."""
    return max(int(0.5 / math.hypot(*profile.tolist()[A:]) * math.sqrt(2)), 1)


def _fit(
    image: np.ndarray, alone: np.ndarray, guess: np.ndarray, noise: float, knee_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit one profile (1, 6) in place. Returns what `assess` needs."""
    for _ in range(WINDOWS):
        cell = cell_px(alone[0])
        knee = max(KNEE_SIGMAS * noise, knee_share * alone.item(HEIGHT))
        pixels = pixels_about(image, alone, cell)
        settled, slopes, system = improve(pixels, alone, guess, noise / cell, knee, STEPS)
        if settled:
            break
    return slopes, system


def fit_profiles(
    image: np.ndarray, profiles: np.ndarray, noise: np.ndarray, touching: np.ndarray
) -> np.ndarray:
    """Fit `profiles` (P, 6) in place, and take them out of `image`. Returns their reports (P, 5).

    Those that are `touching` (P,) another take turns, and lean on their cores, which are their own.
    """
    reports, guesses = np.empty((len(profiles), 5)), profiles.copy()
    noises, knee_shares = noise.tolist(), np.where(touching, 1.0, MISFIT).tolist()
    paint(image, profiles, -1.0)
    turns = np.flatnonzero(touching).tolist() * 2
    for turn, p in enumerate([*turns, *range(len(profiles))]):
        alone = profiles[p : p + 1]
        paint(image, alone, 1.0)
        fit = _fit(image, alone, guesses[p : p + 1], noises[p], knee_shares[p])
        paint(image, alone, -1.0)
        if turn >= len(turns):
            assess(*fit, reports[p : p + 1])
    return reports


def centre_errors_px2(profiles: np.ndarray, reports: np.ndarray) -> np.ndarray:
    """(P, 2, 2) the covariance of each centre."""
    axes = axes_px(profiles)
    return axes @ reports[:, 1:].reshape(-1, 2, 2) @ axes.transpose(0, 2, 1)

"""A spot's profile, which is a Gaussian: its shape, its light and the pixels about it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from laueot.runtime.compiled import inner, kernel

# The columns of a profile. Its exponent is -(u² + v²) / 2, with u = A dr + B dc and v = C dc.
ROW, COL, HEIGHT, A, B, C, COLUMNS = range(7)
Profile = tuple[float, float, float, float, float, float]
BROADEST_PX = 80.0
REACH, PAINTED = 3.4, 4.2  # of a window and of a profile's light, in standard deviations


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
def profile_in(profiles: np.ndarray, p: int) -> Profile:
    """One row of `profiles` (P, 6)."""
    one = profiles[p]
    return one[ROW], one[COL], one[HEIGHT], one[A], one[B], one[C]


@inner
def _rows(profile: Profile, reach: float, rows: int) -> tuple[int, int]:
    """Those of a frame's `rows` that are within `reach` standard deviations and a pixel."""
    row, _, _, a, b, c = profile
    tall = reach * math.sqrt(b * b + c * c) / (a * c) + 1
    return np.maximum(round(row - tall), 0), np.minimum(round(row + tall) + 1, rows)


@inner
def _span(profile: Profile, reach: float, cols: int, line: Any) -> tuple[Any, Any]:
    """The same for the columns of one `line`, or of an array of them."""
    row, col, _, a, b, c = profile
    square, down = b * b + c * c, a * (line - row)
    middle, off = col - b * down / square, c * down
    half = np.sqrt(np.maximum(reach * reach - off * off / square, 0.0) / square) + 1
    left, right = np.int64(np.rint(middle - half)), np.int64(np.rint(middle + half))
    return np.maximum(left, 0), np.minimum(right + 1, cols)


@inner
def paint_one(image: np.ndarray, profiles: np.ndarray, p: int, sign: float) -> None:
    """`paint` for row `p` alone."""
    rows, cols = image.shape
    row, col, height, a, b, c = profile = profile_in(profiles, p)
    top, bottom = _rows(profile, PAINTED, rows)
    square = b * b + c * c
    decay = math.exp(-square)
    for i in range(top, bottom):
        left, right = _span(profile, PAINTED, cols, float(i))
        # Along a line, the ratio of one pixel to the last falls by a constant factor.
        u, v = a * (i - row) + b * (left - col), c * (left - col)
        light = sign * height * math.exp(-(u * u + v * v) / 2)
        ratio = math.exp(-u * b - v * c - square / 2)
        for j in range(left, right):
            image[i, j] += light
            light, ratio = light * ratio, ratio * decay


@kernel
def paint(image: np.ndarray, profiles: np.ndarray, sign: float) -> None:
    """Add `sign` times the `profiles` (P, 6) to `image`."""
    for p in range(len(profiles)):
        paint_one(image, profiles, p, sign)


def pixels_about(image: np.ndarray, one: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """The places (N, 2) and values (N,) that `gather` finds about `one` profile (1, 6)."""
    profile, (rows, cols), middle = tuple(one[0].tolist()), image.shape, (cell - 1) / 2
    top, bottom = _rows(profile, REACH, rows)
    lines = np.arange(top, bottom - cell + 1, cell)
    left, right = _span(profile, REACH, cols, lines + middle)
    counts = (right - left) // cell
    line, nth = np.nonzero(np.arange(counts.max(initial=0)) < counts[:, None])
    row, col = lines[line], left[line] + nth * cell
    square = np.add.outer(np.arange(cell) * cols, np.arange(cell)).reshape(-1, 1)
    values = image.take(square + row * cols + col).sum(0, float) / cell**2
    is_valid = ~np.isnan(values)
    return np.c_[row, col][is_valid] + middle, values[is_valid]


@inner
def gather(image: np.ndarray, group: np.ndarray, cell: int, room: np.ndarray) -> int:
    """Count the valid pixels about the profiles (K, 6), as the means of squares of `cell`. If they
    fit into `room` (3, N), it holds their rows, columns and values, line by line."""
    rows, cols = image.shape
    i, bottom, count, middle = rows, 0, 0, (cell - 1) / 2
    for k in range(len(group)):
        first, end = _rows(profile_in(group, k), REACH, rows)
        i, bottom = np.minimum(i, first), np.maximum(bottom, end)
    while i + cell <= bottom:
        j, right = cols, 0
        for k in range(len(group)):
            first, end = _span(profile_in(group, k), REACH, cols, i + middle)
            j, right = np.minimum(j, first), np.maximum(right, end)
        while j + cell <= right:
            total = 0.0
            for x in range(j, j + cell):
                for y in range(i, i + cell):
                    total += image[y, x]
            n = np.minimum(count, room.shape[1] - 1)
            room[0, n], room[1, n], room[2, n] = i + middle, j + middle, total / (cell * cell)
            count += not math.isnan(total)
            j += cell
        i += cell
    return count


@inner
def cell_px(group: np.ndarray) -> int:
    """The side of the squares that the last of the profiles (K, 6) can be fitted on, at no loss."""
    _, _, _, a, b, c = profile_in(group, len(group) - 1)
    return np.maximum(math.floor(1 / math.sqrt(2 * (a * a + b * b + c * c))), 1)


def centre_errors_px2(profiles: np.ndarray, reports: np.ndarray) -> np.ndarray:
    """(P, 2, 2) the covariance of each centre."""
    axes = axes_px(profiles)
    return axes @ reports[:, 1:].reshape(-1, 2, 2) @ axes.transpose(0, 2, 1)

"""A spot's profile, which is a Gaussian: its shape, its light and the pixels about it."""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel

# The columns of a profile. Its exponent is -(u² + v²) / 2, with u = A dr + B dc and v = C dc.
ROW, COL, HEIGHT, A, B, C, COLUMNS = range(7)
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


def pixels_about(image: np.ndarray, group: np.ndarray, cell: int) -> np.ndarray:
    """(3, N) the row, column and value of what `gather` finds."""
    room = np.empty((3, gather(image, group, cell, np.empty((3, 0)))))
    gather(image, group, cell, room)
    return room


@kernel
def gather(image: np.ndarray, group: np.ndarray, cell: int, room: np.ndarray) -> int:
    """Count the valid pixels about the profiles (K, 6), as the means of squares of `cell`. As many
    as fit are put into `room` (3, N), line by line."""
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
def cell_px(a: float, b: float, c: float) -> int:
    """The side of the squares that a profile of this shape can be fitted on, at no loss."""
    return max(math.floor(1 / math.sqrt(2 * (a * a + b * b + c * c))), 1)


def centre_errors_px2(profiles: np.ndarray, reports: np.ndarray) -> np.ndarray:
    """(P, 2, 2) the covariance of each centre."""
    axes = axes_px(profiles)
    return axes @ reports[:, 1:].reshape(-1, 2, 2) @ axes.transpose(0, 2, 1)

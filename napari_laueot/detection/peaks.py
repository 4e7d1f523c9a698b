"""Where spots of a filter's own width are: its maxima, and those of its curvature."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from laueot.runtime.compiled import inner, kernel
from napari_laueot.detection.background import by_column
from napari_laueot.detection.filters import AROUND_WIDTHS, Filtered

MAX_PEAKS = 100_000  # per frame
OWN = 0.8  # of the threshold: so much of a peak's height is its own, and no missed background
VALLEY = 0.7  # two peaks of the curvature are two spots if it falls to this share between them
# Of a significant curvature: the least that a peak has, if it is high above 0 and if it is not.
BEND_IF_HIGH, BEND_IF_LOW = 0.1, 0.4
HIGHEST, SHARPEST = 1, 2  # bits


def _at(smooth: np.ndarray, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """The edge stands in for what is beyond it."""
    rows, cols = smooth.shape
    row, col = np.minimum(np.maximum(row, 0), rows - 1), np.minimum(np.maximum(col, 0), cols - 1)
    return smooth.take(row * cols + col)


def _contrast(smooth: np.ndarray, row: np.ndarray, col: np.ndarray, apart: float) -> np.ndarray:
    """(4, P) how far cells (P,) stand above their surroundings, along four lines."""
    straight, slant = round(apart), round(apart / math.sqrt(2))
    down, across = np.array([[straight, 0, slant, slant], [0, straight, slant, -slant]])[..., None]
    around = _at(smooth, row - down, col - across) + _at(smooth, row + down, col + across)
    return smooth[row, col] - around / 2


def _curvature(smooth: np.ndarray, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """At cells that are not on the edge."""
    cols = smooth.shape[1]
    at = row * cols + col
    return smooth.take(at) - sum(smooth.take(at + step) for step in (-1, 1, -cols, cols)) / 4


@inner
def _is_top(values: np.ndarray, up: int, row: int, down: int, j: int) -> bool:
    """Whether no neighbour exceeds `values[row, j + 1]`. It has no branch, to be vectorised."""
    value, is_top = values[row, j + 1], True
    for k in range(3):
        is_top &= (value >= values[up, j + k]) & (value >= values[down, j + k])
    return is_top & (value >= values[row, j]) & (value >= values[row, j + 2])


@kernel
def _mark_tops(
    smooth: np.ndarray,
    high: np.ndarray,
    least_bend: np.ndarray,
    block: int,
    bends: np.ndarray,
    marks: np.ndarray,
) -> None:
    """Mark the cells that are the `HIGHEST` or the `SHARPEST` of nine, if they bend enough.

    `high` and `least_bend` are (rows of blocks, columns). The three rows of `bends` take turns to
    hold the curvature.
    """
    rows, cols = smooth.shape
    for i in range(-1, rows - 1):
        up, row, down = (i - 1) % 3, i % 3, (i + 1) % 3
        y, above, below = i + 1, max(i, 0), min(i + 2, rows - 1)
        for j in range(cols - 2):
            around = smooth[y, j] + smooth[y, j + 2] + smooth[above, j + 1] + smooth[below, j + 1]
            bends[down, j + 1] = smooth[y, j + 1] - np.float32(0.25) * around
        if i < 1:
            continue
        a = i // block
        for j in range(cols - 2):
            share = np.float32(BEND_IF_HIGH if smooth[i, j + 1] > high[a, j + 1] else BEND_IF_LOW)
            is_bent = bends[row, j + 1] > share * least_bend[a, j + 1]
            is_highest = _is_top(smooth, i - 1, i, i + 1, j)
            is_sharpest = _is_top(bends, up, row, down, j)
            marks[i, j + 1] = is_bent * (HIGHEST * is_highest + SHARPEST * is_sharpest)


def _maxima(
    smooth: np.ndarray, above_zero: np.ndarray, above_around: np.ndarray, block: int, width: float
) -> np.ndarray:
    """(P, 2) those of `smooth`, and those of its curvature, which a spot on the flank of another
    has too. Each stands high enough above 0, or above its surroundings: both are by block."""
    cols = smooth.shape[1]
    # For white noise, the curvature's standard deviation over that of the filtered image.
    gain = 0.354 / width**2
    marks, bends = np.zeros(smooth.shape, np.uint8), np.full((3, cols), -np.inf, np.float32)
    high, least_bend = (
        by_column(each.astype(np.float32), block, cols)
        for each in (above_zero, gain * above_around)
    )
    _mark_tops(smooth, high, least_bend, block, bends, marks)
    row, col = np.divmod(np.flatnonzero(marks != 0), cols)
    blocks = row // block, col // block
    clear, contrast = above_around[blocks], _contrast(smooth, row, col, AROUND_WIDTHS * width)
    stands_out = (marks[row, col] & HIGHEST > 0) & (contrast.max(0) > OWN * clear)
    stands_out |= _curvature(smooth, row, col) > gain * clear
    is_peak = (stands_out & (smooth[row, col] > above_zero[blocks])) | (contrast.min(0) > clear)
    return np.c_[row[is_peak], col[is_peak]][:MAX_PEAKS]


def _are_apart(
    smooth: np.ndarray, first: np.ndarray, second: np.ndarray, width: float
) -> np.ndarray:
    """Whether a valley of the curvature parts each pair of peaks (Q, 2). Along a streak none
    does."""
    way = (second - first).T
    length = np.abs(way).max(0, initial=1)
    steps = np.minimum(np.arange(length.max(initial=1) + 1)[:, None], length)
    row, col = first.T[:, None] + (way[:, None] * steps / length).round().astype(int)
    bends = _curvature(smooth, row, col)  # (steps, Q)
    has_valley = bends.min(0) < VALLEY * np.minimum(bends[0], bends[-1])
    return has_valley & (np.hypot(*way) > 1.5 * width)


def find_peaks(view: Filtered, threshold: float, skew: float = 0.0) -> np.ndarray:
    """(P, 2) one place for each spot, in pixels and the highest first. It stands `threshold`
    standard deviations high, and `skew` in the frame's units besides."""
    smooth, width = view.smooth, view.width_px / view.cell
    above_zero, above_around = (threshold * each + skew for each in (view.unevenness, view.noise))
    places = _maxima(smooth, above_zero, above_around, view.block, width)
    places = places[np.argsort(-smooth[tuple(places.T)], kind="stable")]
    higher, lower = KDTree(places).query_pairs(8 * width, output_type="ndarray").T
    same = lower[~_are_apart(smooth, places[higher], places[lower], width)]
    return view.as_pixels(np.delete(places, same, 0))

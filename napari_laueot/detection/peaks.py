"""Where spots of a filter's own width are: its maxima, and those of its curvature."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from laueot.runtime.compiled import inner, kernel
from napari_laueot.detection.background import by_column
from napari_laueot.detection.filters import AROUND_WIDTHS, Filtered

MAX_PEAKS = 100_000  # per frame
OWN = 0.8  # of the threshold: so much of a peak's height is its own, and no missed background
VALLEY = 0.7  # two peaks of the curvature are two spots if it falls to this share between them
# Of a significant curvature: the least that a peak has, if it is high above 0 and if it is not.
BEND_IF_HIGH, BEND_IF_LOW = np.float32(0.1), np.float32(0.4)
DIRECTIONS = np.array([[0, 1], [1, 0], [1, 1], [1, -1]]) / np.sqrt([[1], [1], [2], [2]])


def _at(smooth: np.ndarray, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """The edge stands in for what is beyond it."""
    rows, cols = smooth.shape
    row, col = np.minimum(np.maximum(row, 0), rows - 1), np.minimum(np.maximum(col, 0), cols - 1)
    return smooth.take(row * cols + col)


def _contrast(
    smooth: np.ndarray, row: np.ndarray, col: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """(L, P) how far cells (P,) stand above the two that are each of `lines` (L, 2) away."""
    down, across = lines.T[..., None]
    around = _at(smooth, row - down, col - across) + _at(smooth, row + down, col + across)
    return smooth[row, col] - around / 2


def _curvature(smooth: np.ndarray, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """At cells that are not on the edge."""
    cols = smooth.shape[1]
    at = row * cols + col
    return smooth.take(at) - sum(smooth.take(at + step) for step in (-1, 1, -cols, cols)) / 4


@inner
def _larger(one: float, other: float) -> float:
    """Unlike `max`, this is vectorised."""
    return one if one > other else other


@inner
def _is_top(up: np.ndarray, line: np.ndarray, down: np.ndarray, j: int) -> bool:
    """Whether none of its eight neighbours exceeds `line[j + 1]`."""
    above = _larger(_larger(up[j], up[j + 1]), _larger(up[j + 2], line[j]))
    below = _larger(_larger(down[j], down[j + 1]), _larger(down[j + 2], line[j + 2]))
    return line[j + 1] >= _larger(above, below)


@kernel
def _mark_tops(
    smooth: np.ndarray,
    high: np.ndarray,
    clear_bend: np.ndarray,
    block: int,
    bends: np.ndarray,
    marks: np.ndarray,
) -> None:
    """Mark the cells that are the highest or the most curved of nine, if they bend enough.

    `high` and `clear_bend` are (rows of blocks, columns). The three rows of `bends` take turns to
    hold the curvature.
    """
    rows, cols = smooth.shape
    for ahead in range(rows):
        i = max(ahead - 1, 0)  # the row to mark. With -1 here, its loop may not be vectorised.
        up, line, down = smooth[max(i - 1, 0)], smooth[i], smooth[ahead]
        bend_up, bend, bend_down = bends[(i - 1) % 3], bends[i % 3], bends[ahead % 3]
        beyond = smooth[min(ahead + 1, rows - 1)]
        for j in range(cols - 2):
            around = down[j] + down[j + 2] + line[j + 1] + beyond[j + 1]
            bend_down[j + 1] = down[j + 1] - np.float32(0.25) * around
        if i == 0:
            continue
        bar, clear, marked = high[i // block], clear_bend[i // block], marks[i]
        for j in range(cols - 2):
            share = BEND_IF_HIGH if line[j + 1] > bar[j + 1] else BEND_IF_LOW
            is_top = _is_top(up, line, down, j) | _is_top(bend_up, bend, bend_down, j)
            marked[j + 1] = is_top & (bend[j + 1] > share * clear[j + 1])


def _maxima(
    smooth: np.ndarray, above_zero: np.ndarray, above_around: np.ndarray, block: int, width: float
) -> np.ndarray:
    """(P, 2) those of `smooth`, and those of its curvature, which a spot on the flank of another
    has too. Each stands high enough above 0, or above its surroundings: both are by block."""
    cols = smooth.shape[1]
    # For white noise, the curvature's standard deviation over that of the filtered image.
    gain = 0.354 / width**2
    marks, bends = np.zeros(smooth.shape, bool), np.full((3, cols), -np.inf, np.float32)
    high, clear_bend = (
        by_column(each.astype(np.float32), block, cols)
        for each in (above_zero, gain * above_around)
    )
    _mark_tops(smooth, high, clear_bend, block, bends, marks)
    row, col = np.divmod(np.flatnonzero(marks), cols)
    blocks = row // block, col // block
    is_high, clear = smooth[row, col] > above_zero[blocks], above_around[blocks]
    lines = (AROUND_WIDTHS * width * DIRECTIONS).round().astype(int)
    # One line is enough to pass over most of the noise.
    kept = is_high | (_contrast(smooth, row, col, lines[:1])[0] > clear)
    row, col, is_high, clear = (each[kept] for each in (row, col, is_high, clear))

    contrast, (down, across) = _contrast(smooth, row, col, lines), np.mgrid[-1:2, -1:2, :1][:2]
    is_highest = smooth[row, col] >= smooth[row + down, col + across].max((0, 1))
    stands_out = is_highest & (contrast.max(0) > OWN * clear)
    stands_out |= _curvature(smooth, row, col) > gain * clear
    return np.c_[row, col][(is_high & stands_out) | (contrast.min(0) > clear)][:MAX_PEAKS]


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

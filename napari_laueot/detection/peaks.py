"""Where spots of a filter's own width are: its maxima, and those of its curvature."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from laueot.runtime.compiled import kernel
from napari_laueot.detection.blocks import by_column
from napari_laueot.detection.filters import AROUND_WIDTHS, Filtered

MAX_PEAKS = 100_000  # per frame
OWN = 0.8  # of the threshold: so much of a peak's height is its own, and no missed background
VALLEY = 0.7  # two peaks of the curvature are two spots if it falls to this share between them
# Of a significant curvature: the least that a peak has, if it is high above 0 and if it is not.
BEND_IF_HIGH, BEND_IF_LOW = np.float32(0.1), np.float32(0.4)
HALF, QUARTER = np.float32(0.5), np.float32(0.25)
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


def _curvature(smooth: np.ndarray, at: np.ndarray) -> np.ndarray:
    """At flat indices of cells that are not on the edge."""
    cols = smooth.shape[1]
    left, right, up, down = (smooth.take(at + step, mode="clip") for step in (-1, 1, -cols, cols))
    return smooth.take(at) - (left + right + up + down) / 4


@kernel
def _mark_bent(
    smooth: np.ndarray,
    high: np.ndarray,
    clear: np.ndarray,
    block: int,
    apart: int,
    gain: np.float32,
    marks: np.ndarray,
) -> None:
    """Mark the cells that bend enough, and that are `high` or stand `clear` of the two that are
    `apart` above and below. Those bars are (rows of blocks, columns)."""
    rows, cols = smooth.shape
    for i in range(1, rows - 1):
        a, up, down = i // block, np.maximum(i - apart, 0), np.minimum(i + apart, rows - 1)
        for j in range(1, cols - 1):
            value, bar = smooth[i, j], clear[a, j]
            beside = smooth[i, j - 1] + smooth[i, j + 1] + smooth[i - 1, j] + smooth[i + 1, j]
            bend = (value - QUARTER * beside) / gain
            is_high = (value > high[a, j]) & (bend > BEND_IF_HIGH * bar)
            is_clear = value - HALF * (smooth[up, j] + smooth[down, j]) > bar
            marks[i, j] = is_high | (is_clear & (bend > BEND_IF_LOW * bar))


def _tops(measure: Callable[[np.ndarray], np.ndarray], at: np.ndarray, cols: int) -> np.ndarray:
    """(P,) whether a `measure` of cells is no higher at any neighbour of those `at` (P,)."""
    is_top, rows, own = np.zeros(len(at), bool), np.arange(len(at)), measure(at)
    # Two neighbours at a time, since the first two leave few cells.
    for step in (1, cols, cols - 1, cols + 1):
        kept = np.flatnonzero(own >= np.maximum(measure(at - step), measure(at + step)))
        rows, at, own = rows[kept], at[kept], own[kept]
    is_top[rows] = True
    return is_top


def _inner_curvature(smooth: np.ndarray, at: np.ndarray) -> np.ndarray:
    """At any flat indices. The edges have none."""
    rows, cols = smooth.shape
    row = at // cols
    col = at - row * cols
    is_inner = (row > 0) & (row < rows - 1) & (col > 0) & (col < cols - 1)
    return np.where(is_inner, _curvature(smooth, at), -np.inf)


def _maxima(
    smooth: np.ndarray, above_zero: np.ndarray, above_around: np.ndarray, block: int, width: float
) -> np.ndarray:
    """(P, 2) those of `smooth`, and those of its curvature, which a spot on the flank of another
    has too. Each stands high enough above 0, or above its surroundings: both are by block."""
    cols = smooth.shape[1]
    # For white noise, the curvature's standard deviation over that of the filtered image.
    gain = np.float32(0.354 / width**2)
    lines = (AROUND_WIDTHS * width * DIRECTIONS).round().astype(int)
    high_bar = by_column(above_zero.astype(np.float32), block, cols)
    clear_bar = by_column(above_around.astype(np.float32), block, cols)
    marks = np.zeros(smooth.shape, bool)
    _mark_bent(smooth, high_bar, clear_bar, block, lines.max(), gain, marks)
    at = np.flatnonzero(marks)
    is_highest = _tops(smooth.take, at, cols)
    is_top = is_highest | _tops(partial(_inner_curvature, smooth), at, cols)
    at, is_highest = at[is_top], is_highest[is_top]

    row, col = np.divmod(at, cols)
    blocks = row // block, col // block
    is_high, clear = smooth.take(at) > above_zero[blocks], above_around[blocks]
    contrast = _contrast(smooth, row, col, lines)
    stands_out = is_highest & (contrast.max(0) > OWN * clear)
    stands_out |= _curvature(smooth, at) > gain * clear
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
    bends = _curvature(smooth, row * smooth.shape[1] + col)  # (steps, Q)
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

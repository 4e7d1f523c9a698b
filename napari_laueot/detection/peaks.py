"""Where spots of a filter's own width are: its maxima, and those of its curvature."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from laueot.runtime.compiled import inner, kernel
from napari_laueot.detection.filters import AROUND_WIDTHS, Filtered

MAX_PEAKS = 100_000  # per frame
OWN = 0.8  # of the threshold: so much of a peak's height is its own, and no missed background
VALLEY = 0.7  # two peaks of the curvature are two spots if it falls to this share between them


@inner
def _curvature(smooth: np.ndarray, i: int, j: int) -> float:
    rows, cols = smooth.shape
    i, j = min(max(i, 0), rows - 1), min(max(j, 0), cols - 1)
    around = smooth[max(i - 1, 0), j] + smooth[min(i + 1, rows - 1), j]
    return smooth[i, j] - (around + smooth[i, max(j - 1, 0)] + smooth[i, min(j + 1, cols - 1)]) / 4


@inner
def _contrast(smooth: np.ndarray, i: int, j: int, apart: float) -> tuple[float, float]:
    """How far a cell stands above its surroundings: the least and the most along four lines."""
    (rows, cols), highest, lowest = smooth.shape, -np.inf, np.inf
    straight, slant = round(apart), round(apart / math.sqrt(2))
    for down, across in ((straight, 0), (0, straight), (slant, slant), (slant, -slant)):
        before = smooth[max(i - down, 0), min(max(j - across, 0), cols - 1)]
        after = smooth[min(i + down, rows - 1), min(max(j + across, 0), cols - 1)]
        highest, lowest = max(highest, (before + after) / 2), min(lowest, (before + after) / 2)
    return smooth[i, j] - highest, smooth[i, j] - lowest


@kernel
def _maxima(
    smooth: np.ndarray, above_zero: np.ndarray, above_around: np.ndarray, block: int, width: float
) -> np.ndarray:
    """(P, 2) those of `smooth`, and those of its curvature, which a spot on the flank of another
    has too. Each stands high enough above 0, or above its surroundings: both are by block."""
    rows, cols = smooth.shape
    # For white noise, the curvature's standard deviation over that of the filtered image.
    gain = 0.354 / width**2
    peaks, count = np.empty((MAX_PEAKS, 2), np.int64), 0
    bends = np.zeros(cols, np.float32)
    for i in range(1, rows - 1):
        line, up, down = smooth[i], smooth[i - 1], smooth[i + 1]
        for j in range(1, cols - 1):
            bends[j] = line[j] - np.float32(0.25) * (line[j - 1] + line[j + 1] + up[j] + down[j])
        for b in range(above_zero.shape[1]):
            high, clear = above_zero[i // block, b], above_around[i // block, b]
            for j in range(max(b * block, 1), min((b + 1) * block, cols - 1)):
                value, bend = line[j], bends[j]
                if not bend > gain * clear * (0.1 if value > high else 0.4) or count == MAX_PEAKS:
                    continue
                highest = value >= max(line[j - 1], line[j + 1])
                sharpest = bend >= max(bends[j - 1], bends[j + 1])
                for k in range(6 if highest or sharpest else 0):
                    y, x = i + k // 3 * 2 - 1, j + k % 3 - 1
                    highest = highest and value >= smooth[y, x]
                    sharpest = sharpest and bend >= _curvature(smooth, y, x)
                if not (highest or sharpest):
                    continue
                least, most = _contrast(smooth, i, j, AROUND_WIDTHS * width)
                is_high = value > high and ((highest and most > OWN * clear) or bend > gain * clear)
                if is_high or least > clear:
                    peaks[count, 0], peaks[count, 1], count = i, j, count + 1
    return peaks[:count].copy()


@kernel
def _are_apart(
    smooth: np.ndarray, first: np.ndarray, second: np.ndarray, width: float
) -> np.ndarray:
    """Whether a valley of the curvature parts each pair of peaks (Q, 2). Along a streak none
    does."""
    apart = np.empty(len(first), np.bool_)
    for q in range(len(first)):
        down, across = second[q, 0] - first[q, 0], second[q, 1] - first[q, 1]
        length = max(abs(down), abs(across), 1)
        lowest, ends = np.inf, np.inf
        for k in range(length + 1):
            i, j = first[q, 0] + round(down * k / length), first[q, 1] + round(across * k / length)
            value = _curvature(smooth, i, j)
            lowest = min(lowest, value)
            if k == 0 or k == length:
                ends = min(ends, value)
        apart[q] = lowest < VALLEY * ends and math.hypot(down, across) > 1.5 * width
    return apart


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

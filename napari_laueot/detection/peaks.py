"""Where spots are, to the nearest pixel: a matched filter, and its curvature for touching spots."""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel

MAX_PEAKS = 100_000  # per frame
VALLEY = 0.7  # two peaks of the curvature are two spots if it falls to this share between them


@inner
def _known(value: float) -> float:
    return np.float32(0) if math.isnan(value) else value  # type: ignore[return-value]


def blur(image: np.ndarray, width_px: float) -> np.ndarray:
    """A Gaussian filter that reads NaN as 0. Several times faster than scipy's, in float32."""
    weight = np.exp(-0.5 * (np.arange(int(3 * width_px + 0.5) + 1) / width_px) ** 2)
    weight[0] /= 2  # the middle is taken from both sides
    result = np.zeros(image.shape, np.float32)
    _convolve(image, (weight / weight.sum() / 2).astype(np.float32), result)
    return result


@kernel
def _convolve(image: np.ndarray, weight: np.ndarray, result: np.ndarray) -> None:
    """Along both axes. `weight[k]` is for the pixels at k before and k after."""
    (rows, cols), reach = image.shape, len(weight)
    line, beyond = np.zeros(cols + 2 * reach, np.float32), np.zeros(cols, np.float32)
    middle = line[reach : reach + cols]
    for i in range(rows):
        for j in range(cols):
            middle[j] = 0
        for k in range(reach):
            before, after = (
                image[i - k] if i >= k else beyond,
                image[i + k] if i + k < rows else beyond,
            )
            factor = weight[k]
            for j in range(cols):
                middle[j] += factor * (_known(before[j]) + _known(after[j]))
        out = result[i]
        for k in range(reach):
            before, after, factor = line[reach - k :], line[reach + k :], weight[k]
            for j in range(cols):
                out[j] += factor * (before[j] + after[j])


@inner
def _curvature(smooth: np.ndarray, i: int, j: int, step: int) -> float:
    rows, cols = smooth.shape
    i, j = min(max(i, 0), rows - 1), min(max(j, 0), cols - 1)
    around = smooth[max(i - step, 0), j] + smooth[min(i + step, rows - 1), j]
    return (
        smooth[i, j]
        - (around + smooth[i, max(j - step, 0)] + smooth[i, min(j + step, cols - 1)]) / 4
    )


@kernel
def find_peaks(
    smooth: np.ndarray, noise: np.ndarray, block: int, threshold: float, width_px: float
) -> np.ndarray:
    """(P, 2) the significant maxima of `smooth`, and those of its curvature, which a spot on the
    flank of another has too. `noise` is that of `smooth`, by block."""
    rows, cols = smooth.shape
    step = max(int(width_px / 2), 1)
    # For white noise, the curvature's standard deviation over that of the filtered image.
    gain = 0.354 * (step / width_px) ** 2
    peaks, count = np.empty((MAX_PEAKS, 2), np.int64), 0
    for i in range(1, rows - 1):
        for b in range(noise.shape[1]):
            least = threshold * noise[i // block, b]
            for j in range(max(b * block, 1), min((b + 1) * block, cols - 1)):
                value = smooth[i, j]
                if not value > least or count == MAX_PEAKS:
                    continue
                curvature = _curvature(smooth, i, j, step)
                highest, sharpest = curvature > 0, curvature > gain * least
                if not highest:
                    continue
                for k in range(9):
                    y, x = i + k // 3 - 1, j + k % 3 - 1
                    if k != 4:
                        highest = highest and value >= smooth[y, x]
                        sharpest = sharpest and curvature >= _curvature(smooth, y, x, step)
                if highest or sharpest:
                    peaks[count, 0], peaks[count, 1], count = i, j, count + 1
    return peaks[:count].copy()


@kernel
def are_apart(
    smooth: np.ndarray, first: np.ndarray, second: np.ndarray, width_px: float
) -> np.ndarray:
    """Whether a valley of the curvature parts each pair of peaks (Q, 2). Along a streak none
    does."""
    apart, step = np.empty(len(first), np.bool_), max(int(width_px / 2), 1)
    for q in range(len(first)):
        down, across = second[q, 0] - first[q, 0], second[q, 1] - first[q, 1]
        length = max(abs(down), abs(across), 1)
        lowest, ends = np.inf, np.inf
        for k in range(length + 1):
            i, j = first[q, 0] + round(down * k / length), first[q, 1] + round(across * k / length)
            value = _curvature(smooth, i, j, step)
            lowest = min(lowest, value)
            if k == 0 or k == length:
                ends = min(ends, value)
        apart[q] = lowest < VALLEY * ends and math.hypot(down, across) > 1.5 * width_px
    return apart

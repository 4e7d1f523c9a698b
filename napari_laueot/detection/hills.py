"""How far spots reach: the hills of a filtered frame, parted by its significant valleys."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from laueot.runtime.compiled import inner, kernel
from napari_laueot.detection.filters import Filtered

VALLEY_SIGMAS = 4.0  # the noise on one hill makes no valley this deep
TEXTURE = 0.08  # nor does the unevenness of one grain, as a share of the height
HALF_MOMENT = 1 - math.log(2)  # of a Gaussian's second moment: that of its part above half height


@kernel
def _climb(
    smooth: np.ndarray, noise: np.ndarray, block: int, threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells (N,) that stand a standard deviation high, in one piece with a significant one.
    Also the place in that list of each one's highest neighbour (N,), and of every cell."""
    rows, cols = smooth.shape
    place = np.full(rows * cols, -1, np.int32)
    cells, above = np.empty(rows * cols, np.int32), np.empty(rows * cols, np.int32)
    at = end = 0
    for i in range(rows):
        for b in range(noise.shape[1]):
            floor = noise[i // block, b]
            for j in range(b * block, min((b + 1) * block, cols)):
                if not smooth[i, j] > threshold * floor or place[i * cols + j] >= 0:
                    continue
                cells[end], place[i * cols + j], end = i * cols + j, end, end + 1
                while at < end:
                    row, col = divmod(cells[at], cols)
                    highest, above[at] = smooth[row, col], at
                    low = min(noise[row // block, col // block], highest)
                    for y in range(max(row - 1, 0), min(row + 2, rows)):
                        for x in range(max(col - 1, 0), min(col + 2, cols)):
                            value, k = smooth[y, x], y * cols + x
                            if value > low and place[k] < 0:
                                cells[end], place[k], end = k, end, end + 1
                            if value > highest:
                                highest, above[at] = value, place[k]
                    at += 1
    return cells[:end], above[:end], place


@inner
def _root(parent: np.ndarray, n: int) -> int:
    while parent[n] != n:
        parent[n] = n = parent[parent[n]]
    return n


@kernel
def _passes(
    cells: np.ndarray, above: np.ndarray, place: np.ndarray, cols: int
) -> tuple[np.ndarray, np.ndarray]:
    """Turn `above` into each cell's summit. Returns the neighbours (E,) on different summits."""
    for n in range(len(cells)):
        above[n] = _root(above, n)
    first, second = np.empty((2, 2 * len(cells)), np.int32)
    count = 0
    for n in range(len(cells)):
        for k in (cells[n] + 1 if (cells[n] + 1) % cols else len(place), cells[n] + cols):
            if k < len(place) and place[k] >= 0 and above[place[k]] != above[n]:
                first[count], second[count], count = n, place[k], count + 1
    return first[:count], second[:count]


@kernel
def _join(
    first: np.ndarray, second: np.ndarray, level: np.ndarray, height: np.ndarray, depth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flood downwards through the passes (E,) between summits (S,), the highest first.

    Returns each summit's hill, or -1 if it is only on the foot of one, and its range: the highest
    summit that it is in one piece with. Two hills are parted by a valley of the lower's `depth`.
    """
    hill, chain = np.arange(len(height)), np.arange(len(height))
    is_foot = np.zeros(len(height), np.bool_)
    for e in range(len(level)):
        high, low = _root(chain, first[e]), _root(chain, second[e])
        chain[low if height[low] < height[high] else high] = (
            high if height[low] < height[high] else low
        )
        high, low = _root(hill, first[e]), _root(hill, second[e])
        if height[low] > height[high]:
            high, low = low, high
        if high != low and height[low] - level[e] < depth[low]:
            if level[e] > height[high] / 3:
                hill[low] = high
            else:
                is_foot[low] = True
    for s in range(len(height)):
        hill[s], chain[s] = _root(hill, s), _root(chain, s)
    for s in range(len(height)):
        hill[s] = -1 if hill[s] >= 0 and is_foot[hill[s]] else hill[s]
    return hill, chain


class Hills(NamedTuple):
    """H hills, the highest first, and the S summits that noise and all make on them."""

    pixel: np.ndarray  # (H, 2) the centre of the part above half height
    moments_px2: np.ndarray  # (H, 2, 2) of a Gaussian with that part, before it was filtered
    height: np.ndarray  # (H,) in the filtered frame
    summit: np.ndarray  # (S, 2) in pixels
    chain: np.ndarray  # (S,) the same number for summits in one piece
    of: Callable[[np.ndarray], np.ndarray]  # the hill of each place (P, 2), or H for none


def find_hills(view: Filtered, threshold: float) -> Hills:
    """Those that stand `threshold` standard deviations high."""
    cols = view.smooth.shape[1]
    cells, summit_of, place = _climb(view.smooth, view.noise, view.block, threshold)
    first, second = _passes(cells, summit_of, place, cols)
    value = view.smooth.ravel()[cells].astype(float)
    summits = np.flatnonzero(summit_of == np.arange(len(cells)))
    number = np.empty(len(cells), np.int64)
    number[summits] = np.arange(len(summits))
    summit_of = number[summit_of]

    height, summit = value[summits], np.c_[np.divmod(cells[summits], cols)]
    noise = view.noise[tuple((summit // view.block).T)]
    depth = (
        VALLEY_SIGMAS * np.sqrt(noise**2 + view.background.gain * height / view.per_pixel**2)
        + TEXTURE * height
    )
    level = np.minimum(value[first], value[second])
    order = np.argsort(-level)
    hill, chain = _join(
        summit_of[first[order]], summit_of[second[order]], level[order], height, depth
    )

    tops = np.flatnonzero((hill == np.arange(len(hill))) & (height > threshold * noise))
    tops = tops[np.argsort(-height[tops], kind="stable")]
    rank = np.full(len(hill) + 1, len(tops))
    rank[tops] = np.arange(len(tops))
    owner = rank[hill][summit_of]
    upper = np.flatnonzero(value > np.append(height[tops] / 2, np.inf)[owner])
    pixel, moments = _moments(owner[upper], value[upper], np.divmod(cells[upper], cols), len(tops))
    moments = (moments + np.eye(2) / 12) * view.cell**2 / HALF_MOMENT - view.width_px**2 * np.eye(2)

    def hill_of(places: np.ndarray) -> np.ndarray:
        row, col = ((places + 0.5) // view.cell).astype(int).T
        return np.append(owner, len(tops))[place[row * cols + col]]

    pixel, summit = view.as_pixels(pixel), view.as_pixels(summit)
    return Hills(pixel, moments, height[tops], summit, chain, hill_of)


def _moments(
    owner: np.ndarray, weight: np.ndarray, places: tuple[np.ndarray, np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (count, 2) and covariance (count, 2, 2) of each owner's places."""
    weight = weight / np.bincount(owner, weight, count)[owner]
    mean = np.array([np.bincount(owner, weight * each, count) for each in places])
    apart = [each - centre[owner] for each, centre in zip(places, mean, strict=True)]
    second = [[np.bincount(owner, weight * one * two, count) for one in apart] for two in apart]
    return mean.T, np.array(second).transpose(2, 0, 1)

"""How far spots reach: the hills of a filtered frame, parted by its significant valleys."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from laueot.runtime.compiled import kernel
from napari_laueot.detection.blocks import higher_than
from napari_laueot.detection.filters import Filtered

VALLEY_SIGMAS = 4.0  # the noise on one hill makes no valley this deep
TEXTURE = 0.08  # nor does the unevenness of one grain, as a share of the height
HALF_MOMENT = 1 - math.log(2)  # of a Gaussian's second moment: that of its part above half height


@kernel
def _climb(
    smooth: np.ndarray,
    noise: np.ndarray,
    block: int,
    seeds: np.ndarray,
    cells: np.ndarray,
    above: np.ndarray,
    place: np.ndarray,
) -> int:
    """List the `cells` that stand a standard deviation high, in one piece with one of the `seeds`,
    and count them. Both are flat indices.

    `above` gets each one's highest neighbour. `place`, which begins as zeros, gets every cell's
    place in the list, counted from 1.
    """
    rows, cols = smooth.shape
    at = end = 0
    for n in range(len(seeds)):
        seed = seeds[n]
        if not place[seed]:
            cells[end], place[seed], end = seed, end + 1, end + 1
        while at < end:
            top = cells[at]
            row = top // cols
            col = top - row * cols
            highest = smooth[row, col]
            low = np.minimum(noise[row // block, col // block], highest)
            for y in range(row - (row > 0), row + 1 + (row + 1 < rows)):
                for x in range(col - (col > 0), col + 1 + (col + 1 < cols)):
                    value, k = smooth[y, x], y * cols + x
                    if (value > low) & (place[k] == 0):
                        cells[end], place[k], end = k, end + 1, end + 1
                    if value > highest:
                        highest, top = value, k
            above[at], at = top, at + 1
    return end


def _roots(parent: np.ndarray) -> np.ndarray:
    """(N,) where the way from each node to its `parent` (N,), and on, ends."""
    while not np.array_equal(higher := parent[parent], parent):
        parent = higher
    return parent


def _slopes(view: Filtered, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells (N,) of all significant hills, the place in that list of each one's summit (N,),
    and the place of every cell, counted from 1."""
    seeds = higher_than(view.smooth, threshold * view.noise, view.block)
    size = view.smooth.size
    cells, above, place = np.empty(size, int), np.empty(size, int), np.zeros(size, np.int32)
    count = _climb(view.smooth, view.noise, view.block, seeds, cells, above, place)
    return cells[:count].copy(), _roots(place[above[:count]].astype(int) - 1), place


def _passes(cells: np.ndarray, summit_of: np.ndarray, place: np.ndarray, cols: int) -> np.ndarray:
    """(2, E) the places in the list of the neighbours that are on different summits."""
    pairs = []
    for step, has_next in ((1, cells % cols < cols - 1), (cols, cells < len(place) - cols)):
        beside = place.take(cells + step, mode="clip") - 1
        first = np.flatnonzero((summit_of.take(beside) != summit_of) & (beside >= 0) & has_next)
        pairs.append([first, beside[first]])
    return np.concatenate(pairs, 1)


def _flood(
    passes: Iterable[tuple[int, int, float]], height: list[float], depth: list[float]
) -> tuple[list[int], list[int]]:
    """For each summit a higher one of its hill, or itself. Also the summits on the foot of one."""
    hill, feet = list(range(len(height))), []
    for high, low, level in passes:
        while hill[high] != high:
            hill[high] = hill[hill[high]]
            high = hill[high]
        while hill[low] != low:
            hill[low] = hill[hill[low]]
            low = hill[low]
        if height[low] > height[high]:
            high, low = low, high
        if high != low and height[low] - level < depth[low]:
            if level > height[high] / 3:
                hill[low] = high
            else:
                feet.append(low)
    return hill, feet


def _join(
    first: np.ndarray, second: np.ndarray, level: np.ndarray, height: np.ndarray, depth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flood downwards through the passes (E,) between summits (S,), the highest first.

    Returns each summit's hill, or -1 if it is only on the foot of one, and a number for the summits
    in one piece. Two hills are parted by a valley of the lower's `depth`.
    """
    count = len(height)
    # Only the highest pass between two summits counts.
    pairs, pair = np.unique(
        np.minimum(first, second) * count + np.maximum(first, second), return_inverse=True
    )
    highest = np.full(len(pairs), -np.inf)
    np.maximum.at(highest, pair, level)
    order = np.argsort(-highest)
    one, other = np.divmod(pairs[order], count)
    passes = zip(one.tolist(), other.tolist(), highest[order].tolist(), strict=True)
    higher, feet = _flood(passes, height.tolist(), depth.tolist())
    hill = _roots(np.array(higher, int))
    links = coo_array((np.ones(len(one)), (one, other)), (count, count))
    return np.where(np.isin(hill, feet), -1, hill), connected_components(links, directed=False)[1]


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
    cells, summit_of, place = _slopes(view, threshold)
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
    hill, chain = _join(summit_of[first], summit_of[second], level, height, depth)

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
        return np.append(len(tops), owner)[place[row * cols + col]]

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

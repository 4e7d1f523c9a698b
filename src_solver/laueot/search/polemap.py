"""The pole map: a stereographic histogram of the plane normals that the spots imply."""

from __future__ import annotations

import math

import numpy as np

from laueot.compiled import Triple, inner, kernel, normalised, prefetch
from laueot.scene import Grid

MARGIN = 8  # pixels beyond the equator, so that a pile on it is whole from both sides
BLOCK = 16  # pixels per side of the squares that the background is averaged over
AHEAD = 16  # spots, that we ask for their pixels early
BLUR = (0.054, 0.244, 0.404, 0.244, 0.054)  # a Gaussian of one pixel


@kernel
def plane_normals(grid: Grid, beams: np.ndarray, anchor_mm: Triple, normals: np.ndarray) -> None:
    """Fill `normals` (3, I) with those of the planes that would send each spot from `anchor_mm`.

    Frame by frame, in single precision and with unsigned indices, the loop is vectorised.
    """
    flat, cells = grid.point_mm.ravel(), (len(grid.first) - 1) // len(beams)
    xs, ys, zs = normals[0], normals[1], normals[2]
    ax, ay, az = np.float32(anchor_mm[0]), np.float32(anchor_mm[1]), np.float32(anchor_mm[2])
    for t in range(len(beams)):
        bx, by, bz = np.float32(beams[t, 0]), np.float32(beams[t, 1]), np.float32(beams[t, 2])
        for i in range(np.uint32(grid.first[t * cells]), np.uint32(grid.first[(t + 1) * cells])):
            x, y, z = flat[3 * i] - ax, flat[3 * i + 1] - ay, flat[3 * i + 2] - az
            length = math.sqrt(x * x + y * y + z * z)
            x, y, z = x - length * bx, y - length * by, z - length * bz
            norm = np.float32(1e-20) + math.sqrt(x * x + y * y + z * z)
            xs[i], ys[i], zs[i] = x / norm, y / norm, z / norm


@inner
def map_radius(size: int) -> float:
    """Pixels from the centre of a map to its equator."""
    return size / 2 - MARGIN


@inner
def _pixel(normals: np.ndarray, i: int, radius: float, size: int) -> int:
    """Where normal `i` falls in the flattened map. With a negative radius, its other end."""
    z = normals[2, i]
    scale = radius / (math.copysign(1, z) + math.copysign(1, radius) * z)
    return int(size / 2 + scale * normals[0, i]) * size + int(size / 2 + scale * normals[1, i])


@kernel
def _count(normals: np.ndarray, weight: np.ndarray, counts: np.ndarray) -> None:
    size, flat = len(counts), counts.ravel()
    radius, rim = map_radius(size), (MARGIN - 3) / map_radius(size)
    for i in range(len(weight)):
        later = min(i + AHEAD, len(weight) - 1)
        prefetch(flat, _pixel(normals, later, radius, size))
        flat[_pixel(normals, i, radius, size)] += weight[i]
        if abs(normals[2, i]) < rim:
            flat[_pixel(normals, i, -radius, size)] += weight[i]


@kernel
def _blur(image: np.ndarray, result: np.ndarray) -> None:
    size = len(image)
    line = np.empty(size, np.float32)
    far, near, centre = np.float32(BLUR[0]), np.float32(BLUR[1]), np.float32(BLUR[2])
    for i in range(2, size - 2):
        a, b, c, d, e, out = (
            image[i - 2],
            image[i - 1],
            image[i],
            image[i + 1],
            image[i + 2],
            result[i],
        )
        for j in range(size):
            line[j] = far * (a[j] + e[j]) + near * (b[j] + d[j]) + centre * c[j]
        for j in range(size - 4):
            out[j + 2] = (
                far * (line[j] + line[j + 4])
                + near * (line[j + 1] + line[j + 3])
                + centre * line[j + 2]
            )


def _block_means(image: np.ndarray) -> np.ndarray:
    """The mean about each block, over it and its eight neighbours."""
    blocks = len(image) // BLOCK
    sums = image.reshape(blocks, BLOCK, -1).sum(1).reshape(blocks, blocks, BLOCK).sum(2)
    sums = np.pad(sums, 1)
    sums = sums[:-2] + 2 * sums[1:-1] + sums[2:]
    return (sums[:, :-2] + 2 * sums[:, 1:-1] + sums[:, 2:]) / (4 * BLOCK) ** 2


@kernel
def _peaks(
    smooth: np.ndarray, background: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (P, 3) of the local maxima at least `least` high, and their heights in
    standard deviations of the background."""
    size = len(smooth)
    poles, heights, count = np.empty((size * size // 4, 3)), np.empty(size * size // 4), 0
    for i in range(MARGIN - 1, size - MARGIN + 1):
        above, line, below, floor = smooth[i - 1], smooth[i], smooth[i + 1], background[i // BLOCK]
        for j in range(MARGIN - 1, size - MARGIN + 1):
            value, level = line[j], floor[j // BLOCK]
            if value < least + 1.5 * level:
                continue
            before = max(above[j - 1], above[j], above[j + 1], line[j - 1])
            if value <= before or value < max(below[j - 1], below[j], below[j + 1], line[j + 1]):
                continue
            down = 0.5 * (below[j] - above[j]) / (2 * value - below[j] - above[j])
            across = 0.5 * (line[j + 1] - line[j - 1]) / (2 * value - line[j + 1] - line[j - 1])
            x = (i + 0.5 + down - size / 2) / map_radius(size)
            y = (j + 0.5 + across - size / 2) / map_radius(size)
            pole = 2 * x, 2 * y, 1 - x * x - y * y
            if pole[2] < 0:
                continue
            poles[count, 0], poles[count, 1], poles[count, 2] = normalised(pole)
            heights[count] = (value - level) / math.sqrt(level + 0.02)
            count += 1
    return poles[:count], heights[:count]


def _by_block(image: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A view of `image`, and one value for each block, in shapes that broadcast."""
    return image.reshape(len(values), BLOCK, -1), values.repeat(BLOCK, 1)[:, None]


def survey(
    normals: np.ndarray, weight: np.ndarray, blur_rad: float, seeds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The evidence map, and its `seeds` highest peaks (P, 3), highest first.

    Evidence is log(1 + count / background), less its local mean, in one byte so that more of the
    map stays in the cache. A pixel is about `blur_rad` wide. `normals` are (3, I).
    """
    size = BLOCK * int(np.clip(2.6 / blur_rad / BLOCK, 16, 192))
    # numpy asks for large pages, which numba does not, and random access is much faster in them.
    counts, smooth = np.zeros((2, size, size), np.float32)
    _count(normals, weight, counts)
    _blur(counts, smooth)
    background = _block_means(smooth)
    one_spot = BLUR[2] ** 2
    poles, heights = _peaks(smooth, background, 1.2 * one_spot)
    highest = (
        np.argpartition(-heights, seeds)[:seeds]
        if len(heights) > seeds
        else np.arange(len(heights))
    )
    highest = highest[np.argsort(-heights[highest], kind="stable")]

    evidence = smooth
    rows, factor = _by_block(evidence, 1 / (background + np.float32(0.02 * one_spot)))
    rows *= factor
    rows += 1
    np.log(evidence, out=evidence)
    rows, mean = _by_block(evidence, _block_means(evidence))
    rows -= mean
    evidence *= 127 / max(evidence.max(), -evidence.min(), 1e-9)
    return evidence.round(out=evidence).astype(np.int8), poles[highest]


def near_any(seeds: np.ndarray, poles: np.ndarray, angle_rad: float) -> np.ndarray:
    """Which `seeds` (P, 3) lie within the angle of either end of one of `poles` (M, 3)."""
    return (np.abs(seeds @ poles.T) > math.cos(angle_rad)).any(1)

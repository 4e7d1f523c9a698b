"""The pole map: a stereographic histogram of the plane normals that the spots imply."""

from __future__ import annotations

import math

import numpy as np

from laueot.compiled import Triple, dot, kernel, normalised, row, shifted

MARGIN = 8  # pixels beyond the equator, so that a pile on it is whole from both sides
BLOCK = 16  # pixels per side of the squares that the background is averaged over
BLUR = (0.054, 0.244, 0.404, 0.244, 0.054)  # a Gaussian of one pixel


@kernel
def plane_normals(
    point_mm: np.ndarray,
    view: np.ndarray,
    beams: np.ndarray,
    detectors: int,
    spots: np.ndarray,
    anchor_mm: Triple,
) -> np.ndarray:
    """The unit normal (S, 3) of the planes that would send each of `spots` from `anchor_mm`."""
    normals = np.empty((len(spots), 3), np.float32)
    for index, i in enumerate(spots):
        ray = normalised(shifted(row(point_mm, i), -1.0, anchor_mm))
        normal = normalised(shifted(ray, -1.0, row(beams, view[i] // detectors)))
        normals[index, 0], normals[index, 1], normals[index, 2] = normal
    return normals


@kernel
def map_radius(size: int) -> float:
    """Pixels from the centre of a map to its equator."""
    return size / 2 - MARGIN


@kernel
def _histogram(normals: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    counts = np.zeros((size, size), np.float32)
    radius, rim = map_radius(size), (MARGIN - 3) / map_radius(size)
    for i in range(len(normals)):
        x, y, z = row(normals, i)
        scale = math.copysign(radius / (1 + abs(z)), z)
        counts[int(size / 2 + scale * x), int(size / 2 + scale * y)] += weight[i]
        if abs(z) < rim:
            scale = -math.copysign(radius / (1 - abs(z)), z)
            counts[int(size / 2 + scale * x), int(size / 2 + scale * y)] += weight[i]
    return counts


@kernel
def _blurred(image: np.ndarray) -> np.ndarray:
    size = len(image)
    result, line = np.zeros((size, size), np.float32), np.empty(size, np.float32)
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
    return result


@kernel
def _block_means(image: np.ndarray) -> np.ndarray:
    """The mean about each block, over it and its eight neighbours."""
    blocks = len(image) // BLOCK
    sums, line = np.zeros((blocks + 2, blocks + 2), np.float32), np.zeros(len(image), np.float32)
    for i in range(len(image)):
        source = image[i]
        for j in range(len(line)):
            line[j] += source[j]
        if i % BLOCK == BLOCK - 1:
            for j in range(len(line)):
                sums[i // BLOCK + 1, j // BLOCK + 1] += line[j]
                line[j] = 0
    means = np.zeros((blocks, blocks), np.float32)
    for i in range(blocks):
        for j in range(blocks):
            for a in range(3):
                for b in range(3):
                    means[i, j] += (
                        sums[i + a, j + b] * (2 - abs(a - 1)) * (2 - abs(b - 1)) / (4 * BLOCK) ** 2
                    )
    return means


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
    return poles[:count].copy(), heights[:count].copy()


@kernel
def _scale_blocks(image: np.ndarray, factor: np.ndarray, offset: np.ndarray) -> None:
    for i in range(len(image)):
        for block in range(len(factor)):
            part = image[i, block * BLOCK : (block + 1) * BLOCK]
            times, plus = factor[i // BLOCK, block], offset[i // BLOCK, block]
            for j in range(BLOCK):
                part[j] = part[j] * times + plus


def survey(
    normals: np.ndarray, weight: np.ndarray, blur_rad: float, seeds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The evidence map, and its `seeds` highest peaks (P, 3), highest first.

    Evidence is log(1 + count / background), less its local mean. A pixel is about `blur_rad` wide.
    """
    size = BLOCK * int(np.clip(2.6 / blur_rad / BLOCK, 16, 192))
    smooth = _blurred(_histogram(normals, weight, size))
    background = _block_means(smooth)
    one_spot = BLUR[2] ** 2
    poles, heights = _peaks(smooth, background, 1.2 * one_spot)
    highest = (
        np.argpartition(-heights, seeds)[:seeds]
        if len(heights) > seeds
        else np.arange(len(heights))
    )
    highest = highest[np.argsort(-heights[highest], kind="stable")]

    ones = np.ones_like(background)
    _scale_blocks(smooth, 1 / (background + np.float32(0.02 * one_spot)), ones)
    evidence = np.log(smooth, out=smooth)
    _scale_blocks(evidence, ones, -_block_means(evidence))
    return evidence, poles[highest]


@kernel
def near_any(seeds: np.ndarray, poles: np.ndarray, angle_rad: float) -> np.ndarray:
    """Which `seeds` (P, 3) lie within the angle of either end of one of `poles` (M, 3)."""
    near, limit = np.empty(len(seeds), np.bool_), math.cos(angle_rad)
    for p in range(len(seeds)):
        hits = 0
        for m in range(len(poles)):
            hits += abs(dot(row(seeds, p), row(poles, m))) > limit
        near[p] = hits > 0
    return near

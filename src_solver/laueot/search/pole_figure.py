"""The pole figure: a stereographic histogram of the plane normals that the spots imply."""

import math
from collections.abc import Iterable
from functools import partial
from operator import call

import numpy as np

from laueot.matching.scene import Grid
from laueot.runtime.compiled import Triple, inner, kernel
from laueot.runtime.workers import thread_map

BLOCK = 16  # pixels per side of the squares that the background is averaged over
BLUR = (0.054, 0.244, 0.404)  # a Gaussian of one pixel, from two pixels off to its centre

Part = tuple[np.ndarray, np.ndarray]  # of the spots: their normals (3, S) and weights (S,)


@kernel
def _fill_normals(
    flat: np.ndarray, first: np.ndarray, beams: np.ndarray, anchor_mm: Triple, normals: np.ndarray
) -> None:
    """Frame by frame, in single precision and with unsigned indices, the loop is vectorised."""
    cells = (len(first) - 1) // len(beams)
    xs, ys, zs = normals[0], normals[1], normals[2]
    ax, ay, az = np.float32(anchor_mm[0]), np.float32(anchor_mm[1]), np.float32(anchor_mm[2])
    for t in range(len(beams)):
        bx, by, bz = np.float32(beams[t, 0]), np.float32(beams[t, 1]), np.float32(beams[t, 2])
        for i in range(np.uint32(first[t * cells]), np.uint32(first[(t + 1) * cells])):
            x, y, z = flat[3 * i] - ax, flat[3 * i + 1] - ay, flat[3 * i + 2] - az
            length = math.sqrt(x * x + y * y + z * z)
            x, y, z = x - length * bx, y - length * by, z - length * bz
            norm = np.float32(1e-20) + math.sqrt(x * x + y * y + z * z)
            xs[i], ys[i], zs[i] = x / norm, y / norm, z / norm


def plane_normals(grid: Grid, beams: np.ndarray, anchor_mm: Triple) -> np.ndarray:
    """(3, I) of the planes that would send each spot from `anchor_mm`."""
    normals = np.empty((3, len(grid.point_mm)), np.float32)
    _fill_normals(grid.point_mm.ravel(), grid.first, beams, anchor_mm, normals)
    return normals


@inner
def figure_radius(size: int) -> float:
    """Pixels from the centre to the equator. The margin keeps a peak there in one piece."""
    return (size - BLOCK) / 2


@inner
def _pixel(normals: np.ndarray, i: int, radius: float, size: int) -> int:
    """Where normal `i` falls in the flattened map. With a negative radius, its other end."""
    z = normals[2, i]
    scale = radius / (math.copysign(1, z) + math.copysign(1, radius) * z)
    return int(size / 2 + scale * normals[0, i]) * size + int(size / 2 + scale * normals[1, i])


@kernel
def _count(normals: np.ndarray, weight: np.ndarray, flat: np.ndarray, size: int) -> None:
    """Add the weights to a flattened map."""
    radius, rim = figure_radius(size), (BLOCK // 2 - 3) / figure_radius(size)
    for i in range(len(weight)):
        flat[_pixel(normals, i, radius, size)] += weight[i]
        if abs(normals[2, i]) < rim:
            flat[_pixel(normals, i, -radius, size)] += weight[i]


@kernel
def _blur(image: np.ndarray, line: np.ndarray, result: np.ndarray) -> None:
    """`line` is room for one."""
    size = len(image)
    far, near, centre = np.float32(BLUR[0]), np.float32(BLUR[1]), np.float32(BLUR[2])
    for i in range(2, size - 2):
        a, b, c, d, e = image[i - 2], image[i - 1], image[i], image[i + 1], image[i + 2]
        out = result[i]
        for j in range(size):
            line[j] = far * (a[j] + e[j]) + near * (b[j] + d[j]) + centre * c[j]
        for j in range(size - 4):
            of_far = far * (line[j] + line[j + 4])
            out[j + 2] = of_far + near * (line[j + 1] + line[j + 3]) + centre * line[j + 2]


def _block_means(image: np.ndarray) -> np.ndarray:
    """The mean about each block, over it and its eight neighbours."""
    blocks = len(image) // BLOCK
    sums = image.reshape(blocks, BLOCK, -1).sum(1).reshape(blocks, blocks, BLOCK).sum(2)
    sums = np.pad(sums, 1)
    sums = sums[:-2] + 2 * sums[1:-1] + sums[2:]
    return (sums[:, :-2] + 2 * sums[:, 1:-1] + sums[:, 2:]) / (4 * BLOCK) ** 2


@kernel
def _maxima(
    smooth: np.ndarray, background: np.ndarray, least: float, place: np.ndarray, height: np.ndarray
) -> int:
    """List the local maxima at least `least` high: their places in the flattened map, and their
    heights in standard deviations of the background. Returns their number."""
    size, count = len(smooth), 0
    middle, equator = (size - 1) / 2, figure_radius(size) + 0.5
    for i in range(BLOCK // 2 - 1, size - BLOCK // 2 + 1):
        for j in range(BLOCK // 2 - 1, size - BLOCK // 2 + 1):
            value, level = smooth[i, j], background[i // BLOCK, j // BLOCK]
            if value < least + 1.5 * level:
                continue
            higher = 0
            for k in range(-1, 2):
                higher += int(smooth[i - 1, j + k] >= value) + int(smooth[i + 1, j + k] > value)
            higher += int(smooth[i, j - 1] >= value) + int(smooth[i, j + 1] > value)
            if higher == 0 and math.hypot(i - middle, j - middle) < equator:
                place[count] = i * size + j
                height[count] = (value - level) / math.sqrt(level + 0.02)
                count += 1
    return count


def _peaks(smooth: np.ndarray, background: np.ndarray, least: float, most: int) -> np.ndarray:
    """Unit vectors (P, 3) of the highest local maxima, highest first."""
    size, flat = len(smooth), smooth.ravel()
    place, height = np.empty(size * size // 4, int), np.empty(size * size // 4)
    count = _maxima(smooth, background, least, place, height)
    highest = np.argpartition(-height[:count], most)[:most] if count > most else np.arange(count)
    place = place[highest[np.argsort(-height[highest], kind="stable")]]
    hop = np.array([[size], [1]])
    before, after = flat[place - hop], flat[place + hop]
    vertex = 0.5 * (after - before) / (2 * flat[place] - after - before)
    x, y = (np.array(np.divmod(place, size)) + vertex + 0.5 - size / 2) / figure_radius(size)
    return (np.array([2 * x, 2 * y, 1 - x * x - y * y]) / (1 + x * x + y * y)).T.copy()


def _by_block(image: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A view of `image`, and one value for each block, in shapes that broadcast."""
    return image.reshape(len(values), BLOCK, -1), values.repeat(BLOCK, 1)[:, None]


def _evidence(smooth: np.ndarray, background: np.ndarray, room: np.ndarray) -> np.ndarray:
    """log(1 + count / background), less its local mean, in one byte so that more of the map stays
    in the cache. `room` is another map, to work in."""
    factor = 1 / (background + np.float32(0.02 * BLUR[2] ** 2))
    rows = np.multiply(*_by_block(smooth, factor), out=_by_block(room, factor)[0])
    rows += 1
    np.log(room, out=room)
    rows -= _by_block(room, _block_means(room))[1]
    room *= 127 / max(room.max(), -room.min(), 1e-9)
    return room.round(out=room).astype(np.int8)


def survey(parts: Iterable[Part], blur_rad: float, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """The evidence map, and its `seeds` highest peaks (P, 3), highest first. A pixel is about
    `blur_rad` wide."""
    size = BLOCK * int(np.clip(2.6 / blur_rad / BLOCK, 16, 192))
    counts, smooth = np.zeros((2, size, size), np.float32)
    for normals, weight in parts:
        _count(normals, weight, counts.ravel(), size)
    _blur(counts, np.empty(size, np.float32), smooth)
    background = _block_means(smooth)
    peaks = partial(_peaks, smooth, background, 1.2 * BLUR[2] ** 2, seeds)  # above one spot
    evidence, poles = thread_map(call, [partial(_evidence, smooth, background, counts), peaks])
    return evidence, poles

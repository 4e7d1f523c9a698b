"""The measured spots near each model spot."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from laueot.matching.scene import Grid
from laueot.model.crystal import Poles
from laueot.model.forward import Reflections, Views, incident, trace
from laueot.runtime.compiled import (
    Triple,
    cross,
    dot,
    inner,
    kernel,
    mapped,
    normalised,
    prefetch,
    row,
    shifted,
)

MAX_NEIGHBOURS = 32
AHEAD = 4  # rays: the time is in waiting for memory, so we ask for it this early


class Rays(NamedTuple):
    """K model spots, of any grains."""

    grain: np.ndarray  # (K,) int32
    view: np.ndarray  # (K,) int32
    normal: np.ndarray  # (K, 3) in the crystal frame


class Places(NamedTuple):
    """N grains. They may have moved since their rays were listed."""

    matrix: np.ndarray  # (N, 3, 3) takes normals from the crystal frame to the sample's
    position_mm: np.ndarray  # (N, 3)
    reach_rad: np.ndarray  # (N,)


class Pairs(NamedTuple):
    """E pairs of a model spot and a spot, in the order of the K model spots.

    Angles are in radians, along two directions across the model ray: within the scattering plane
    and out of it.
    """

    first: np.ndarray  # (K + 1,): each model spot's first pair
    spot: np.ndarray  # (E,)
    offset: np.ndarray  # (E, 2): the measured ray less the model ray
    # (K, 12): how far each offset shrinks per radian of turn (3) and per mm of shift (3)
    jacobian: np.ndarray


def rays_of_one(poles: Poles, lit: Reflections) -> Rays:
    return Rays(np.zeros(len(lit.pole), np.int32), lit.view_index, poles.normal.take(lit.pole, 0))


def place_of_one(orientation: np.ndarray, position_mm: Triple, reach_rad: float) -> Places:
    return Places(
        np.array([orientation], float), np.array([position_mm], float), np.array([reach_rad])
    )


@inner
def pair_up(
    views: Views, grid: Grid, free: np.ndarray, rays: Rays, places: Places, neighbours: int
) -> Pairs:
    """Pair each ray with the nearest `neighbours` of the `free` spots within its grain's reach."""
    axes, jacobian, window = _aim(views, grid.lines, grid.cells, rays, places)
    first, spot, offset = _gather(grid, free, rays.grain, places, axes, window, neighbours)
    return Pairs(first, spot, offset, jacobian)


@kernel
def _aim(
    views: Views, lines: int, cells: int, rays: Rays, places: Places
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's two directions across it (2 K, 3), its Jacobian (K, 12), and its window (K, 3) of
    the grid: the first cells of the top and bottom lines, and the cells on a line."""
    beams, centers_mm, row_axes, col_axes, facings, extent_mm, _, _, _, curvatures, divergence = (
        views
    )
    grain_of, view_of, normals = rays
    matrices, positions_mm, reaches_rad = places
    count, detectors = len(view_of), len(extent_mm)
    axes, jacobian = np.empty((2 * count, 3)), np.empty((count, 12), np.float32)
    window = np.empty((count, 3), np.int32)
    for k in range(count):
        view, grain = view_of[k], grain_of[k]
        position_mm, central = row(positions_mm, grain), row(beams, view // detectors)
        beam, facing = incident(central, position_mm, divergence), row(facings, view)
        normal = mapped(matrices[grain], row(normals, k))
        cosine = dot(normal, beam)
        ray = shifted(beam, -2 * cosine, normal)
        start = shifted(position_mm, -1.0, row(centers_mm, view))
        row_axis, col_axis = row(row_axes, view), row(col_axes, view)
        curvature = curvatures[view % detectors]
        down, across, length, incidence = trace(ray, start, row_axis, col_axis, facing, curvature)

        # The tiny term picks a plane for a ray that runs straight back.
        outward = normalised(cross(beam, shifted(normal, 1e-9, row_axis)))
        within, tilt = cross(outward, ray), cross(normal, outward)
        # A shift also turns the beam of a point source, and the ray turns as its mirror image.
        per_mm = divergence / (1 + divergence * dot(position_mm, central))
        mirrored = shifted(within, -2 * dot(within, normal), normal)
        for axis in range(3):
            axes[2 * k, axis], axes[2 * k + 1, axis] = within[axis], outward[axis]
            jacobian[k, axis] = 2 * outward[axis]
            jacobian[k, 3 + axis] = within[axis] / length + mirrored[axis] * per_mm
            jacobian[k, 6 + axis] = -2 * cosine * tilt[axis]
            jacobian[k, 9 + axis] = outward[axis] * (1 / length + per_mm)

        reach_rad = reaches_rad[grain]
        reach_mm = abs(reach_rad * length) / max(incidence - reach_rad, 0.02)
        half_height, half_width, _ = row(extent_mm, view % detectors)
        top, bottom = _cell_range(down, reach_mm, half_height, lines)
        left, right = _cell_range(across, reach_mm, half_width, cells)
        window[k, 0] = (view * lines + top) * cells + left
        window[k, 1] = (view * lines + bottom) * cells + left
        window[k, 2] = right - left + 1
    return axes, jacobian, window


@kernel
def _gather(
    grid: Grid,
    free: np.ndarray,
    grain: np.ndarray,
    places: Places,
    axes: np.ndarray,
    window: np.ndarray,
    neighbours: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three fields of `Pairs`."""
    point_mm, cell_first, _, cells = grid
    _, positions_mm, reaches_rad = places
    count = len(grain)
    first, spot = np.empty(count + 1, np.int32), np.empty(count * neighbours + 1, np.int32)
    offset = np.empty((len(spot), 2), np.float32)
    first[0] = end = 0
    for k in range(count):
        if k + 2 * AHEAD < count:
            later, soon = k + 2 * AHEAD, k + AHEAD
            for cell in range(window[later, 0], window[later, 1] + 1, cells):
                prefetch(cell_first, cell)
            for cell in range(window[soon, 0], window[soon, 1] + 1, cells):
                prefetch(free, cell_first[cell])
                for i in range(cell_first[cell], cell_first[cell + window[soon, 2]] + 4, 5):
                    prefetch(point_mm, i)

        position_mm, reach_rad, begin = row(positions_mm, grain[k]), reaches_rad[grain[k]], end
        within, outward = row(axes, 2 * k), row(axes, 2 * k + 1)
        for cell in range(window[k, 0], window[k, 1] + 1, cells):
            for i in range(cell_first[cell], cell_first[cell + window[k, 2]]):
                path = shifted(row(point_mm, i), -1.0, position_mm)
                inverse = 1 / math.sqrt(dot(path, path))
                along, out = dot(path, within) * inverse, dot(path, outward) * inverse
                # Always write, and advance only on a hit: a branch here is mispredicted too often.
                spot[end], offset[end, 0], offset[end, 1] = i, along, out
                end += (along * along + out * out < reach_rad * reach_rad) & free[i]
                if end - begin > neighbours:
                    end -= 1
                    _replace_farthest(spot, offset, begin, end)
        first[k + 1] = end
    return first, spot[:end], offset[:end]


@inner
def _replace_farthest(spot: np.ndarray, offset: np.ndarray, begin: int, end: int) -> None:
    """Put pair `end` in the place of the farthest from `begin` on, which may be itself."""
    slot, largest = end, -1.0
    for e in range(begin, end + 1):
        square = offset[e, 0] * offset[e, 0] + offset[e, 1] * offset[e, 1]
        if square > largest:
            slot, largest = e, square
    spot[slot], offset[slot, 0], offset[slot, 1] = spot[end], offset[end, 0], offset[end, 1]


@inner
def _cell_range(at_mm: float, reach_mm: float, half_mm: float, cells: int) -> tuple[int, int]:
    per_mm, last = cells / (2 * half_mm), cells - 1.0
    low, high = (at_mm + half_mm - reach_mm) * per_mm, (at_mm + half_mm + reach_mm) * per_mm
    return int(min(low, last)) if low > 0 else 0, int(min(high, last)) if high > 0 else 0

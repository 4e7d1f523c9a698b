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
    local_indices,
    local_zeros,
    mapped,
    normalised,
    prefetch,
    row,
    rows_of,
    shifted,
)

MAX_NEIGHBOURS = 32
AHEAD = 4  # rays: the time is in waiting for memory, so we ask for it this early
RUN = 128  # rays, that are aimed before their spots are gathered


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


def room_for_pairs(rays: int, neighbours: int) -> Pairs:
    most = rays * neighbours + 1
    first, spot = np.empty(rays + 1, np.int32), np.empty(most, np.int32)
    return Pairs(first, spot, np.empty((most, 2), np.float32), np.empty((rays, 12), np.float32))


def filled_part(room: Pairs) -> Pairs:
    count = room.first[-1]
    return room._replace(spot=room.spot[:count], offset=room.offset[:count])


def pair_up(
    views: Views, grid: Grid, free: np.ndarray, rays: Rays, places: Places, neighbours: int
) -> Pairs:
    """Pair each ray with the nearest `neighbours` of the `free` spots within its grain's reach."""
    room = room_for_pairs(len(rays.view), neighbours)
    fill_pairs(views, grid, free, rays, places, room)
    return filled_part(room)


@kernel
def fill_pairs(
    views: Views, grid: Grid, free: np.ndarray, rays: Rays, places: Places, room: Pairs
) -> None:
    """As `pair_up`, with as many neighbours as there is room for."""
    neighbours = (len(room.spot) - 1) // max(len(room.jacobian), 1)
    axes, window = local_zeros((RUN, 2, 3)), local_indices((RUN, 3))
    room.first[0] = 0
    for begin in range(0, len(rays.grain), RUN):
        _aim(views, grid.lines, grid.cells, rays, places, begin, axes, room.jacobian, window)
        _gather(grid, free, rays.grain, places, begin, axes, window, neighbours, room)


@inner
def _aim(
    views: Views,
    lines: int,
    cells: int,
    rays: Rays,
    places: Places,
    begin: int,
    axes: np.ndarray,
    jacobian: np.ndarray,
    window: np.ndarray,
) -> None:
    """For a run of rays from `begin` on, fill in each one's two directions across it (RUN, 2, 3),
    its Jacobian (K, 12), and its window (RUN, 3) of the grid: the first cells of the top and bottom
    lines, and the cells on a line."""
    beams, poses, extent_mm, _, _, _, curvatures, divergence = views
    grain_of, view_of, normals = rays
    matrices, positions_mm, reaches_rad = places
    detectors = len(extent_mm)
    for k in range(begin, min(begin + RUN, len(view_of))):
        view, grain, here = view_of[k], grain_of[k], k - begin
        frame, pose = view // detectors, poses[view]
        detector = view - frame * detectors
        position_mm, central = row(positions_mm, grain), row(beams, frame)
        beam, facing = incident(central, position_mm, divergence), row(pose, 3)
        normal = mapped(rows_of(matrices[grain]), row(normals, k))
        cosine = dot(normal, beam)
        ray = shifted(beam, -2 * cosine, normal)
        start = shifted(position_mm, -1.0, row(pose, 0))
        row_axis, col_axis = row(pose, 1), row(pose, 2)
        curvature = curvatures[detector]
        down, across, length, incidence = trace(ray, start, row_axis, col_axis, facing, curvature)

        # The tiny term picks a plane for a ray that runs straight back.
        outward = normalised(cross(beam, shifted(normal, 1e-9, row_axis)))
        within, tilt = cross(outward, ray), cross(normal, outward)
        # A shift also turns the beam of a point source, and the ray turns as its mirror image.
        per_mm = divergence / (1 + divergence * dot(position_mm, central))
        mirrored = shifted(within, -2 * dot(within, normal), normal)
        for axis in range(3):
            axes[here, 0, axis], axes[here, 1, axis] = within[axis], outward[axis]
            jacobian[k, axis] = 2 * outward[axis]
            jacobian[k, 3 + axis] = within[axis] / length + mirrored[axis] * per_mm
            jacobian[k, 6 + axis] = -2 * cosine * tilt[axis]
            jacobian[k, 9 + axis] = outward[axis] * (1 / length + per_mm)

        reach_rad = reaches_rad[grain]
        reach_mm = abs(reach_rad * length) / max(incidence - reach_rad, 0.02)
        half_height, half_width, _ = row(extent_mm, detector)
        top, bottom = _cell_range(down, reach_mm, half_height, lines)
        left, right = _cell_range(across, reach_mm, half_width, cells)
        window[here, 0] = (view * lines + top) * cells + left
        window[here, 1] = (view * lines + bottom) * cells + left
        window[here, 2] = right - left + 1


@inner
def _gather(
    grid: Grid,
    free: np.ndarray,
    grain: np.ndarray,
    places: Places,
    begin: int,
    axes: np.ndarray,
    window: np.ndarray,
    neighbours: int,
    room: Pairs,
) -> None:
    """The spots of the run of rays that `_aim` has aimed."""
    point_mm, cell_first, _, cells = grid
    _, positions_mm, reaches_rad = places
    first, spot, offset, _ = room
    count, end = min(RUN, len(grain) - begin), int(first[begin])
    for k in range(count):
        if k + 2 * AHEAD < count:
            cell, bottom = window[k + 2 * AHEAD, 0], window[k + 2 * AHEAD, 1]
            prefetch(cell_first, cell)
            prefetch(cell_first, bottom)
            cell, bottom = window[k + AHEAD, 0], window[k + AHEAD, 1]
            while cell <= bottom:  # a range with a step would cost a division
                prefetch(free, cell_first[cell])
                for i in range(cell_first[cell], cell_first[cell + window[k + AHEAD, 2]] + 4, 5):
                    prefetch(point_mm, i)
                cell += cells

        n, own = grain[begin + k], end
        position_mm, reach_rad = row(positions_mm, n), reaches_rad[n]
        within, outward = row(axes[k], 0), row(axes[k], 1)
        cell = window[k, 0]
        while cell <= window[k, 1]:
            for i in range(cell_first[cell], cell_first[cell + window[k, 2]]):
                path = shifted(row(point_mm, i), -1.0, position_mm)
                inverse = np.float32(1) / math.sqrt(np.float32(dot(path, path)))
                along, out = dot(path, within) * inverse, dot(path, outward) * inverse
                # Always write, and advance only on a hit: a branch here is mispredicted too often.
                spot[end], offset[end, 0], offset[end, 1] = i, along, out
                end += (along * along + out * out < reach_rad * reach_rad) & free[i]
                if end - own > neighbours:
                    end -= 1
                    _replace_farthest(spot, offset, own, end)
            cell += cells
        first[begin + k + 1] = end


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

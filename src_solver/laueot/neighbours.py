"""The measured spots near each model spot of one grain."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from laueot.compiled import Triple, cross, dot, kernel, normalised, row, shifted
from laueot.forward import Reflections, Views, trace
from laueot.scene import Grid

MAX_NEIGHBOURS = 32


class Pairs(NamedTuple):
    """E pairs of a model spot and a spot, in the order of the K model spots.

    Angles are in radians, along two directions across the model ray: within the scattering plane
    and out of it.
    """

    first: np.ndarray  # (K + 1,): each model spot's first pair
    spot: np.ndarray  # (E,)
    offset: np.ndarray  # (E, 2): the measured ray less the model ray
    # (K, 2, 6): how far the offsets shrink per radian of turn and per mm of shift of the grain
    jacobian: np.ndarray


@kernel
def pair_up(
    views: Views,
    grid: Grid,
    free: np.ndarray,
    lit: Reflections,
    normals: np.ndarray,
    position_mm: Triple,
    reach_rad: float,
    neighbours: int,
) -> Pairs:
    """Pair each of `lit` with the nearest `neighbours` of the `free` spots within `reach_rad` of
    its ray.

    `normals` (M, 3) are the grain's poles in the sample frame. They and the position may have
    moved since `lit` was listed.
    """
    point_mm, cell_first, cells = grid
    beams, centers_mm, row_axes, col_axes, facings, extent_mm, _ = views
    view_of, pole_of = lit.view_index, lit.pole
    count, detectors = len(view_of), len(extent_mm)
    first, jacobian = np.zeros(count + 1, np.int32), np.empty((count, 2, 6))
    spot = np.empty(count * neighbours, np.int32)
    offset = np.empty((count * neighbours, 2))
    end = 0
    for k in range(count):
        view, begin = view_of[k], end
        beam, facing = row(beams, view // detectors), row(facings, view)
        normal = row(normals, pole_of[k])
        cosine = dot(normal, beam)
        ray = shifted(beam, -2 * cosine, normal)
        start = shifted(position_mm, -1.0, row(centers_mm, view))
        down, across, length = trace(ray, start, row(row_axes, view), row(col_axes, view), facing)

        # The tiny term picks a plane for a ray that runs straight back.
        outward = normalised(cross(beam, shifted(normal, 1e-9, row(row_axes, view))))
        within, tilt = cross(outward, ray), cross(normal, outward)
        for axis in range(3):
            jacobian[k, 0, axis], jacobian[k, 0, 3 + axis] = (
                2 * outward[axis],
                within[axis] / length,
            )
            jacobian[k, 1, axis] = -2 * cosine * tilt[axis]
            jacobian[k, 1, 3 + axis] = outward[axis] / length

        reach_mm = abs(reach_rad * length) / max(dot(ray, facing) - reach_rad, 0.02)
        half_height, half_width, _ = row(extent_mm, view % detectors)
        top, bottom = _cell_range(down, reach_mm, half_height, cells)
        left, right = _cell_range(across, reach_mm, half_width, cells)
        for line in range(view * cells + top, view * cells + bottom + 1):
            for i in range(cell_first[line * cells + left], cell_first[line * cells + right + 1]):
                path = shifted(row(point_mm, i), -1.0, position_mm)
                inverse = 1 / math.sqrt(dot(path, path))
                along, out = dot(path, within) * inverse, dot(path, outward) * inverse
                square = along * along + out * out
                if not (square < reach_rad * reach_rad and free[i]):
                    continue
                slot = end
                if end - begin < neighbours:
                    end += 1
                else:
                    slot = -1
                    for other in range(begin, end):
                        farther = offset[other, 0] ** 2 + offset[other, 1] ** 2
                        if farther > square:
                            slot, square = other, farther
                if slot >= 0:
                    spot[slot], offset[slot, 0], offset[slot, 1] = i, along, out
        first[k + 1] = end
    return Pairs(first, spot[:end].copy(), offset[:end].copy(), jacobian)


@kernel
def _cell_range(at_mm: float, reach_mm: float, half_mm: float, cells: int) -> tuple[int, int]:
    per_mm, last = cells / (2 * half_mm), cells - 1.0
    low, high = (at_mm + half_mm - reach_mm) * per_mm, (at_mm + half_mm + reach_mm) * per_mm
    return int(min(low, last)) if low > 0 else 0, int(min(high, last)) if high > 0 else 0

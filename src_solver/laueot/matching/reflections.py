"""The compiled twin of `model.forward`, for the thousands of grains that a search tries."""

import math

import numpy as np

from laueot.model.crystal import Poles
from laueot.model.views import Reflections, Views
from laueot.runtime.compiled import Triple, dot, inner, kernel, mapped, normalised, row, shifted


@inner
def incident_beam(central: Triple, position_mm: Triple, divergence_per_mm: float) -> Triple:
    """The twin of `rays.incident_beam`."""
    if divergence_per_mm == 0:
        return central
    return normalised(shifted(central, divergence_per_mm, position_mm))


@inner
def meet_detector(
    ray: Triple, start: Triple, row_axis: Triple, col_axis: Triple, normal: Triple, curvature: float
) -> tuple[float, float, float, float]:
    """The twin of `rays.meet_detector`, for a `start` that is given from the detector's centre.
    Returns the two offsets and the ray's length in mm, and the cosine of its incidence."""
    ahead = dot(ray, normal)
    if curvature == 0:
        length = -dot(start, normal) / ahead
        point = shifted(start, length, ray)
        return dot(point, row_axis), dot(point, col_axis), length, ahead
    # Across the cylinder, from its axis.
    radius, aside = 1 / curvature, dot(ray, col_axis)
    x, y = dot(start, col_axis), dot(start, normal) + radius
    square, mixed = aside * aside + ahead * ahead, x * aside + y * ahead
    root = np.sqrt(mixed * mixed + square * (radius * radius - x * x - y * y))
    length = (root - mixed) / square
    across = radius * math.atan2(x + length * aside, y + length * ahead)
    return dot(shifted(start, length, ray), row_axis), across, length, root * curvature


@kernel
def _list_visible(
    views: Views, poles: Poles, maps: np.ndarray, positions_mm: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, Reflections]:
    """`normals` (M, 3) is room for one grain's."""
    beams, poses, extent_mm, live, blind, cells_per_mm, curvatures, divergence = views
    crystal_normals, _, spacing_A, next_order, (shortest_A, longest_A), _ = poles
    room, detectors, cells = len(maps) * len(live) * len(normals), len(extent_mm), blind.shape[1]
    grain_of, view_of = np.empty(room, np.int32), np.empty(room, np.int32)
    pole_of, order_of = np.empty(room, np.int32), np.empty(room, np.int32)
    offset_mm, own_spacing_A, wavelength_A = np.empty((room, 2)), np.empty(room), np.empty(room)
    k = 0
    for grain in range(len(maps)):
        position_mm, matrix = row(positions_mm, grain), maps[grain]
        for pole in range(len(normals)):
            x, y, z = mapped(matrix, row(crystal_normals, pole))
            normals[pole, 0], normals[pole, 1], normals[pole, 2] = x, y, z
        for view in range(len(live)):
            detector, pose = view % detectors, poses[view]
            beam = incident_beam(row(beams, view // detectors), position_mm, divergence)
            row_axis, col_axis, facing = row(pose, 1), row(pose, 2), row(pose, 3)
            start, curvature = shifted(position_mm, -1.0, row(pose, 0)), curvatures[detector]
            half_height, half_width, hole = row(extent_mm, detector)
            for pole in range(len(normals) if live[view] else 0):
                normal = row(normals, pole)
                cosine = dot(normal, beam)
                first_order_A = 2 * spacing_A[pole] * abs(cosine)
                ray = shifted(beam, -2 * cosine, normal)
                down, across, length, _ = meet_detector(
                    ray, start, row_axis, col_axis, facing, curvature
                )
                is_inside = (abs(down) <= half_height) & (abs(across) <= half_width)
                if not is_inside & (length > 0) & (first_order_A >= shortest_A):
                    continue
                lowest = min(math.ceil(first_order_A / longest_A), next_order.shape[1] - 1)
                order = next_order[pole, lowest]
                line = min(int(cells / 2 + down * cells_per_mm[detector, 0]), cells - 1)
                cell = min(int(cells / 2 + across * cells_per_mm[detector, 1]), cells - 1)
                is_hidden = down**2 + across**2 < hole**2 or blind[detector, line, cell]
                if order == 0 or first_order_A < order * shortest_A or is_hidden:
                    continue
                grain_of[k], view_of[k], pole_of[k] = grain, view, pole
                order_of[k] = -order if cosine > 0 else order
                offset_mm[k, 0], offset_mm[k, 1] = down, across
                own_spacing_A[k], wavelength_A[k] = spacing_A[pole] / order, first_order_A / order
                k += 1
    return grain_of[:k], Reflections(
        view_of[:k], pole_of[:k], order_of[:k], offset_mm[:k], own_spacing_A[:k], wavelength_A[:k]
    )


def visible(
    views: Views, poles: Poles, maps: np.ndarray, positions_mm: np.ndarray
) -> tuple[np.ndarray, Reflections]:
    """The reflections that lie within the band and on a live part of a detector.

    Parameters
    ----------
    maps : (N, 3, 3) take each grain's normals from the crystal frame to the sample's.
    positions_mm : (N, 3)

    Returns
    -------
    The grain (K,) of each reflection, rising, and the reflections.
    """
    maps, positions_mm = (np.array(each, float, order="C") for each in (maps, positions_mm))
    return _list_visible(views, poles, maps, positions_mm, np.empty(poles.normal.shape))

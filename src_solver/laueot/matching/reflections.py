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


@inner
def _likely_poles(
    normals: np.ndarray, least_sine: np.ndarray, beam: Triple, cone: tuple[Triple, Triple, Triple]
) -> np.ndarray:
    """Those of the `normals` (3, M) that reach the band, and whose ray r has |r·a| and |r·b| within
    r·c, for the `cone` (a, b, c). Most do not, and this vectorised loop shows it four times sooner
    than tracing does."""
    xs, ys, zs, margin = normals[0], normals[1], normals[2], np.empty(len(least_sine))
    for pole in range(len(margin)):
        cosine = dot((xs[pole], ys[pole], zs[pole]), beam)
        ray = shifted(beam, -2 * cosine, (xs[pole], ys[pole], zs[pole]))
        in_cone = dot(ray, cone[2]) - max(abs(dot(ray, cone[0])), abs(dot(ray, cone[1])))
        margin[pole] = min(in_cone, abs(cosine) - least_sine[pole])
    likely, count = np.empty(len(margin) + 1, np.int32), 0
    for pole in range(len(margin)):
        likely[count] = pole
        count += int(margin[pole] >= 0)
    return likely[:count]


@kernel
def _list_visible(
    views: Views,
    poles: Poles,
    grains: tuple[np.ndarray, np.ndarray, np.ndarray],
    least_sine: np.ndarray,
) -> tuple[np.ndarray, Reflections]:
    beams, poses, extent_mm, live, blind, cells_per_mm, curvatures, divergence, is_scan = views
    crystal_normals, _, spacing_A, next_order, (shortest_A, longest_A), _ = poles
    (maps, positions_mm, frames), detectors, cells = grains, len(extent_mm), blind.shape[1]
    own_views = detectors if is_scan else len(live)
    room = len(maps) * own_views * len(spacing_A)
    grain_of, view_of = np.empty(room, np.int32), np.empty(room, np.int32)
    pole_of, order_of = np.empty(room, np.int32), np.empty(room, np.int32)
    offset_mm, own_spacing_A, wavelength_A = np.empty((room, 2)), np.empty(room), np.empty(room)
    normals, k, none = np.empty((3, len(spacing_A))), 0, (0.0, 0.0, 0.0)
    for grain in range(len(maps)):
        position_mm, matrix = row(positions_mm, grain), maps[grain]
        for pole in range(len(spacing_A)):
            x, y, z = mapped(matrix, row(crystal_normals, pole))
            normals[0, pole], normals[1, pole], normals[2, pole] = x, y, z
        first_view = frames[grain] * detectors if is_scan else 0
        for view in range(first_view, first_view + own_views):
            if not live[view]:
                continue
            detector, pose = view % detectors, poses[view]
            beam = incident_beam(row(beams, view // detectors), position_mm, divergence)
            row_axis, col_axis, facing = row(pose, 1), row(pose, 2), row(pose, 3)
            start, curvature = shifted(position_mm, -1.0, row(pose, 0)), curvatures[detector]
            half_height, half_width, hole = row(extent_mm, detector)
            cone = none, none, none  # which holds every ray
            if curvature == 0:
                ahead = shifted(none, -1 / dot(start, facing), facing)
                top = shifted(none, 1 / half_height, shifted(row_axis, dot(start, row_axis), ahead))
                side = shifted(none, 1 / half_width, shifted(col_axis, dot(start, col_axis), ahead))
                cone = top, side, ahead
            for pole in _likely_poles(normals, least_sine, beam, cone):
                normal = normals[0, pole], normals[1, pole], normals[2, pole]
                cosine = dot(normal, beam)
                first_order_A = 2 * spacing_A[pole] * abs(cosine)
                ray = shifted(beam, -2 * cosine, normal)
                down, across, length, _ = meet_detector(
                    ray, start, row_axis, col_axis, facing, curvature
                )
                if not (abs(down) <= half_height and abs(across) <= half_width and length > 0):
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
    views: Views,
    poles: Poles,
    maps: np.ndarray,
    positions_mm: np.ndarray,
    frame: np.ndarray | int = 0,
) -> tuple[np.ndarray, Reflections]:
    """The reflections that lie within the band and on a live part of a detector.

    Parameters
    ----------
    maps : (N, 3, 3) take each grain's normals from the crystal frame to the sample's.
    positions_mm : (N, 3)
    frame : (N,) each grain's, or one for all. It counts only in a raster scan.

    Returns
    -------
    The grain (K,) of each reflection, rising, and the reflections.
    """
    maps, positions_mm = (np.array(each, float, order="C") for each in (maps, positions_mm))
    grains = maps, positions_mm, np.full(len(maps), frame, int)
    return _list_visible(views, poles, grains, poles.band_A[0] / (2 * poles.spacing_A))

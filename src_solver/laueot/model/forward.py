"""Which reflections of a grain reach a detector, and where.

Everything is in the sample frame, where grains stand still and the instrument turns about them.
A *view* is one detector on one frame, numbered frame * detectors + detector.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laueot.model.crystal import Poles
from laueot.model.geometry import (
    BEAM,
    Setup,
    curvature_per_mm,
    detector_axes,
    half_size_mm,
    offset_to_pixel,
)
from laueot.model.stage import lab_origins_mm, stage_rotations
from laueot.model.tables import Grains, normal_maps
from laueot.runtime.compiled import Triple, dot, inner, kernel, mapped, normalised, row, shifted

SMALL_PANEL = 0.15  # the squared sine of the angle from its middle to its corners


class Views(NamedTuple):
    """The instrument on T frames with D detectors, V = T * D."""

    beam: np.ndarray  # (T, 3)
    center_mm: np.ndarray  # (V, 3)
    row_axis: np.ndarray  # (V, 3)
    col_axis: np.ndarray  # (V, 3)
    normal: np.ndarray  # (V, 3), away from the sample
    extent_mm: np.ndarray  # (D, 3): half the height, half the width, the hole's radius
    live: np.ndarray  # (V,): False for a view that recorded nothing, and so predicts nothing
    blind: np.ndarray  # (D, B, B): True for the cells of a detector that are masked or dead
    cells_per_mm: np.ndarray  # (D, 2) of those
    curvature_per_mm: np.ndarray  # (D,): 0 for a flat detector
    divergence_per_mm: float  # 1 over the source's distance


def make_views(setup: Setup, blind: np.ndarray | None = None) -> Views:
    stage = stage_rotations(setup)
    lab = np.array([[d.center_mm, *detector_axes(d)] for d in setup.detectors])
    sample = np.einsum("dva,tab->vtdb", lab, stage).reshape(4, -1, 3)
    center_mm, row_axis, col_axis, normal = np.ascontiguousarray(sample)
    center_mm += lab_origins_mm(setup).repeat(len(setup.detectors), 0)
    extent_mm = np.array([[*half_size_mm(d), d.hole_radius_mm] for d in setup.detectors])
    live = np.ones(len(normal), bool)
    blind = (
        np.zeros((len(extent_mm), 1, 1), bool)
        if blind is None
        else np.array(blind, bool, order="C")
    )
    cells_per_mm = blind.shape[1] / (2 * extent_mm[:, :2])
    curvatures = np.array([curvature_per_mm(each) for each in setup.detectors])
    divergence = 1 / (setup.source_distance_mm or math.inf)
    poses = center_mm, row_axis, col_axis, normal
    return Views(BEAM @ stage, *poses, extent_mm, live, blind, cells_per_mm, curvatures, divergence)


@inner
def incident(central: Triple, position_mm: Triple, divergence_per_mm: float) -> Triple:
    """The beam's direction at a place, where that at the origin is `central`."""
    if divergence_per_mm == 0:
        return central
    return normalised(shifted(central, divergence_per_mm, position_mm))


@inner
def trace(
    ray: Triple, start: Triple, row_axis: Triple, col_axis: Triple, normal: Triple, curvature: float
) -> tuple[float, float, float, float]:
    """Where a ray from `start`, given from a detector's centre, meets that detector: the offsets
    along its rows and columns and the ray's length in mm, and the cosine of its incidence."""
    ahead = dot(ray, normal)
    if curvature == 0:
        length = -dot(start, normal) / ahead
        point = shifted(start, length, ray)
        return dot(point, row_axis), dot(point, col_axis), length, ahead
    # Across the cylinder, from its axis.
    radius, aside = 1 / curvature, dot(ray, col_axis)
    x, y = dot(start, col_axis), dot(start, normal) + radius
    square, mixed = aside * aside + ahead * ahead, x * aside + y * ahead
    root = math.sqrt(mixed * mixed + square * (radius * radius - x * x - y * y))
    length = (root - mixed) / square
    across = radius * math.atan2(x + length * aside, y + length * ahead)
    return dot(shifted(start, length, ray), row_axis), across, length, root * curvature


class Reflections(NamedTuple):
    """The K model spots of one grain."""

    view_index: np.ndarray  # (K,)
    pole: np.ndarray  # (K,)
    order: np.ndarray  # (K,): the lowest within the band, signed so that the normal faces the beam
    offset_mm: np.ndarray  # (K, 2) from the detector's centre
    spacing_A: np.ndarray  # (K,) of that order
    wavelength_A: np.ndarray  # (K,)


@kernel
def visible(
    views: Views, poles: Poles, orientation: np.ndarray, position_mm: Triple
) -> Reflections:
    """The reflections of a grain that lie within the band and on a live part of a detector."""
    normals = np.empty((len(poles.normal), 3))
    for pole in range(len(normals)):
        normal = mapped(orientation, row(poles.normal, pole))
        normals[pole, 0], normals[pole, 1], normals[pole, 2] = normal
    spacing_A, next_order, extent_mm = poles.spacing_A, poles.next_order, views.extent_mm
    shortest_A, longest_A = poles.band_A
    detectors, last_order = len(extent_mm), next_order.shape[1] - 1
    room = views.live.sum() * len(normals)
    view_of, pole_of = np.empty(room, np.int32), np.empty(room, np.int32)
    order_of, offset_mm = np.empty(room, np.int32), np.empty((room, 2))
    count = 0
    for view in range(len(views.live)):
        if not views.live[view]:
            continue
        beam = incident(row(views.beam, view // detectors), position_mm, views.divergence_per_mm)
        facing, curvature = row(views.normal, view), views.curvature_per_mm[view % detectors]
        row_axis, col_axis = row(views.row_axis, view), row(views.col_axis, view)
        start = shifted(position_mm, -1.0, row(views.center_mm, view))
        half_height, half_width, hole = row(extent_mm, view % detectors)
        # Most rays miss a small panel, and a cone about it shows that sooner than tracing does.
        squares = (half_height**2 + half_width**2) / dot(start, start)
        least = math.sqrt((1 - squares) * dot(start, start)) if squares < SMALL_PANEL else -math.inf
        for pole in range(len(normals)):
            normal = row(normals, pole)
            cosine = dot(normal, beam)
            ray = shifted(beam, -2 * cosine, normal)
            if -dot(ray, start) < least:
                continue
            down, across, length, _ = trace(ray, start, row_axis, col_axis, facing, curvature)
            first_order_A = 2 * spacing_A[pole] * abs(cosine)
            order = next_order[pole, min(math.ceil(first_order_A / longest_A), last_order)]
            # Always write, and advance only on a hit: a branch here is mispredicted too often.
            view_of[count], pole_of[count] = view, pole
            order_of[count] = -order if cosine > 0 else order
            offset_mm[count, 0], offset_mm[count, 1] = down, across
            count += (
                (order > 0)
                & (first_order_A >= order * shortest_A)
                & (length > 0)
                & (abs(down) <= half_height)
                & (abs(across) <= half_width)
                & (down * down + across * across >= hole * hole)
            )
    if views.blind.shape[1] > 1:
        hits, count, middle = count, 0, views.blind.shape[1] / 2
        for k in range(hits):
            detector = view_of[k] % detectors
            line = middle + offset_mm[k, 0] * views.cells_per_mm[detector, 0]
            cell = middle + offset_mm[k, 1] * views.cells_per_mm[detector, 1]
            line, cell = min(max(line, 0), 2 * middle - 1), min(max(cell, 0), 2 * middle - 1)
            view_of[count], pole_of[count], order_of[count] = view_of[k], pole_of[k], order_of[k]
            offset_mm[count, 0], offset_mm[count, 1] = offset_mm[k, 0], offset_mm[k, 1]
            count += not views.blind[detector, int(line), int(cell)]
    lit = Reflections(
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty((count, 2)),
        np.empty(count),
        np.empty(count),
    )
    for k in range(count):
        view, pole, order = view_of[k], pole_of[k], order_of[k]
        lit.view_index[k], lit.pole[k], lit.order[k] = view, pole, order
        lit.offset_mm[k, 0], lit.offset_mm[k, 1] = offset_mm[k, 0], offset_mm[k, 1]
        lit.spacing_A[k] = spacing_A[pole] / abs(order)
        beam = incident(row(views.beam, view // detectors), position_mm, views.divergence_per_mm)
        cosine = dot(row(normals, pole), beam)
        lit.wavelength_A[k] = 2 * lit.spacing_A[k] * abs(cosine)
    return lit


def triple(vector: np.ndarray) -> Triple:
    x, y, z = vector.tolist()
    return float(x), float(y), float(z)


@dataclass(frozen=True)
class ModelSpots:
    """J predicted spots, grain by grain."""

    grain: np.ndarray  # (J,) index into the grains
    detector: np.ndarray  # (J,)
    frame: np.ndarray  # (J,)
    pixel: np.ndarray  # (J, 2) row and column
    hkl: np.ndarray  # (J, 3), of the lowest order within the band
    spacing_A: np.ndarray  # (J,)
    wavelength_A: np.ndarray  # (J,)
    chance: np.ndarray  # (J,) of being seen, as a fit has learnt it; otherwise NaN
    intensity: np.ndarray  # (J,) that is expected; likewise


def describe(
    setup: Setup, poles: Sequence[Poles], grains: Grains, grain: np.ndarray, lit: Reflections
) -> ModelSpots:
    """The table of the reflections `lit`, of which each is from the grain given in `grain`."""
    frame, detector = np.divmod(lit.view_index, len(setup.detectors))
    pixel = lit.offset_mm.astype(float)
    for index, device in enumerate(setup.detectors):
        on = np.flatnonzero(detector == index)
        pixel[on] = offset_to_pixel(device, pixel[on])
    first = np.cumsum([0, *(len(table.hkl) for table in poles)])
    hkl = np.concatenate([table.hkl for table in poles])[lit.pole + first[grains.phase[grain]]]
    hkl *= lit.order[:, None]
    unknown = np.full((2, len(grain)), np.nan, np.float32)
    return ModelSpots(grain, detector, frame, pixel, hkl, lit.spacing_A, lit.wavelength_A, *unknown)


def predict(setup: Setup, poles: Sequence[Poles], grains: Grains) -> ModelSpots:
    """The model spots of `grains`, given the poles of each phase."""
    views = make_views(setup)
    lit = [visible(views, poles[0].strongest(0), np.eye(3), (0.0, 0.0, 0.0))]  # sets the types
    for phase, matrix, position_mm in zip(
        grains.phase, normal_maps(grains), grains.position_mm, strict=True
    ):
        lit.append(visible(views, poles[phase], matrix, triple(position_mm)))
    grain = np.repeat(np.arange(len(grains)), [len(of_grain.pole) for of_grain in lit[1:]])
    return describe(
        setup, poles, grains, grain, Reflections(*map(np.concatenate, zip(*lit, strict=True)))
    )

"""Which reflections of a grain reach a detector, and where.

Everything is in the sample frame, where grains stand still and the instrument turns about them.
A *view* is one detector on one frame, numbered frame * detectors + detector.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laueot.model.crystal import Poles
from laueot.model.geometry import (
    BEAM,
    Setup,
    curvature_per_mm,
    detector_pose,
    half_size_mm,
    offset_to_pixel,
)
from laueot.model.stage import lab_origins_mm, stage_rotations
from laueot.model.tables import Grains, normal_maps
from laueot.runtime.compiled import (
    Triple,
    dot,
    inner,
    kernel,
    mapped,
    normalised,
    row,
    rows_of,
    shifted,
)

BATCH_RAYS = 100_000  # poles times views times grains, that are traced at once


class Views(NamedTuple):
    """The instrument on T frames with D detectors, V = T * D."""

    beam: np.ndarray  # (T, 3)
    # (V, 4, 3): the centre in mm, the row and column axes, and the normal away from the sample
    pose: np.ndarray
    extent_mm: np.ndarray  # (D, 3): half the height, half the width, the hole's radius
    live: np.ndarray  # (V,): False for a view that recorded nothing, and so predicts nothing
    blind: np.ndarray  # (D, B, B): True for the cells of a detector that are masked or dead
    cells_per_mm: np.ndarray  # (D, 2) of those
    curvature_per_mm: np.ndarray  # (D,): 0 for a flat detector
    divergence_per_mm: float  # 1 over the source's distance


def make_views(setup: Setup, blind: np.ndarray | None = None) -> Views:
    stage = stage_rotations(setup)
    lab = np.array([detector_pose(each) for each in setup.detectors])
    pose = np.ascontiguousarray(np.einsum("dva,tab->tdvb", lab, stage).reshape(-1, 4, 3))
    pose[:, 0] += lab_origins_mm(setup).repeat(len(setup.detectors), 0)
    extent_mm = np.array([[*half_size_mm(d), d.hole_radius_mm] for d in setup.detectors])
    live = np.ones(len(pose), bool)
    blind = (
        np.zeros((len(extent_mm), 1, 1), bool)
        if blind is None
        else np.array(blind, bool, order="C")
    )
    cells_per_mm = blind.shape[1] / (2 * extent_mm[:, :2])
    curvatures = np.array([curvature_per_mm(each) for each in setup.detectors])
    divergence = 1 / (setup.source_distance_mm or math.inf)
    return Views(BEAM @ stage, pose, extent_mm, live, blind, cells_per_mm, curvatures, divergence)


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


def visible(
    views: Views, poles: Poles, orientation: np.ndarray, position_mm: Triple
) -> Reflections:
    """The reflections of a grain that lie within the band and on a live part of a detector."""
    return visible_of_many(views, poles, np.array([orientation]), np.array([position_mm]))[1]


def visible_of_many(
    views: Views, poles: Poles, matrices: np.ndarray, positions_mm: np.ndarray
) -> tuple[np.ndarray, Reflections]:
    """As `visible`, grain by grain. Also each grain's first row (N + 1,)."""
    room = np.count_nonzero(views.live) * len(poles.normal) * len(matrices)
    view, pole, order = np.empty((3, room), np.int32)
    lit = Reflections(view, pole, order, np.empty((room, 2)), np.empty(room), np.empty(room))
    first = np.zeros(len(matrices) + 1, np.int64)
    normals, likely = np.empty((4, len(poles.normal))), np.empty(len(poles.normal), np.uint32)
    matrices, positions_mm = (np.array(each, float, order="C") for each in (matrices, positions_mm))
    _list_visible(
        views, poles, poles.normal.ravel(), matrices, positions_mm, normals, likely, first, lit
    )
    return first, Reflections(*(column[: first[-1]].copy() for column in lit))


def batch_size(views: Views, poles: Poles) -> int:
    """How many grains to give `visible_of_many` at once."""
    return BATCH_RAYS // (len(poles.hkl) * int(np.count_nonzero(views.live)) + 1) + 1


def batches(
    views: Views, poles: Sequence[Poles] | Mapping[int, Poles], phase: np.ndarray
) -> Iterator[np.ndarray]:
    """The rows of grains with this `phase` (N,), in groups for `visible_of_many`."""
    for index in np.unique(phase).tolist():
        rows = np.flatnonzero(phase == index)
        size = batch_size(views, poles[index])
        yield from (rows[begin : begin + size] for begin in range(0, len(rows), size))


@kernel
def _list_visible(
    views: Views,
    poles: Poles,
    crystal_normals: np.ndarray,
    matrices: np.ndarray,
    positions_mm: np.ndarray,
    normals: np.ndarray,
    likely: np.ndarray,
    first: np.ndarray,
    lit: Reflections,
) -> None:
    """Fill `first` and `lit`. `normals` (4, M) and `likely` (M,) are room to work in. The
    `crystal_normals` (3 M,) are flat, so that their loop is vectorised."""
    xs, ys, zs, margin = normals[0], normals[1], normals[2], normals[3]
    spacing_A, next_order, extent_mm = poles.spacing_A, poles.next_order, views.extent_mm
    view_of, pole_of, order_of, offset_mm, own_spacing_A, wavelength_A = lit
    shortest_A, longest_A = poles.band_A
    detectors, last_order, count = len(extent_mm), next_order.shape[1] - 1, 0
    for grain in range(len(matrices)):
        position_mm, matrix = row(positions_mm, grain), rows_of(matrices[grain])
        for pole in range(len(xs)):
            own = (
                crystal_normals[3 * pole],
                crystal_normals[3 * pole + 1],
                crystal_normals[3 * pole + 2],
            )
            xs[pole], ys[pole], zs[pole] = mapped(matrix, own)
        for view in range(len(views.live)):
            if not views.live[view]:
                continue
            detector, begin = view % detectors, count
            central = row(views.beam, view // detectors)
            beam = incident(central, position_mm, views.divergence_per_mm)
            pose, curvature = views.pose[view], views.curvature_per_mm[detector]
            row_axis, col_axis, facing = row(pose, 1), row(pose, 2), row(pose, 3)
            start = shifted(position_mm, -1.0, row(pose, 0))
            half_height, half_width, hole = row(extent_mm, detector)
            # Most rays miss the detector or the band. A loop that can be vectorised shows that
            # sooner than tracing does: one of these is then negative.
            per_mm = -1 / dot(start, facing) if curvature == 0 else 0.0
            top = shifted(row_axis, dot(start, row_axis) * per_mm, facing)
            side = shifted(col_axis, dot(start, col_axis) * per_mm, facing)
            for pole in range(len(xs)):
                normal = xs[pole], ys[pole], zs[pole]
                cosine = dot(normal, beam)
                ray = shifted(beam, -2 * cosine, normal)
                ahead = dot(ray, facing) * per_mm if curvature == 0 else math.inf
                in_height = half_height * ahead - abs(dot(ray, top))
                in_width = half_width * ahead - abs(dot(ray, side))
                in_band = 2 * spacing_A[pole] * abs(cosine) - shortest_A
                margin[pole] = min(in_height, in_width, in_band)
            left = 0
            for pole in range(len(xs)):
                likely[left] = pole
                left += margin[pole] >= 0
            for index in range(left):
                pole = likely[index]
                normal = xs[pole], ys[pole], zs[pole]
                cosine = dot(normal, beam)
                ray = shifted(beam, -2 * cosine, normal)
                down, across, length, _ = trace(ray, start, row_axis, col_axis, facing, curvature)
                first_order_A = 2 * spacing_A[pole] * abs(cosine)
                order = next_order[pole, min(math.ceil(first_order_A / longest_A), last_order)]
                # Always write, and advance only on a hit: a branch is mispredicted too often.
                pole_of[count], order_of[count] = pole, -order if cosine > 0 else order
                offset_mm[count, 0], offset_mm[count, 1] = down, across
                wavelength_A[count] = first_order_A
                count += (
                    (order > 0)
                    & (first_order_A >= order * shortest_A)
                    & (length > 0)
                    & (abs(down) <= half_height)
                    & (abs(across) <= half_width)
                    & (down * down + across * across >= hole * hole)
                )
            hits, count, middle = count, begin, views.blind.shape[1] / 2
            for k in range(begin, hits):
                down, across = offset_mm[k, 0], offset_mm[k, 1]
                pole, order = pole_of[k], order_of[k]
                view_of[count], pole_of[count], order_of[count] = view, pole, order
                offset_mm[count, 0], offset_mm[count, 1] = down, across
                own_spacing_A[count] = spacing_A[pole] / abs(order)
                wavelength_A[count] = wavelength_A[k] / abs(order)
                line = min(middle + down * views.cells_per_mm[detector, 0], 2 * middle - 1)
                cell = min(middle + across * views.cells_per_mm[detector, 1], 2 * middle - 1)
                count += not views.blind[detector, int(line), int(cell)]
        first[grain + 1] = count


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

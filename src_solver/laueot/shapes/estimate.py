"""A map from the grains' centres and volumes alone, for spots that show no shape."""

import math

import numpy as np
from scipy.stats import qmc

from laueot import tuning
from laueot.model.grain_map import Shapes
from laueot.runtime.errors import InputError
from laueot.shapes.laguerre import cells_of, head_starts
from laueot.shapes.sample_shape import SampleShape

NEEDS_POSITIONS = "a grain map needs positions, and sample_size_mm is 0"
CELLS = 64  # along the longest edge of the sample's box
PLACES_PER_GRAIN, FEWEST_PLACES, MOST_PLACES = 100, 2**14, 2**19  # that measure the cells' volumes


def box_grid(size_mm: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With so many `cells` along the longest edge of the sample's box: the centres (z, y, x, 3) in
    mm, and the first of them and the steps (3,) along x, y and z."""
    if not size_mm.any():
        raise InputError(NEEDS_POSITIONS)
    count = np.maximum((size_mm / size_mm.max() * cells).round().astype(int), 1)
    step_mm = np.where(size_mm > 0, size_mm / count, size_mm.max() / cells)
    origin_mm = -(count - 1) / 2 * step_mm
    return (
        np.moveaxis(np.indices(count[::-1])[::-1], 0, -1) * step_mm + origin_mm,
        origin_mm,
        step_mm,
    )


def _even_places(shape: SampleShape, grains: int) -> tuple[np.ndarray, float]:
    """(P, D) throughout the sample, and its volume."""
    span_mm, wanted = (
        shape.high_mm - shape.low_mm,
        np.clip(PLACES_PER_GRAIN * grains, FEWEST_PLACES, MOST_PLACES),
    )
    even = qmc.Sobol(len(span_mm), scramble=False).random_base2(math.ceil(math.log2(wanted)))
    places_mm = shape.low_mm + even * span_mm
    places_mm = places_mm[shape.holds(places_mm)]
    return places_mm, span_mm.prod() * len(places_mm) / len(even)


def _tessellation(
    centres_mm: np.ndarray, share: np.ndarray, size_mm: np.ndarray, points_mm: np.ndarray
) -> np.ndarray:
    """(P,) the row of each point's grain, or -1 outside the sample. In D dimensions.

    A Laguerre cell does not lie about its seed. So the seeds move, and the sample's shape stretches
    along each axis, until the cells' centroids lie on the grains' centres.
    """
    centres_mm = centres_mm.clip(-size_mm / 2, size_mm / 2)
    shape = SampleShape(centres_mm, share, size_mm)
    places_mm, volume = _even_places(shape, len(share))
    spacing_mm, middle_mm = (volume / len(share)) ** (1 / len(size_mm)), places_mm.mean(0)
    offset_mm, wanted_mm = places_mm - middle_mm, centres_mm - share @ centres_mm
    seeds_mm, stretch, head_start = wanted_mm, np.ones(len(size_mm)), None
    for rounds_left in reversed(range(2 * tuning.MAX_ROUNDS)):
        head_start = head_starts(offset_mm * stretch, seeds_mm, share, spacing_mm, head_start)
        row = cells_of(offset_mm * stretch, seeds_mm, head_start)
        count = np.bincount(row, minlength=len(share))[:, None]
        sums_mm = np.transpose([np.bincount(row, each, len(share)) for each in offset_mm.T])
        centroids_mm = np.where(count, stretch * sums_mm / count.clip(1), wanted_mm)
        if (
            not rounds_left
            or share @ np.linalg.norm(wanted_mm - centroids_mm, axis=1)
            < tuning.CENTRE_ERROR * spacing_mm / 2
        ):
            break
        steady_mm2 = (tuning.CHANCE * spacing_mm) ** 2  # along an axis where the centres coincide
        factor = np.sqrt(
            (share @ wanted_mm**2 + steady_mm2) / (share @ centroids_mm**2 + steady_mm2)
        )
        stretch, spacing_mm = stretch * factor, spacing_mm * factor.prod() ** (1 / len(factor))
        seeds_mm = seeds_mm + wanted_mm - factor * centroids_mm
    points_mm = points_mm - share @ centres_mm
    row, inside = np.full(len(points_mm), -1), shape.holds(points_mm / stretch + middle_mm)
    row[inside] = cells_of(points_mm[inside], seeds_mm, head_start)
    return row


def estimate_shapes(
    centres_mm: np.ndarray, volume_share: np.ndarray, size_mm: np.ndarray, cells: int = CELLS
) -> Shapes:
    """A Laguerre tessellation of the sample, on the `box_grid`. Each cell has its grain's share of
    the volume (N,), and lies on its centre (N, 3) as far as such a tessellation can."""
    points_mm, origin_mm, step_mm = box_grid(size_mm, cells)
    row, axes = np.full(points_mm.shape[:3], -1), size_mm > 0
    if len(centres_mm):
        row.flat = _tessellation(
            centres_mm[:, axes], volume_share, size_mm[axes], points_mm.reshape(-1, 3)[:, axes]
        )
    unknown = np.full(row.shape, np.nan, np.float32)
    return Shapes("estimate", row, origin_mm, step_mm, unknown, np.zeros((len(centres_mm), 6, 6)))

"""A map from the grains' centres and volumes alone, for spots that show no shape."""

import math

import numpy as np
from scipy.stats import qmc

from laueot import tuning
from laueot.model.grain_map import Shapes
from laueot.runtime.errors import InputError
from laueot.shapes.laguerre import Places, cells_of, head_starts
from laueot.shapes.sample_shape import SampleShape

NEEDS_POSITIONS = "a grain map needs positions, and sample_size_mm is 0"
CELLS = 64  # along the longest edge of the sample's box
PLACES_PER_GRAIN, FEWEST_PLACES, MOST_PLACES = 200, 2**15, 2**19  # that measure the cells' volumes


def box_grid(size_mm: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With so many `cells` along the longest edge of the sample's box: the centres (z, y, x, 3) in
    mm, and the first of them and the steps (3,) along x, y and z."""
    if not size_mm.any():
        raise InputError(NEEDS_POSITIONS)
    count = np.maximum((size_mm / size_mm.max() * cells).round().astype(int), 1)
    step_mm = np.where(size_mm > 0, size_mm / count, size_mm.max() / cells)
    origin_mm = -(count - 1) / 2 * step_mm
    index = np.moveaxis(np.indices(count[::-1])[::-1], 0, -1)
    return origin_mm + index * step_mm, origin_mm, step_mm


def _missed_mm(places_mm: np.ndarray, row: np.ndarray, centres_mm: np.ndarray) -> np.ndarray:
    """(N, D) from the centroid of each grain's places to its centre, or 0 if it has none."""
    held = np.bincount(row + 1, minlength=len(centres_mm) + 1)[1:, None]
    sums_mm = np.transpose([np.bincount(row + 1, each, len(held) + 1)[1:] for each in places_mm.T])
    return (centres_mm - sums_mm / held.clip(1)) * (held > 0)


def _tessellation(
    centres_mm: np.ndarray, share: np.ndarray, size_mm: np.ndarray, points_mm: np.ndarray
) -> np.ndarray:
    """(P,) the row of each point's grain, or -1 outside the sample. In D dimensions.

    A Laguerre cell does not lie about its seed, so the seeds move until the cells' centroids lie on
    the grains' centres. For that the surface must give way: the deeper a place lies within the
    sample's shape, the more it costs to leave it empty.
    """
    centres_mm, (count, dimensions) = centres_mm.clip(-size_mm / 2, size_mm / 2), centres_mm.shape
    shape = SampleShape(centres_mm, share, size_mm)
    spacing_mm = (shape.volume / count) ** (1 / dimensions)
    reach_mm = 1.5 * shape.radius_mm[:, None]
    low_mm, high_mm = np.clip(
        [(centres_mm - reach_mm).min(0), (centres_mm + reach_mm).max(0)], -size_mm / 2, size_mm / 2
    )

    def as_places(points_mm: np.ndarray) -> Places:
        return Places(points_mm, tuning.FIRMNESS * spacing_mm * shape.depth_mm(points_mm))

    wanted = np.clip(PLACES_PER_GRAIN * count, FEWEST_PLACES, MOST_PLACES)
    even = qmc.Sobol(dimensions, scramble=False).random_base2(math.ceil(math.log2(wanted)))
    places = as_places(low_mm + even * (high_mm - low_mm))
    filled, outward_mm = shape.volume / (high_mm - low_mm).prod(), centres_mm - share @ centres_mm
    seeds_mm, head_start, best = centres_mm, shape.radius_mm**2, (np.inf, centres_mm, share)
    for _ in range(2 * tuning.MAX_ROUNDS):
        filled = min(filled, 1 - tuning.NEGLIGIBLE)
        head_start = head_starts(places, seeds_mm, filled * share, spacing_mm, head_start)
        missed_mm = _missed_mm(places.points, cells_of(places, seeds_mm, head_start), centres_mm)
        if (error_mm := np.linalg.norm(missed_mm, axis=1).mean()) > (
            1 - tuning.NEGLIGIBLE / 2
        ) * best[0]:
            break
        best = error_mm, seeds_mm, head_start
        # Cells that all lie too far out are too large.
        stretch = np.sum(missed_mm * outward_mm) / (np.sum(outward_mm**2) + spacing_mm**2)
        filled *= (1 + stretch) ** dimensions
        seeds_mm = seeds_mm + missed_mm - stretch * outward_mm
    row = np.full(len(points_mm), -1)
    inside = ((points_mm >= low_mm) & (points_mm <= high_mm)).all(1)
    row[inside] = cells_of(as_places(points_mm[inside]), *best[1:])
    return row


def estimate_shapes(
    centres_mm: np.ndarray, volume_share: np.ndarray, size_mm: np.ndarray, cells: int = CELLS
) -> Shapes:
    """A Laguerre tessellation of the sample, on the `box_grid`. Each cell has its grain's share of
    the volume (N,), and lies on its centre (N, 3) as far as such a tessellation can."""
    points_mm, origin_mm, step_mm = box_grid(size_mm, cells)
    row, axes = np.full(points_mm.shape[:3], -1), size_mm > 0
    if len(centres_mm):
        flat_mm = points_mm.reshape(-1, 3)[:, axes]
        row[:] = _tessellation(centres_mm[:, axes], volume_share, size_mm[axes], flat_mm).reshape(
            row.shape
        )
    unknown = np.full(row.shape, np.nan, np.float32)
    return Shapes("estimate", row, origin_mm, step_mm, unknown, np.zeros((len(centres_mm), 6, 6)))

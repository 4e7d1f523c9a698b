"""The map that a fit starts from: the grains' ellipsoids, which share out their overlaps."""

from typing import NamedTuple

import numpy as np
import torch

from laueot import tuning
from laueot.matching.parts import sigmas_apart
from laueot.shapes.cells import FLOOR, SLOPE, Box, Cells, Grid
from laueot.shapes.ellipsoids import EDGE_SIGMAS, Ellipsoids

FEWEST_CELLS, MOST_CELLS = 1e5, 1e6  # that the grains may fill
MOST_IN_GRID = 160**3


class Start(NamedTuple):
    """Of N grains."""

    centres_mm: np.ndarray  # (N, 3)
    volume_share: np.ndarray  # (N,)
    places_mm2: np.ndarray  # (N, 3, 3) the second moments of an ellipsoid with that share
    search_mm2: np.ndarray  # (N, 3, 3) within whose `SHAPE_REACH` the grain is looked for
    cell_mm: float  # of the finest cells that are fitted


def ball_radius_mm(volume_mm3: np.ndarray) -> np.ndarray:
    return np.cbrt(volume_mm3 * 3 / 4 / np.pi)


def _best_shares(
    share: np.ndarray, error: np.ndarray, ellipsoids: Ellipsoids, total_mm3: float
) -> np.ndarray:
    """(N,) those from the intensities, which lean on the ellipsoids' where they are less sure, as
    between two phases without structure factors."""
    thinnest_mm2 = np.linalg.eigvalsh(ellipsoids.places_mm2)[:, 0].clip(1e-12)
    of_ellipsoids = tuning.ELLIPSOID_ERROR * (1 + ellipsoids.blur_mm**2 / thinnest_mm2)
    lean = 1 / (1 + (of_ellipsoids * share / error.clip(1e-12)) ** 2)
    share = share ** (1 - lean) * (ellipsoids.volume_mm3 / total_mm3).clip(1e-12) ** lean
    return share / share.sum()


def start_of(
    centres_mm: np.ndarray, volume_share: np.ndarray, error: np.ndarray, ellipsoids: Ellipsoids
) -> Start | None:
    """None, if the spots are too small to show the grains' sizes. `error` (N,) is of the shares.

    Each ellipsoid is made a little rounder and gets its volume from the intensities, since the
    moments of a small grain are rough.
    """
    order = np.argsort(totals_mm3 := ellipsoids.volume_mm3 / volume_share)
    total_mm3 = totals_mm3[order[volume_share[order].cumsum().searchsorted(0.5)]]  # a median
    usual_mm = volume_share @ ball_radius_mm(total_mm3 * volume_share) / EDGE_SIGMAS
    if not usual_mm**2 > tuning.RESOLVED * ellipsoids.blur_mm**2:
        return None
    volume_share = _best_shares(volume_share, error, ellipsoids, total_mm3)
    ball_mm2 = (ball_radius_mm(total_mm3 * volume_share) / EDGE_SIGMAS) ** 2
    places_mm2 = ellipsoids.places_mm2 + tuning.RESOLVED * ball_mm2[:, None, None] * np.eye(3)
    places_mm2 *= (ball_mm2 / np.cbrt(np.linalg.det(places_mm2)))[:, None, None]
    search_mm2 = (places_mm2 + ellipsoids.places_mm2) / 2
    reach_mm = tuning.SHAPE_REACH * np.sqrt(search_mm2.diagonal(0, 1, 2))
    box_mm3 = np.ptp(np.r_[centres_mm - reach_mm, centres_mm + reach_mm], axis=0).prod()
    cells = np.clip(tuning.CELLS_PER_GRAIN * len(volume_share), FEWEST_CELLS, MOST_CELLS)
    cell_mm = np.cbrt(max(total_mm3 / cells, box_mm3 / MOST_IN_GRID))
    search_mm2 += cell_mm**2 * np.eye(3)
    return Start(centres_mm, volume_share, places_mm2, search_mm2, float(cell_mm))


def first_grid(start: Start) -> Grid:
    """With cells of twice the final size."""
    cell_mm = 2 * start.cell_mm
    reach_mm = tuning.SHAPE_REACH * np.sqrt(start.search_mm2.diagonal(0, 1, 2)) + 2 * cell_mm
    low_mm, high_mm = (start.centres_mm - reach_mm).min(0), (start.centres_mm + reach_mm).max(0)
    return Grid(low_mm, cell_mm, tuple(((high_mm - low_mm) // cell_mm + 1).astype(int).tolist()))


def _box(start: Start, n: int, grid: Grid, steepness: float, device: str) -> Box:
    """The log odds of grain n against empty space, which pass through 0 on its ellipsoid."""
    places_mm2, search_mm2 = start.places_mm2[n], start.search_mm2[n]
    reach_mm = tuning.SHAPE_REACH * np.sqrt(search_mm2.diagonal()) + grid.cell_mm
    ends_mm = start.centres_mm[n] + np.outer([-1, 1], reach_mm)
    first, last = ((ends_mm - grid.corner_mm) // grid.cell_mm).astype(int)
    index = first + np.moveaxis(np.indices(last + 1 - first), 0, -1)
    offset_mm = grid.centres_mm(index) - start.centres_mm[n]
    radius = EDGE_SIGMAS * np.linalg.det(places_mm2) ** (1 / 6) / grid.cell_mm
    height = min(steepness * radius, -2 * FLOOR * steepness / SLOPE)
    log_odds = (height * (1 - sigmas_apart(offset_mm, places_mm2) / EDGE_SIGMAS)).clip(FLOOR + 2)
    log_odds[sigmas_apart(offset_mm, search_mm2) > tuning.SHAPE_REACH] = FLOOR
    return Box(first, torch.as_tensor(log_odds[None], dtype=torch.float32, device=device))


def ellipsoid_map(
    start: Start, grid: Grid, device: str, total_mm3: float | None = None
) -> tuple[Cells, torch.Tensor]:
    """An anisotropic power diagram in which each grain has its share, and its log shares (P,).

    With `total_mm3` it has that volume and sharp boundaries. Without, they are soft.
    """
    steepness = SLOPE if total_mm3 else SLOPE / 2
    boxes = [_box(start, n, grid, steepness, device) for n in range(len(start.centres_mm))]
    empty = Box(np.zeros(3, int), boxes[0].log_share.new_zeros(1, *grid.shape))
    cells = Cells(grid, [*boxes, empty])
    log_share, share = cells.start[0], cells.start.new_tensor(start.volume_share)
    for _ in range(tuning.MAX_ROUNDS):
        total = total_mm3 / grid.cell_mm**3 if total_mm3 else cells.volumes(log_share).sum()
        log_share = cells.with_volumes(log_share, cells.volumes(log_share).lerp(share * total, 0.7))
    return cells, log_share

"""Spots that belong to the detector and not to the sample: they stay while the sample turns.

They are found before any grain is, by how far they exceed what chance puts on one pixel.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from laueot import tuning
from laueot.model.geometry import BEAM, Detector, Setup, unit
from laueot.model.notes import Reason
from laueot.model.rays import reflected_ray
from laueot.model.stage import stage_rotations, stage_settings
from laueot.model.tables import Spots
from laueot.runtime.workers import thread_map

AREA_CELLS = 16  # per side of the squares that give the density of chance
RADII_PX = 0.25 * 2 ** np.arange(6.0)  # about a spot of the frame before. The last ring is chance.


def _travel_px(
    setup: Setup, detector: Detector, pixel: np.ndarray, frames: np.ndarray
) -> np.ndarray:
    """(S,) at least how far a reflection at each pixel moves between two frames (S, 2)."""
    point_mm = detector.offset_to_lab_mm(detector.pixel_to_offset_mm(pixel))
    ray, stage = unit(point_mm), stage_rotations(setup)
    normal = np.einsum("sba,sb->sa", stage[frames[:, 0]], unit(ray - BEAM + 1e-12))
    normal = np.einsum("sab,sb->sa", stage[frames[:, 1]], normal)
    turn = np.linalg.norm(reflected_ray(BEAM[:, None], normal.T).T - ray, axis=1)
    return turn * np.linalg.norm(point_mm, axis=1) / detector.pixel_mm.max()


def _surprise(count: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The log likelihood ratio of a Poisson count that exceeds what is expected."""
    count = np.maximum(count, expected)
    return count * np.log(count / expected) - (count - expected)


def _still(setup: Setup, detector: Detector, pixel: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """(S,) the spots that share their pixel with more frames than chance or a slow turn allows."""
    still, angle = np.zeros(len(frame), bool), stage_settings(setup)[frame]
    cell_px = tuning.FIXTURE_PX
    cells = math.prod(detector.shape) / cell_px**2
    side = math.ceil(1.1 * max(detector.shape) / cell_px) + 2 * AREA_CELLS
    place = (pixel / cell_px + 0.05 * max(detector.shape) / cell_px).clip(0, side - 2)
    area = (place / AREA_CELLS).astype(np.int64) @ [side, 1]
    per_cell = np.maximum(np.bincount(area)[area] / AREA_CELLS**2, len(frame) / cells)
    for shift in ((0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)):
        cell = (place + shift).astype(np.int64) @ [side, 1]
        _, cell, count = np.unique(cell, return_inverse=True, return_counts=True)
        surprise = _surprise(count[cell], per_cell)
        rows = np.flatnonzero(surprise > math.log(cells) + tuning.DECISIVE / 2)
        if not len(rows):
            if not still.any():
                break  # the other shifts only catch the fixtures that straddle these cells
            continue
        rows = rows[np.lexsort((angle[rows], cell[rows]))]
        first = np.flatnonzero(np.diff(cell[rows], prepend=-1))
        last = np.append(first[1:], len(rows)) - 1
        # A repeated exposure shows every spot again, so only distinct angles count.
        distinct = np.add.reduceat(np.diff(angle[rows], prepend=-1) != 0, first)
        ends = np.c_[frame[rows[first]], frame[rows[(first + last) // 2]]]
        moved_px = _travel_px(setup, detector, pixel[rows[first]], ends)
        is_fixed = _surprise(distinct, per_cell[rows[first]]) > math.log(cells)
        is_fixed &= moved_px > 2 * cell_px
        still[rows[is_fixed.repeat(last - first + 1)]] = True
    return still


def _gaps_px(
    setup: Setup, detector: Detector, spots: Spots, rows: np.ndarray, *asides_px: float
) -> Iterator[np.ndarray]:
    """For these rows of one detector, the distance to a spot on the frame before that could have
    left them: one that is no fainter, and that would have moved. Infinite if there is none.

    They are measured from each of the places `asides_px` off in row and column. From any but 0,
    the gaps are those of chance.
    """
    pixel, frame, apart = spots.pixel[rows], spots.frame[rows], 1e6
    tree = KDTree(np.c_[apart * frame, pixel], balanced_tree=False, compact_nodes=False)
    for aside_px in asides_px:
        places = np.c_[apart * (frame - 1), pixel + aside_px]
        gap_px, before = tree.query(places, distance_upper_bound=RADII_PX[-1])
        near = np.flatnonzero(np.isfinite(gap_px))
        moved_px = _travel_px(setup, detector, pixel[near], np.c_[frame[near] - 1, frame[near]])
        is_brighter = spots.intensity[rows[near]] > spots.intensity[rows[before[near]]]
        gap_px[near[is_brighter | (moved_px < 2 * RADII_PX[-1])]] = np.inf
        yield gap_px


def _afterglow_radius_px(gap_px: np.ndarray, chance_gap_px: np.ndarray) -> float:
    """Within which a gap is likelier from an afterglow than from chance; 0 if there is none."""
    count, aside = (np.histogram(each, np.r_[0, RADII_PX])[0] for each in (gap_px, chance_gap_px))
    area = np.diff(RADII_PX**2, prepend=0)
    # In a crowd, the nearest spot is seldom as far as the last ring, which then understates chance.
    by_chance = np.maximum((count[-1] + 1) / area[-1] * area, aside)
    rings = int(np.argmin(np.append(count > 2 * by_chance, False)))
    is_real = rings and _surprise(count[:rings].sum(), by_chance[:rings].sum()) > tuning.DECISIVE
    return float(RADII_PX[rings - 1]) if is_real else 0.0


def _afterglow(setup: Setup, detector: Detector, spots: Spots, rows: np.ndarray) -> np.ndarray:
    """Those of these rows that are left over from the frame before."""
    frame = spots.frame[rows]
    enough = np.searchsorted(np.bincount(frame).cumsum(), 2 * tuning.SMALL_SAMPLE)
    last = max(enough, frame.min() + 1)
    gaps_px = partial(_gaps_px, setup, detector, spots)
    radius_px = _afterglow_radius_px(*gaps_px(rows[frame <= last], 0.0, 2 * RADII_PX[-1]))
    return rows[next(gaps_px(rows, 0.0)) < radius_px] if radius_px else rows[:0]


def find_fixtures(setup: Setup, spots: Spots) -> np.ndarray:
    """(I,) `Reason.STILL`, `Reason.AFTERGLOW`, or `Reason.NONE` for any other spot."""
    reason = np.full(len(spots), Reason.NONE, np.uint8)

    def mark(index: int) -> None:
        detector = setup.detectors[index]
        if len(rows := np.flatnonzero(spots.detector == index)):
            still = _still(setup, detector, spots.pixel.take(rows, 0), spots.frame[rows])
            reason[rows[still]] = Reason.STILL
            if not still.all():
                reason[_afterglow(setup, detector, spots, rows[~still])] = Reason.AFTERGLOW

    if stage_settings(setup).any():
        list(thread_map(mark, range(len(setup.detectors))))
    return reason

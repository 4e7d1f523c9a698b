"""The instrument in the sample frame, where grains stand still and it turns about them.

A *view* is one detector on one frame, numbered frame * detectors + detector.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from laueot.model.crystal import Poles
from laueot.model.geometry import BEAM, Setup
from laueot.model.solution import ModelSpots
from laueot.model.stage import lab_origins_mm, stage_rotations
from laueot.model.tables import Grains
from laueot.runtime.workers import BATCH


class Views(NamedTuple):
    """T frames with D detectors, V = T * D. A tuple of arrays, because compiled code reads it."""

    beam: np.ndarray  # (T, 3)
    # (V, 4, 3): the centre in mm, the row and column axes, and the normal away from the sample
    pose: np.ndarray
    extent_mm: np.ndarray  # (D, 3): half the height, half the width, the hole's radius
    live: np.ndarray  # (V,): False for a view that recorded nothing, and so predicts nothing
    blind: np.ndarray  # (D, B, B): True for the cells of a detector that are masked or dead
    cells_per_mm: np.ndarray  # (D, 2) of those
    curvature_per_mm: np.ndarray  # (D,): 0 for a flat detector
    divergence_per_mm: float  # 1 over the source's distance
    is_scan: bool = False  # each grain is on one frame only

    @property
    def per_grain(self) -> int:
        """How many views may show one grain."""
        return len(self.extent_mm) if self.is_scan else int(np.count_nonzero(self.live))


class Reflections(NamedTuple):
    """K model spots."""

    view: np.ndarray  # (K,)
    pole: np.ndarray  # (K,)
    order: np.ndarray  # (K,): the lowest within the band, signed so that the normal faces the beam
    offset_mm: np.ndarray  # (K, 2) from the detector's centre
    spacing_A: np.ndarray  # (K,) of that order
    wavelength_A: np.ndarray  # (K,)


def make_views(setup: Setup, blind: np.ndarray | None = None) -> Views:
    """With every view live. `blind` (D, B, B) marks the dead cells of each detector."""
    stage = stage_rotations(setup)
    lab = np.array([each.pose for each in setup.detectors])
    pose = np.ascontiguousarray(np.einsum("dva,tab->tdvb", lab, stage).reshape(-1, 4, 3))
    pose[:, 0] += lab_origins_mm(setup).repeat(len(setup.detectors), 0)
    extent_mm = np.array([[*d.half_size_mm, d.hole_radius_mm] for d in setup.detectors])
    live = np.ones(len(pose), bool)
    blind = np.array(np.zeros((len(lab), 1, 1)) if blind is None else blind, bool, order="C")
    cells_per_mm = blind.shape[1] / (2 * extent_mm[:, :2])
    curvatures = np.array([each.curvature_per_mm for each in setup.detectors])
    divergence = 1 / (setup.source_distance_mm or math.inf)
    return Views(BEAM @ stage, pose, extent_mm, live, blind, cells_per_mm, curvatures, divergence)


def is_on_detector(offset_mm: np.ndarray, extent_mm: np.ndarray) -> np.ndarray:
    """For places (..., 2), and their detectors' `Views.extent_mm` (..., 3)."""
    down, across = np.abs(offset_mm[..., 0]), np.abs(offset_mm[..., 1])
    inside = (down <= extent_mm[..., 0]) & (across <= extent_mm[..., 1])
    return inside & (down**2 + across**2 >= extent_mm[..., 2] ** 2)


def batches(
    views: Views, poles: Sequence[Poles] | Mapping[int, Poles], phase: np.ndarray
) -> Iterator[np.ndarray]:
    """The rows of grains with this `phase` (N,), in groups that can be traced at once."""
    for index in sorted(set(phase.tolist())):
        rows = np.flatnonzero(phase == index)
        size = BATCH // (len(poles[index].hkl) * views.per_grain + 1) + 1
        yield from (rows[begin : begin + size] for begin in range(0, len(rows), size))


def pole_rows(poles: Sequence[Poles], phase: np.ndarray, pole: np.ndarray) -> np.ndarray:
    """The number of each `pole` of its `phase`, counted through all phases."""
    return np.cumsum([0, *(len(table.hkl) for table in poles)])[phase] + pole


def model_spots(
    setup: Setup, poles: Sequence[Poles], grains: Grains, grain: np.ndarray, lit: Reflections
) -> ModelSpots:
    """The table of the reflections `lit`, of which each is from the grain given in `grain`."""
    frame, detector = np.divmod(lit.view, len(setup.detectors))
    pixel = lit.offset_mm.astype(float)
    for index, device in enumerate(setup.detectors):
        on = np.flatnonzero(detector == index)
        pixel[on] = device.offset_to_pixel(pixel[on])
    rows = pole_rows(poles, grains.phase[grain], lit.pole)
    hkl = np.concatenate([table.hkl for table in poles])[rows] * lit.order[:, None]
    unknown = np.full((2, len(grain)), np.nan, np.float32)
    return ModelSpots(grain, detector, frame, pixel, hkl, lit.spacing_A, lit.wavelength_A, *unknown)

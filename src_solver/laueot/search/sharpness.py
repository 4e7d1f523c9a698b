"""A detector's pose from a rotation series, of any lattice: where the pole map is sharpest."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import ndimage

from laueot.matching.scene import Scene
from laueot.model.geometry import Detector
from laueot.model.stage import stage_rotations
from laueot.search.rough import (
    MOST_ERROR,
    brightest,
    lab_normals,
    local_places_mm,
    posed,
    turned_by_quarters,
)

MOST_SPOTS = 20_000
MAP_SIZES = (48, 96, 192, 384)
AROUND = 7  # cells, across the surroundings of one
NUDGE = 1e-3
MOST_SWEEPS = 12
MIN_SIGMAS = 8.0  # by which the sharpness must exceed that of chance


def sharpness(normals: np.ndarray, size: int) -> float:
    """How many more of the `normals` (S, 3) share a cell of the map than its surroundings make
    likely, in standard deviations of chance."""
    on_map = normals[:, :2] / (normals[:, 2:] + np.copysign(1, normals[:, 2:]))
    row, col = ((on_map + 1) * (size / 2 - 1e-3)).astype(np.int32).T
    cell = row * size + col
    count = np.bincount(cell, minlength=size**2).astype(np.float32)
    around = ndimage.uniform_filter(count.reshape(size, size), AROUND).ravel()[cell] * AROUND**2
    others, expected = count[cell] - 1, (around - 1) / AROUND**2
    # Each spot weighs about alike, however dense its part of the map is.
    weight = 1 / (expected + 1)
    return float((weight * (others - expected)).sum() / np.sqrt(2 * weight**2 @ expected + 1))


class _Series:
    def __init__(self, scene: Scene, detector: Detector, rows: np.ndarray) -> None:
        self.detector = detector
        self._local_mm = local_places_mm(detector, scene.spots.pixel[rows])
        self._stage = stage_rotations(scene.setup)[scene.spots.frame[rows]]

    def normals(self, error: np.ndarray) -> np.ndarray:
        """(S, 3) in the sample frame."""
        in_lab = lab_normals(self.detector, self._local_mm, error)
        return np.einsum("sa,sab->sb", in_lab, self._stage)

    def steps(self) -> np.ndarray:
        """(6, 6) independent errors, each of which moves a typical normal by one radian."""
        slopes = np.array([self.normals(NUDGE * each) for each in np.eye(6)])
        slopes = (slopes - self.normals(np.zeros(6))).reshape(6, -1) / NUDGE
        squares, directions = np.linalg.eigh(3 * slopes @ slopes.T / slopes.shape[1])
        return (directions / np.sqrt(squares + 1e-12)).T

    def climb(self, error: np.ndarray, size: int) -> tuple[float, np.ndarray]:
        """Uphill from `error`, by steps of a cell and then of half a cell."""
        best, steps = sharpness(self.normals(error), size), self.steps() * math.pi / size
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)
        for share in (1, 0.5):
            for _ in range(MOST_SWEEPS):
                before = best
                for step in share * steps:
                    for trial in (error + step, error - step):
                        is_allowed = (np.abs(trial) < MOST_ERROR).all()
                        if is_allowed and (value := sharpness(self.normals(trial), size)) > best:
                            best, error = value, trial
                            break
                if best == before:
                    break
        return best, error


def sharpest_pose(scene: Scene, index: int) -> Detector | None:
    """Of one detector, climbing from coarse maps to fine ones. None if the spots make no piles."""
    stated = scene.setup.detectors[index]
    rows = brightest(scene, scene.view % len(scene.setup.detectors) == index)[:MOST_SPOTS]
    trials = map(partial(_Series, scene, rows=rows), (stated, *turned_by_quarters(stated)))
    climbs = [(0.0, np.zeros(6), series) for series in trials]
    for level, size in enumerate(MAP_SIZES):
        climbs = [(*series.climb(error, size), series) for _, error, series in climbs]
        climbs = [max(climbs, key=lambda each: each[0])] if level else climbs
    ((sigmas, error, series),) = climbs
    return posed(series.detector, error) if sigmas > MIN_SIGMAS else None

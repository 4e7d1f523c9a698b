"""A detector's pose from a rotation series, of any lattice: where the pole figure is sharpest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laueot import tuning
from laueot.matching.scene import Scene
from laueot.model.adjustments import NUDGE
from laueot.model.geometry import Detector
from laueot.model.stage import stage_rotations
from laueot.runtime.workers import thread_map
from laueot.search.rough import MOST_ERROR, brightest, poses, spread_errors, turned_by_quarters

AROUND = 7  # cells, across the surroundings of one


def clustering(normals: np.ndarray, size: int) -> float:
    """How many more of the `normals` (3, S) share a cell of the map than its surroundings make
    likely, in standard deviations of chance."""
    on_map = normals[:2] / (normals[2] + np.copysign(np.float32(1), normals[2]))
    row, col = ((on_map + 1) * np.float32(size / 2 - 1e-3)).astype(np.int32)
    cell = row * size + col
    count = np.bincount(cell, minlength=size**2).astype(np.float32)
    around = ndimage.uniform_filter(count.reshape(size, size), AROUND).ravel()[cell]
    others, expected = count[cell] - 1, around - 1 / AROUND**2
    # Each spot weighs about alike, however dense its part of the map is.
    weight = 1 / (expected + 1)
    variance = 2 * (weight**2 * expected).sum() + 1
    return float((weight * (others - expected)).sum() / np.sqrt(variance))


class _Climb(NamedTuple):
    sharpness: float
    error: np.ndarray
    series: _Series


class _Series:
    def __init__(
        self, scene: Scene, detector: Detector, rows: np.ndarray, local_mm: np.ndarray
    ) -> None:
        self.detector, self._local_mm = detector, local_mm.T.astype(np.float32)
        stage = stage_rotations(scene.setup)[scene.spots.frame[rows]].astype(np.float32)
        shuffled = np.random.default_rng(0).permutation(stage)
        self._stages = np.ascontiguousarray(np.moveaxis(np.array([stage, shuffled]), 1, -1))

    def _normals(self, error: np.ndarray) -> np.ndarray:
        """(2, 3, S) in the sample frame: as they are, and with the spots' frames shuffled."""
        center_mm, axes = (each.astype(np.float32) for each in poses(self.detector, error))
        normal = np.einsum("ab,as->bs", axes, self._local_mm) + center_mm[:, None]
        normal[0] -= np.sqrt(np.square(normal).sum(0))
        normal /= np.sqrt(np.square(normal).sum(0)) + np.float32(1e-9)
        return np.einsum("as,kabs->kbs", normal, self._stages)

    def at(self, error: np.ndarray, size: int) -> _Climb:
        """Shuffled spots make no peaks, but show what the edges of the covered part add."""
        real, by_chance = (clustering(each, size) for each in self._normals(error))
        return _Climb(real - by_chance, error, self)

    def climb(self, error: np.ndarray, size: int) -> _Climb:
        """Uphill from `error`, by steps that move a normal by one cell, and then by half a cell."""
        parts = 3 if size == tuning.FIGURE_SIZES[0] else 6  # a coarse map does not show the tilts
        nudges = 10 * NUDGE * np.eye(parts + 1, 6, -1)  # for single precision
        here, *nudged = (self._normals(error + each)[0] for each in nudges)
        slopes = (np.array(nudged) - here).reshape(parts, -1) / nudges.max()
        squares, directions = np.linalg.eigh(np.einsum("ps,qs", slopes, slopes) / here.shape[1])
        lengths = np.minimum(math.pi / size / np.sqrt(np.abs(squares) + 1e-12), 1)
        steps, best = (directions * lengths).T @ np.eye(parts, 6), self.at(error, size)
        for share in (1, 0.5):
            for _ in range(tuning.MAX_ROUNDS):
                before = best
                for step in share * steps:
                    trials = (best.error + step, best.error - step)
                    allowed = (each for each in trials if (np.abs(each) < MOST_ERROR).all())
                    higher = (self.at(each, size) for each in allowed)
                    best = next((each for each in higher if each[0] > best[0]), best)
                if best is before:
                    break
        return best


def outline(panels: Sequence[Detector]) -> Detector:
    """One detector in the middle of some parallel panels, and as large as all of them."""
    if len(panels) == 1:
        return panels[0]
    first, centers_mm = panels[0], np.array([each.center_mm for each in panels])
    span_px = np.ptp(centers_mm @ first.axes[:2].T, axis=0) / first.pixel_mm
    rows, columns = (first.shape + span_px).astype(int).tolist()
    return replace(first, shape=(rows, columns)).posed(centers_mm.mean(0), first.axes)


def sharpest_pose(scene: Scene, body: Sequence[int]) -> Detector | None:
    """Of the `outline` of the panels of one `body`, climbing from coarse maps to fine ones. None if
    the spots make no peaks."""
    detectors = scene.setup.detectors
    stated = outline([detectors[index] for index in body])
    rows = brightest(scene, np.isin(scene.view % len(detectors), body))[: 2 * tuning.SMALL_SAMPLE]
    local_mm = np.empty((len(rows), 3))
    for index in body:
        panel, on = detectors[index], scene.spots.detector[rows] == index
        lab_mm = panel.offset_to_lab_mm(panel.pixel_to_offset_mm(scene.spots.pixel[rows[on]]))
        local_mm[on] = (lab_mm - stated.center_mm) @ stated.axes.T
    climbs: list[_Climb] = []
    for detector in (stated, *(turned_by_quarters(stated) if len(body) == 1 else ())):
        series = _Series(scene, detector, rows, local_mm)
        errors = spread_errors(tuning.POSE_COUNTS[1] // 6)
        climbs += thread_map(partial(series.at, size=tuning.FIGURE_SIZES[0]), errors)
    for level, size in enumerate(tuning.FIGURE_SIZES):
        count = max(tuning.WITNESSES >> level, 1)
        climbs = sorted(climbs, key=lambda each: -each.sharpness)[:count]
        climbs = [each.series.climb(each.error, size) for each in climbs]
        if max(each.sharpness for each in climbs) < tuning.MIN_SHARPNESS * bool(level):
            return None
    detector = climbs[0].series.detector
    return detector.posed(*poses(detector, climbs[0].error))

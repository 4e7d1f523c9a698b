"""The measured spots, arranged once for all the look-ups that follow."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.model.geometry import Setup, triple, unit
from laueot.model.rays import incident_beam
from laueot.model.solution import ModelSpots
from laueot.model.stage import stage_axes, stage_rotations, stage_settings
from laueot.model.tables import Spots
from laueot.model.views import Views, make_views

PATCHES = 32  # per detector side, for the density of spots


class Grid(NamedTuple):
    """I spots, sorted by view and then by the cell of the detector that they fall in.

    Cells are taller than wide, so that the spots near a ray lie in few runs of memory.
    """

    point_mm: np.ndarray  # (I, 3) in the sample frame
    first: np.ndarray  # (V * lines * cells + 1,): each cell's first spot
    lines: int
    cells: int  # per line
    slack_mm: float = 0.0  # cells go by pixels, so a distortion can put a spot so far from its own

    def only(self, among: np.ndarray) -> Grid:
        """With the spots marked in `among` (I,) alone, numbered anew."""
        before = np.zeros(len(among) + 1, np.int32)
        np.cumsum(among, out=before[1:])
        return self._replace(point_mm=self.point_mm.compress(among, 0), first=before[self.first])

    def by_view(self, spots: np.ndarray) -> Grid:
        """Of some `spots`, in rising order, with one cell for each view."""
        first = spots.searchsorted(self.first[:: self.lines * self.cells])
        return Grid(self.point_mm.take(spots, 0), first.astype(np.int32), 1, 1)


def _cells(sheet: np.ndarray, across: np.ndarray, lines: int, cells: int) -> np.ndarray:
    """(I,) numbered through all sheets, for places (I, 2) from 0 to 1 on each one's `sheet`."""
    line, cell = (across[:, 0] * lines).astype(np.int64), (across[:, 1] * cells).astype(np.int64)
    return (sheet * lines + line) * cells + cell


def _points(setup: Setup, views: Views, offset_mm: np.ndarray, first: np.ndarray) -> np.ndarray:
    """(I, 3) in the sample frame, from offsets (I, 2). `first` (V + 1,) is each view's first."""
    point_mm = np.empty((len(offset_mm), 3), np.float32)
    for view in np.flatnonzero(views.live).tolist():
        rows, detector = slice(*first[view : view + 2]), view % len(setup.detectors)
        local_mm = setup.detectors[detector].unrolled_mm(offset_mm[rows])
        point_mm[rows] = views.pose[view, 0] + local_mm @ views.pose[view, 1:]
    return point_mm


class Scene:
    """A set-up with its spots. Inside the solver, spots are numbered in the grid's order.

    Attributes
    ----------
    source
        (I,) each spot's row in the caller's table. Excluded spots are not part of the scene.
    spread_mm
        Standard deviation of a grain's position along each axis, before any spot is seen.
    angle
        (V,) the same number for the views at one angle of the stage.
    sideways
        (T, 3) the direction in which the stage carries a grain across the beam.
    log_flux
        (V,) the log of a weak view's count over the usual one, and 0 for any other.
    """

    def __init__(
        self,
        setup: Setup,
        spots: Spots,
        excluded: np.ndarray | None = None,
        blind: np.ndarray | None = None,
        is_scan: bool = False,
    ) -> None:
        detectors, frames = len(setup.detectors), len(setup.omega_deg)
        view = spots.frame.astype(np.int64) * detectors + spots.detector
        self.setup, self.spots, self.excluded = setup, spots, excluded
        kept = np.arange(len(spots)) if excluded is None else np.flatnonzero(~excluded)
        live = np.bincount(view[kept], minlength=frames * detectors) > 0
        self.views = make_views(setup, blind)._replace(live=live, is_scan=is_scan)
        self.spread_mm = triple(np.array(setup.sample_size_mm) / math.sqrt(12))
        self.distance_mm = min(math.hypot(*detector.center_mm) for detector in setup.detectors)

        offset_mm = np.empty((len(spots), 2))
        for index, detector in enumerate(setup.detectors):
            on = np.flatnonzero(spots.detector == index)
            offset_mm[on] = detector.pixel_to_offset_mm(spots.pixel.take(on, 0))
        last_pixel = np.array([each.shape for each in setup.detectors]) - 1
        across = np.clip(spots.pixel / last_pixel.take(spots.detector, 0), 0, 1 - 1e-9)
        cells = int(np.clip(math.sqrt(2 * len(spots) / len(self.views.live)), 4, 512))
        lines = cells // 3
        cell = _cells(view, across, lines, cells).take(kept)
        self.source = np.sort(cell * len(spots) + kept) % max(len(spots), 1)  # by cell, then row

        self.view, across = view.take(self.source), across.take(self.source, 0)
        first = np.zeros(len(self.views.live) * lines * cells + 1, np.int32)
        np.cumsum(np.bincount(cell, minlength=len(first) - 1), out=first[1:])
        offset_mm = offset_mm.take(self.source, 0)
        point_mm = _points(setup, self.views, offset_mm, first[:: lines * cells])
        slack_mm = max(each.largest_distortion_mm for each in setup.detectors)
        self.grid = Grid(point_mm, first, lines, cells, slack_mm)

        detector_of, blind_cells = self.view % detectors, self.views.blind.shape[1]
        self._patch = _cells(detector_of, across, PATCHES, PATCHES)
        # A cell that holds a spot is not blind, whatever most of its pixels are.
        self.views.blind.put(_cells(detector_of, across, blind_cells, blind_cells), False)
        self._patch_sr = _patch_solid_angles(setup, self.views)
        outermost = np.array(next(iter(stage_axes(setup).values()))) @ stage_rotations(setup)
        self.sideways = unit(np.cross(outermost, self.views.beam) + 1e-9)
        self.everything = np.ones(len(self.source), bool)
        self.angle = stage_settings(setup).repeat(detectors)
        count = np.bincount(self.view, minlength=len(live)).reshape(frames, detectors)
        share = (count + 1) / (usual_counts(count) + 1)
        self.log_flux = np.log(np.where(weak_frames(count), share, 1), dtype=np.float32).ravel()

    def __len__(self) -> int:
        return len(self.source)

    @property
    def frame(self) -> np.ndarray:
        """(I,) each spot's."""
        return self.view // len(self.setup.detectors)

    def moved(self, setup: Setup) -> Scene:
        """The same spots, in the same order, with the detectors elsewhere."""
        return Scene(setup, self.spots, self.excluded, self.views.blind, self.views.is_scan)

    def only(self, among: np.ndarray) -> Scene:
        """With the spots marked in `among` (I,) alone."""
        excluded = np.ones(len(self.spots), bool)
        excluded[self.source] = ~among
        return Scene(self.setup, self.spots, excluded, self.views.blind, self.views.is_scan)

    @cached_property
    def shapes(self) -> np.ndarray | None:
        """(I, 2, 3) the covariance of each centre and each spot's second moments, as angles: the
        terms within the scattering plane, mixed, and out of it. Each is over its usual size. None
        if no spot has a shape."""
        if not self.spots.has_shape.any():
            return None
        spots = self.spots[self.source]
        per_pixel = np.empty((len(spots), 2, 2))
        for index, detector in enumerate(self.setup.detectors):
            on = spots.detector == index
            per_pixel[on] = detector.angles_per_pixel(spots.pixel[on])
        shapes = np.stack([spots.error_px2, spots.moments_px2], 1)
        shapes[~spots.has_shape] = np.quantile(shapes[spots.has_shape], 0.5, 0) * np.eye(2)
        shapes = per_pixel[:, None] @ shapes @ per_pixel[:, None].swapaxes(2, 3)
        usual = np.median(shapes.trace(0, 2, 3), 0) / 2
        return shapes[..., [0, 0, 1], [0, 1, 1]] / (usual[:, None] + 1e-30)

    def parallax_rad(self) -> float:
        """How far the poles of a typical grain are smeared, when seen from the wrong place."""
        per_mm = math.hypot(1 / self.distance_mm, self.views.divergence_per_mm)
        return math.hypot(*self.spread_mm) * per_mm / 2

    def beams_at(self, position_mm: np.ndarray) -> np.ndarray:
        """(T, 3) the beam's direction at a place (3,), on each frame."""
        beam = incident_beam(self.views.beam.T, position_mm[:, None], self.views.divergence_per_mm)
        return np.ascontiguousarray(beam.T)

    def density(self, weight: np.ndarray) -> np.ndarray:
        """Spots per steradian on a frame, about each spot (I,), with spot i counted `weight[i]`
        times.

        Each detector's frames share one smooth map, which is scaled by each frame's count.
        """
        detectors = len(self._patch_sr)
        counts = np.bincount(self._patch, weight, self._patch_sr.size).reshape(self._patch_sr.shape)
        per_view = np.bincount(self.view, weight, len(self.views.live)).reshape(-1, detectors)
        frames = np.maximum(self.views.live.reshape(-1, detectors).sum(0), 1)
        maps, enough = np.empty(counts.shape), 1.5 * tuning.ENOUGH_SPOTS  # share in each estimate
        apart = np.subtract.outer(np.arange(PATCHES), np.arange(PATCHES))
        for index, (count, area_sr) in enumerate(zip(counts, self._patch_sr, strict=True)):
            variance = max(enough / (4 * math.pi * count.mean() + 1e-9), 0.5)
            blur = np.exp(-0.5 / variance * apart**2)
            # One spot more than seen, spread evenly: no density may be 0.
            smooth = (blur @ count @ blur) / (blur @ area_sr @ blur + 1e-12) + 1 / area_sr.sum()
            maps[index] = smooth / frames[index]
        flux = (per_view + enough) / (per_view.sum(0) / frames + enough)
        return maps.take(self._patch) * flux.take(self.view)


def _patch_solid_angles(setup: Setup, views: Views) -> np.ndarray:
    """(D, PATCHES, PATCHES) steradians, seen from the origin, without hole and blind cells."""
    fine = 4
    steps = (np.arange(PATCHES * fine) + 0.5) / (PATCHES * fine) * 2 - 1
    areas = []
    cell = ((steps + 1) / 2 * views.blind.shape[1]).astype(int)
    for detector, extent, blind in zip(setup.detectors, views.extent_mm, views.blind, strict=True):
        down_mm, across_mm = steps[:, None] * extent[0], steps * extent[1]
        # Along the detector's axes. A line of pixels has the same y and z wherever it is.
        centre_mm = detector.axes @ detector.center_mm
        x, y, z = (detector.unrolled_mm(np.c_[down_mm, across_mm]) + centre_mm).T
        bend_rad = across_mm * detector.curvature_per_mm
        square = x[:, None] ** 2 + y**2 + z**2
        per_mm2 = np.abs(y * np.sin(bend_rad) + z * np.cos(bend_rad)) / (square * np.sqrt(square))
        per_mm2 *= down_mm**2 + across_mm**2 >= detector.hole_radius_mm**2
        per_mm2 *= ~blind[np.ix_(cell, cell)]
        patch_mm2 = 4 * extent[0] * extent[1] / PATCHES**2
        areas.append(per_mm2.reshape(PATCHES, fine, PATCHES, fine).mean((1, 3)) * patch_mm2 + 1e-12)
    return np.array(areas)


def usual_counts(count: np.ndarray, expected: np.ndarray | None = None) -> np.ndarray:
    """What the spot counts (T, D) would be, if every frame had had its detector's usual beam.

    A texture alone changes the counts from frame to frame. `expected` (T, D), the counts of model
    spots, allows for that. A view without spots has no model spots either, and takes the mean.
    """
    expected = np.ones(count.shape) if expected is None else expected + 1.0
    usual = np.zeros(count.shape)
    for detector in np.flatnonzero(count.any(0)):
        spots, due = count[:, detector], expected[:, detector]
        due = np.where(spots > 0, due, due[spots > 0].mean())
        # The frame of the median spot, which blank frames cannot drag down, however many.
        rising = np.argsort(spots / due)
        middle = rising[np.searchsorted(spots[rising].cumsum(), spots.sum() / 2)]
        usual[:, detector] = spots[middle] / due[middle] * due
    return usual


def weak_frames(count: np.ndarray, expected: np.ndarray | None = None) -> np.ndarray:
    """Which of the spot counts (T, D) are far below the usual ones."""
    usual = usual_counts(count, expected)
    return (count < tuning.WEAK_SHARE * usual) & (count < usual - 4 * np.sqrt(usual))


def count_per_view(setup: Setup, table: Spots | ModelSpots) -> np.ndarray:
    """(T, D)"""
    shape = len(setup.omega_deg), len(setup.detectors)
    view = table.frame.astype(np.int64) * shape[1] + table.detector
    return np.bincount(view, minlength=shape[0] * shape[1]).reshape(shape)

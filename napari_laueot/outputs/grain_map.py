"""An estimate of the grains' shapes. The spots give centres and, roughly, volumes: no
boundaries."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from laueot.runtime.errors import InputError
from napari_laueot.formats.maps import GrainMap
from napari_laueot.formats.orientation import ipf_colours
from napari_laueot.store.snapshot import Snapshot, rows_of

MAX_CELLS = 512
WAVELENGTH_BINS_PER_OCTAVE = 8


def volume_shares(snapshot: Snapshot) -> np.ndarray:
    """(N,) summing to 1. A spot's intensity is taken as its grain's volume times a factor that all
    spots of one reflection family, wavelength and detector share. Equal without intensities."""
    model, spots, labels = (
        snapshot.state.fitted.model_spots,
        snapshot.state.curated.spots,
        snapshot.labels,
    )
    used = np.flatnonzero((labels.model >= 0) & (spots.intensity > 0))
    grain, partner = rows_of(snapshot.ids, labels.grain[used]), labels.model[used]
    band = (np.log2(model.wavelength_A[partner]) * WAVELENGTH_BINS_PER_OCTAVE).round()
    key = (
        model.spacing_A[partner].round(4)
        + 1e3 * band
        + 1e6 * spots.detector[used]
        + 1e8 * snapshot.crystals.phase[grain]
    )
    kind = np.unique(key, return_inverse=True)[1]
    brightness, log_volume = np.log(spots.intensity[used]), np.zeros(len(snapshot.ids))
    for _ in range(10):
        factor = np.bincount(kind, brightness - log_volume[grain]) / np.bincount(kind)
        total = np.bincount(grain, brightness - factor[kind], len(log_volume))
        log_volume = total / np.maximum(np.bincount(grain, minlength=len(log_volume)), 1)
    return np.exp(log_volume) / np.exp(log_volume).sum()


def _cells(snapshot: Snapshot, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Laguerre tessellation of the sample's box: nearest centre, with a head start by volume."""
    size_mm = np.array(snapshot.state.setup.sample_size_mm)
    if not size_mm.any():
        raise InputError("a grain map needs positions, and sample_size_mm is 0")
    count = np.maximum((size_mm / size_mm.max() * cells).round().astype(int), 1)
    step_mm = np.where(size_mm > 0, size_mm / count, size_mm.max() / cells)
    origin_mm = -(count - 1) / 2 * step_mm
    if not len(snapshot.ids):
        return np.full(count[::-1], -1), origin_mm, step_mm
    dimensions = np.count_nonzero(size_mm)
    ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    square_mm = (volume_shares(snapshot) * size_mm[size_mm > 0].prod() / ball) ** (2 / dimensions)
    lifted = np.c_[snapshot.crystals.position_mm, np.sqrt(square_mm.max() - square_mm)]
    points_mm = np.indices(count[::-1]).reshape(3, -1)[::-1].T * step_mm + origin_mm
    row = KDTree(lifted).query(np.c_[points_mm, np.zeros(len(points_mm))])[1]
    return row.reshape(count[::-1]), origin_mm, step_mm


def build_map(snapshot: Snapshot, cells: int = 64) -> GrainMap:
    """`cells` lie along the sample's longest edge. A scan shows each frame's most significant
    grain."""
    if not 1 <= cells <= MAX_CELLS:
        raise InputError(f"cells must be from 1 to {MAX_CELLS}, not {cells}")
    state, fit = snapshot.state, snapshot.state.fitted
    if scan := state.experiment.scan:
        row, rising = np.full((1, *scan.shape), -1), np.argsort(fit.quality.log_odds[snapshot.kept])
        row[0][scan.place(fit.roster.frame[snapshot.kept][rising])] = rising
        origin_mm, step_mm = np.zeros(3), np.array([scan.step_mm[1], scan.step_mm[0], 1.0])
    else:
        row, origin_mm, step_mm = _cells(snapshot, cells)
    phases, grains = state.setup.phases, snapshot.crystals
    return GrainMap(
        row, origin_mm, step_mm, phases, grains, snapshot.ids, ipf_colours(phases, grains)
    )


def grain_map(snapshot: Snapshot, cells: int) -> xr.DataArray:
    grid = build_map(snapshot, cells)
    axes = {
        f"{name}_mm": grid.origin_mm[axis]
        + grid.step_mm[axis] * np.arange(grid.row.shape[2 - axis])
        for axis, name in reversed(list(enumerate("xyz")))
    }
    return xr.DataArray(
        grid.per_cell(grid.ids, -1), axes, list(axes), "grain", {"note": "an estimate"}
    )

"""An estimate of the grains' shapes. The spots give centres and volumes, but no boundaries."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.stats import qmc

from laueot.runtime.errors import InputError
from laueot.shapes.laguerre import cells_of, head_starts
from napari_laueot.formats.ipf import ipf_colours
from napari_laueot.formats.maps import GrainMap
from napari_laueot.outputs.sample_shape import SampleShape
from napari_laueot.outputs.scan_maps import (
    ScanMap,
    crystals_of,
    in_map_frame,
    quantities,
    shown_rows,
)
from napari_laueot.store.snapshot import Snapshot

MAX_CELLS = 512
PLACES_PER_GRAIN, FEWEST_PLACES, MOST_PLACES = 100, 2**15, 2**19  # that measure the cells' volumes


def _tessellation(
    centres_mm: np.ndarray, share: np.ndarray, size_mm: np.ndarray, points_mm: np.ndarray
) -> np.ndarray:
    """(P,) the row of each point's grain, or -1 outside the sample. In D dimensions."""
    centres_mm = centres_mm.clip(-size_mm / 2, size_mm / 2)
    shape = SampleShape(centres_mm, share, size_mm)
    span_mm, dimensions = shape.high_mm - shape.low_mm, len(size_mm)
    wanted = np.clip(PLACES_PER_GRAIN * len(share), FEWEST_PLACES, MOST_PLACES)
    even = qmc.Sobol(dimensions, scramble=False).random_base2(math.ceil(math.log2(wanted)))
    places_mm = shape.low_mm + even * span_mm
    places_mm = places_mm[shape.holds(places_mm)]
    volume = span_mm.prod() * len(places_mm) / len(even)
    head_start = head_starts(
        places_mm, centres_mm, share, (volume / len(share)) ** (1 / dimensions)
    )
    row, inside = np.full(len(points_mm), -1), shape.holds(points_mm)
    row[inside] = cells_of(points_mm[inside], centres_mm, head_start)
    return row


def _cells(snapshot: Snapshot, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Laguerre tessellation of the sample, in which each grain has its share of the volume."""
    size_mm = np.array(snapshot.state.setup.sample_size_mm)
    if not size_mm.any():
        raise InputError("a grain map needs positions, and sample_size_mm is 0")
    count = np.maximum((size_mm / size_mm.max() * cells).round().astype(int), 1)
    step_mm = np.where(size_mm > 0, size_mm / count, size_mm.max() / cells)
    origin_mm = -(count - 1) / 2 * step_mm
    if not len(snapshot.ids):
        return np.full(count[::-1], -1), origin_mm, step_mm
    # A fit from before there were volumes has none.
    share = np.nan_to_num(snapshot.grain_columns["volume_share"], nan=1 / len(snapshot.ids))
    points_mm = np.indices(count[::-1]).reshape(3, -1)[::-1].T * step_mm + origin_mm
    axes = size_mm > 0
    centres_mm = snapshot.kept_grains.position_mm[:, axes]
    row = _tessellation(centres_mm, share, size_mm[axes], points_mm[:, axes])
    return row.reshape(count[::-1]), origin_mm, step_mm


def _of_scan(snapshot: Snapshot) -> GrainMap:
    """In the map's frame, with each quantity that is a number."""
    crystals, grains = crystals_of(snapshot), in_map_frame(snapshot)
    step_mm = np.array([*crystals.scan.step_mm[::-1], 1.0])
    fields = {each.name: each.values for each in quantities(snapshot) if each.kind != "colours"}
    phases, row = crystals.setup.phases, shown_rows(snapshot)[None]
    grid = GrainMap(
        row, np.zeros(3), step_mm, phases, grains, snapshot.ids, ipf_colours(phases, grains)
    )
    return replace(grid, fields={"crystal": crystals.crystal, **fields})


def build_map(snapshot: Snapshot, cells: int = 64) -> GrainMap:
    """`cells` lie along the sample's longest edge. A scan has a cell for each point."""
    if not 1 <= cells <= MAX_CELLS:
        raise InputError(f"cells must be from 1 to {MAX_CELLS}, not {cells}")
    if snapshot.crystals:
        return _of_scan(snapshot)
    phases, grains = snapshot.state.setup.phases, snapshot.state.fitted.roster.grains[snapshot.kept]
    return GrainMap(
        *_cells(snapshot, cells), phases, grains, snapshot.ids, ipf_colours(phases, grains)
    )


def scan_map(snapshot: Snapshot, name: str, layer: str) -> xr.DataArray:
    shown = ScanMap(snapshot, name, layer)
    values, (down_mm, across_mm) = shown.values, shown.crystals.scan.step_mm
    if name in ("crystal", "phase"):
        ids = shown.crystals.crystal if name == "crystal" else shown.crystals.grains.phase
        values = shown.per_point(ids, -1)
    rows, columns = map(np.arange, shown.row.shape)
    places = {"y_um": 1000 * down_mm * rows, "x_um": 1000 * across_mm * columns}
    about = {"long_name": shown.quantity.label, "note": shown.quantity.assumes}
    return xr.DataArray(values, places, [*places, "rgb"][: values.ndim], name, about)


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

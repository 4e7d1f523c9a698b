"""A run's grain map, as files and views take it: measured, estimated, or that of a scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from laueot.model.grain_map import Shapes
from laueot.runtime.errors import InputError
from napari_laueot.analysis.microstructure import Columns
from napari_laueot.formats.ipf import ipf_colours
from napari_laueot.formats.maps import GrainMap
from napari_laueot.outputs.samples import in_map_frame
from napari_laueot.outputs.scan_maps import ScanMap, crystals_of, quantities, shown_rows
from napari_laueot.outputs.summary import MAP_TITLES
from napari_laueot.steps.shaping import estimate
from napari_laueot.store.outdated import has_current_map
from napari_laueot.store.snapshot import Snapshot

MAX_CELLS = 512
# The columns of the table that a map's files hold too, by the start of their names.
MAPPED_COLUMNS = (
    "completeness",
    "volume_share",
    "diameter_um",
    "aspect_ratio",
    "strain_sample",
    "equivalent_strain",
    "stress_sample",
    "von_mises",
)


def check_cells(cells: int | None) -> None:
    if cells is not None and not 1 <= cells <= MAX_CELLS:
        raise InputError(f"cells must be from 1 to {MAX_CELLS}, not {cells}")


def _on_box_grid(shapes: Shapes, size_mm: np.ndarray, cells: int) -> Shapes:
    """Each new cell takes the old one that its centre lies in. Beyond the map it is empty."""
    from laueot.shapes.estimate import box_grid

    points_mm, origin_mm, step_mm = box_grid(size_mm, cells)
    index = ((points_mm - shapes.origin_mm) / shapes.step_mm).round().astype(int)[..., ::-1]
    at = tuple(np.moveaxis(index.clip(-1, shapes.row.shape) + 1, -1, 0))
    row = np.pad(shapes.row, 1, constant_values=-1)[at]
    confidence = np.pad(shapes.confidence, 1, constant_values=1)[at]
    return replace(shapes, row=row, origin_mm=origin_mm, step_mm=step_mm, confidence=confidence)


def _shapes(snapshot: Snapshot, cells: int | None) -> Shapes:
    """A measured map is shown even when it is out of date. An estimate is simply made again."""
    shapes = snapshot.shapes
    if shapes and shapes.check and cells:
        return _on_box_grid(shapes, np.array(snapshot.state.setup.sample_size_mm), cells)
    if shapes and (shapes.check or (has_current_map(snapshot.state) and not cells)):
        return shapes
    return estimate(snapshot, cells)


def _fields(snapshot: Snapshot, prefixes: tuple[str, ...]) -> Columns:
    return {
        name: each for name, each in snapshot.grain_columns.items() if name.startswith(prefixes)
    }


def _of_scan(snapshot: Snapshot) -> GrainMap:
    """In the map's frame, with each quantity that is a number."""
    crystals, grains = crystals_of(snapshot), in_map_frame(snapshot).grains
    step_mm = np.array([*crystals.scan.step_mm[::-1], 1.0])
    fields = {each.name: each.values for each in quantities(snapshot) if each.kind != "colours"}
    phases, row = crystals.setup.phases, shown_rows(snapshot)[None]
    grid = GrainMap(
        row, np.zeros(3), step_mm, phases, grains, snapshot.ids, ipf_colours(phases, grains)
    )
    return replace(
        grid, fields={"crystal": crystals.crystal, **fields, **_fields(snapshot, ("completeness",))}
    )


def build_map(snapshot: Snapshot, cells: int | None = None) -> GrainMap:
    """On its own grid, or with so many `cells` along the sample's longest edge. A scan has a cell
    for each point."""
    if snapshot.crystals:
        return _of_scan(snapshot)
    phases = snapshot.state.setup.phases
    grains = snapshot.kept_grains
    shapes = _shapes(snapshot, cells)
    grid = GrainMap(
        shapes.row,
        shapes.origin_mm,
        shapes.step_mm,
        phases,
        grains,
        snapshot.ids,
        ipf_colours(phases, grains),
    )
    confidence = shapes.confidence if shapes.check else None
    return replace(
        grid,
        title=MAP_TITLES[shapes.kind],
        confidence=confidence,
        fields=_fields(snapshot, MAPPED_COLUMNS),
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


def grain_map(snapshot: Snapshot, cells: int | None) -> xr.DataArray:
    grid = build_map(snapshot, cells)
    axes = {
        f"{name}_mm": grid.origin_mm[axis]
        + grid.step_mm[axis] * np.arange(grid.row.shape[2 - axis])
        for axis, name in reversed(list(enumerate("xyz")))
    }
    cell_ids = xr.DataArray(
        grid.per_cell(grid.ids, -1), axes, list(axes), "grain", {"note": grid.title}
    )
    if grid.confidence is None:
        return cell_ids
    return cell_ids.assign_coords(confidence=(list(axes), grid.confidence.copy()))

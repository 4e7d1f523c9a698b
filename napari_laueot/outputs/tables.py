"""The tables of the analysis, for a run."""

from __future__ import annotations

from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress, silent
from napari_laueot.analysis import changes, sizes
from napari_laueot.analysis.boundaries import boundary_table
from napari_laueot.analysis.indices import read_axis
from napari_laueot.analysis.loading import loading_table
from napari_laueot.analysis.microstructure import Columns
from napari_laueot.analysis.misorientations import misorientation_columns
from napari_laueot.analysis.pairing import pair_grains
from napari_laueot.outputs.grain_map import build_map
from napari_laueot.outputs.samples import in_map_frame, whole_grains
from napari_laueot.outputs.scan_maps import shown_rows
from napari_laueot.steps.editing import checked_ids
from napari_laueot.store.snapshot import Snapshot, rows_of

SCAN_ERROR_STEPS = 0.1  # of a crystal's whole outline


def noun(snapshot: Snapshot) -> str:
    return "crystal" if snapshot.crystals else "grain"


def _cells(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """The map as rows of `whole_grains`, and its steps in µm along the same axes."""
    if crystals := snapshot.crystals:
        row = np.append(np.unique(crystals.crystal, return_inverse=True)[1], -1)
        return row[shown_rows(snapshot)], 1000 * np.abs(crystals.scan.step_mm)
    grid = build_map(snapshot)
    return grid.row, 1000 * grid.step_mm[::-1]


def size_source(snapshot: Snapshot) -> str:
    if snapshot.crystals:
        return "from their areas in the map"
    if snapshot.measured_shapes:
        return "from the measured map"
    if volume_mm3 := snapshot.state.experiment.sample_volume_mm3:
        return f"from their intensities and a sample volume of {volume_mm3:g} mm³"
    return "from their intensities, relative to the mean volume. For µm, state sample_volume_mm3"


def known_sizes(snapshot: Snapshot) -> Columns:
    """A row for each grain or crystal: in µm or, failing that, with a `relative_diameter`."""
    sample = whole_grains(snapshot)
    table = {"grain": sample.ids, "phase": sample.phase_names}
    if snapshot.crystals:
        row, step_um = _cells(snapshot)
        return table | sizes.map_columns(
            row, step_um, len(sample), SCAN_ERROR_STEPS * step_um.max()
        )
    if snapshot.size_columns:
        return table | snapshot.size_columns | snapshot.beam_columns
    is_known = np.isfinite(snapshot.state.fitted.model_spots.intensity).any()
    return table | {
        "relative_diameter": np.cbrt(sample.volume_share * len(sample))
        * (1 if is_known else np.nan)
    }


def size_table(snapshot: Snapshot) -> Columns:
    if "diameter_um" not in (table := known_sizes(snapshot)):
        raise InputError(
            "sizes in µm need a measured map, which this run does not give, or the volume that the "
            "beam lights: state sample_volume_mm3"
        )
    return table


def size_percentiles(table: Columns) -> dict[str, float]:
    """As in `D50_by_volume_um`. A scan's crystals have an area in place of a volume."""
    diameter_um = table["diameter_um"][np.isfinite(table["diameter_um"])]
    is_flat = "long_axis_um" in table and "middle_axis_um" not in table
    powers = {"number": 0} | ({"area": 2} if is_flat else {"volume": 3})
    return {
        f"D{percent}_by_{by}_um": float(value)
        for by, power in (powers if len(diameter_um) else {}).items()
        for percent, value in zip(
            sizes.PERCENTILES, sizes.percentiles(diameter_um, diameter_um**power), strict=True
        )
    }


def boundaries(snapshot: Snapshot) -> Columns:
    table = boundary_table(whole_grains(snapshot), *_cells(snapshot))
    is_measured = snapshot.crystals or (snapshot.shapes and snapshot.shapes.check)
    return table | {
        "map": np.full(len(table["grain_a"]), "measured" if is_measured else "estimated")
    }


def loading(snapshot: Snapshot, load_axis: Any, slip: str) -> Columns:
    return loading_table(in_map_frame(snapshot), read_axis(load_axis), slip)


def misorientation(snapshot: Snapshot, one: int, other: int) -> Columns:
    """One row, for any two rows of the table of grains."""
    ids = [checked_ids(each, snapshot.ids, "grain")[0] for each in (one, other)]
    return misorientation_columns(snapshot.microstructure, rows_of(snapshot.ids, np.array([ids])))


_compared: dict[tuple[Snapshot, Snapshot], tuple[Columns, str]] = {}


def comparison(one: Snapshot, other: Snapshot, progress: Progress = silent) -> tuple[Columns, str]:
    """The table of changes, and its summary. The last is kept."""
    if (one, other) in _compared:
        return _compared[one, other]
    a, b = whole_grains(one), whole_grains(other)
    if bool(one.crystals) != bool(other.crystals):
        raise InputError("a raster scan can be compared only with another raster scan")
    if not (pairing := pair_grains(a, b, progress)):
        raise InputError(
            f"{one.state.path.name} and {other.state.path.name} have no more grains in common than "
            "two unrelated samples. Check that they have the same phases, and that neither was "
            "indexed with a mirrored detector"
        )
    table = changes.change_table(a, b, pairing)
    _compared.clear()
    _compared[one, other] = found = table, changes.change_words(table, pairing)
    return found

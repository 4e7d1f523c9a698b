"""Handing results on. A file's extension picks its format."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from laueot.model.stage import stage_rotations
from laueot.runtime.errors import InputError
from napari_laueot.formats import atomic, maps
from napari_laueot.formats.experiment import KEV_ANGSTROM
from napari_laueot.formats.yaml_file import dump_yaml
from napari_laueot.outputs.summary import outdated_note
from napari_laueot.store.inputs import is_input
from napari_laueot.store.outdated import outdated
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.store.state import State

Writer = Callable[[Path, Snapshot], None]
YAML_SUFFIXES, HTML_SUFFIXES = (".yaml", ".yml"), (".html", ".htm")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class OutdatedExport(UserWarning):
    """What was written is older than its inputs."""


def _as_text(value: Any) -> str | None:
    """A quote goes before text that a spreadsheet would run as a formula."""
    is_risky = isinstance(value, str) and value.startswith(FORMULA_STARTS)
    return "'" * is_risky + str(value) or None


def write_csv(path: Path, table: pd.DataFrame) -> None:
    import polars as pl  # many times as fast as pandas, on millions of spots

    columns = []
    for name, column in table.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            columns.append(pl.Series(str(name), column.to_numpy(), nan_to_null=True))
        else:
            code, values = pd.factorize(column)
            texts = pl.Series(str(name), [*map(_as_text, values), None], pl.String)
            columns.append(texts.gather(code % len(texts)))
    with path.open("wb") as file:
        pl.DataFrame(columns).write_csv(file)


def _csv(pick: Callable[[Snapshot], xr.Dataset]) -> Writer:
    return lambda path, snapshot: write_csv(path, pick(snapshot).to_dataframe().reset_index())


def _map(write: Callable[[Path, maps.GrainMap], None]) -> Writer:
    def writer(path: Path, snapshot: Snapshot) -> None:
        from napari_laueot.outputs.grain_map import build_map

        if (scan := snapshot.state.experiment.scan) and scan.map_axes() is None:
            raise InputError(
                "a scan's map is in the frame of its surface: state scan.col_axis and "
                "scan.row_axis, or choose the surface in the form"
            )
        write(path, build_map(snapshot))

    return writer


def _fit_file(path: Path, snapshot: Snapshot) -> None:
    from napari_laueot.formats.lauetools_fit import FitGrain, format_fit

    setup, spots, grains = snapshot.state.setup, snapshot.spots, snapshot.kept_grains
    if len(setup.omega_deg) > 1 or len(setup.detectors) > 1:
        raise InputError("a .fit file holds one frame of one detector")
    in_lab, blocks = stage_rotations(setup)[0] @ grains.orientation, []
    for row, grain in enumerate(snapshot.ids):
        mine = spots.isel(spot=(spots.grain.values == grain) & (snapshot.labels.model >= 0))
        blocks.append(
            FitGrain(
                int(grain),
                setup.phases[grains.phase[row]],
                in_lab[row],
                grains.strain[row],
                mine.spot.values,
                mine.intensity.values,
                np.c_[mine.h, mine.k, mine.l],
                np.c_[mine.row, mine.col],
                np.c_[mine.model_row, mine.model_col],
                KEV_ANGSTROM / mine.wavelength_A.values,
            )
        )
    path.write_text(format_fit(blocks, setup.detectors[0]), encoding="utf-8")


MAP_WRITERS = {
    ".ctf": _map(maps.write_ctf),
    ".ang": _map(maps.write_ang),
    ".vtk": _map(maps.write_vtk),
}
GRAIN_WRITERS: dict[str, Writer] = {
    ".csv": _csv(lambda snapshot: snapshot.grains),
    **MAP_WRITERS,
    ".fit": _fit_file,
}
SPOT_WRITERS: dict[str, Writer] = {".csv": _csv(lambda snapshot: snapshot.spots)}


def check_kind(path: Path, suffixes: Collection[str]) -> None:
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in suffixes:
        raise InputError(
            f"{path}: exists and is no {' or '.join(suffixes)} file: choose another name"
        )


def check_output(state: State, path: Path, suffixes: Collection[str]) -> None:
    """An export may replace a file of its own kind, but no input and no part of the run."""
    records = state.root.get("inputs", [])
    # A run from before there were records knows its spot list, but not where it may have moved.
    source = Path(state.root["sources"].get("spots", ""))
    is_source = path.name == source.name or path.resolve() == source.resolve()
    is_unrecorded = is_source and all(each["path"] != str(source) for each in records)
    is_taken = path.is_file() and (is_unrecorded or is_input(path, records, state.path))
    if is_taken or path.resolve().is_relative_to(state.path):
        raise InputError(f"{path}: belongs to the run or to its input: choose another name")
    check_kind(path, suffixes)


def warn_if_outdated(state: State) -> None:
    if note := outdated_note(outdated(state)):
        warnings.warn(f"This export is out of date. {note}", OutdatedExport, stacklevel=3)


def export(
    snapshot: Snapshot, grains: Path | None, spots: Path | None, mapped: Callable[[], Snapshot]
) -> None:
    """Both files are written, or neither. For a map, `mapped` takes the place of the `snapshot`."""
    jobs = [
        (path, writers)
        for path, writers in ((grains, GRAIN_WRITERS), (spots, SPOT_WRITERS))
        if path
    ]
    if not jobs or (grains and spots and grains.resolve() == spots.resolve()):
        raise InputError("name a file for the grains, another for the spots, or both")
    for path, writers in jobs:
        if path.suffix.lower() not in writers:
            raise InputError(f"{path}: the extension must be {' or '.join(writers)}")
        check_output(snapshot.state, path, writers)
    with ExitStack() as stack:
        staged = [stack.enter_context(atomic.new_file(path)) for path, _ in jobs]  # or fail early
        snapshot = mapped() if grains and grains.suffix.lower() in MAP_WRITERS else snapshot
        for file, (path, writers) in zip(staged, jobs, strict=True):
            writers[path.suffix.lower()](file, snapshot)


def with_sources(content: dict[str, Any], sources: dict[str, Any]) -> dict[str, Any]:
    """The description of a set-up, with the keys that say where its data are."""
    detectors = [
        entry | sources.get("detectors", {}).get(entry["name"], {})
        for entry in content["detectors"]
    ]
    return (
        content
        | {"detectors": detectors}
        | {key: sources[key] for key in ("spots", "omega_deg") if key in sources}
    )


def write_description(content: dict[str, Any], path: Path) -> None:
    """An experiment file. Paths below its folder become relative, so that the folder can move."""
    folder = f"{path.absolute().parent}{os.sep}"

    def shortened(entry: dict[str, Any]) -> dict[str, Any]:
        return {
            key: value.removeprefix(folder) if isinstance(value, str) else value
            for key, value in entry.items()
        }

    lists = {key: [shortened(entry) for entry in content[key]] for key in ("phases", "detectors")}
    atomic.write_text(path, dump_yaml(shortened(content) | lists))


def write_experiment(state: State, path: Path) -> None:
    check_output(state, path, YAML_SUFFIXES)
    content = with_sources(state.experiment.describe(), state.root["sources"])
    for entry, group in zip(content["detectors"], state.root["frames"], strict=False):
        entry.setdefault("images", f"{state.path}::frames/{group}/image")
    write_description(content, path)

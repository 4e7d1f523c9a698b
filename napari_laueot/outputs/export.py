"""Handing results on. A file's extension picks its format."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from laueot.model.stage import stage_rotations
from laueot.runtime.errors import InputError
from napari_laueot.analysis.microstructure import Columns
from napari_laueot.formats import atomic, map_files, maps
from napari_laueot.formats.experiment import KEV_ANGSTROM
from napari_laueot.formats.yaml_file import dump_yaml
from napari_laueot.outputs import tables
from napari_laueot.outputs.grain_map import build_map
from napari_laueot.outputs.summary import outdated_note
from napari_laueot.store.inputs import is_input
from napari_laueot.store.outdated import outdated
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.store.state import State


class Choices(NamedTuple):
    """What some kinds of file leave open."""

    section: str = ""  # of a .ctf or an .ang
    load_axis: Any = "z"
    slip: str = ""


Writer = Callable[[Path, Snapshot, Choices], None]
OF_SECTIONS = (".ctf", ".ang")
WHOLE_OR_EMPTY = ("grain_a", "grain_b", "sigma")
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


def write_columns(path: Path, columns: Columns) -> None:
    table = pd.DataFrame(columns)
    write_csv(path, table.astype({name: "Int64" for name in WHOLE_OR_EMPTY if name in table}))


def _csv(pick: Callable[[Snapshot], xr.Dataset]) -> Writer:
    return lambda path, snapshot, _: write_csv(path, pick(snapshot).to_dataframe().reset_index())


def _table(make: Callable[[Snapshot, Choices], Columns]) -> dict[str, Writer]:
    return {".csv": lambda path, snapshot, choices: write_columns(path, make(snapshot, choices))}


def _map(write: Callable[[Path, maps.GrainMap], None]) -> Writer:
    def writer(path: Path, snapshot: Snapshot, choices: Choices) -> None:
        if (scan := snapshot.state.experiment.scan) and scan.map_axes() is None:
            raise InputError(
                "a scan's map is in the frame of its surface: state scan.col_axis and "
                "scan.row_axis, or choose the surface in the form"
            )
        grid = build_map(snapshot)
        write(path, grid.cut(choices.section) if choices.section else grid)

    return writer


def _fit_file(path: Path, snapshot: Snapshot, _: Choices) -> None:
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
    ".h5": _map(map_files.write_grainmapper),
    ".dream3d": _map(map_files.write_dream3d),
}
GRAIN_WRITERS: dict[str, Writer] = {
    ".csv": _csv(lambda snapshot: snapshot.grains),
    **MAP_WRITERS,
    ".fit": _fit_file,
}
SPOT_WRITERS: dict[str, Writer] = {".csv": _csv(lambda snapshot: snapshot.spots)}
WRITERS = {
    "grains": GRAIN_WRITERS,
    "spots": SPOT_WRITERS,
    "sizes": _table(lambda snapshot, _: tables.size_table(snapshot)),
    "boundaries": _table(lambda snapshot, _: tables.boundaries(snapshot)),
    "schmid": _table(lambda now, chosen: tables.loading(now, chosen.load_axis, chosen.slip)),
}


def check_kind(path: Path, suffixes: Collection[str]) -> None:
    if not (path.is_file() and path.stat().st_size):
        return
    if path.suffix.lower() == ".h5" and not map_files.is_our_map(path):
        raise InputError(f"{path}: exists and is no map of ours: choose another name")
    if path.suffix.lower() not in suffixes:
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


def write_table(snapshots: Iterable[Snapshot], path: Path, columns: Columns) -> None:
    """One that was made from several runs."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the extension must be .csv")
    for snapshot in snapshots:
        check_output(snapshot.state, path, [".csv"])
    with atomic.new_file(path) as staged:
        write_columns(staged, columns)


def _needs_map(what: str, path: Path) -> bool:
    return what in ("sizes", "boundaries") or path.suffix.lower() in MAP_WRITERS


def export(
    snapshot: Snapshot,
    files: Mapping[str, Path],
    mapped: Callable[[], Snapshot],
    choices: Choices = Choices(),  # noqa: B008
) -> None:
    """All `files` are written, or none. Their keys are those of `WRITERS`. If one needs a map,
    `mapped` takes the place of the `snapshot`."""
    if len({path.resolve() for path in files.values()}) < max(len(files), 1):
        raise InputError("name a file for the grains, another for the spots, or both")
    for what, path in files.items():
        if path.suffix.lower() not in WRITERS[what]:
            raise InputError(f"{path}: the extension must be {' or '.join(WRITERS[what])}")
        check_output(snapshot.state, path, WRITERS[what])
    if choices.section and not any(path.suffix.lower() in OF_SECTIONS for path in files.values()):
        raise InputError("a section is written as .ctf or .ang")
    with ExitStack() as stack:
        staged = [
            stack.enter_context(atomic.new_file(path)) for path in files.values()
        ]  # or fail early
        snapshot = mapped() if any(_needs_map(*each) for each in files.items()) else snapshot
        for file, (what, path) in zip(staged, files.items(), strict=True):
            WRITERS[what][path.suffix.lower()](file, snapshot, choices)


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

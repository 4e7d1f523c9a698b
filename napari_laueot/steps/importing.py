"""Making a run store from an experiment, and resuming one that was cut short."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.formats import atomic
from napari_laueot.formats.experiment import Experiment
from napari_laueot.formats.images import ArrayFrame, FrameFile, Series
from napari_laueot.store import groups, records
from napari_laueot.store.edits import Curation
from napari_laueot.store.state import State, StateReader


def root_for(experiment: Experiment) -> groups.Attrs:
    names = [detector.name for detector in experiment.setup.detectors] if experiment.images else []
    plain = all(re.fullmatch(r"[A-Za-z0-9][\w-]{0,60}", name, re.ASCII) for name in names)
    plain &= len({name.casefold() for name in names}) == len(names)
    return {
        "format": groups.FORMAT,
        "format_version": groups.FORMAT_VERSION,
        "versions": records.versions(),
        "experiment": experiment.describe(),
        "sources": experiment.sources,
        "fingerprint": experiment.fingerprint(),
        "frames": names if plain else [f"detector_{index}" for index in range(len(names))],
        "missing_frames": [
            [i for i, frame in enumerate(each.frames) if not frame] for each in experiment.images
        ],
        "imported": not experiment.images,
    }


def _corrections(given: Mapping[str, Series]) -> groups.Columns:
    """Several dark or flat frames are averaged. A flat is scaled to a mean of 1."""
    arrays = {}
    for name, series in given.items():
        mean = sum(frame.read().astype(np.float32) / len(series.frames) for frame in series.files())
        arrays[name] = np.asarray(mean) != 0 if name == "mask" else np.asarray(mean)
    if "flat" in arrays:
        flat = arrays["flat"] - arrays.get("dark", 0)
        if not (flat > 0).any():
            raise InputError(f"{given['flat'].files()[0].path}: the flat is nowhere above the dark")
        arrays["flat"] = flat / flat[flat > 0].mean()
    return {name: (("row", "col"), values) for name, values in arrays.items()}


def _lay_out(folder: Path, experiment: Experiment, root: groups.Attrs, reader: StateReader) -> None:
    """All but the frames themselves."""
    if experiment.images:
        groups.write_attrs(folder / "frames", {})
    for name, series, corrections in zip(
        root["frames"], experiment.images, experiment.corrections, strict=True
    ):
        group = folder / "frames" / name
        groups.write_table(group, _corrections(corrections))
        groups.create_frames(group, len(series.frames), series.shape, series.dtype)
    if (spots := experiment.spots) is not None:
        reader.remember(
            "spots", records.write_spots(folder, spots, Curation([], 0, len(spots)), None), spots
        )
    groups.write_attrs(folder, root)


def _copy_frame(
    group: Path,
    shape: tuple[int, ...],
    dtype: np.dtype,
    job: tuple[int, FrameFile | ArrayFrame | None],
) -> None:
    index, source = job
    image = source.read() if source else np.zeros(shape, dtype)
    if image.shape != shape:
        raise InputError(
            f"{getattr(source, 'path', '')}: frame {index} is {list(image.shape)}, not "
            f"{list(shape)}"
        )
    with atomic.writing(group):
        groups.write_frame(group, index, image.astype(dtype, copy=False))


def _copy_frames(
    folder: Path, experiment: Experiment, root: groups.Attrs, progress: Progress, workers: Workers
) -> None:
    """Those that are not there yet, a few at a time. The mark that the import is whole comes
    last."""
    for number, (name, series) in enumerate(zip(root["frames"], experiment.images, strict=True)):
        group = folder / "frames" / name
        jobs = [job for job in enumerate(series.frames) if not groups.has_frame(group, job[0])]
        progress("Importing frames", number / len(experiment.images))
        copy = partial(_copy_frame, group, series.shape, series.dtype)
        # The first one alone: xarray then loads modules, which two threads must not do at once.
        for done, _ in enumerate(chain(map(copy, jobs[:1]), workers(copy, jobs[1:])), 1):
            progress("Importing frames", (number + done / len(jobs)) / len(experiment.images))
    groups.write_attrs(folder, root | {"imported": True})


def _holds_work(path: Path, same_data: bool) -> str:
    """What replacing this run would lose, in words; empty if nothing."""
    if (path / "fit").exists():
        return "a finished run"
    edits: Any = groups.read_attrs(path / "spots" / "curation") or {}
    return "a curated run of other data" if edits.get("edits") and not same_data else ""


def check_target(path: Path) -> None:
    if path.exists() and not groups.is_run(path) and (not path.is_dir() or any(path.iterdir())):
        raise InputError(
            f"{path}: exists and is not a run, so it is never overwritten: choose another name"
        )


def create(
    experiment: Experiment,
    reader: StateReader,
    overwrite: bool,
    progress: Progress,
    workers: Workers,
) -> None:
    path, root = reader.path, root_for(experiment)
    check_target(path)
    used = [file.path.resolve() for series in experiment.images for file in series.files()[:1]]
    if any(file.is_relative_to(path) for file in used):
        raise InputError(f"{path}: holds the images to import: choose another name")
    with atomic.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with groups.locked(path):
        old = groups.root_attrs(path) if groups.is_run(path) else {}
        same_data = old.get("fingerprint") == root["fingerprint"]
        work = _holds_work(path, same_data)
        if work and not overwrite:
            raise InputError(
                f"{path}: holds {work}: choose another name, or overwrite it (--overwrite)"
            )
        if work or not same_data or (overwrite and old["imported"]):
            with atomic.new_folder(path) as staged:
                _lay_out(staged, experiment, root, reader)
                if work:  # the old run stays until the new frames have all been read
                    _copy_frames(staged, experiment, root, progress, workers)
        _copy_frames(path, experiment, root, progress, workers)


def updated_root(state: State, experiment: Experiment) -> groups.Attrs:
    """The root of a run that keeps its data under a new description."""
    old, new = state.setup, experiment.setup
    if new.omega_deg == (0.0,) and not state.root["frames"]:  # a spot list brought its own angles
        new = replace(new, omega_deg=old.omega_deg)
    if [(d.name, d.shape) for d in old.detectors] != [(d.name, d.shape) for d in new.detectors]:
        raise InputError("the detectors' names and shapes must stay: make a new run for other data")
    if len(old.omega_deg) != len(new.omega_deg) or bool(experiment.scan) != bool(
        state.experiment.scan
    ):
        raise InputError(
            f"the run's {len(old.omega_deg)} frames must stay: make a new run for other data"
        )
    if state.fit and len(new.phases) < len(old.phases):
        raise InputError("a phase cannot be taken from an indexed run: make a new run")
    return state.root | {"experiment": replace(experiment, setup=new).describe()}

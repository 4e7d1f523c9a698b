"""Making a run store from an experiment, and resuming one that was cut short."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path

import numpy as np

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.formats import atomic
from napari_laueot.formats.experiment import Experiment
from napari_laueot.formats.images import ArrayFrame, FrameFile
from napari_laueot.formats.text import counted
from napari_laueot.steps.corrections import Shelf
from napari_laueot.store import groups, migrations, records
from napari_laueot.store.edits import Curation
from napari_laueot.store.errors import Occupied
from napari_laueot.store.groups import Attrs
from napari_laueot.store.inputs import with_inputs
from napari_laueot.store.state import StateReader


def root_for(experiment: Experiment) -> Attrs:
    names = [detector.name for detector in experiment.setup.detectors] if experiment.images else []
    plain = all(re.fullmatch(r"[A-Za-z0-9][\w-]{0,60}", name, re.ASCII) for name in names)
    plain &= len({name.casefold() for name in names}) == len(names)
    return {
        "format": groups.FORMAT,
        "format_version": groups.FORMAT_VERSION,
        "versions": records.versions(),
        "experiment": experiment.describe(),
        "sources": experiment.sources,
        "remarks": dict(experiment.remarks),
        "fingerprint": experiment.fingerprint(),
        "frames": names if plain else [f"detector_{index}" for index in range(len(names))],
        "missing_frames": [
            [i for i, frame in enumerate(each.frames) if not frame] for each in experiment.images
        ],
        "imported": not experiment.images,
    }


def _with_corrections(folder: Path, experiment: Experiment, root: Attrs, old: Attrs) -> Attrs:
    """Save the darks, flats and masks in `folder`, and name them. `old` is its root so far."""
    shelf, corrections = Shelf(folder), []
    for index, detector in enumerate(experiment.setup.detectors[: len(experiment.images)]):
        named = experiment.sources["detectors"][detector.name]
        corrections.append(
            shelf.take(detector, named, {}, old["corrections"][index] if old else {})
        )
    shelf.save()
    return root | {"corrections": corrections}


def _lay_out(folder: Path, experiment: Experiment, root: Attrs, reader: StateReader) -> None:
    """All but the frames themselves."""
    if experiment.images:
        groups.write_attrs(folder / "frames", {})
    for name, series in zip(root["frames"], experiment.images, strict=True):
        group = folder / "frames" / name
        groups.write_attrs(group, {})
        groups.create_frames(group, len(series.frames), series.shape, series.dtype)
    if (spots := experiment.spots) is not None:
        attrs = records.spots_attrs()
        records.write_spots(folder, spots, Curation([], 0, len(spots)), attrs)
        reader.remember("spots", attrs["token"], spots)
    groups.write_attrs(folder, root)


def copy_frame(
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
    stored = image.astype(dtype, copy=False)
    if not (np.can_cast(image.dtype, dtype) or np.array_equal(stored, image, equal_nan=True)):
        raise InputError(
            f"{getattr(source, 'path', '')}: frame {index} holds {image.dtype} values, though its "
            f"header says {dtype}"
        )
    with atomic.writing(group):
        groups.write_frame(group, index, stored)


def _copy_frames(
    folder: Path, experiment: Experiment, root: Attrs, progress: Progress, workers: Workers
) -> None:
    """Those that are not there yet, a few at a time. The mark that the import is whole comes
    last."""
    for number, (name, series) in enumerate(zip(root["frames"], experiment.images, strict=True)):
        group = folder / "frames" / name
        jobs = [job for job in enumerate(series.frames) if not groups.has_frame(group, job[0])]
        progress("Importing frames", number / len(experiment.images))
        copy = partial(copy_frame, group, series.shape, series.dtype)
        for done, _ in enumerate(workers(copy, jobs), 1):
            progress("Importing frames", (number + done / len(jobs)) / len(experiment.images))
    groups.write_attrs(folder, root | {"imported": True})


def check_free(path: Path) -> None:
    if work := _holds_work(path, same_data=False):
        raise Occupied(path, work)


def _holds_work(path: Path, same_data: bool) -> str:
    """What replacing this run would lose, in words; empty if nothing."""
    count = len((groups.read_attrs(path / "spots" / "curation") or {}).get("edits", ()))
    edits = f" with {counted(count, 'edit')}" if count else ""
    if (path / "fit").exists():
        return f"a finished run{edits}"
    return f"a curated run of other data{edits}" if count and not same_data else ""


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
    root["inputs"] = with_inputs([], experiment.inputs, path)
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
            raise Occupied(path, work)
        if work or not same_data or (overwrite and old["imported"]):
            with atomic.new_folder(path) as staged:
                root = _with_corrections(staged, experiment, root, {})
                _lay_out(staged, experiment, root, reader)
                if work:  # the old run stays until the new frames have all been read
                    _copy_frames(staged, experiment, root, progress, workers)
        else:
            root = _with_corrections(path, experiment, root, migrations.upgrade_on_disk(path))
        _copy_frames(path, experiment, root, progress, workers)
        Shelf(path).drop_unused(root)

"""From files and presets into the draft, and from the draft to a run."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.formats.experiment import CORRECTIONS, read_experiment
from napari_laueot.formats.images import array_series, open_series
from napari_laueot.formats.pose import pose_keys, pose_of
from napari_laueot.formats.presets import falcon
from napari_laueot.outputs.export import with_sources, write_description
from napari_laueot.outputs.simulating import sample_experiment
from napari_laueot.run import Run
from napari_laueot.workbench.draft import Draft, Keys


def _free_name(beside: Path) -> Path:
    """A name for a new run, in the user's home folder if the data's own is not ours to write to."""
    ours = os.access(beside.parent, os.W_OK) and beside != sample_experiment()
    folder = beside.parent if ours else Path.home()
    stem = beside.parent.name if beside.stem == "experiment" else beside.stem
    names = (f"{stem}-{number}.zarr" if number > 1 else f"{stem}.zarr" for number in count(1))
    return next(folder / name for name in names if not (folder / name).exists())


def has_frames(detector: Keys) -> bool:
    return bool(detector.get("images") or detector.get("layer"))


def take_file(draft: Draft, path: Path) -> None:
    """Fill the form from an experiment file."""
    experiment = read_experiment(path)
    draft.entries.experiment = with_sources(experiment.describe(), dict(experiment.sources))
    draft.entries.store, draft.file = str(_free_name(path)), path
    draft.changed.emit(None)


def take_shape(draft: Draft, detector: int) -> None:
    """Take the shape and the number of the frames that a detector names. Frames of another shape
    keep the pose, with the beam centre in their middle."""
    experiment = draft.entries.experiment
    entry = experiment["detectors"][detector]
    if entry.get("layer") in draft.arrays():
        series, beside = array_series(draft.arrays()[entry["layer"]]), Path.home() / "laueot"
    elif "images" in entry:
        series, beside = open_series(entry["images"], Path.cwd()), Path(entry["images"]).absolute()
    else:
        return
    if entry["shape"] != (shape := list(series.shape)):
        pose = replace(pose_of(entry), centre_px=((shape[0] - 1) / 2, (shape[1] - 1) / 2))
        entry.update(shape=shape, **pose_keys(pose, shape, entry["pixel_size_mm"]))
    experiment.pop("spots", None)
    if isinstance(experiment["omega_deg"], dict) and "count" in experiment["omega_deg"]:
        experiment["omega_deg"]["count"] = len(series.frames)
    if not draft.entries.store:
        draft.entries.store = str(_free_name(beside.parent if "*" in beside.name else beside))
    draft.changed.emit(None)


def take_images(draft: Draft, where: str) -> int:
    """For the first detector that has none, whose index is returned. After an import, or if all
    have some, they begin a new experiment."""
    detectors = draft.entries.experiment["detectors"]
    lacking = [index for index, entry in enumerate(detectors) if not has_frames(entry)]
    if draft.has_run or not lacking:
        for entry in detectors:
            entry.pop("images", None)
            entry.pop("layer", None)
        lacking, draft.entries.store, draft.file = [0], "", None
    detectors[lacking[0]]["images"] = where
    take_shape(draft, lacking[0])
    return lacking[0]


def take_falcon(draft: Draft) -> None:
    """FALCON's detectors and band. The data that the form names stay."""
    preset, experiment = falcon(), draft.entries.experiment
    for index, entry in enumerate(experiment["detectors"][:2]):
        if has_frames(entry):  # binned frames have larger pixels
            data = {
                key: entry[key]
                for key in ("images", "layer", "shape", *CORRECTIONS)
                if key in entry
            }
            preset["detectors"][index] = falcon(entry["shape"][0])["detectors"][index] | data
    experiment.update(detectors=preset["detectors"], wavelength_A=preset["wavelength_A"])
    draft.changed.emit(None)


def description(draft: Draft) -> tuple[Keys, dict[str, Any]]:
    """The keys of the experiment file, and the arrays of the detectors that name a layer."""
    keys, arrays, layers = copy.deepcopy(draft.entries.experiment), {}, draft.arrays()
    for entry in keys["detectors"]:
        if (layer := entry.pop("layer", None)) in layers:
            arrays[entry.get("name")] = layers[layer]
    return keys, arrays


def save(draft: Draft, path: Path) -> str:
    keys = description(draft)[0]
    read_experiment(keys, with_data="names" in keys["omega_deg"])  # never write what will not open
    write_description(keys, path)
    return f"Saved {path}."


def importer(draft: Draft, overwrite: bool) -> Callable[[Progress], Run]:
    """The import of the data that the form names now."""
    (keys, arrays), file, store = description(draft), draft.file, draft.entries.store.strip()
    used = [each for each in keys["detectors"] if "images" in each or each.get("name") in arrays]
    keys["detectors"] = used or keys["detectors"]  # a preset's second detector may be unused
    names_data = bool(used) or "spots" in keys
    if not (names_data or file):
        raise InputError(
            "there is nothing to import: drop a folder of images on the window, or "
            "open an experiment"
        )
    if not store:
        raise InputError("give the run store a name")

    def create(progress: Progress) -> Run:
        if names_data or not file:
            return Run.create(keys, store, frames=arrays, overwrite=overwrite, progress=progress)
        # A laueotx config brings its spots in a way that the form cannot show.
        return Run.create(file, store, overwrite=overwrite, progress=progress).update_experiment(
            keys
        )

    return create

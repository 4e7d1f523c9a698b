"""From files and presets into the draft, and from the draft to a run."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.formats.experiment import CORRECTIONS, read_experiment
from napari_laueot.formats.headers import stated_pixel_size_mm
from napari_laueot.formats.images import Series, array_series, open_series
from napari_laueot.formats.presets import FALCON_SIDE_MM, falcon, is_falcon
from napari_laueot.outputs.export import YAML_SUFFIXES, check_kind, with_sources, write_description
from napari_laueot.outputs.simulating import sample_experiment
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench.blanks import Keys, blank_experiment, completed, pose_in, set_pose
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.session import Question, Session


def _free_name(beside: Path) -> Path:
    """A name for a new run, in the user's home folder if the data's own is not ours to write to."""
    ours = os.access(beside.parent, os.W_OK) and beside != sample_experiment()
    folder = beside.parent if ours else Path.home()
    stem = beside.parent.name if beside.stem == "experiment" else beside.stem
    names = (f"{stem}-{number}.zarr" if number > 1 else f"{stem}.zarr" for number in count(1))
    return next(folder / name for name in names if not (folder / name).exists())


def has_frames(detector: Keys) -> bool:
    return bool(detector.get("images") or detector.get("layer"))


def take_file(draft: Draft, path: Path) -> str:
    """Fill the form from an experiment file. Returns what is to be said of its CIFs."""
    experiment = read_experiment(path)
    draft.entries.experiment = with_sources(experiment.describe(), dict(experiment.sources))
    draft.entries.store, draft.file = str(_free_name(path)), path
    draft.inputs = list(experiment.inputs)
    draft.read |= {entry.get("images", "") for entry in draft.entries.experiment["detectors"]}
    draft.changed.emit(None)
    remarks = experiment.remarks.items()
    return "\n".join(f"Note: Phase {name}: {each}" for name, listed in remarks for each in listed)


def frames_of(draft: Draft, entry: Keys) -> Series | None:
    if entry.get("layer") in draft.arrays():
        return array_series(draft.arrays()[entry["layer"]])
    return open_series(entry["images"], Path.cwd()) if "images" in entry else None


def take_frames(session: Session) -> None:
    """Read all that the frames of the form's detector tell. Frames of another shape keep the pose,
    with the beam centre in their middle."""
    draft = session.draft
    experiment, entry = draft.entries.experiment, draft.detector_entry
    if draft.is_of_the_run or (series := frames_of(draft, entry)) is None:
        return
    if entry.get("images") not in draft.read:
        entry.pop("first_number", None)  # it was of other files
    draft.read.add(entry.get("images", ""))
    pose, shape = pose_in(entry), list(series.shape)
    if entry.get("shape") != shape:
        pose = replace(pose, centre_px=((shape[0] - 1) / 2, (shape[1] - 1) / 2))
    size_mm = entry.get("pixel_size_mm") or stated_pixel_size_mm(series)
    if is_falcon(entry) and shape[0] == shape[1]:  # binned frames have larger pixels
        size_mm = FALCON_SIDE_MM / shape[0]
    if (shape, size_mm) != (entry.get("shape"), entry.get("pixel_size_mm")):
        entry.update(shape=shape, pixel_size_mm=size_mm)
        set_pose(entry, pose)
    experiment.pop("spots", None)
    for key in ("omega_scale", "slips") if draft.has_run else ():  # fitted to the other frames
        experiment.pop(key, None)
    angles = experiment["omega_deg"]
    if isinstance(angles, list) and len(angles) != len(series.frames) and "scan" not in experiment:
        experiment["omega_deg"] = blank_experiment()["omega_deg"]
    if isinstance(experiment["omega_deg"], dict) and "count" in experiment["omega_deg"]:
        experiment["omega_deg"]["count"] = len(series.frames)
    if draft.has_run or draft.entries.store in ("", draft.suggested_store):
        first = next(filter(has_frames, experiment["detectors"]))
        beside = Path(first.get("images", Path.home() / "laueot")).absolute()
        draft.suggested_store = str(_free_name(beside.parent if "*" in beside.name else beside))
        draft.entries.store = draft.suggested_store
    session.show(None)
    draft.changed.emit(None)


def add_detector(draft: Draft) -> None:
    """Like the present one, without its files."""
    detectors, files = draft.entries.experiment["detectors"], ("images", "layer", *CORRECTIONS)
    like = {key: value for key, value in draft.detector_entry.items() if key not in files}
    names = chain(ascii_uppercase, map(str, count(len(detectors))))
    name = next(name for name in names if all(name != each.get("name") for each in detectors))
    detectors.append(copy.deepcopy(like) | {"name": name})
    draft.detector = len(detectors) - 1


def take_images(session: Session, where: str) -> None:
    """For the first detector that has none, or else in place of those of the form's detector."""
    draft = session.draft
    detectors = draft.entries.experiment["detectors"]
    lacking = [index for index, entry in enumerate(detectors) if not has_frames(entry)]
    draft.detector = lacking[0] if lacking else draft.detector
    before, index = draft.frozen(), draft.detector
    replaced = draft.detector_entry.pop("layer", None) or draft.detector_entry.get("images")
    draft.detector_entry["images"] = where
    take_frames(session)

    def add_instead() -> str:
        draft.entries.experiment, draft.detector = before.experiment, index
        add_detector(draft)
        draft.detector_entry["images"] = where
        take_frames(session)
        return ""

    if replaced and replaced != where:
        words = f"{Path(where).name} has replaced {Path(replaced).name}. Is it another detector?"
        session.ask(Question(words, "Yes, keep both", add_instead, "No"))


def take_falcon(draft: Draft) -> None:
    """FALCON's detectors and band. The data that the form names stay."""
    preset, experiment = falcon(), draft.entries.experiment
    for index, entry in enumerate(experiment["detectors"][:2]):
        if has_frames(entry):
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
    keys, arrays, layers = completed(draft.entries.experiment), {}, draft.arrays()
    for entry in keys["detectors"]:
        if (layer := entry.pop("layer", None)) in layers:
            arrays[entry.get("name")] = layers[layer]
    return keys, arrays


def save(draft: Draft, path: Path) -> str:
    check_kind(path, YAML_SUFFIXES)
    keys = description(draft)[0]
    read_experiment(keys, with_data="names" in keys["omega_deg"])  # never write what will not open
    write_description(keys, path)
    return f"Saved {path}."


def importer(draft: Draft, overwrite: bool) -> Callable[[Progress], StoredRun]:
    """The import of the data that the form names now."""
    typed, file, store = draft.entries.experiment, draft.file, draft.entries.store.strip()
    names_data = any(map(has_frames, typed["detectors"])) or "spots" in typed
    if not (names_data or file):
        raise InputError(
            "there is nothing to import: drop a folder of images on the window, or "
            "open an experiment"
        )
    keys, arrays = description(draft)
    used = [each for each in keys["detectors"] if "images" in each or each.get("name") in arrays]
    keys["detectors"] = used or keys["detectors"]  # a preset's second detector may be unused
    if not store:
        raise InputError("say where to save the work")

    inputs = list(draft.inputs)

    def create(progress: Progress) -> StoredRun:
        if names_data or not file:
            return StoredRun.create(
                keys, store, frames=arrays, overwrite=overwrite, inputs=inputs, progress=progress
            )
        # A laueotx config brings its spots in a way that the form cannot show.
        return StoredRun.create(
            file, store, overwrite=overwrite, progress=progress
        ).update_experiment(keys)

    return create

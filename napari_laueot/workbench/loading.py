"""From files and presets into the draft, and from the draft to a run."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, count, product
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.formats.experiment import CORRECTIONS, read_experiment
from napari_laueot.formats.headers import stated_pixel_size_mm
from napari_laueot.formats.images import Series, array_series, open_series
from napari_laueot.formats.presets import FALCON_SIDE_MM, falcon, is_falcon
from napari_laueot.outputs.export import with_sources, write_description
from napari_laueot.outputs.simulating import sample_experiment
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench.blanks import (
    Keys,
    as_steps,
    blank_experiment,
    completed,
    pose_in,
    set_pose,
)
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.session import Question, Session

OF_ONE_MEASUREMENT = (
    "omega_scale",
    "slips",
    "surface_slope",
)  # keys that were fitted to its frames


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
    draft.inputs, draft.range_unit = list(experiment.inputs), ""
    draft.read |= {entry.get("images", "") for entry in draft.entries.experiment["detectors"]}
    draft.changed.emit()
    remarks = experiment.remarks.items()
    return "\n".join(f"Note: Phase {name}: {each}" for name, listed in remarks for each in listed)


def frames_of(draft: Draft, entry: Keys) -> Series | None:
    if entry.get("layer") in draft.arrays():
        return array_series(draft.arrays()[entry["layer"]])
    return open_series(entry["images"], Path.cwd()) if "images" in entry else None


def _suggest_store(draft: Draft, data: Path) -> None:
    """Unless the user has typed a name for a new run."""
    if draft.has_run or draft.entries.store in ("", draft.suggested_store):
        draft.suggested_store = str(_free_name(data.parent if "*" in data.name else data))
        draft.entries.store = draft.suggested_store


def _fit_angles_to(experiment: Keys, frames: int) -> str:
    """Even steps go on from the same first angle. Returns what the user should know."""
    angles, steps = experiment["omega_deg"], as_steps(experiment["omega_deg"])
    count = len(angles) if isinstance(angles, list) else steps["count"] if steps else frames
    if count == frames or "scan" in experiment:
        return ""
    experiment["omega_deg"] = (steps or blank_experiment()["omega_deg"]) | {"count": frames}
    if count == 1:
        return ""
    words = f"These are {frames:,} frames, where the form had {count:,} angles."
    if not steps:
        return f"{words} Give their angles."
    return words + " They now start at {start:g}° and go in steps of {step:g}°.".format(**steps)


def take_frames(session: Session) -> str:
    """Read all that the frames of the form's detector tell. Frames of another shape keep the pose,
    with the beam centre in their middle. Returns what has become of the angles, if they change."""
    draft = session.draft
    experiment, entry = draft.entries.experiment, draft.detector_entry
    if draft.is_of_the_run or (series := frames_of(draft, entry)) is None:
        return ""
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
    for key in OF_ONE_MEASUREMENT if draft.has_run else ():
        experiment.pop(key, None)
    words = _fit_angles_to(experiment, len(series.frames))
    first = next(filter(has_frames, experiment["detectors"]))
    _suggest_store(draft, Path(first.get("images", Path.home() / "laueot")).expanduser().absolute())
    session.show(None)
    draft.changed.emit()
    return words


def name_frames(session: Session, key: str, name: str | None) -> str:
    """The "images" or the "layer" of the form's detector, in place of any other."""
    entry = session.draft.detector_entry
    for old in ("images", "layer"):
        entry.pop(old, None)
    entry.update({key: name} if name else {})
    try:
        return take_frames(session)
    finally:
        session.draft.changed.emit()


def name_spot_list(session: Session, name: str) -> None:
    """In place of any images."""
    draft, experiment = session.draft, session.draft.entries.experiment
    experiment.pop("spots", None)
    if name:
        experiment["spots"] = name
        for entry, key in product(experiment["detectors"], ("images", "layer")):
            entry.pop(key, None)
        if not draft.is_of_the_run:
            _suggest_store(draft, Path(name).expanduser().absolute())
            session.show(None)
    draft.changed.emit()


def open_experiment(session: Session, path: Path) -> str:
    session.jobs.require_idle()
    remarks = take_file(session.draft, path)
    session.show(None)
    return remarks


def open_run(session: Session, path: Path) -> str | None:
    session.open(StoredRun.open(path))
    return None


def next_sample(session: Session) -> str:
    """The instrument stays as it was calibrated, with its corrections, and so do the phases."""
    session.jobs.require_idle()
    draft, experiment = session.draft, session.draft.entries.experiment
    for entry, key in product(experiment["detectors"], ("images", "layer", "first_number")):
        entry.pop(key, None)
    for key in ("spots", "sample_volume_mm3", *OF_ONE_MEASUREMENT):
        experiment.pop(key, None)
    draft.entries.store, draft.file, draft.detector = "", None, 0
    session.show(None)
    draft.changed.emit()
    return "The form keeps the instrument and the phases. Any earlier run stays saved."


def add_detector(draft: Draft) -> None:
    """Like the present one, without its files."""
    detectors, files = draft.entries.experiment["detectors"], ("images", "layer", *CORRECTIONS)
    like = {key: value for key, value in draft.detector_entry.items() if key not in files}
    names = chain(ascii_uppercase, map(str, count(len(detectors))))
    name = next(name for name in names if all(name != each.get("name") for each in detectors))
    detectors.append(copy.deepcopy(like) | {"name": name})
    draft.detector = len(detectors) - 1


def take_images(session: Session, where: str) -> str:
    """For the first detector that has none, or else in place of those of the form's detector."""
    draft = session.draft
    detectors = draft.entries.experiment["detectors"]
    lacking = [index for index, entry in enumerate(detectors) if not has_frames(entry)]
    draft.detector = lacking[0] if lacking else draft.detector
    before, index = draft.frozen(), draft.detector
    replaced = draft.detector_entry.pop("layer", None) or draft.detector_entry.get("images")
    draft.detector_entry["images"] = where
    about_angles = take_frames(session)

    def add_instead() -> str:
        draft.entries.experiment, draft.detector = before.experiment, index
        add_detector(draft)
        draft.detector_entry["images"] = where
        return take_frames(session)

    if replaced and replaced != where:
        words = f"{Path(where).name} has replaced {Path(replaced).name}. Is it another detector?"
        session.ask(Question(words, "Yes, keep both", add_instead, "No"))
    return about_angles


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
    draft.changed.emit()


def description(draft: Draft) -> tuple[Keys, dict[str, Any]]:
    """The keys of the experiment file, and the arrays of the detectors that name a layer."""
    keys, arrays, layers = completed(draft.entries.experiment), {}, draft.arrays()
    for entry in keys["detectors"]:
        if (layer := entry.pop("layer", None)) in layers:
            arrays[entry.get("name")] = layers[layer]
    return keys, arrays


def save(draft: Draft, path: Path) -> str:
    keys = description(draft)[0]
    read_experiment(
        keys, with_data="names" in (keys["omega_deg"] or ())
    )  # never write what will not open
    write_description(keys, path)
    return f"Saved {path}."


def importer(draft: Draft, overwrite: bool) -> Callable[[Progress], StoredRun]:
    """The import of the data that the form names now."""
    typed, file, store = draft.entries.experiment, draft.file, draft.entries.store.strip()
    names_data = any(map(has_frames, typed["detectors"])) or "spots" in typed
    if not (names_data or file):
        raise InputError(
            "there is nothing to import: name the images or a spot list, or open an experiment"
        )
    keys, arrays = description(draft)
    used = [each for each in keys["detectors"] if "images" in each or each.get("name") in arrays]
    keys["detectors"] = used or keys["detectors"]  # a preset's second detector may be unused
    if not store:
        raise InputError("say where to save the run")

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

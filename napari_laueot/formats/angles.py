"""The stage's angles, and which frame belongs to which."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from laueot.model.geometry import AXIS_NAMES, Setup
from laueot.model.stage import stage_angles_deg
from laueot.runtime.errors import InputError
from napari_laueot.formats.angle_file import NUMBER, read_angle_file
from napari_laueot.formats.images import FrameFile, Series
from napari_laueot.formats.schema import AngleList, AngleNames, AngleRange, ExperimentEntry, explain

Angles = dict[str, tuple[float, ...] | None]  # by key: each frame's, or None if not known yet
LETTERS = dict(zip(AXIS_NAMES, "ωχκφ", strict=True))


def stated_angles(given: Any, folder: Path, key: str) -> tuple[float, ...] | AngleNames | None:
    """The angles under `key`, as a list, a range, a file, or a template of file names."""
    if given is None:
        return None
    try:
        if isinstance(given, dict):
            if "names" in given:
                return AngleNames.model_validate(given)
            steps = AngleRange.model_validate(given)
            return tuple(round(steps.start + steps.step * i, 9) for i in range(steps.count))
        if isinstance(given, str | Path) and not re.fullmatch(NUMBER, str(given)):
            given = read_angle_file(folder / given)
        single = isinstance(given, str | int | float)
        return tuple(
            AngleList.model_validate({"angles": [given] if single else list(given)}).angles
        )
    except ValidationError as error:
        raise explain(error, key) from None


def other_angles(entry: ExperimentEntry, folder: Path, like: Setup | None) -> Angles:
    """Those of the goniometer's axes other than omega."""
    if entry.goniometer and "rotation_axis" in entry.model_fields_set:
        raise InputError("give either rotation_axis or goniometer")
    angles: Angles = {}
    for name in AXIS_NAMES[1:]:
        key = f"{name}_deg"
        stated = stated_angles(getattr(entry, key), folder, key)
        if isinstance(stated, AngleNames):
            raise InputError(f"{key}: only omega_deg can be read from file names")
        if name in entry.goniometer:
            angles[key] = stated or (like and getattr(like, key)) or None
        elif stated:
            raise InputError(f"{key} needs an axis {name} under goniometer")
    return angles


def for_each_frame(angles: Angles) -> dict[str, Any]:
    """With a single angle repeated for all frames, and 0 for those that are not known."""
    frames = max(len(each or (0.0,)) for each in angles.values())
    return {
        key: each if each and len(each) > 1 else (each or (0.0,)) * frames
        for key, each in angles.items()
    }


def angle_columns(setup: Setup, frame: np.ndarray) -> dict[str, np.ndarray]:
    """The stated angles of these frames: omega, and the goniometer's others."""
    keys = [f"{name}_deg" for name in AXIS_NAMES if getattr(setup, f"{name}_deg")]
    return {key: np.array(getattr(setup, key))[frame] for key in keys}


def angle_words(setup: Setup, frame: int) -> str:
    return ", ".join(
        f"{LETTERS[name]} = {angles_deg[frame]:g}°"
        for name, angles_deg in stage_angles_deg(setup).items()
    )


def by_names(template: str, series: Sequence[Series]) -> tuple[tuple[float, ...], list[Series]]:
    """Angles from file names such as "scan_{}deg.tif", rising, and the frames in that order."""
    if template.count("{}") != 1:
        raise InputError("omega_deg.names needs {} once, where the angle stands in the file name")
    before, after = (re.escape(part).replace(r"\*", ".*?") for part in template.split("{}"))
    pattern = re.compile(rf"{before}(?<![\d.])([+-]?\d+(?:[.p]\d+)?){after}", re.IGNORECASE)
    keyed: list[dict[tuple[float, int], FrameFile]] = []
    for each in series:
        keyed.append({})
        repeats: Counter[float] = Counter()
        for frame in each.files():
            if not (match := pattern.search(frame.path.name)):
                raise InputError(f"omega_deg.names: {frame.path.name} does not match {template}")
            angle = float(match[1].lower().replace("p", "."))
            keyed[-1][angle, repeats[angle]] = frame
            repeats[angle] += 1
    keys = sorted(set().union(*keyed))
    ordered = [
        replace(each, frames=tuple(map(of.get, keys)))
        for each, of in zip(series, keyed, strict=True)
    ]
    return tuple(angle for angle, _ in keys), ordered

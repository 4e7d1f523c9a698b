"""An experiment that is still being typed. Nothing is assumed for what is blank.

A detector's keys cannot hold half a pose, so until it is whole it stands under `pose`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import gemmi
import numpy as np

from laueot.model.symbols import settings_of
from laueot.runtime.errors import InputError
from napari_laueot.formats.pose import Pose, pose_keys, pose_of
from napari_laueot.formats.text import listed

Keys = dict[str, Any]
AXES = ("center_mm", "row_axis", "col_axis")
NO_POSE = Pose("", 0.0, (0.0, 0.0))
# Each of a, b, c, α, β and γ is the typed one of that name, or an angle that the symmetry fixes.
CELL_PARTS = "abcαβγ"
CELLS: dict[str, tuple[str | int, ...]] = {
    "cubic": ("a", "a", "a", 90, 90, 90),
    "tetragonal": ("a", "a", "c", 90, 90, 90),
    "hexagonal": ("a", "a", "c", 90, 90, 120),
    "orthorhombic": ("a", "b", "c", 90, 90, 90),
}


def blank_experiment() -> Keys:
    angles = {"start": 0.0, "step": 0.0, "count": 1}
    return {"phases": [{}], "detectors": [{"name": "A"}], "omega_deg": angles}


def pose_in(detector: Keys) -> Pose:
    return pose_of(detector) if "center_mm" in detector else detector.get("pose", NO_POSE)


def set_pose(detector: Keys, pose: Pose) -> None:
    for key in ("pose", *AXES):
        detector.pop(key, None)
    shape, size_mm = detector.get("shape"), detector.get("pixel_size_mm")
    if shape and size_mm and pose.place and pose.distance_mm:
        detector.update(pose_keys(pose, shape, size_mm))
    else:
        detector["pose"] = pose


def _settings(space_group: str) -> list[gemmi.SpaceGroup]:
    try:
        return settings_of(space_group)
    except InputError:
        return []


def cell_pattern(space_group: str) -> tuple[str | int, ...]:
    """All six are free for a group that is not known, or whose cell may be rhombohedral."""
    settings = _settings(space_group)
    system = settings[0].crystal_system_str() if settings else ""
    if system == "trigonal" and all(each.ext != "R" for each in settings):
        system = "hexagonal"
    return CELLS.get(system, tuple(CELL_PARTS))


def full_cell(space_group: str, typed: list[float]) -> list[float]:
    parts = cell_pattern(space_group)
    return [typed[CELL_PARTS.index(each)] if isinstance(each, str) else each for each in parts]


def as_steps(angles: Any) -> Keys | None:
    """`omega_deg` as a start, a step and a count, if it is evenly stepped."""
    if not isinstance(angles, list):
        return angles if isinstance(angles, dict) and "step" in angles else None
    try:
        angles_deg = np.array(angles, float)
    except ValueError:  # half typed
        return None
    step = round(float(angles_deg[-1] - angles_deg[0]) / max(len(angles) - 1, 1), 6)
    is_even = np.allclose(np.diff(angles_deg), step, rtol=0, atol=1e-6)
    return {"start": float(angles_deg[0]), "step": step, "count": len(angles)} if is_even else None


def is_series(experiment: Keys) -> bool:
    angles = experiment["omega_deg"]
    if isinstance(angles, dict) and "count" in angles:
        return angles["count"] > 1 and "scan" not in experiment
    return "scan" not in experiment and not (isinstance(angles, list) and len(angles) == 1)


def _blanks(experiment: Keys) -> Iterator[tuple[str, Any]]:
    """What must be given, each with its value."""
    detectors, angles = experiment["detectors"], experiment["omega_deg"]
    for entry in detectors:
        of = f" of detector {entry.get('name')}" * (len(detectors) > 1)
        yield f"the shape{of}", entry.get("shape")
        yield f"the pixel size{of}", entry.get("pixel_size_mm")
        yield f"the place{of}", "center_mm" in entry or pose_in(entry).place
        yield f"the distance{of}", "center_mm" in entry or pose_in(entry).distance_mm
    for entry in experiment["phases"]:
        if "cif" not in entry:
            group, cell = entry.get("space_group", ""), entry.get("cell", [0])
            name = f"a space group that exists (not {group})" if group else "the space group"
            yield name, _settings(group)
            yield "the cell", all(cell) if _settings(group) else any(cell)
    yield "the energy range", all(experiment.get("wavelength_A", [0]))
    if "scan" in experiment:
        yield "the scan's points", all(experiment["scan"]["shape"])
        yield "the scan's step", any(experiment["scan"].get("step_mm", [0]))
    if is_series(experiment):
        is_stepped = isinstance(angles, dict) and "step" in angles
        yield "Δω", not is_stepped or angles["step"] or "goniometer" in experiment
        yield "the sample size", "sample_size_mm" in experiment


def list_blanks(experiment: Keys) -> list[str]:
    return list(dict.fromkeys(name for name, value in _blanks(experiment) if not value))


def completed(experiment: Keys) -> Keys:
    """A copy with the keys of an experiment file. On one frame, the grains need no box."""
    if blanks := list_blanks(experiment):
        raise InputError(f"fill in {listed(blanks)}")
    keys = {"sample_size_mm": [0.0] * 3} | copy.deepcopy(experiment)
    if "scan" in keys and (steps := as_steps(keys["omega_deg"])):
        keys["omega_deg"] = [steps["start"]]
    elif "spots" in keys and keys["omega_deg"] == blank_experiment()["omega_deg"]:
        if "sample_size_mm" not in experiment:
            raise InputError("fill in the sample size")
        keys["omega_deg"] = None  # the list has its own
    return keys

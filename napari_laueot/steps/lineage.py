"""How a fit relates to those that it descends from."""

from __future__ import annotations

from typing import Any

import numpy as np

from laueot.model.crystal import Phase, misorientation_deg
from laueot.model.notes import some_of
from laueot.model.relations import near_pairs
from laueot.model.solution import Quality
from laueot.model.tables import Grains
from napari_laueot.steps.fit_jobs import continued_job
from napari_laueot.store.edits import Edit
from napari_laueot.store.groups import Attrs
from napari_laueot.store.records import FitRecord, Roster
from napari_laueot.store.state import State

SAME_GRAIN_DEG = 1.0  # as far as a grain may turn when more frames show the geometry better


def counterparts(phase: Phase, new: np.ndarray, old: np.ndarray, angle_deg: float) -> np.ndarray:
    """(N,) for each of the `new` orientations (N, 3, 3), the `old` one that it is, or -1.
    The closest pairs go first."""
    both, row = np.concatenate([new, old]), np.full(len(new), -1)
    pairs = [(a, b) for a, b in near_pairs(phase, both, angle_deg) if a < len(new) <= b]
    pairs.sort(key=lambda pair: misorientation_deg(phase, *both[list(pair), None]).item())
    taken = set()
    for a, b in pairs:
        if row[a] < 0 and b not in taken:
            row[a] = b - len(new)
            taken.add(b)
    return row


def inherited_ids(state: State, elders: Roster, grains: Grains) -> np.ndarray:
    """(N,) the id of the elder that each grain is, or -1."""
    ids = np.full(len(grains), -1)
    for phase, point in np.unique(np.c_[grains.phase, grains.frame], axis=0):
        mine = (grains.phase == phase) & (grains.frame == point)
        old = elders[(elders.grains.phase == phase) & (elders.frame == point)]
        orientations = grains.orientation[mine], old.grains.orientation
        rows = counterparts(state.setup.phases[phase], *orientations, SAME_GRAIN_DEG)
        ids[mine] = np.append(old.ids, -1)[rows]
    return ids


def pins_for(state: State, new: FitRecord) -> tuple[list[Edit], list[str]]:
    """The run's pins, under the ids of a fit of imported grains; and what has lapsed, in words."""
    curated, earlier, roster = state.curated, continued_job(state, search=False), new.roster
    was = inherited_ids(state, earlier.given, roster.grains)
    pins: list[Edit] = [
        {
            "kind": "pin",
            "lineage": new.attrs["lineage"],
            "spots": curated.ids[curated.pinned == old_id].tolist(),
            "grain": new_id,
        }
        for old_id, new_id in zip(was.tolist(), roster.ids.tolist(), strict=True)
        if old_id >= 0 and old_id in curated.pinned
    ]
    remarks, others = [], roster[was < 0]
    if lost := np.setdiff1d(curated.pinned, [-1, *was]).tolist():
        remarks.append(f"The file lacks the earlier grain {some_of(lost)}: its pins have lapsed.")
    is_back = inherited_ids(state, earlier.retired, others.grains) >= 0
    if back := others.ids[is_back].tolist():
        remarks.append(
            f"The file brings back what you had deleted or merged: grain {some_of(back)}."
        )
    return pins, remarks


def changes_since(state: State, new: FitRecord) -> dict[str, Any]:
    """How a fit differs from the one that it continues."""
    old = state.fitted
    _, before, after = np.intersect1d(old.roster.ids, new.roster.ids, return_indices=True)
    one, two = old.roster.grains[before], new.roster.grains[after]
    turn_deg = np.degrees(
        np.linalg.norm(one.orientation - two.orientation, axis=(1, 2)) / np.sqrt(2)
    )
    changes = {
        "grains_added": len(new.roster.ids) - len(after),
        "grains_removed": len(old.roster.ids) - len(before),
        "largest_turn_deg": float(turn_deg.max(initial=0)),
        "largest_shift_mm": float(
            np.linalg.norm(one.position_mm - two.position_mm, axis=1).max(initial=0)
        ),
    }
    if state.fit_has_these_spots:
        _, before, after = np.intersect1d(old.spot_ids, new.spot_ids, True, return_indices=True)
        changes["spots_relabelled"] = int(
            (old.matches.grain[before] != new.matches.grain[after]).sum()
        )
    return changes


def history(state: State, earlier: Attrs, quality: Quality) -> list[list[float]]:
    """Of a watched run: the frames taken, the grains, and their median errors in ° and mm."""
    if "watched" not in state.root:
        return []
    variance = quality.covariance.diagonal(axis1=1, axis2=2)
    errors = [0.0, 0.0]
    if len(variance):
        turn_rad, shift_mm = (np.median(variance[:, at : at + 3].sum(1)) ** 0.5 for at in (0, 3))
        errors = [float(np.degrees(turn_rad)), float(shift_mm)]
    before = [row for row in earlier.get("history", ()) if row[0] < state.frames_taken]
    return [*before, [state.frames_taken, len(variance), *errors]]

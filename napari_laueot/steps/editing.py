"""Each kind of edit, made from a user's request. `store.edits` says what an edit holds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from laueot.model.notes import FIT_REASONS
from laueot.runtime.errors import InputError
from napari_laueot.formats.text import suggestion
from napari_laueot.store.crystals import Crystals
from napari_laueot.store.edits import Edit, in_area
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.store.state import State

Ids = int | Iterable[int] | ArrayLike


def checked_ids(given: Any, known: np.ndarray, noun: str) -> list[int]:
    ids = np.atleast_1d(
        list(given) if isinstance(given, set | Iterable) and not hasattr(given, "shape") else given
    )
    if ids.size and (ids.dtype.kind not in "iuf" or (ids != ids.round()).any()):
        raise InputError(f"give the {noun}s as whole numbers, not as {ids.dtype} values")
    if (unknown := ~np.isin(ids, known)).any():
        raise InputError(f"there is no {noun} {ids[unknown][0]}")
    return np.unique(ids).astype(int).tolist()


def detector_index(state: State, detector: str | int) -> int:
    names = [each.name for each in state.setup.detectors]
    if isinstance(detector, str):
        if detector not in names:
            raise InputError(f"unknown detector {detector!r}: {suggestion(detector, names)}")
        return names.index(detector)
    return checked_ids(detector, np.arange(len(names)), "detector")[0]


def frame_indices(state: State, frames: Ids) -> list[int]:
    return checked_ids(frames, np.arange(len(state.setup.omega_deg)), "frame")


def label(now: Snapshot, kind: str, spots: Ids) -> Edit:
    return {"kind": kind, "spots": checked_ids(spots, now.state.curated.ids, "spot")}


def keep(now: Snapshot, spots: Ids) -> Edit:
    edit, curated = label(now, "keep", spots), now.state.curated
    is_overruled = curated.marked | (curated.pinned >= 0)
    lifts = is_overruled[np.searchsorted(curated.ids, edit["spots"])].any()
    return {**edit, "kind": "unmark", "kept": True} if lifts else edit


def mark_by_rule(
    now: Snapshot,
    residual_above_px: float | None,
    intensity_below: float | None,
    probability_below: float | None,
    reason: str | None,
) -> Edit:
    if reason is not None and reason not in FIT_REASONS:
        raise InputError(f"unknown reason {reason!r}: {suggestion(reason, FIT_REASONS)}")
    limits = {
        "residual_above_px": residual_above_px,
        "intensity_below": intensity_below,
        "probability_below": probability_below,
    }
    rules: dict[str, Any] = {
        name: float(limit) for name, limit in limits.items() if limit is not None
    }
    rules |= {"reason": reason} if reason else {}
    return {
        "kind": "mark",
        "spots": now.state.curated.ids[now.meets(**rules)].tolist(),
        "rules": rules,
    }


def _mark_area(now: Snapshot, area: Edit) -> Edit:
    curated = now.state.curated
    return {"kind": "mark", "spots": curated.ids[in_area(curated.spots, area)].tolist(), **area}


def _region(state: State, detector: str | int, corners: ArrayLike) -> dict[str, Any]:
    polygon = np.asarray(corners, float)
    if polygon.shape[1:] != (2,) or len(polygon) < 3 or not np.isfinite(polygon).all():
        raise InputError("a region is three or more (row, col) corners")
    return {"detector": detector_index(state, detector), "corners": polygon.tolist()}


def mark_regions(now: Snapshot, regions: Mapping[Any, ArrayLike]) -> Edit:
    if not regions:
        raise InputError("give a region on at least one detector")
    first, *more = (_region(now.state, *each) for each in regions.items())
    return _mark_area(now, {"region": first} | ({"more_regions": more} if more else {}))


def mark_frames(now: Snapshot, frames: Ids) -> Edit:
    return _mark_area(now, {"frames": frame_indices(now.state, frames)})


def pin(now: Snapshot, spots: Ids, grain: int) -> Edit:
    return {
        "kind": "pin",
        "lineage": now.state.fitted.attrs["lineage"],
        "spots": checked_ids(spots, now.state.curated.ids, "spot"),
        "grain": checked_ids(grain, now.ids, "grain")[0],
    }


def add_spot(now: Snapshot, detector: str | int, frame: int, row: float, col: float) -> Edit:
    state = now.state
    index = detector_index(state, detector)
    rows, cols = state.setup.detectors[index].shape
    if not (-0.5 <= row <= rows - 0.5 and -0.5 <= col <= cols - 0.5):
        raise InputError(f"pixel ({row:g}, {col:g}) is off the detector, of shape [{rows}, {cols}]")
    place = [index, frame_indices(state, frame)[0], float(row), float(col)]
    return {"kind": "add", "spot": state.require_spots().next_spot, "place": place}


def delete_grains(now: Snapshot, grains: Ids) -> Edit:
    return {
        "kind": "delete",
        "lineage": now.state.fitted.attrs["lineage"],
        "grains": checked_ids(grains, now.ids, "grain"),
    }


def merge_grains(now: Snapshot, grains: Ids) -> Edit:
    fit = now.state.fitted
    rows = np.flatnonzero(np.isin(fit.roster.ids, checked_ids(grains, now.ids, "grain")))
    if len(rows) < 2 or len(set(fit.roster.grains.phase[rows])) > 1:
        raise InputError("only two or more grains of one phase can be merged")
    if np.ptp(fit.roster.frame[rows]):
        raise InputError("these grains are at different points of the scan: merge their crystals")
    heir, *others = fit.roster.ids[rows[np.argsort(-fit.quality.log_odds[rows])]].tolist()
    return {"kind": "delete", "lineage": fit.attrs["lineage"], "grains": others, "into": heir}


def _crystals(now: Snapshot) -> Crystals:
    if not now.crystals:
        raise InputError("only an indexed raster scan has crystals")
    return now.crystals


def _of_crystals(now: Snapshot, kind: str, grains: list[int]) -> Edit:
    return {"kind": kind, "lineage": now.state.fitted.attrs["lineage"], "grains": grains}


def delete_crystals(now: Snapshot, crystals: Ids) -> Edit:
    crystal = _crystals(now).crystal
    return delete_grains(now, now.ids[np.isin(crystal, checked_ids(crystals, crystal, "crystal"))])


def merge_crystals(now: Snapshot, crystals: Ids) -> Edit:
    crystal = _crystals(now).crystal
    ids = checked_ids(crystals, crystal, "crystal")
    if len(ids) < 2 or np.ptp(now.kept_grains.phase[np.isin(crystal, ids)]):
        raise InputError("only two or more crystals of one phase can be merged")
    return _of_crystals(now, "join", ids)


def split_crystal(now: Snapshot, grains: Ids) -> Edit:
    crystal, ids = _crystals(now).crystal, checked_ids(grains, now.ids, "grain")
    theirs = np.unique(crystal[np.isin(now.ids, ids)])
    if len(theirs) != 1 or np.count_nonzero(crystal == theirs[0]) == len(ids):
        raise InputError("to split a crystal, choose some of its rows, but not all")
    return _of_crystals(now, "part", ids)


def crystal_tolerance(now: Snapshot, angle_deg: float) -> Edit:
    _crystals(now)
    if not 0 < angle_deg <= 30:
        raise InputError(f"the tolerance must be above 0° and at most 30°, not {angle_deg}")
    return {"kind": "tolerance", "deg": float(angle_deg)}

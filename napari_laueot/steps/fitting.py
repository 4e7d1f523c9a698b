"""From a run's state to the solver, and from its solution to the record that the store keeps."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from laueot.model.notes import Note, some_of
from laueot.model.relations import counterparts
from laueot.model.settings import Settings
from laueot.model.solution import GainCurve, Quality, Solution
from laueot.model.tables import Grains, join_grains
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.formats.experiment import describe_setup
from napari_laueot.store.calibration import calibration_record
from napari_laueot.store.groups import Attrs, new_token
from napari_laueot.store.outdated import fit_inputs
from napari_laueot.store.records import FitRecord, Roster, read_blind, versions
from napari_laueot.store.state import State

SAME_GRAIN_DEG = 1.0  # as far as a grain may turn when more frames show the geometry better


@dataclass(frozen=True)
class Job:
    """What to fit.

    Parameters
    ----------
    given
        The grains to start from. A noise of NaN is estimated.
    retired
        Grains that the user has deleted. They are kept, for an undo.
    continues
        Whether the grains are those of the present fit, and keep their ids.
    curve
        The gain curve to keep, unless a search makes a new one.
    elders
        Makes it a search from the stated set-up. A grain that is one of these takes its id.
    blind
        The masked and dead cells, where the store does not have them yet.
    """

    given: Roster
    retired: Roster
    search: bool
    continues: bool
    curve: GainCurve = field(default_factory=GainCurve)
    is_imported: bool = False
    only_bare_frames: bool = False
    elders: Roster | None = None
    blind: np.ndarray | None = None


def new_roster(grains: Grains, frame: np.ndarray | None = None) -> Roster:
    count = len(grains)
    return Roster(
        np.arange(count),
        grains,
        np.full(count, np.nan),
        np.full(count, -1) if frame is None else frame,
    )


def fresh_job(grains: Grains | None = None, frame: np.ndarray | None = None) -> Job:
    """A search from nothing, or a fit of grains from elsewhere."""
    nobody = new_roster(join_grains([]))
    return Job(
        nobody if grains is None else new_roster(grains, frame), nobody, grains is None, False
    )


def imported_job(grains: Grains, frame: np.ndarray | None) -> Job:
    return replace(fresh_job(grains, frame), is_imported=True)


def counted_job(state: State, count: int) -> Job:
    """The first `count` candidates of the gain curve."""
    curve = state.fitted.curve
    if not 0 <= count <= len(curve.gain):
        raise InputError(
            f"the gain curve has {len(curve.gain)} candidates, so the count cannot be {count}"
        )
    return replace(fresh_job(curve.candidates[:count]), curve=curve)


def continued_job(state: State, search: bool) -> Job:
    fit = state.fitted
    everyone = fit.roster.joined(Roster.from_attrs(fit.attrs["retired"]))
    everyone = everyone[np.argsort(everyone.ids)]
    removed = np.isin(everyone.ids, list(state.curated.removed))
    return Job(everyone[~removed], everyone[removed], search, True, fit.curve)


def following_job(state: State, afresh: bool) -> Job:
    """For a run that has more frames than when it was fitted."""
    if state.fit is None:
        return fresh_job()
    job = continued_job(state, search=afresh or bool(state.experiment.scan))
    if afresh:
        return replace(job, given=job.given[np.zeros(0, int)], elders=job.given)
    return replace(job, only_bare_frames=True)


def _solve(
    state: State, job: Job, settings: Settings, progress: Progress, workers: Workers
) -> Solution:
    from laueot.pipeline.scan import (
        solve_scan,  # these load torch, which reading a run does not need
    )
    from laueot.pipeline.solve import Start, solve

    curated, given = state.curated, job.given
    start = Start(given.grains, search=job.search, frame=given.frame, stated=state.stated_setup)
    start = replace(start, only_bare_frames=job.only_bare_frames)
    if job.continues:
        rows = np.flatnonzero(np.isin(curated.pinned, given.ids))
        pins = zip(
            rows.tolist(), np.searchsorted(given.ids, curated.pinned[rows]).tolist(), strict=True
        )
        start = replace(
            start, pins=dict(pins), banned=job.retired.grains, banned_frame=job.retired.frame
        )
        # A fit starts without strain, so the noise that a strained one left is too narrow for it.
        last = state.fitted.attrs
        if (
            len(given.ids)
            and last["experiment"] == state.root["experiment"]
            and not last["settings"]["strain"]
        ):
            start = replace(start, noise_deg=given.noise_deg, d_min_A=state.fitted.attrs["d_min_A"])
    method = solve_scan if state.experiment.scan else solve
    blind = read_blind(state.path / "spots") if job.blind is None else job.blind
    setup = state.setup if job.elders is None else state.stated_setup
    return method(setup, curated.spots, start, settings, curated.marked, progress, workers, blind)


def _inherited_ids(state: State, elders: Roster, grains: Grains, frame: np.ndarray) -> np.ndarray:
    """(N,) the id of the elder that each grain is, or -1."""
    ids = np.full(len(grains), -1)
    for phase, point in np.unique(np.c_[grains.phase, frame], axis=0):
        mine = (grains.phase == phase) & (frame == point)
        old = elders[(elders.grains.phase == phase) & (elders.frame == point)]
        orientations = grains.orientation[mine], old.grains.orientation
        rows = counterparts(state.setup.phases[phase], *orientations, SAME_GRAIN_DEG)
        ids[mine] = np.append(old.ids, -1)[rows]
    return ids


def _retired(state: State, job: Job, ids: np.ndarray) -> Roster:
    """With the elders that have pins and were not found again. The next refit brings them back."""
    if job.elders is None:
        return job.retired
    is_lost = np.isin(job.elders.ids, np.setdiff1d(state.curated.pinned, ids))
    return job.retired.joined(job.elders[is_lost])


def _history(state: State, earlier: Attrs, quality: Quality) -> list[list[float]]:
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


def _grain_ids(state: State, job: Job, solution: Solution) -> np.ndarray:
    """The given grains keep their ids. They come first: overall or, in a scan, on their frame."""
    frame = np.full(len(solution.grains), -1) if solution.frame is None else solution.frame
    ids = np.full(len(frame), -1)
    given = job.given[np.argsort(job.given.frame, kind="stable")]
    given = given[np.isin(given.frame, frame)]
    rank = np.arange(len(given.ids)) - np.searchsorted(given.frame, given.frame)
    ids[np.searchsorted(frame, given.frame) + rank] = given.ids
    if job.elders is not None:
        ids = _inherited_ids(state, job.elders, solution.grains, frame)
    first_new = (
        state.fitted.attrs["next_grain"] if job.continues else job.given.ids.max(initial=-1) + 1
    )
    ids[ids < 0] = first_new + np.arange((ids < 0).sum())
    return ids


def _changes(state: State, new: FitRecord) -> dict[str, Any]:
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


def run_job(
    state: State, job: Job, settings: Settings, progress: Progress, workers: Workers
) -> FitRecord:
    solution = _solve(state, job, settings, progress, workers)
    copies = [note.grains for note in solution.findings if note.kind == "copies"]
    if copies and job.is_imported:  # a file may hold one grain twice, in two settings
        later = [max(pair) for pair in copies]
        job = replace(job, given=job.given[np.delete(job.given.ids, later)])
        solution = _solve(state, job, settings, progress, workers)
        left_out = Note(
            "import", f"These rows of the file repeat a grain, and are left out: {some_of(later)}."
        )
        solution = replace(solution, findings=(*solution.findings, left_out))
    ids, stated = _grain_ids(state, job, solution), state.root["experiment"]
    notes = [
        replace(note, grains=tuple(ids[list(note.grains)].tolist())) for note in solution.findings
    ]
    earlier = state.fitted.attrs if job.continues else {}
    attrs = {
        "token": new_token(),
        "lineage": earlier.get("lineage") or new_token(),
        **fit_inputs(state),
        "settings": asdict(settings),
        "versions": versions(),
        "calibration": calibration_record(stated, describe_setup(solution.setup)),
        "d_min_A": list(solution.d_min_A),
        "spectrum": solution.spectrum.astype(np.float32).tolist(),
        "converged": bool(solution.converged),
        "tries": solution.tries + earlier.get("tries", 0),
        "twins": [[int(ids[a]), int(ids[b]), law] for a, b, law in solution.twins],
        "notes": [note.text for note in notes],
        "findings": [
            {"kind": note.kind, "remedies": list(note.remedies), "grains": list(note.grains)}
            for note in notes
        ],
        "retired": _retired(state, job, ids).as_attrs(),
        "history": _history(state, state.fit.attrs if state.fit else {}, solution.quality),
        "next_grain": max(earlier.get("next_grain", 0), int(ids.max(initial=-1)) + 1),
    }
    frame = np.full(len(ids), -1) if solution.frame is None else solution.frame
    matches = replace(solution.matches, grain=np.append(ids, -1)[solution.matches.grain])
    model_spots = replace(solution.model_spots, grain=ids[solution.model_spots.grain])
    curve = solution.gain_curve if len(solution.gain_curve.gain) else job.curve
    roster = Roster(ids, solution.grains, solution.quality.noise_deg, frame)
    fit = FitRecord(attrs, roster, solution.quality, state.curated.ids, matches, model_spots, curve)
    attrs["changes"] = _changes(state, fit) if job.continues else None
    return fit

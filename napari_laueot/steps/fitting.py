"""From a run's state to the solver, and from its solution to the record that the store keeps."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from laueot import tuning
from laueot.model.notes import Note, some_of
from laueot.model.settings import Settings
from laueot.model.solution import Solution
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers, thread_count, thread_map
from napari_laueot.formats.experiment import describe_setup
from napari_laueot.steps import lineage
from napari_laueot.steps.fit_jobs import Job, continued_job
from napari_laueot.steps.processes import process_map
from napari_laueot.store.calibration import calibration_record
from napari_laueot.store.groups import new_token
from napari_laueot.store.outdated import fit_inputs
from napari_laueot.store.records import FitRecord, Roster, notes_attrs, read_blind, versions
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.store.state import State

OF_A_SEARCH = ("set-up", "lattice", "ambiguous")  # notes that a refit may not repeat


def _for_scan(state: State, workers: Workers) -> Workers:
    """Processes in place of threads, where their start pays."""
    is_long = len(np.unique(state.curated.spots.frame)) > 5 * tuning.STRETCH_POINTS
    is_logged = logging.getLogger("laueot").isEnabledFor(logging.INFO)  # only in this process
    is_local = workers is thread_map and thread_count() > 1
    return process_map if is_long and is_local and not is_logged else workers


def _solve(
    state: State, job: Job, settings: Settings, progress: Progress, workers: Workers
) -> Solution:
    # These load torch, which reading a run does not need.
    from laueot.indexing import Start, solve
    from laueot.scans.solving import extend_scan, solve_scan

    curated, given = state.curated, job.given
    start = Start(given.grains, search=job.search, stated=state.stated_setup)
    start = replace(start, only_bare_frames=job.only_bare_frames)
    # A fresh search bans nothing: a merged grain would take its heir with it.
    if job.continues and job.elders is None:
        rows = np.flatnonzero(np.isin(curated.pinned, given.ids))
        pins = zip(
            rows.tolist(), np.searchsorted(given.ids, curated.pinned[rows]).tolist(), strict=True
        )
        start = replace(start, pins=dict(pins), banned=job.retired.grains)
        if not state.experiment.scan:
            reflection = np.where(curated.pinned < 0, Snapshot(state).labels.model, -1)
            start = replace(start, reflection=reflection)
        # A fit starts without strain, so the noise that a strained one left is too narrow for it.
        last = state.fitted.attrs
        if (
            len(given.ids)
            and last["experiment"] == state.root["experiment"]
            and not state.fitted.quality.strained.any()
        ):
            start = replace(start, noise_deg=given.noise_deg, d_min_A=state.fitted.attrs["d_min_A"])
    blind = read_blind(state.path / "spots") if job.blind is None else job.blind
    setup = state.stated_setup if job.is_recalibrated else state.setup
    arguments = curated.spots, start, settings, curated.marked, progress
    if not (scan := state.experiment.scan):
        return solve(setup, *arguments, workers, blind)
    setup = replace(setup, place_mm=scan.places_mm())
    if job.settled:
        return extend_scan(setup, *arguments, job.settled, blind)
    return solve_scan(setup, *arguments, _for_scan(state, workers), blind)


def _retired(state: State, job: Job, ids: np.ndarray) -> Roster:
    """With the elders that have pins and were not found again. The next refit brings them back."""
    if job.elders is None:
        return job.retired
    is_lost = np.isin(job.elders.ids, np.setdiff1d(state.curated.pinned, ids))
    return job.retired[~np.isin(job.retired.ids, ids)].joined(job.elders[is_lost])


def _grain_ids(state: State, job: Job, solution: Solution) -> np.ndarray:
    """The given grains keep their ids. They come first: overall or, in a scan, on their frame."""
    frame = solution.grains.frame
    ids = np.full(len(frame), -1)
    given = job.given[np.argsort(job.given.frame, kind="stable")]
    given = given[np.isin(given.frame, frame)]
    rank = np.arange(len(given.ids)) - np.searchsorted(given.frame, given.frame)
    ids[np.searchsorted(frame, given.frame) + rank] = given.ids
    if job.elders is not None:
        ids = lineage.inherited_ids(state, job.elders, solution.grains)
        rest = ids < 0  # the living go first, as a merged grain may be a copy of its heir
        ids[rest] = lineage.inherited_ids(state, job.retired, solution.grains[rest])
    first_new = (
        state.fitted.attrs["next_grain"] if job.continues else job.given.ids.max(initial=-1) + 1
    )
    ids[ids < 0] = first_new + np.arange((ids < 0).sum())
    return ids


def _without_copies(job: Job, solve: Callable[[Job], Solution]) -> tuple[Job, Solution]:
    """A file may hold one grain twice, in two settings."""
    solution = solve(job)
    later = [max(note.grains) for note in solution.findings if note.kind == "copies"]
    if not (later and job.is_imported):
        return job, solution
    words = f"These rows of the file repeat a grain, and are left out: {some_of(later)}."
    given = job.given[np.delete(np.arange(len(job.given.ids)), later)]
    job = replace(job, given=given, remarks=(*job.remarks, words))
    return job, solve(job)


def _unless_strangers(state: State, job: Job, solution: Solution) -> Job:
    """After another geometry or phase, no grain may be one of its elders."""
    if job.elders is None or state.fitted.attrs["experiment"] == state.root["experiment"]:
        return job
    is_new = _grain_ids(state, job, solution) >= state.fitted.attrs["next_grain"]
    if job.is_recalibrated or not is_new.all() or not len(is_new):
        return job
    words = "None of the earlier grains was found again, so their pins and deletions have lapsed."
    nobody = job.retired[np.zeros(0, int)]
    return replace(job, retired=nobody, continues=False, elders=None, remarks=(words,))


def run_job(
    state: State, job: Job, settings: Settings, progress: Progress, workers: Workers
) -> FitRecord:
    solve = partial(_solve, state, settings=settings, progress=progress, workers=workers)
    job, solution = _without_copies(job, solve)
    job = _unless_strangers(state, job, solution)
    fit = _record(state, job, settings, solution)
    has_pins, deleted = (state.curated.pinned >= 0).any(), set(state.curated.removed)
    if job.elders is None or not (has_pins or deleted.intersection(fit.roster.ids.tolist())):
        return fit
    # Which grain an edit names was not known until the grains had been found.
    found = state.with_records(state.root, fit)
    again = replace(continued_job(found, search=False), blind=job.blind)
    refit = run_job(found, again, replace(settings, grain_count="auto"), progress, workers)
    unsaid = set(OF_A_SEARCH) - {note.kind for note in refit.notes}
    doubts = [
        note
        for note in fit.notes
        if note.kind in unsaid and not (note.grains and deleted.issuperset(note.grains))
    ]
    refit.attrs.update(notes_attrs([*doubts, *refit.notes]))
    refit.attrs["changes"] = lineage.changes_since(state, refit)
    return refit


def _record(state: State, job: Job, settings: Settings, solution: Solution) -> FitRecord:
    ids, stated = _grain_ids(state, job, solution), state.root["experiment"]
    notes = [
        replace(note, grains=tuple(ids[list(note.grains)].tolist())) for note in solution.findings
    ]
    notes += [Note("import", words) for words in job.remarks]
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
        **notes_attrs(notes),
        "retired": _retired(state, job, ids).as_attrs(),
        "history": lineage.history(state, state.fit.attrs if state.fit else {}, solution.quality),
        "next_grain": max(earlier.get("next_grain", 0), int(ids.max(initial=-1)) + 1),
    }
    matches = replace(solution.matches, grain=np.append(ids, -1)[solution.matches.grain])
    model_spots = replace(solution.model_spots, grain=ids[solution.model_spots.grain])
    curve = solution.gain_curve if len(solution.gain_curve.gain) else job.curve
    roster = Roster(ids, solution.grains, solution.quality.noise_deg)
    fit = FitRecord(attrs, roster, solution.quality, state.curated.ids, matches, model_spots, curve)
    attrs["changes"] = lineage.changes_since(state, fit) if job.continues else None
    return fit

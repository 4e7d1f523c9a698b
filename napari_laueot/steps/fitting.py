"""From a run's state to the solver, and from its solution to the record that the store keeps."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from laueot.model.notes import Note, some_of
from laueot.model.settings import Settings
from laueot.model.solution import GainCurve, Solution
from laueot.model.tables import Grains, join_grains
from laueot.pipeline import warm_up
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers, thread_count, thread_map
from napari_laueot.formats.experiment import describe_setup
from napari_laueot.steps import lineage
from napari_laueot.steps.processes import process_map
from napari_laueot.store.calibration import calibration_record
from napari_laueot.store.groups import new_token
from napari_laueot.store.outdated import fit_inputs
from napari_laueot.store.records import FitRecord, Roster, read_blind, versions
from napari_laueot.store.state import State

LONG_SCAN = 32  # points. Fewer do not repay the seconds that processes take to start.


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
    warm_up.begin()
    # These load torch, which reading a run does not need.
    from laueot.pipeline.scan import solve_scan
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
    if state.experiment.scan and workers is thread_map and thread_count() > 1:
        is_long = len(np.unique(curated.spots.frame)) > LONG_SCAN
        workers = process_map if is_long else workers
    blind = read_blind(state.path / "spots") if job.blind is None else job.blind
    setup = state.setup if job.elders is None else state.stated_setup
    return method(setup, curated.spots, start, settings, curated.marked, progress, workers, blind)


def _retired(state: State, job: Job, ids: np.ndarray) -> Roster:
    """With the elders that have pins and were not found again. The next refit brings them back."""
    if job.elders is None:
        return job.retired
    is_lost = np.isin(job.elders.ids, np.setdiff1d(state.curated.pinned, ids))
    return job.retired.joined(job.elders[is_lost])


def _grain_ids(state: State, job: Job, solution: Solution) -> np.ndarray:
    """The given grains keep their ids. They come first: overall or, in a scan, on their frame."""
    frame = np.full(len(solution.grains), -1) if solution.frame is None else solution.frame
    ids = np.full(len(frame), -1)
    given = job.given[np.argsort(job.given.frame, kind="stable")]
    given = given[np.isin(given.frame, frame)]
    rank = np.arange(len(given.ids)) - np.searchsorted(given.frame, given.frame)
    ids[np.searchsorted(frame, given.frame) + rank] = given.ids
    if job.elders is not None:
        ids = lineage.inherited_ids(state, job.elders, solution.grains, frame)
    first_new = (
        state.fitted.attrs["next_grain"] if job.continues else job.given.ids.max(initial=-1) + 1
    )
    ids[ids < 0] = first_new + np.arange((ids < 0).sum())
    return ids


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
        "history": lineage.history(state, state.fit.attrs if state.fit else {}, solution.quality),
        "next_grain": max(earlier.get("next_grain", 0), int(ids.max(initial=-1)) + 1),
    }
    frame = np.full(len(ids), -1) if solution.frame is None else solution.frame
    matches = replace(solution.matches, grain=np.append(ids, -1)[solution.matches.grain])
    model_spots = replace(solution.model_spots, grain=ids[solution.model_spots.grain])
    curve = solution.gain_curve if len(solution.gain_curve.gain) else job.curve
    roster = Roster(ids, solution.grains, solution.quality.noise_deg, frame)
    fit = FitRecord(attrs, roster, solution.quality, state.curated.ids, matches, model_spots, curve)
    attrs["changes"] = lineage.changes_since(state, fit) if job.continues else None
    return fit

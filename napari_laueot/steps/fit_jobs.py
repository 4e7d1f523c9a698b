"""What each kind of fit starts from: a search, a refit, a count, or grains from a file."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from laueot.model.solution import GainCurve, Solution
from laueot.model.tables import Grains, join_grains
from laueot.runtime.errors import InputError
from napari_laueot.formats.grain_list import GrainList
from napari_laueot.store.records import Roster
from napari_laueot.store.state import State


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
        The grains that it replaces. A grain that is one of these, or a retired one, takes its id.
    is_recalibrated
        Whether it starts from the stated set-up, and not from the last calibration.
    remarks
        What is to be said of the given grains.
    blind
        The masked and dead cells, where the store does not have them yet.
    settled
        In a watched scan, the frames that stay as they are, and their solution.
    """

    given: Roster
    retired: Roster
    search: bool
    continues: bool
    curve: GainCurve = field(default_factory=GainCurve)
    is_imported: bool = False
    only_bare_frames: bool = False
    elders: Roster | None = None
    is_recalibrated: bool = False
    remarks: tuple[str, ...] = ()
    blind: np.ndarray | None = None
    settled: tuple[np.ndarray, Solution] | None = None


def new_roster(grains: Grains) -> Roster:
    return Roster(np.arange(len(grains)), grains, np.full(len(grains), np.nan))


def fresh_job(grains: Grains | None = None) -> Job:
    """A search from nothing, or a fit of grains from elsewhere."""
    nobody = new_roster(join_grains([]))
    return Job(nobody if grains is None else new_roster(grains), nobody, grains is None, False)


def imported_job(listed: GrainList) -> Job:
    grains = listed.grains if listed.frame is None else replace(listed.grains, frame=listed.frame)
    job = replace(fresh_job(grains), is_imported=True, remarks=listed.remarks)
    return replace(job, given=replace(job.given, ids=listed.ids))


def _succeeding(state: State, job: Job) -> Job:
    """If the user's edits name grains, the grains that `job` finds again keep their ids."""
    edits = state.curation.edits if state.curation else ()
    if not (state.fit and any(edit.get("lineage") == state.lineage for edit in edits)):
        return job
    present = continued_job(state, job.search)
    return replace(job, retired=present.retired, continues=True, elders=present.given)


def search_job(state: State) -> Job:
    return _succeeding(state, fresh_job())


def counted_job(state: State, count: int) -> Job:
    """The first `count` candidates of the gain curve."""
    curve = state.fitted.curve
    if not 0 <= count <= len(curve.gain):
        raise InputError(
            f"the gain curve has {len(curve.gain)} candidates, so the count cannot be {count}"
        )
    return _succeeding(state, replace(fresh_job(curve.candidates[:count]), curve=curve))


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
        return replace(
            job, given=job.given[np.zeros(0, int)], elders=job.given, is_recalibrated=True
        )
    return replace(job, only_bare_frames=True)

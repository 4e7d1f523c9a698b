"""The one way in which a run is brought up to date."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from laueot.model.notes import Note
from laueot.model.settings import Settings
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.detection.settings import Detection
from napari_laueot.formats import atomic
from napari_laueot.steps import fit_jobs, fitting, lineage
from napari_laueot.store import records
from napari_laueot.store.edits import Curation
from napari_laueot.store.outdated import outdated
from napari_laueot.store.state import State, StateReader


def bring_up_to_date(
    reader: StateReader,
    plan: Callable[[State], fit_jobs.Job],
    detection: Detection,
    settings: Settings,
    progress: Progress,
    workers: Workers,
) -> None:
    """Detect if the spots are missing or out of date, and then fit what `plan` says.

    The edits carry over. For the holder of the lock.
    """
    state = reader.read()
    state.require_import()
    job = plan(state)  # first, so that a request that makes no sense changes nothing
    if state.detected is None or outdated(state, detection).spots:
        from napari_laueot.steps.detecting import detect  # a spot list need not load it

        detect(reader, detection, progress, workers)
        state = reader.read()
    fit = fitting.run_job(state, job, settings, progress, workers)
    curation = state.require_spots()
    if job.is_imported and state.fit:
        curation, fit = _with_pins(state, fit, settings, progress, workers)
    progress("Saving", 0)
    save_fit(reader, fit)
    if curation != state.curation:
        records.write_curation(state.path / "spots", curation)


def _with_pins(
    state: State, fit: records.FitRecord, settings: Settings, progress: Progress, workers: Workers
) -> tuple[Curation, records.FitRecord]:
    """Imported grains bring their own ids, so the pins are made anew, for the same grains."""
    pins, remarks = lineage.pins_for(state, fit)
    curation, notes = reduce(Curation.with_edit, pins, state.require_spots()), fit.notes
    if pins:
        pinned = replace(state, curation=curation).with_records(state.root, fit)
        refit = fit_jobs.continued_job(pinned, search=False)
        fit = fitting.run_job(pinned, refit, settings, progress, workers)
        fit.attrs["changes"] = None
        notes = [*fit.notes, *(each for each in notes if each.kind == "import")]
    fit.attrs.update(records.notes_attrs([*notes, *(Note("import", words) for words in remarks)]))
    return curation, fit


def save_fit(reader: StateReader, fit: records.FitRecord) -> None:
    """For the holder of the lock."""
    try:
        records.write_fit(reader.path, fit)
    except atomic.InUse:  # which is no reason to lose a finished fit
        (room := atomic.waiting_room(reader.path)).mkdir(exist_ok=True)
        records.write_fit(room, fit)
    reader.remember("fit", fit.attrs["token"], fit)

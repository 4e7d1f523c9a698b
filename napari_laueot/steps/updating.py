"""The one way in which a run is brought up to date."""

from __future__ import annotations

from collections.abc import Callable

from laueot.model.settings import Settings
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.detection.settings import Detection
from napari_laueot.formats import atomic
from napari_laueot.steps import fitting
from napari_laueot.store import records
from napari_laueot.store.outdated import outdated
from napari_laueot.store.state import State, StateReader


def bring_up_to_date(
    reader: StateReader,
    plan: Callable[[State], fitting.Job],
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
    progress("Saving", 0)
    save_fit(reader, fit)


def save_fit(reader: StateReader, fit: records.FitRecord) -> None:
    """For the holder of the lock."""
    try:
        records.write_fit(reader.path, fit)
    except atomic.InUse:  # which is no reason to lose a finished fit
        (room := atomic.waiting_room(reader.path)).mkdir(exist_ok=True)
        records.write_fit(room, fit)
    reader.remember("fit", fit.attrs["token"], fit)

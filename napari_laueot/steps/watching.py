"""Keeping a run up to date while its frames are being written.

An update is worked out without the lock, so that the user can edit meanwhile, and then stored.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from laueot.model.geometry import AXIS_NAMES
from laueot.model.settings import Settings
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.detection.settings import Detection
from napari_laueot.formats.arrivals import Arrivals
from napari_laueot.formats.experiment import Experiment
from napari_laueot.steps import detecting, fitting, importing
from napari_laueot.steps.updating import save_fit
from napari_laueot.store import groups, records
from napari_laueot.store.errors import Busy
from napari_laueot.store.groups import Attrs
from napari_laueot.store.outdated import outdated
from napari_laueot.store.state import State, StateReader, frames_taken

POLL_S = 0.5
GROWTH = 1.5  # of the frames, that earns a fresh search: all searches then cost three of the last
QUIET_S, QUIET_GAPS = 10.0, 3  # so long without a frame, and so many usual gaps, earn one too
PER_FRAME = (*(f"{name}_deg" for name in AXIS_NAMES), "slips")
OF_FRAMES = ("fingerprint", "missing_frames")


def _plan(experiment: Experiment) -> Attrs:
    """What names the measurement, however far it has come."""
    keys = {key: value for key, value in experiment.describe().items() if key not in PER_FRAME}
    return {"experiment": keys, "sources": experiment.sources}


def _sources(state: State) -> tuple[Attrs, Attrs | None, str | None]:
    """All that an update starts from, apart from the edits."""
    return state.root, state.spots_attrs, state.fit.attrs["token"] if state.fit else None


class Watch:
    def __init__(
        self,
        arrivals: Arrivals,
        reader: StateReader,
        detection: Detection,
        settings: Settings,
        progress: Progress,
        workers: Workers,
    ) -> None:
        self._arrivals, self._reader = arrivals, reader
        self._detection, self._settings = detection, settings
        self._progress, self._workers = progress, workers
        self._findings: detecting.Findings | None = None  # of the last update
        self._searched = 0  # frames, at the last fresh search
        self._times_s: list[float] = []  # at which new frames were seen

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Waits for the user's operation to end."""
        with ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(groups.locked(self._reader.path))
                    break
                except Busy:
                    self._pause("another operation on the run")
            yield

    def _pause(self, cause: str) -> None:
        self._progress(f"Waiting for {cause}".replace(":", ","), 0)  # a colon ends a stage's name
        time.sleep(POLL_S)

    def _look(self) -> Experiment:
        while (experiment := self._arrivals.look()) is None:
            self._pause(self._arrivals.waiting_for)
        return experiment

    def _begin(self, overwrite: bool) -> None:
        """Make the run, unless it is there from an earlier watch of this measurement."""
        path, arrivals = self._reader.path, self._arrivals
        importing.check_target(path)
        old = groups.root_attrs(path) if groups.is_run(path) and not overwrite else {}
        if "watched" in old and arrivals.planned is None:
            arrivals.angles_deg = list(old["experiment"]["omega_deg"])
        elif "watched" not in old and not overwrite:
            importing.check_free(path)  # now, and not once the first frame has come
        experiment = self._look()
        if old.get("watched", {}).get("plan") != _plan(experiment):
            importing.create(experiment, self._reader, overwrite, self._progress, self._workers)
            with self._locked():
                groups.write_attrs(path, self._root(groups.root_attrs(path), experiment))

    def _root(self, root: Attrs, experiment: Experiment) -> Attrs:
        """With the frames of `experiment`. The rest stays as the user may have changed it."""
        new, arrivals = importing.root_for(experiment), self._arrivals
        angles = {key: new["experiment"][key] for key in PER_FRAME if key in new["experiment"]}
        watched = {
            "plan": _plan(experiment),
            "planned": arrivals.planned,
            "frames": arrivals.marks(experiment),
        }
        changes = {"experiment": root["experiment"] | angles, "watched": watched}
        return root | changes | {key: new[key] for key in OF_FRAMES}

    def _add_frames(self, state: State, experiment: Experiment) -> list[list[int]]:
        """Returns those of each detector that are new or have changed."""
        new: list[list[int]] = [[] for _ in experiment.images]
        self._progress("Importing frames", 0)
        with self._locked():
            marks = self._arrivals.marks(experiment)
            for detector, frame in importing.add_frames(state, experiment, marks):
                new[detector].append(frame)
                self._progress("Importing frames", frame / len(marks[detector]))
        return new

    def _fit(self, state: State, blind: np.ndarray, afresh: bool) -> records.FitRecord:
        job = replace(fitting.following_job(state, afresh), blind=blind)
        fit = fitting.run_job(state, job, self._settings, self._progress, self._workers)
        fit.attrs["changes"] = None  # the history says it
        if afresh and (state.curated.pinned >= 0).any():  # a search cannot heed pins
            return self._fit(state.with_records(state.root, fit), blind, afresh=False)
        return fit

    def _update(self, experiment: Experiment, afresh: bool) -> bool:
        """False if the user has meanwhile detected, fitted or changed the set-up."""
        before, known, self._findings = self._reader.read(), self._findings, None
        new = self._add_frames(before, experiment)
        state = before.with_records(self._root(before.root, experiment), before.fit)
        is_ours = (
            known and before.spots_attrs and before.spots_attrs["token"] == known.attrs["token"]
        )
        afresh = afresh or not is_ours or bool(outdated(before).spots)
        if afresh or not known:
            settings = (self._searched and before.detection) or self._detection
            findings = detecting.find_all(state, settings, self._progress, self._workers)
        elif any(new) or state.root != before.root:
            findings = detecting.find_more(state, known, new, self._progress, self._workers)
        else:
            findings = known
        fit = self._fit(findings.within(state), findings.blind, afresh)
        with self._locked():
            if _sources(now := self._reader.read()) != _sources(before):
                return False
            groups.write_attrs(now.path, state.root)
            if findings is not known:
                findings.save(self._reader, now)
            save_fit(self._reader, fit)
        self._findings, self._searched = findings, state.frames_taken if afresh else self._searched
        return True

    def _is_quiet(self) -> bool:
        usual_s = float(np.median(np.diff(self._times_s))) if len(self._times_s) > 1 else 0.0
        return time.monotonic() - self._times_s[-1] > max(QUIET_S, QUIET_GAPS * usual_s)

    def updates(self, overwrite: bool) -> Iterator[None]:
        """Yields after each. Ends once all planned frames are there and have been searched."""
        self._begin(overwrite)
        while True:
            experiment, state = self._look(), self._reader.read()
            marks = self._arrivals.marks(experiment)
            if (taken := frames_taken(marks)) < state.frames_taken:
                self._pause("frames that have gone, or are being written again")
                continue
            is_new = marks != state.root["watched"]["frames"] or not self._findings
            self._times_s += [time.monotonic()] * is_new
            is_all = taken == self._arrivals.planned
            has_grown = taken >= GROWTH * self._searched and not experiment.scan
            afresh = taken > self._searched and (has_grown or is_all or self._is_quiet())
            if is_new or afresh or outdated(state).fit:
                if self._update(experiment, afresh or (is_all and is_new)):
                    yield
            elif is_all:
                return
            else:
                self._pause(self._arrivals.waiting_for)

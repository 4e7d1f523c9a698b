"""Keeping a run up to date while its frames are being written.

An update is worked out without the lock, so that the user can edit meanwhile, and then stored.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from laueot.model.geometry import AXIS_NAMES
from laueot.model.settings import Settings
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.detection.settings import Detection
from napari_laueot.formats.arrivals import Arrivals, marks_of
from napari_laueot.formats.experiment import Experiment
from napari_laueot.formats.growing import Unsteady
from napari_laueot.formats.text import counted
from napari_laueot.steps import detecting, fit_jobs, fitting, importing
from napari_laueot.steps.choices import chosen, last_settings
from napari_laueot.steps.extending import settled_points
from napari_laueot.steps.stocking import Losses, Stock
from napari_laueot.steps.updating import save_fit
from napari_laueot.store import groups, records
from napari_laueot.store.errors import Busy, Occupied
from napari_laueot.store.groups import Attrs
from napari_laueot.store.outdated import outdated
from napari_laueot.store.provenance import short_digest, spot_inputs
from napari_laueot.store.state import State, StateReader, frames_taken

POLL_S = 0.5
GROWTH = 1.5  # of the frames, that earns a fresh search: all searches then cost three of the last
QUIET_S, QUIET_GAPS = 10.0, 3  # so long without a frame, and so many usual gaps, earn one too
PER_FRAME = (*(f"{name}_deg" for name in AXIS_NAMES), "slips")
OF_FRAMES = ("fingerprint", "missing_frames")
GONE = "frames that have gone, or are being written again"
OF_THIS_CALL = ("device", "grain_count")  # the settings that a fit does not hand on


def _plan(experiment: Experiment) -> Attrs:
    """What names the measurement, however far it has come."""
    keys = {key: value for key, value in experiment.describe().items() if key not in PER_FRAME}
    return {"experiment": keys, "sources": {"detectors": experiment.sources["detectors"]}}


def _angles(experiment: Experiment) -> Attrs:
    return {key: value for key, value in experiment.describe().items() if key in PER_FRAME}


def _arrived(experiment: Experiment) -> Attrs:
    """The part of the root's `watched` that changes with the files."""
    return {"frames": marks_of(experiment), "angles": short_digest(_angles(experiment))}


def _sources(state: State) -> tuple[Attrs, Attrs | None, str | None]:
    """All that an update starts from, apart from the edits."""
    return state.root, state.spots_attrs, state.fit.attrs["token"] if state.fit else None


def _has_new_inputs(known: detecting.Findings, state: State) -> bool:
    """Besides the frames: another mask, dark, flat or hole."""
    pairs = zip(known.attrs["made_from"], spot_inputs(state.root), strict=True)
    return any(then | {"frames": now["frames"]} != now for then, now in pairs)


def _rewriting(root: Attrs) -> Attrs:
    return root | {"watched": root["watched"] | {"rewriting": True}}


def _has_blanks(experiment: Experiment) -> bool:
    frames = (frame for series in experiment.images for frame in series.frames)
    return any(getattr(frame, "is_blank", False) for frame in frames)


class Watch:
    """`options` are the settings that the user gave. They are applied once, so a later refit's
    hold, also when the same command is repeated."""

    def __init__(
        self,
        arrivals: Arrivals,
        reader: StateReader,
        options: Mapping[str, Any],
        progress: Progress,
        workers: Workers,
    ) -> None:
        self._arrivals, self._reader = arrivals, reader
        detection, settings = chosen(None, {}, options)
        self._options = {name: (asdict(detection) | asdict(settings))[name] for name in options}
        self._progress, self._workers = progress, workers
        self._stock = Stock([])
        self._is_same_sample = False  # known once the files have shown all the stored frames
        self._may_go_on = False  # frames have been written again, but not yet the last one
        self._findings: detecting.Findings | None = None  # of the last update
        self._times_s = [time.monotonic()]  # at which new frames were seen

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

    def _look(self, has_run: bool = True) -> Experiment:
        """A frame that has just been written counts from the next look, so that is waited for."""
        experiment = self._arrivals.look()
        experiment = experiment if self._arrivals.is_settled else None
        while experiment is None:
            has_gone = has_run and self._arrivals.is_settled
            self._pause(GONE if has_gone else self._arrivals.waiting_for)
            experiment = self._arrivals.look()
        return experiment

    def _begin(self, overwrite: bool) -> None:
        """Make the run, unless it is there from an earlier watch of this measurement."""
        path = self._reader.path
        importing.check_target(path)
        old = groups.root_attrs(path) if groups.is_run(path) and not overwrite else {}
        if "watched" not in old and not overwrite:
            importing.check_free(path)  # now, and not once the first frame has come
        experiment = self._look(has_run="watched" in old)
        if old.get("watched", {}).get("plan") == _plan(experiment):
            self._stock = Stock.of(self._reader.read())
            return
        importing.create(experiment, self._reader, overwrite, self._progress, self._workers)
        with self._locked():
            watched = {"plan": _plan(experiment), "planned": self._arrivals.planned}
            groups.write_attrs(
                path, groups.root_attrs(path) | {"watched": watched | _arrived(experiment)}
            )
        self._stock, self._is_same_sample = Stock(marks_of(experiment)), True

    def _check_losses(self, state: State, losses: Losses) -> bool:
        """Whether the run may follow the files. A frame may be taken again. A new first frame
        begins another scan, which must not cost the user's edits or an earlier command's run."""
        firsts = [
            (detector, next(frame for frame, mark in enumerate(marks) if mark))
            for detector, marks in enumerate(state.root["watched"]["frames"])
        ]
        # With angles from the files' names, any frame may have been taken first.
        begins_anew = any(each in firsts or not self._arrivals.planned for each in losses.replaced)
        edits = len(state.curation.active) if state.curation else 0
        if (losses.replaced and not self._is_same_sample) or (begins_anew and edits):
            with_edits = f" with {counted(edits, 'edit')}" * bool(edits)
            raise Occupied(
                state.path, f"a run{with_edits}, of other frames than the files now have"
            )
        self._is_same_sample |= not losses.gone
        return begins_anew or not losses.gone

    def _new_options(self, state: State) -> Attrs:
        """Those that the run has not been given before."""
        given = state.root["watched"].get("options", self._options) if state.fit else {}
        return {
            name: value
            for name, value in self._options.items()
            if name != "device" and (name not in given or given[name] != value)
        }

    def _choices(self, state: State) -> tuple[Detection, Settings]:
        own = {name: value for name, value in self._options.items() if name in OF_THIS_CALL}
        return chosen(state.detection, last_settings(state), own | self._new_options(state))

    def _root(self, root: Attrs, experiment: Experiment, is_searched: bool) -> Attrs:
        """With the frames of `experiment`. The rest stays as the user may have changed it."""
        new, watched = importing.root_for(experiment), root["watched"] | _arrived(experiment)
        watched |= {"options": self._options, "is_searched": is_searched, "rewriting": False}
        watched |= {"searched": frames_taken(watched["frames"])} if is_searched else {}
        changes = {"experiment": root["experiment"] | _angles(experiment), "watched": watched}
        return root | changes | {key: new[key] for key in OF_FRAMES}

    def _add_frames(self, experiment: Experiment) -> State:
        """Returns the run, whose root does not name the new frames yet."""
        self._progress("Importing frames", 0)
        with self._locked():
            state = self._reader.read()
            if self._stock.overwrites(state, experiment):
                groups.write_attrs(state.path, _rewriting(state.root))
            for done in self._stock.copy(state, experiment):
                self._progress("Importing frames", done)
            return self._reader.read()

    def _detect(
        self, before: State, state: State, moves: np.ndarray, afresh: bool
    ) -> detecting.Findings:
        known, detection = self._findings, self._choices(before)[0]
        token = before.spots_attrs and before.spots_attrs["token"]
        if afresh or not known or known.attrs["token"] != token or _has_new_inputs(known, state):
            findings = detecting.find_all(state, detection, self._progress, self._workers)
        else:
            findings = detecting.find_more(state, known, moves, self._progress, self._workers)
        return replace(findings, moves=moves)

    def _save(
        self, before: State, root: Attrs, findings: detecting.Findings, fit: records.FitRecord
    ) -> bool:
        """Between the steps, the root has an angle for every frame that has spots."""
        is_rewriting = before.root["watched"].get("rewriting")
        with self._locked():
            if _sources(now := self._reader.read()) != _sources(before):
                return False
            if len(root["experiment"]["omega_deg"]) >= len(before.setup.omega_deg):
                groups.write_attrs(now.path, _rewriting(root) if is_rewriting else root)
            findings.save(self._reader, now)
            save_fit(self._reader, fit)
            if is_rewriting:
                groups.write_attrs(now.path, root)
        return True

    def _update(self, experiment: Experiment, afresh: bool) -> bool:
        """False if the user has meanwhile detected, fitted or changed the set-up."""
        before = self._add_frames(experiment)
        state = before.with_records(self._root(before.root, experiment, afresh), before.fit)
        findings = self._detect(before, state, self._stock.moves(before, experiment), afresh)
        job = replace(fit_jobs.following_job(state, afresh), blind=findings.blind)
        settings, grown = self._choices(before)[1], findings.within(state)
        job = job if afresh else replace(job, settled=settled_points(before, grown))
        fit = fitting.run_job(grown, job, settings, self._progress, self._workers)
        fit.attrs["changes"] = None  # the history says it
        if is_saved := self._save(before, state.root, findings, fit):
            self._findings = findings
        return is_saved

    def _refit(self, state: State) -> bool:
        """After the user's edits. False as for `_update`."""
        job = fit_jobs.following_job(state, afresh=False)
        fit = fitting.run_job(state, job, self._choices(state)[1], self._progress, self._workers)
        with self._locked():
            if is_saved := _sources(self._reader.read()) == _sources(state):
                save_fit(self._reader, fit)
        return is_saved

    def _is_quiet(self) -> bool:
        gaps_s = np.diff(self._times_s[1:])
        usual_s = float(np.median(gaps_s)) if len(gaps_s) else 0.0
        return time.monotonic() - self._times_s[-1] > max(QUIET_S, QUIET_GAPS * usual_s)

    def _catch_up(self, state: State, experiment: Experiment, is_mixed: bool) -> bool | None:
        """None if there was nothing to do, and else as `_update`. `is_mixed` says that the grains
        were fitted to frames that are being replaced."""
        watched, arrived = state.root["watched"], _arrived(experiment)
        taken = frames_taken(arrived["frames"])
        is_mixed |= watched.get("rewriting", False)  # by an update that did not finish
        is_new = watched | arrived != watched or is_mixed
        self._times_s += [time.monotonic()] * is_new
        has_new_end = arrived["frames"][0][-1] != watched["frames"][0][-1]
        self._may_go_on = (self._may_go_on or is_mixed) and not has_new_end
        has_grown = taken >= GROWTH * watched.get("searched", 0)
        is_due = has_grown or taken == self._arrivals.planned or self._is_quiet()
        afresh = is_due and (is_new or not watched.get("is_searched"))
        afresh |= is_mixed or not state.fit or bool(self._new_options(state))
        if is_new or afresh or outdated(state).spots:
            return self._update(experiment, afresh)
        return self._refit(state) if outdated(state).fit else None

    def _is_over(self, state: State, experiment: Experiment) -> bool:
        """A blank frame may yet be filled in, and a second scan may replace more frames."""
        is_all = state.frames_taken == self._arrivals.planned and self._arrivals.is_settled
        return is_all and (self._is_quiet() or not (self._may_go_on or _has_blanks(experiment)))

    def updates(self, overwrite: bool) -> Iterator[None]:
        """Yields after each, and once at the start if there is nothing to do. Ends once all planned
        frames are there, have been searched, and have been read again without a change."""
        has_begun = has_yielded = is_checked = False
        while True:
            try:
                if not has_begun:
                    self._begin(overwrite)
                    has_begun = True
                experiment, state = self._look(), self._reader.read()
                losses = self._stock.losses(state, experiment)
                if not self._check_losses(state, losses):
                    self._pause(GONE)
                    continue
                is_updated = self._catch_up(state, experiment, bool(losses.replaced))
            except Unsteady as error:
                self._arrivals.doubt()
                self._pause(f"a frame ({error})")
                continue
            if is_updated or (is_updated is None and not has_yielded):
                has_yielded, is_checked = True, False
                yield
            elif is_updated is None and self._is_over(state, experiment):
                if is_checked:
                    return
                self._arrivals.doubt()
                is_checked = True
            elif is_updated is None:
                self._pause(self._arrivals.waiting_for)

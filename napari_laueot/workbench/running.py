"""The buttons that start a job. Each first hands the run all that the forms say."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from laueot.model.settings import Settings
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.detection.settings import Detection
from napari_laueot.outputs.simulating import simulate_experiment
from napari_laueot.store.errors import Occupied
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench import loading
from napari_laueot.workbench.blanks import Keys
from napari_laueot.workbench.draft import Entries
from napari_laueot.workbench.session import Question, Session


@dataclass(frozen=True)
class Request:
    """
    Attributes
    ----------
    takes
        The fields of the entries that `step` uses, besides the experiment.
    continues
        Whether it goes on from the present fit, and so cannot begin with an import.
    may_replace
        The store that the user has agreed to replace.
    """

    step: Callable[[StoredRun, Entries, Progress], Any]
    takes: tuple[str, ...] = ("detection", "settings")
    continues: bool = False
    may_replace: str | None = None


def _opener(session: Session, request: Request) -> Callable[[Progress], StoredRun]:
    """What makes the run agree with the experiment's form."""
    draft = session.draft
    if draft.is_of_the_run:
        run, keys = session.shown()[0], loading.description(draft)[0]
        return lambda _: run.update_experiment(keys)
    if request.continues:
        session.shown()
        raise InputError("the form names other data than these grains have: Index them instead")
    return loading.importer(draft, overwrite=request.may_replace == draft.entries.store)


def _begin(session: Session, request: Request) -> None:
    session.jobs.require_idle()
    entries, opener = session.draft.frozen(), _opener(session, request)
    for name, kind in (("detection", Detection), ("settings", Settings)):
        if name in request.takes:
            kind(**getattr(entries, name))  # a slip here must not cost a replaced run

    def work(progress: Progress) -> StoredRun:
        run = opener(progress)
        session.hand_over(
            lambda: session.show(run, experiment=entries.experiment, store=entries.store)
        )
        request.step(run, entries, progress)
        return run

    def finish(outcome: Future[StoredRun]) -> str | None:
        if isinstance(error := outcome.exception(), Occupied):
            words = f"{error.path.name} holds {error.work}. Replace it, and lose all that?"
            agreed = replace(request, may_replace=entries.store)
            session.ask(Question(words, "Replace", lambda: _begin(session, agreed)))
            return None
        if error:
            session.poll()  # the steps before the one that failed are done
        run = outcome.result()
        session.show(run, **{name: getattr(entries, name) for name in request.takes})
        return session.news()

    session.start(work, finish)


def _press(session: Session, request: Request) -> None:
    session.attempt(lambda: _begin(session, request))


def _keywords(entries: Entries, **changes: Any) -> Keys:
    """For a fit of given grains, which leaves no count to choose."""
    return entries.detection | entries.settings | {"grain_count": "auto"} | changes


def import_data(session: Session) -> None:
    _press(session, Request(lambda *_: None, takes=()))


def detect(session: Session) -> None:
    def step(run: StoredRun, entries: Entries, progress: Progress) -> None:
        run.detect(progress=progress, **entries.detection)

    _press(session, Request(step, takes=("detection",)))


def index(session: Session, **changes: Any) -> None:
    def step(run: StoredRun, entries: Entries, progress: Progress) -> None:
        run.index(progress=progress, **entries.detection | entries.settings | changes)

    _press(session, Request(step))


def refit(session: Session) -> None:
    def step(run: StoredRun, entries: Entries, progress: Progress) -> None:
        run.refit(progress=progress, **_keywords(entries))

    if session.snapshot and session.snapshot.state.has_no_grain:  # a refit could find none either
        index(session)
    else:
        _press(session, Request(step, continues=True))


def search_again(session: Session, **changes: Any) -> None:
    def step(run: StoredRun, entries: Entries, progress: Progress) -> None:
        next_seed = entries.settings["seed"] + 1
        run.search_again(progress=progress, **_keywords(entries, seed=next_seed, **changes))

    _press(session, Request(step, continues=True))


def calibrate(session: Session) -> None:
    has_grains = session.draft.is_of_the_run and session.snapshot and len(session.snapshot.ids)
    (search_again if has_grains else index)(session, calibrate=True)


def fit_count(session: Session, count: int) -> None:
    def step(run: StoredRun, entries: Entries, progress: Progress) -> None:
        run.set_grain_count(count, progress=progress, **_keywords(entries))

    _press(session, Request(step, continues=True))


def import_grains(session: Session, file: Path) -> None:
    def step(run: StoredRun, entries: Entries, progress: Progress) -> None:
        run.import_grains(file, progress=progress, **_keywords(entries))

    _press(session, Request(step))


def simulate(session: Session, folder: Path, **options: Any) -> None:
    """Write a simulated measurement of the form's experiment, and open it."""

    def begin() -> None:
        keys = loading.description(session.draft)[0]

        def work(progress: Progress) -> StoredRun:
            experiment = simulate_experiment(folder, keys, progress=progress, **options)
            return StoredRun.create(experiment, folder / "run.zarr", progress=progress)

        session.start(work, lambda outcome: session.open(outcome.result()))

    session.attempt(begin)

"""One user's work on one run: what a front end shows, and the frame of every action."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from psygnal import Signal

from laueot.runtime.errors import Cancelled, InputError
from laueot.runtime.progress import Progress
from napari_laueot.outputs.summary import facts
from napari_laueot.store.sharing import is_being_written
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.jobs import HandOver, Jobs
from napari_laueot.workbench.selection import Selection, same_ids
from napari_laueot.workbench.wording import in_form_words

log = logging.getLogger("napari_laueot")


@dataclass(frozen=True)
class Question:
    """Any other action answers no."""

    words: str
    yes: str  # the label of the button that goes ahead
    go_ahead: Callable[[], Any]
    no: str = "Keep it"


class Session:
    """
    Attributes
    ----------
    snapshot
        The run as it is shown.
    message, is_error
        What the last action had to say.
    is_busy_elsewhere
        Whether another window or program was changing the run at the last look.
    fault
        An unexpected exception, in words. It stays until the user's next action.
    """

    changed = Signal()  # the snapshot
    said = Signal()  # the message, the question or the fault

    def __init__(self, hand_over: HandOver) -> None:
        self.hand_over = hand_over
        self.draft, self.selection, self.jobs = Draft(), Selection(), Jobs(hand_over)
        self.run: StoredRun | None = None
        self._followed: StoredRun | None = None  # also while it is being imported anew
        self.is_busy_elsewhere = False
        self.snapshot: Snapshot | None = None
        self.message, self.is_error, self.fault = "", False, ""
        self.question: Question | None = None

    def say(self, words: str, is_error: bool = False) -> None:
        lines = in_form_words(words).split("\n")
        lines.sort(key=lambda line: not line.startswith("Note:"))  # where it cannot scroll away
        self.message, self.is_error = "\n".join(lines), is_error
        self.said.emit()

    def facts(self) -> str:
        """The summary without its notes, which have a place of their own."""
        return "\n".join(facts(self.snapshot)) if self.snapshot else ""

    def news(self) -> str:
        """Its main lines, for the message after a step."""
        lines = self.facts().splitlines()
        of_refit = [line for line in lines if line.startswith("The refit:")]
        return "\n".join([*of_refit, "; ".join(lines[:3])])

    def ask(self, question: Question) -> None:
        self.question = question
        self.say("")

    def answer(self, yes: bool) -> None:
        if question := self.question:
            self.attempt(question.go_ahead if yes else lambda: "")

    def fail(self, error: BaseException) -> None:
        """Report an exception that no input should cause. It may be called from any thread."""
        log.error("Unexpected error", exc_info=error)
        while error.__cause__:
            error = error.__cause__
        words = f"Unexpected {type(error).__name__}: {error}"

        def show() -> None:
            if words != self.fault:  # or a fault in showing it would go round for ever
                self.fault = words
                self.said.emit()

        self.hand_over(show)

    def guarded(self, action: Callable[[], Any]) -> None:
        """Say what `action` returns in words, or why it could not be done."""
        try:
            if isinstance(words := action(), str):
                self.say(words)
        except Cancelled:
            self.say("Cancelled. The run is as it was after its last complete step.")
        except InputError as error:
            self.say(str(error), is_error=True)
        except Exception as error:
            self.say("That did not finish.", is_error=True)
            self.fail(error)

    def attempt(self, action: Callable[[], Any]) -> None:
        """`guarded`, for something quick that the user has asked for."""
        if self.question or self.fault:
            self.question, self.fault = None, ""
            self.said.emit()
        self.guarded(action)

    def show(self, run: StoredRun | None, **applied: Any) -> None:
        """Show `run` as the store has it now. `applied` are the entries that it has just taken."""
        self._followed = run
        snapshot = run.snapshot() if run else None
        if snapshot and snapshot.state.stage == "incomplete":
            run, snapshot = None, None
        is_new = snapshot is not self.snapshot
        self.run, self.snapshot = run, snapshot
        if is_new or applied:
            self.selection.follow(snapshot)
            self.draft.follow(snapshot.state if snapshot else None, applied)
            self.changed.emit()

    def open(self, run: StoredRun) -> None:
        def show() -> str:
            self.jobs.require_idle()
            run.snapshot().state.require_import()
            self.show(run)
            return self.news()

        self.attempt(show)

    def poll(self) -> None:
        """Follow what another program has done to the run. A front end calls this now and then."""

        def follow() -> str | None:
            before, run = self.snapshot, self._followed
            if self.is_busy_elsewhere != bool(run and is_being_written(run.path)):
                self.is_busy_elsewhere = not self.is_busy_elsewhere
                self.said.emit()
            try:
                self.show(run)
            except InputError:
                self.show(None)
                self._followed = run
                if before:  # it has been said, otherwise
                    raise
            if self.snapshot is None or self.snapshot is before:
                return None
            self.question = None
            return self.news()

        if not self.jobs.busy:
            self.guarded(follow)

    def shown(self) -> tuple[StoredRun, Snapshot]:
        """The run, for an action on what the screen shows of it."""
        before = self.snapshot
        if self.run and not self.jobs.busy:
            self.show(self.run)
        if self.run is None or self.snapshot is None:
            raise InputError("there is no run yet: set one up and import it first")
        if not same_ids(before, self.snapshot):
            raise InputError("the run was detected or indexed again elsewhere: look, and repeat")
        return self.run, self.snapshot

    def edit(self, action: Callable[[StoredRun], str]) -> None:
        def edit_and_show() -> str:
            self.jobs.require_idle()
            run = self.shown()[0]
            words = action(run)
            self.show(run)
            return words

        self.attempt(edit_and_show)

    def start(self, work: Callable[[Progress], Any], then: Callable[[Future[Any]], Any]) -> None:
        """Do `work` as the job. `then` gets its outcome, and may return words to say."""
        self.is_busy_elsewhere = False
        self.jobs.start(work, lambda outcome: self.guarded(lambda: then(outcome)))
        if self.is_error:  # it was about an earlier try
            self.say("")

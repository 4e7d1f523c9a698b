"""What to tell the user: what is out of date against the screen, and what comes next."""

from __future__ import annotations

from dataclasses import dataclass

from laueot.model.settings import Settings
from laueot.runtime.errors import InputError
from napari_laueot.detection.settings import Detection
from napari_laueot.formats.text import listed
from napari_laueot.store.outdated import Outdated, outdated
from napari_laueot.store.state import State
from napari_laueot.workbench.blanks import list_blanks
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.loading import has_frames
from napari_laueot.workbench.session import Session


@dataclass(frozen=True)
class NextStep:
    tab: str
    words: str


def outdated_on_screen(state: State, draft: Draft) -> Outdated:
    """Against the forms, whose entries the run takes when a button is pressed."""
    typed = [] if draft.is_applied else ["the form"]
    try:
        wanted = Detection(**draft.entries.detection), Settings(**draft.entries.settings)
        changes = outdated(state, *wanted)
    except InputError:  # the button will say what is wrong with them
        changes, typed = outdated(state), [*typed, "the settings"]
    return Outdated(changes.spots, (*changes.fit, *typed) if state.fit else ())


def _before_import(draft: Draft) -> str:
    experiment = draft.entries.experiment
    if not (any(map(has_frames, experiment["detectors"])) or "spots" in experiment or draft.file):
        return "drop a folder of images on the window, or open an experiment"
    blanks = list_blanks(experiment)
    return f"fill in {listed(blanks)}" if blanks else "check the form, and Import"


def next_step(session: Session) -> NextStep:
    if session.snapshot is None:
        return NextStep("Load", f"Next: {_before_import(session.draft)}.")
    state = session.snapshot.state
    if not session.draft.is_of_the_run:
        return NextStep(
            "Load", "The form names other data, or another place to save. Next: Import."
        )
    if state.detected is None:
        return NextStep("Detect", "Next: Detect. Its preview rings what it will find.")
    changes = outdated_on_screen(state, session.draft)
    if state.fit is None:
        again = f" It detects again, as {listed(changes.spots)} changed." if changes.spots else ""
        return NextStep("Index", f"Next: Index.{again}")
    if not len(state.fit.roster.ids) and not state.fit.attrs["retired"]["ids"]:
        words = "No grain was found. Next: read the note below, mend the form, and Index again."
        return NextStep("Load", "Next: Index again." if changes.fit else words)
    if changes.fit:
        return NextStep("Curate", f"Out of date: {listed(changes.fit)} changed. Next: Refit (R).")
    return NextStep("Look", "")

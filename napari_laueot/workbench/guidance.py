"""What to tell the user: what is out of date against the screen, and what comes next."""

from __future__ import annotations

from dataclasses import dataclass

from laueot.model.settings import Settings
from laueot.runtime.errors import InputError
from napari_laueot.detection.settings import Detection
from napari_laueot.formats.text import listed
from napari_laueot.outputs.summary import notes
from napari_laueot.outputs.verdict import level_of
from napari_laueot.store.outdated import Outdated, outdated
from napari_laueot.store.state import State
from napari_laueot.workbench.blanks import list_blanks
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.loading import has_frames
from napari_laueot.workbench.session import Session


@dataclass(frozen=True)
class NextStep:
    page: str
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
        return "name the images or a spot list, or open an experiment"
    blanks = list_blanks(experiment)
    return f"fill in {listed(blanks)}" if blanks else "check the form, and Import"


def next_step(session: Session) -> NextStep:
    if session.snapshot is None:
        return NextStep("Set up", f"Next: {_before_import(session.draft)}.")
    state = session.snapshot.state
    if not session.draft.is_of_the_run:
        return NextStep(
            "Set up", "The form names other data, or another place to save. Next: Import."
        )
    if state.detected is None:
        return NextStep("Index", "Next: check that the preview rings the spots, and Index.")
    changes = outdated_on_screen(state, session.draft)
    if state.fit is None:
        again = f" It detects again, as {listed(changes.spots)} changed." if changes.spots else ""
        return NextStep("Index", f"Next: Index.{again}")
    if state.has_no_grain:
        words = "No grain was found. Next: read the verdict, mend the set-up, and Index again."
        return NextStep("Verdict", "Next: Index again." if changes.fit else words)
    if changes.fit:
        return NextStep("Spots", f"Out of date: {listed(changes.fit)} changed. Next: Refit (R).")
    has_doubts = any(level_of(note) != "plain" for note in notes(session.snapshot))
    return NextStep("Verdict" if has_doubts else "Grains", "")

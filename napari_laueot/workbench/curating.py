"""The buttons that edit. Each acts on the selection, saves at once, and says what it did."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.outputs.history import edit_in_words
from napari_laueot.store.edits import Curation
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench.session import Session


def _curation(run: StoredRun) -> Curation:
    return run.snapshot().state.require_spots()


def reported(run: StoredRun, edit: Callable[[], Any]) -> str:
    """Make an edit, and say what it has changed."""
    before = _curation(run)
    edit()
    if _curation(run) == before:
        return "There is no such spot, so nothing has changed."
    words = edit_in_words(run.snapshot().state, _curation(run).active[-1])
    return f"{words[0].upper()}{words[1:]}."


def _edit(session: Session, action: Callable[[StoredRun], Any]) -> None:
    session.edit(lambda run: reported(run, lambda: action(run)))


def _on_spots(session: Session, action: Callable[[StoredRun, np.ndarray], None]) -> None:
    def edit(run: StoredRun) -> None:
        if not len(spots := session.selection.spots):
            raise InputError("no spot is selected: click one, or drag around several with Shift")
        action(run, spots)
        session.selection.choose_nothing()

    _edit(session, edit)


def mark(session: Session) -> None:
    _on_spots(session, StoredRun.mark_outliers)


def unmark(session: Session) -> None:
    _on_spots(session, StoredRun.unmark_outliers)


def keep(session: Session) -> None:
    _on_spots(session, StoredRun.keep_spots)


def pin(session: Session) -> None:
    def edit(run: StoredRun, spots: np.ndarray) -> None:
        if (grain := session.selection.grain) is None:
            raise InputError(
                "choose one grain to pin to: click one of its spots first, or type its id beside "
                "the Pin button"
            )
        run.pin(spots, grain)

    _on_spots(session, edit)


def add_spot(session: Session) -> None:
    def edit(run: StoredRun) -> None:
        selection = session.selection
        if selection.place is None or selection.stacked:
            raise InputError("click where the spot is, on one frame, and then add it")
        detector, row, col = selection.place
        run.add_spot(detector, selection.frame, row, col)
        selection.place = None

    _edit(session, edit)


def mark_region(session: Session) -> None:
    def edit(run: StoredRun) -> None:
        selection = session.selection
        if selection.region is None:
            raise InputError("draw the region first: drag around it with Shift")
        run.mark_regions(selection.overlay.layout.on_detectors(selection.region))
        selection.choose_nothing()

    _edit(session, edit)


def mark_frame(session: Session) -> None:
    _edit(session, lambda run: run.mark_frames(session.selection.frame))


@lru_cache(1)
def rule_count(snapshot: Snapshot | None, **rules: Any) -> int:
    """How many spots `mark_by_rule` would exclude."""
    has_spots = snapshot and snapshot.state.detected is not None
    return (
        int(snapshot.meets(**rules).sum()) if snapshot and has_spots and any(rules.values()) else 0
    )


def mark_by_rule(session: Session, **rules: Any) -> None:
    def edit(run: StoredRun) -> None:
        if not any(rules.values()):
            raise InputError("every rule is off: give one a value")
        run.mark_by_rule(**rules)

    _edit(session, edit)


def delete_grains(session: Session) -> None:
    def edit(run: StoredRun) -> None:
        if not (grains := session.selection.grains):
            raise InputError("no grain is chosen: click its row")
        run.delete_grains(grains)

    _edit(session, edit)


def merge_grains(session: Session) -> None:
    _edit(session, lambda run: run.merge_grains(session.selection.grains))


def _on_crystals(session: Session, action: Callable[[StoredRun, np.ndarray], None]) -> None:
    def edit(run: StoredRun) -> None:
        if not (grains := session.selection.grains):
            raise InputError("no crystal is chosen: click it on the map, or one of its rows")
        action(run, run.snapshot().colour_ids(np.array(grains)))

    _edit(session, edit)


def delete_crystals(session: Session) -> None:
    _on_crystals(session, StoredRun.delete_crystals)


def merge_crystals(session: Session) -> None:
    _on_crystals(session, StoredRun.merge_crystals)


def split_crystal(session: Session) -> None:
    _edit(session, lambda run: run.split_crystal(session.selection.grains))


def set_crystal_tolerance(session: Session, angle_deg: float) -> None:
    _edit(session, lambda run: run.set_crystal_tolerance(angle_deg))


def _move(session: Session, move: Callable[[StoredRun], None], done: str, verb: str) -> None:
    def edit(run: StoredRun) -> str:
        before = run.snapshot().state.curation
        move(run)
        state = run.snapshot().state
        if not (before and state.curation and state.curation != before):
            return f"There is no edit to {verb}."
        moved = before.edits[min(before.cursor, state.curation.cursor)]
        return f"{done}: {edit_in_words(state, moved)}."

    session.edit(edit)


def undo(session: Session) -> None:
    _move(session, StoredRun.undo, "Undone", "undo")


def redo(session: Session) -> None:
    _move(session, StoredRun.redo, "Redone", "redo")

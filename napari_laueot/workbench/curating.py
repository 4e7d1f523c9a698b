"""The buttons that edit. Each acts on the selection, saves at once, and says what it did."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.text import counted
from napari_laueot.run import Run
from napari_laueot.workbench.session import Session


def _on_spots(session: Session, action: Callable[[Run, np.ndarray], None], done: str) -> None:
    def edit(run: Run) -> str:
        if not len(spots := session.selection.spots):
            raise InputError("no spot is selected: click one, or drag around several with Shift")
        action(run, spots)
        session.selection.choose_nothing()
        return f"{counted(len(spots), 'spot')} {done}."

    session.edit(edit)


def mark(session: Session) -> None:
    _on_spots(session, Run.mark_outliers, "marked")


def unmark(session: Session) -> None:
    _on_spots(session, Run.unmark_outliers, "left to the fit again")


def pin(session: Session) -> None:
    grain = session.selection.pin_grain
    _on_spots(session, lambda run, spots: run.pin(spots, grain), f"pinned to grain {grain}")


def add_spot(session: Session) -> None:
    def edit(run: Run) -> str:
        selection = session.selection
        if selection.place is None or selection.stacked:
            raise InputError("click where the spot is, on one frame, and then add it")
        detector, row, col = selection.place
        spot, selection.place = run.add_spot(detector, selection.frame, row, col), None
        return f"Spot {spot} added."

    session.edit(edit)


def mark_region(session: Session) -> None:
    def edit(run: Run) -> str:
        if session.selection.region is None:
            raise InputError("draw the region first: drag around it with Shift")
        count = run.mark_region(*session.selection.region)
        session.selection.choose_nothing()
        return f"{counted(count, 'spot')} marked, on all frames."

    session.edit(edit)


def mark_frame(session: Session) -> None:
    session.edit(lambda run: f"{counted(run.mark_frames(session.selection.frame), 'spot')} marked.")


def mark_by_rule(session: Session, **rules: Any) -> None:
    def edit(run: Run) -> str:
        if not any(rules.values()):
            raise InputError("every rule is off: give one a value")
        return f"{counted(run.mark_by_rule(**rules), 'spot')} marked."

    session.edit(edit)


def delete_grains(session: Session) -> None:
    def edit(run: Run) -> str:
        if not (grains := session.selection.grains):
            raise InputError("no grain is chosen: click its row")
        run.delete_grains(grains)
        return f"{counted(len(grains), 'grain')} deleted."

    session.edit(edit)


def merge_grains(session: Session) -> None:
    session.edit(lambda run: f"Merged into grain {run.merge_grains(session.selection.grains)}.")


def _move(session: Session, move: Callable[[Run], None], done: str, nothing: str) -> None:
    def edit(run: Run) -> str:
        before = run.snapshot()
        move(run)
        return nothing if run.snapshot() is before else done

    session.edit(edit)


def undo(session: Session) -> None:
    _move(session, Run.undo, "The last edit is undone.", "There is no edit to undo.")


def redo(session: Session) -> None:
    _move(session, Run.redo, "The edit is back.", "There is no edit to redo.")

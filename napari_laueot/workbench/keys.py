"""What each key does, in both front ends."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from napari_laueot.workbench import curating, running
from napari_laueot.workbench.review import Review
from napari_laueot.workbench.session import Session

KEYS: dict[str, Callable[[Session], None]] = {
    "M": curating.mark,
    "Delete": curating.mark,
    "Backspace": curating.mark,
    "U": curating.unmark,
    "P": curating.pin,
    "N": curating.add_spot,
    "G": curating.mark_region,
    "R": running.refit,
    "Ctrl+Z": curating.undo,
    "Ctrl+Shift+Z": curating.redo,
    "Ctrl+Y": curating.redo,
    "Escape": lambda session: session.selection.choose_nothing(),
}
REVIEW_KEYS: dict[str, Callable[[Review], None]] = {
    **dict.fromkeys(("M", "Delete", "Backspace"), Review.mark),
    "K": Review.keep,
    "P": Review.pin,
    "B": lambda review: review.go_to(review.at - 1),
}


def action_of(key: str, session: Session, review: Review) -> Callable[[], None] | None:
    if key in REVIEW_KEYS and review.name:
        return partial(REVIEW_KEYS[key], review)
    return partial(KEYS[key], session) if key in KEYS and session.snapshot else None

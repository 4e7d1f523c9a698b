"""What the sections of the experiment's form share. They edit the keys of an experiment file, and
only those that the user touches, so that opening and saving one loses no digit and no key."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from napari_laueot.workbench.blanks import Keys
from napari_laueot.workbench.controls import Row, button, choice, row, text
from napari_laueot.workbench.draft import Draft


def put(entry: Keys, key: str, value: Any) -> None:
    """A blank control leaves its key out."""
    entry.pop(key, None)
    if value:
        entry[key] = value


def editing(draft: Draft, change: Callable[..., Any]) -> Callable[..., None]:
    """An action that makes a `change` to the draft, and tells everyone."""

    def act(*value: Any) -> None:
        change(*value)
        draft.changed.emit()

    return act


def of_key(draft: Draft, entry: Keys, key: str) -> tuple[Any, Callable[[Any], None]]:
    """The value and the action of a control that stands for one optional key."""
    return entry.get(key) or None, editing(draft, lambda value: put(entry, key, value))


def with_part(values: Any, place: int, value: Any) -> list[Any]:
    return [value if n == place else each for n, each in enumerate(values)]


def chooser(
    draft: Draft, noun: str, index: int, choose: Callable[[int], Any], add: Callable[[], Any]
) -> Row:
    """For one of several phases or detectors."""
    entries = draft.entries.experiment[f"{noun}s"]
    labels = {n: f"{n + 1} of {len(entries)}" for n in range(len(entries))}
    remove = editing(draft, lambda: entries.pop(index))
    return row(
        noun,
        choice(noun, f"The {noun} to edit", index, editing(draft, choose), labels),
        text(
            f"{noun} name",
            f"Any name for this {noun}",
            *of_key(draft, entries[index], "name"),
            "name",
        ),
        button(f"add {noun}", "+", f"Add a {noun}", editing(draft, add)),
        button(f"remove {noun}", "−", f"Remove this {noun}", remove).enabled_if(len(entries) > 1),
    )

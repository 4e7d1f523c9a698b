"""What the sections of the form share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from napari_laueot.widgets.controls import button, choice, row, text

if TYPE_CHECKING:
    from napari_laueot.widgets.form import ExperimentForm

Entry = dict[str, Any]


def put(entry: Entry, key: str, value: Any) -> None:
    """A blank control leaves its key out."""
    entry.pop(key, None)
    if value:
        entry[key] = value


def show(controls: Sequence[Any], values: Sequence[Any]) -> None:
    for control, value in zip(controls, values, strict=True):
        control.value = value


class Section:
    """Controls that write to the experiment when the user, not `fill`, changes them."""

    def __init__(self, form: ExperimentForm) -> None:
        self.form = form

    def on(self, write: Callable[[], Any], *controls: Any) -> None:
        def changed() -> None:
            if not self.form.filling:
                write()
                self.form.edited()

        for control in controls:
            control.changed.connect(changed)


class ListSection(Section):
    """One of several phases or detectors at a time."""

    key, noun = "", ""

    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.which = choice(self.noun, f"The {self.noun} to edit", [0])
        self.which.changed.connect(form.refill)
        self.name = text("name", f"Any name for this {self.noun}")
        self.on(lambda: put(self.entry, "name", self.name.value.strip()), self.name)
        self.chooser = row(
            self.which,
            self.name,
            button("+", f"Add a {self.noun}", self._add),
            button("−", f"Remove this {self.noun}", self._remove),
            label=self.noun,
        )

    @property
    def entries(self) -> list[Entry]:
        return self.form.content[self.key]

    @property
    def entry(self) -> Entry:
        return self.entries[min(self.which.value, len(self.entries) - 1)]

    def _add(self) -> None:
        fresh = {
            key: value
            for key, value in self.entry.items()
            if key not in ("images", "dark", "flat", "mask")
        }
        self.entries.append(copy.deepcopy(fresh) | {"name": f"{self.noun} {len(self.entries) + 1}"})
        self.form.fill()
        self.which.value = len(self.entries) - 1
        self.form.edited()

    def _remove(self) -> None:
        if len(self.entries) > 1:
            del self.entries[self.which.value]
            self.form.fill()
            self.form.edited()

    def fill(self) -> None:
        index = min(self.which.value, len(self.entries) - 1)
        self.which.choices = [
            (f"{i + 1} of {len(self.entries)}", i) for i in range(len(self.entries))
        ]
        self.which.value = index
        self.name.value = self.entry.get("name", "")

"""What the sections of the form share."""

from __future__ import annotations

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


def reveal(control: Any, is_needed: bool) -> None:
    """With its label."""
    if control.native.isHidden() == is_needed:
        control.visible = is_needed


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

    key, noun, index = "", "", 0  # `index` is of the one that is shown

    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.which = choice(self.noun, f"The {self.noun} to edit", [0])
        self.which.changed.connect(self._on_which)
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
        return self.entries[min(self.index, len(self.entries) - 1)]

    def _on_which(self, index: int) -> None:
        if not self.form.filling:
            self.index = index
            self.form.fill()

    def append(self) -> None:
        self.entries.append({})
        self.index = len(self.entries) - 1

    def _add(self) -> None:
        self.append()
        self.form.fill()
        self.form.edited()

    def _remove(self) -> None:
        if len(self.entries) > 1:
            del self.entries[self.which.value]
            self.form.fill()
            self.form.edited()

    def fill(self) -> None:
        index = min(self.index, len(self.entries) - 1)
        self.which.choices = [
            (f"{i + 1} of {len(self.entries)}", i) for i in range(len(self.entries))
        ]
        self.which.value = index
        self.name.value = self.entry.get("name", "")

"""The form's controls for a point source and a goniometer."""

from __future__ import annotations

import re
from functools import partial
from typing import TYPE_CHECKING, Any

from laueot.model.geometry import AXIS_NAMES
from napari_laueot.widgets.controls import number, text
from napari_laueot.widgets.form.section import Section, put

if TYPE_CHECKING:
    from napari_laueot.widgets.form import ExperimentForm


def typed_angles(given: str) -> Any:
    """A list of numbers, or else the name of a file."""
    is_list = re.fullmatch(r"[-+\d.,;\s]+", given)
    return re.split(r"[,;\s]+", given.strip(",;")) if is_list else given


class Stage(Section):
    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.source = number(
            "source distance (mm)", "Of a point source, upstream of the sample", blank="parallel"
        )
        self.axes = text(
            "or goniometer",
            "Each axis' name and lab direction with all angles at 0, the outermost first",
            "omega 0 0 1; chi 1 0 0; phi 0 0 1",
        )
        self.angles = {
            f"{name}_deg": text(
                f"{name} (°)", "One angle, a list or a text file", "one, a list or a file"
            )
            for name in AXIS_NAMES[1:]
        }
        self.on(lambda: put(form.content, "source_distance_mm", self.source.value), self.source)
        self.on(self._write_axes, self.axes)
        for key, line in self.angles.items():
            self.on(partial(self._write_angles, key), line)
        self.controls: list[Any] = [self.axes, *self.angles.values(), self.source]

    def _write_axes(self) -> None:
        words = (re.findall(r"[^\s,:\[\]]+", each) for each in self.axes.value.split(";"))
        axes = {each[0]: each[1:] for each in words if each}
        put(self.form.content, "goniometer", axes)
        if axes:
            self.form.content.pop("rotation_axis", None)

    def _write_angles(self, key: str) -> None:
        put(self.form.content, key, typed_angles(self.angles[key].value.strip()))

    def fill(self) -> None:
        content = self.form.content
        self.source.value = content.get("source_distance_mm", 0)
        self.axes.value = "; ".join(
            " ".join(map(str, [name, *axis]))
            for name, axis in content.get("goniometer", {}).items()
        )
        for key, line in self.angles.items():
            given = content.get(key, "")
            if isinstance(given, list):
                given = ", ".join(map(str, given if len(set(given)) > 1 else given[:1]))
            line.value = given

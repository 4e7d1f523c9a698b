"""The form's section for the crystal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from napari_laueot.widgets.controls import column, number, path_row, row, text
from napari_laueot.widgets.form.section import ListSection, put, reveal
from napari_laueot.workbench.blanks import CELL_PARTS, cell_pattern, full_cell

if TYPE_CHECKING:
    from napari_laueot.widgets.form import ExperimentForm


class Phases(ListSection):
    key, noun = "phases", "phase"

    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.cif = text(
            "CIF", "A crystal structure file, in place of the group and the cell", "optional"
        )
        self.group = text("space group", "A symbol such as Fm-3m or P63/mmc, or a number")
        self.cell = [
            number(name, f"Cell edge {name}, in Å", decimals=4, blank=name) for name in "abc"
        ]
        self.cell += [number(name, f"Cell angle {name}, in degrees", blank=name) for name in "αβγ"]
        self.d_min = number(
            "smallest d (Å)",
            "The smallest spacing that gives a visible spot",
            decimals=3,
            blank="estimate",
        )
        self.on(self._write_structure, self.cif, self.group, *self.cell)
        self.on(lambda: put(self.entry, "d_min_A", self.d_min.value), self.d_min)
        self.edges = row(*self.cell[:3], label="cell (Å)")
        self.angles = row(*self.cell[3:], label="α, β, γ (°)")
        self.widget = column(
            self.chooser,
            path_row(self.cif, "open", "CIF (*.cif)"),
            self.group,
            self.edges,
            self.angles,
            self.d_min,
        )

    def _write_structure(self) -> None:
        cif, entry = self.cif.value.strip(), self.entry
        if cif or entry.get("space_group") != self.group.value:  # these belong to the old structure
            entry.pop("atoms", None)
            entry.pop("hkl", None)
            if entry.get("name", "") == entry.get("space_group"):  # it was named after that
                self.name.value = ""
        put(entry, "cif", cif)
        put(entry, "space_group", not cif and self.group.value)
        put(entry, "cell", not cif and full_cell(self.group.value, [b.value for b in self.cell]))
        self._enable()

    def _enable(self) -> None:
        """Ask only for what the CIF, or else the symmetry, leaves open."""
        has_cif, pattern = "cif" in self.entry, cell_pattern(self.group.value)
        for box, name in zip(self.cell, CELL_PARTS, strict=True):
            reveal(box, name in pattern)
        for control in (self.group, self.edges):
            reveal(control, not has_cif)
        reveal(self.angles, not has_cif and "α" in pattern)

    def fill(self) -> None:
        super().fill()
        self.cif.value, self.group.value = (
            self.entry.get("cif", ""),
            self.entry.get("space_group", ""),
        )
        for box, value in zip(self.cell, self.entry.get("cell", [0] * 6), strict=True):
            box.value = value
        self.d_min.value = self.entry.get("d_min_A", 0)
        self._enable()

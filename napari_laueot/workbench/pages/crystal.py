"""The form's rows for the phases."""

from __future__ import annotations

import re
from functools import partial

from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.blanks import CELL_PARTS, Keys, cell_pattern, full_cell
from napari_laueot.workbench.controls import Browse, Control, Row, number, read_number, row, text
from napari_laueot.workbench.pages.form import chooser, editing, of_key, put, with_part

NO_CELL = [0.0] * 6


def _entry(bench: Bench) -> tuple[int, Keys]:
    phases = bench.session.draft.entries.experiment["phases"]
    index = min(bench.phase, len(phases) - 1)
    return index, phases[index]


def _set_structure(entry: Keys, key: str, value: str) -> None:
    """A CIF or a space group. What belonged to the old structure goes."""
    if entry.get("name") == entry.get("space_group"):  # it was named after that
        entry.pop("name", None)
    for old in ("atoms", "hkl", *(("space_group", "cell") if key == "cif" and value else ())):
        entry.pop(old, None)
    put(entry, key, value)
    if "cell" in entry:
        entry["cell"] = full_cell(entry.get("space_group", ""), entry["cell"])


def _set_cell(entry: Keys, part: int, value: float | None) -> None:
    typed = with_part(entry.get("cell", NO_CELL), part, value or 0.0)
    entry["cell"] = full_cell(entry.get("space_group", ""), typed)


def _cell_boxes(bench: Bench, entry: Keys) -> list[Control]:
    """Only those that the symmetry leaves open are shown."""
    pattern, boxes = cell_pattern(entry.get("space_group", "")), []
    for part, (name, value) in enumerate(zip(CELL_PARTS, entry.get("cell", NO_CELL), strict=False)):
        tooltip = (
            f"The cell's edge {name}, in Å" if part < 3 else f"The cell's angle {name}, in degrees"
        )
        act = editing(bench.session.draft, partial(_set_cell, entry, part))
        box = number(f"cell {name}", tooltip, value or None, act, name)
        boxes.append(box.only_if(name in pattern and "cif" not in entry))
    return boxes


def rows(bench: Bench) -> list[Row]:
    draft, (index, entry) = bench.session.draft, _entry(bench)
    phases, cell = draft.entries.experiment["phases"], _cell_boxes(bench, entry)

    def add() -> None:
        phases.append({})
        bench.phase = len(phases) - 1

    cif, group = (
        (entry.get(key), editing(draft, partial(_set_structure, entry, key)))
        for key in ("cif", "space_group")
    )
    return [
        chooser(draft, "phase", index, partial(setattr, bench, "phase"), add),
        row(
            "CIF",
            text(
                "cif",
                "A crystal structure file, in place of the group and the cell",
                *cif,
                "optional",
                Browse("open", "CIF (*.cif)"),
            ),
        ),
        row(
            "space group",
            text("space group", "A symbol such as Fm-3m or P63/mmc, or a number", *group),
        ).only_if("cif" not in entry),
        row("cell (Å)", *cell[:3]),
        row("α, β, γ (°)", *cell[3:]),
    ]


def expert_rows(bench: Bench) -> list[Row]:
    draft, entry = bench.session.draft, _entry(bench)[1]

    def set_constants(typed: str) -> None:
        put(
            entry,
            "elastic_GPa",
            [read_number(word) for word in re.split(r",?\s+|;", typed) if word],
        )

    constants = " ".join(f"{each:g}" for each in entry.get("elastic_GPa", ()))
    tooltip = "For stresses: C11 C12 C44, or C11 C12 C13 C33 C44, or all 21"
    return [
        row(
            "smallest d (Å)",
            number(
                "d min",
                "The phase's smallest spacing that gives a visible spot",
                *of_key(draft, entry, "d_min_A"),
                "estimate",
            ),
        ),
        row(
            "stiffness (GPa)",
            text("stiffness", tooltip, constants, editing(draft, set_constants), "optional"),
        ),
    ]

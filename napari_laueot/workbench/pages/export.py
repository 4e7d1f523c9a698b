"""The page that writes the tables, the maps and the report."""

from __future__ import annotations

from functools import partial

from napari_laueot.workbench import exporting
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.controls import (
    Browse,
    Control,
    Group,
    Page,
    file_button,
    line,
    row,
    text,
    words,
)

TABLE = "Table (*.csv)"
MAPS = "ParaView (*.vtk);;GrainMapper3D (*.h5);;DREAM.3D (*.dream3d);;MTEX (*.ctf);;orix (*.ang)"
# For each kind of export: its label, its tooltip, and the file types of its dialog.
BUTTONS = {
    "grains": ("Grains…", "A .csv table, or a LaueTools .fit file", f"{TABLE};;LaueTools (*.fit)"),
    "spots": ("Spots…", "Every spot with its grain, hkl and probability", TABLE),
    "sizes": ("Sizes…", "Each grain's size and shape in µm", TABLE),
    "boundaries": (
        "Boundaries…",
        "Each pair of neighbours with its misorientation, Σ and area",
        TABLE,
    ),
    "map": ("Map…", "As .vtk, .h5 or .dream3d, or one section as .ctf or .ang", MAPS),
    "report": (
        "Report…",
        "The verdict, the table, the figures and the methods as one page",
        "Page (*.html)",
    ),
    "geometry": (
        "Geometry…",
        "An experiment file with the detectors as calibrated",
        "Experiment (*.yaml)",
    ),
}


def page(bench: Bench) -> Page:
    session, section = bench.session, bench.kept("map section", "")

    def saver(what: str) -> Control:
        label, tooltip, pattern = BUTTONS[what]
        save = partial(exporting.save, session, what, section=section[0])
        suggested = exporting.suggested_path(session.snapshot, exporting.KINDS[what].name)
        return file_button(
            f"export {what}", label, tooltip, Browse("save", pattern), save, suggested
        )

    tooltip = "Of a .ctf or an .ang: x, y or z, or with its place in mm, as in y=0.25"
    rows = [
        row("tables", saver("grains"), saver("spots")),
        row(" ", saver("sizes"), saver("boundaries")),
        row("map", saver("map"), text("map section", tooltip, *section, "section: z")),
        row("the whole run", saver("report"), saver("geometry")),
        line(
            words(
                "more exports", "Figures, Schmid factors and comparisons are saved under Analyse."
            )
        ),
    ]
    return [Group(rows)]

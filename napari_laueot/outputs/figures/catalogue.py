"""All figures by name, and their files."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from laueot.runtime.errors import InputError
from napari_laueot.formats import atomic
from napari_laueot.formats.text import listed, suggestion
from napari_laueot.outputs.export import check_output, write_columns
from napari_laueot.outputs.figures import (
    fit,
    grains,
    intensities,
    patterns,
    scan_map,
    sections,
    texture,
    volume,
)
from napari_laueot.outputs.figures.drawing import COLUMN_IN, Drawn, new_figure, nothing
from napari_laueot.store.snapshot import Snapshot

SUFFIXES = (".svg", ".pdf", ".png")
WIDTHS_MM = (40, 500)
MM_PER_INCH = 25.4
PRINTED_POINTS, SCREEN_POINTS = 8, 10
# Text stays text in the file, as journals ask.
FOR_PRINT: Any = {"font.size": PRINTED_POINTS, "svg.fonttype": "none", "pdf.fonttype": 42}
DRAWING = threading.RLock()  # matplotlib's settings and its parser of formulas are shared


class Kind(NamedTuple):
    draw: Callable[..., Drawn]
    needs: str = "grains"  # or "spots", "fit" or "map"

    @property
    def options(self) -> list[str]:
        return list(inspect.signature(self.draw).parameters)[2:]


FIGURES = {
    "overlay": Kind(patterns.overlay, "spots"),
    "volume": Kind(volume.volume, "map"),
    "slices": Kind(sections.slices, "map"),
    "section": Kind(sections.section, "map"),
    "map": Kind(scan_map.map_figure),
    "sizes": Kind(grains.sizes, "map"),
    "aspect_ratios": Kind(grains.aspect_ratios, "map"),
    "boundaries": Kind(grains.boundaries, "map"),
    "pole_figure": Kind(texture.pole_figure),
    "inverse_pole_figure": Kind(texture.inverse_pole_figure),
    "schmid": Kind(texture.schmid),
    "comparison": Kind(grains.comparison),
    "alignment": Kind(patterns.alignment),
    "residuals": Kind(fit.residuals),
    "gain": Kind(fit.gain, "fit"),
    "frames": Kind(fit.frames, "spots"),
    "intensities": Kind(intensities.intensities),
    "spectrum": Kind(intensities.spectrum),
    "progress": Kind(fit.progress, "fit"),
}


def kind_of(name: str, options: Mapping[str, Any]) -> Kind:
    """Once the request is known to make sense. Every figure takes `grains`."""
    if name not in FIGURES:
        raise InputError(f"unknown plot {name!r}: {suggestion(name, list(FIGURES))}")
    kind = FIGURES[name]
    if unknown := options.keys() - {"grains", *kind.options}:
        known = listed(kind.options) or "none"
        raise InputError(f"the plot {name} has no option {min(unknown)}: it has {known}")
    return kind


def draw(snapshot: Snapshot, name: str, **options: Any) -> tuple[Figure, Drawn]:
    kind, figure = kind_of(name, options), new_figure()
    if (
        kind.needs != "spots"
        and snapshot.state.fitted
        and kind.needs != "fit"
        and not len(snapshot.ids)
    ):
        return figure, nothing(figure, "There are no grains.")
    with DRAWING:
        own = {key: options[key] for key in kind.options if key in options}
        return figure, kind.draw(figure, snapshot, **own)


def numbers_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-numbers.csv")


def check_figure_file(snapshot: Snapshot, path: Path, width_mm: float | None) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the extension must be {' or '.join(SUFFIXES)}")
    if width_mm is not None and not WIDTHS_MM[0] <= width_mm <= WIDTHS_MM[1]:
        raise InputError("a figure's width must be from {} to {} mm".format(*WIDTHS_MM))
    check_output(snapshot.state, path, SUFFIXES)
    check_output(snapshot.state, numbers_path(path), [".csv"])


def save_figure(
    snapshot: Snapshot, path: Path, name: str, width_mm: float | None = None, **options: Any
) -> str:
    """Write the figure and its numbers, or neither, and return its caption. By default, it is as
    wide as one or two columns of a journal."""
    check_figure_file(snapshot, path, width_mm)
    with DRAWING, matplotlib.rc_context(FOR_PRINT):
        figure, drawn = draw(snapshot, name, **options)
        if not drawn.numbers:
            raise InputError(f"there is no figure to save. {drawn.caption}")
        size_in = figure.get_size_inches()
        width_mm = width_mm or 85 * round(size_in[0] / COLUMN_IN)
        figure.set_size_inches(*size_in * width_mm / MM_PER_INCH / size_in[0])
        with atomic.new_file(path) as picture, atomic.new_file(numbers_path(path)) as numbers:
            figure.savefig(
                picture, format=path.suffix[1:].lower(), dpi=min(600, 120_000 / width_mm)
            )
            write_columns(numbers, drawn.numbers)
    return drawn.caption

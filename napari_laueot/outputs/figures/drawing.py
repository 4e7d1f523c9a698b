"""What all figures share."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from napari_laueot.analysis.indices import OVERBAR
from napari_laueot.analysis.microstructure import Columns

Chosen = Sequence[int] | None  # the ids of the grains that stand out
COLUMN_IN, PAGE_IN = 4.2, 8.4  # with type of 10 points, these print at 85 and 170 mm with 8
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "0.35"  # of Okabe and Ito, for all kinds of sight


class Drawn(NamedTuple):
    caption: str
    numbers: Columns


class _NotebookFigure(Figure):
    """Shows in a notebook without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure() -> Figure:
    layout = ConstrainedLayoutEngine(h_pad=0.08)  # in inches, or a title's overbars would be cut
    return _NotebookFigure(figsize=(COLUMN_IN, 3.3), layout=layout)


def png(figure: Figure, dpi: float = 120) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def literal(text: str) -> str:
    """A user's text, safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


def barred(text: str) -> str:
    """With matplotlib's own overbars, which stand clear of their digits."""
    return re.sub(f"(\\d){OVERBAR}", r"$\\overline{\\mathdefault{\1}}$", text)


def nothing(figure: Figure, why: str) -> Drawn:
    figure.text(0.5, 0.5, literal(why), ha="center", va="center", wrap=True)
    return Drawn(why, {})


def panels(figure: Figure, count: int, height: float, across: int = 2) -> list[Axes]:
    """One is a column wide, and more fill the page. `height` is a share of a panel's width."""
    columns, rows = min(count, across), -(-count // across)
    width_in = COLUMN_IN if count == 1 else PAGE_IN
    figure.set_size_inches(width_in, rows * height * width_in / columns)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def stacked(parts: Sequence[dict[str, Any]]) -> Columns:
    """Tables with the same columns, end to end. A single value stands for a whole column."""
    whole = [dict(zip(each, np.broadcast_arrays(*each.values()), strict=True)) for each in parts]
    return {name: np.concatenate([each[name] for each in whole]) for name in whole[0]}


def add_scale_bar(axes: Axes, width_um: float) -> None:
    """Below the lower left corner of a map that is so wide, in place of its axes."""
    from matplotlib.ticker import MaxNLocator
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    length_um = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, width_um)[1]
    words = f"{length_um / 1000:g} mm" if length_um >= 1000 else f"{length_um:g} µm"
    below = {"bbox_to_anchor": (0, 0), "bbox_transform": axes.transAxes, "frameon": False}
    bar = AnchoredSizeBar(
        axes.transData, length_um, words, "upper left", sep=3, size_vertical=width_um / 100, **below
    )
    axes.add_artist(bar).set_clip_on(False)
    axes.set_axis_off()

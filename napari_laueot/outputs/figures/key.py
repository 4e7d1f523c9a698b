"""The sector of an inverse pole figure, and its colours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Polygon

from laueot.model.crystal import Phase
from napari_laueot.analysis.indices import SLACK_DEG, nearest_indices
from napari_laueot.formats.ipf import Sector
from napari_laueot.outputs.figures.drawing import barred, literal

GRID = 120  # places along each side of a sector's box


class SectorPlot:
    """A sector's outline, with the indices of its corners.

    Attributes
    ----------
    x, y, direction
        (G, G) the places of a grid over its box, and their directions (G², 3).
    outline
        To clip pictures with.
    """

    def __init__(self, axes: Axes, phase: Phase) -> None:
        self.sector = sector = Sector(phase)
        rim = sector.project(sector.rim())
        self.outline = Polygon(rim, fill=False, edgecolor="black", linewidth=0.8, zorder=2)
        axes.add_patch(self.outline)
        low, high = rim.min(0), rim.max(0)
        self.x, self.y = np.meshgrid(*np.linspace(low, high, GRID).T)
        self.direction = sector.direction_at(np.c_[self.x.ravel(), self.y.ravel()])
        margin = 0.16 * (high - low).max()
        axes.set(xlim=(low[0] - margin, high[0] + margin), aspect="equal")
        axes.set(ylim=(low[1] - margin, high[1] + margin))
        axes.set_axis_off()
        for corner, place in zip(sector.corners, sector.project(sector.corners), strict=True):
            named = (nearest_indices(phase, corner, is_plane) for is_plane in (False, True))
            nearest, off_deg = min(named, key=lambda each: round(each[1], 2))
            is_above = place[1] > low[1] + (high - low)[1] / 4
            axes.annotate(
                "≈" * (off_deg > SLACK_DEG) + barred(nearest.text(overbars=True)),
                tuple(place),
                (0, 4 if is_above else -5),
                textcoords="offset points",
                ha="center",
                va="bottom" if is_above else "top",
                fontsize="small",
            )


def draw_key(axes: Axes, phase: Phase) -> SectorPlot:
    plot = SectorPlot(axes, phase)
    rgb = plot.sector.colours(plot.direction).reshape(GRID, GRID, 3)
    extent = plot.x.min(), plot.x.max(), plot.y.min(), plot.y.max()
    axes.imshow(rgb, extent=extent, origin="lower", interpolation="bilinear").set_clip_path(
        plot.outline
    )
    return plot


def draw_keys(figure: Figure | SubFigure, phases: Sequence[Phase], axis: str) -> None:
    """One above the other, for the crystal direction along this `axis`."""
    for place, phase in enumerate(phases, 1):
        draw_key(axes := figure.add_subplot(len(phases), 1, place), phase)
        axes.set_title(f"{literal(phase.name)}, ∥ {axis}", fontsize="small", pad=14)

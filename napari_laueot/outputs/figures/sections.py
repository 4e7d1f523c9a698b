"""A 3D grain map in colour, and sections through it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from laueot.runtime.errors import InputError
from napari_laueot.analysis.microstructure import Columns
from napari_laueot.analysis.sizes import diameter_columns
from napari_laueot.formats.maps import GrainMap
from napari_laueot.formats.orientation import bunge_euler_deg
from napari_laueot.formats.text import suggestion
from napari_laueot.outputs.figures.drawing import (
    COLUMN_IN,
    PAGE_IN,
    Chosen,
    Drawn,
    add_scale_bar,
    stacked,
)
from napari_laueot.outputs.figures.key import draw_keys
from napari_laueot.outputs.grain_map import build_map
from napari_laueot.outputs.style import MAP_COLOURS
from napari_laueot.store.snapshot import Snapshot

LEVELS = 50  # of confidence, that have a colour each
DIMMED = 0.3  # the brightness of the grains that are not chosen


class ColouredMap:
    """Each cell has a `code`, which is 0 where there is no grain, and each code a colour."""

    def __init__(self, grid: GrainMap, colour: str) -> None:
        if colour == "confidence" and grid.confidence is None:
            raise InputError("an estimated map has no confidence")
        self.grid, self.colour = grid, colour

    @cached_property
    def diameter_um(self) -> np.ndarray:
        """(N,) as in the table or, in an estimate, of a ball with each grain's cells."""
        if "diameter_um" in self.grid.fields:
            return np.nan_to_num(self.grid.fields["diameter_um"])
        cells = np.bincount(self.grid.row.ravel() + 1, minlength=len(self.grid.ids) + 1)[1:]
        volume_um3 = 1e9 * cells * self.grid.step_mm.prod()
        return np.nan_to_num(diameter_columns(volume_um3, volume_um3)["diameter_um"])

    @cached_property
    def scale(self) -> ScalarMappable:
        highest = self.diameter_um.max(initial=1) if self.colour == "size" else 1
        return ScalarMappable(Normalize(0, highest), "viridis")

    @cached_property
    def code(self) -> np.ndarray:
        """(z, y, x) the grain's id or the level of confidence, each counted from 1."""
        grid = self.grid
        if self.colour != "confidence" or grid.confidence is None:
            return grid.per_cell(grid.ids.astype(np.int32), -1) + 1
        return (grid.row >= 0) * (1 + (grid.confidence * LEVELS).round().astype(np.int32))

    @cached_property
    def colours(self) -> np.ndarray:
        """(codes, 4)"""
        if self.colour == "confidence":
            return np.r_[np.zeros((1, 4)), self.scale.to_rgba(np.linspace(0, 1, LEVELS + 1))]
        rgb = (
            self.grid.colour
            if self.colour == "ipf"
            else self.scale.to_rgba(self.diameter_um)[:, :3]
        )
        colours = np.zeros((self.grid.ids.max(initial=0) + 2, 4))
        colours[self.grid.ids + 1] = np.c_[rgb, np.ones(len(rgb))]
        return colours

    def describe(self, cell: tuple[int, ...]) -> str:
        """For an index along z, y and x."""
        if (row := self.grid.row[cell]) < 0:
            return ""
        sure = (
            "" if self.grid.confidence is None else f", confidence {self.grid.confidence[cell]:.2f}"
        )
        return f"grain {self.grid.ids[row]}: {self.diameter_um[row]:,.0f} µm across{sure}"

    def draw_key(self, figure: Figure | SubFigure) -> None:
        if self.colour != "ipf":
            axes = figure.add_subplot()
            axes.set_axis_off()
            figure.colorbar(
                self.scale,
                cax=axes.inset_axes((0.25, 0.05, 0.1, 0.9)),
                label=MAP_COLOURS[self.colour],
            )
            return
        present = np.unique(self.grid.grains.phase)
        draw_keys(figure, [self.grid.phases[index] for index in present], "z")

    @property
    def words(self) -> str:
        by = "the crystal direction along z" if self.colour == "ipf" else self.colour
        return f"The {self.grid.title.lower()}, coloured by {by}"

    def grain_numbers(self) -> Columns:
        euler_deg = zip(
            ("phi1_deg", "Phi_deg", "phi2_deg"),
            bunge_euler_deg(self.grid.grains.orientation).T,
            strict=True,
        )
        return {"grain": self.grid.ids, "diameter_um": self.diameter_um, **dict(euler_deg)}

    def cell_numbers(self, normal: int, cell: tuple[int, ...]) -> Columns:
        """Of the filled cells in the section across `normal` through this `cell`."""
        grid = self.grid
        index = np.argwhere(grid.row.take([cell[2 - normal]], 2 - normal) >= 0)
        index[:, 2 - normal] = cell[2 - normal]
        places_um = 1000 * (grid.origin_mm + index[:, ::-1] * grid.step_mm)
        numbers = dict(zip(("x_um", "y_um", "z_um"), places_um.T, strict=True))
        numbers |= {name: each[grid.row[*index.T]] for name, each in self.grain_numbers().items()}
        return numbers | (
            {} if grid.confidence is None else {"confidence": grid.confidence[*index.T]}
        )


def cell_at(grid: GrainMap, place_mm: np.ndarray) -> tuple[int, ...]:
    """The index along z, y and x of the cell that is nearest to a place (x, y, z)."""
    index = ((place_mm - grid.origin_mm) / grid.step_mm).round()[::-1]
    return tuple(index.clip(0, np.array(grid.row.shape) - 1).astype(int).tolist())


def _boundaries(row: np.ndarray) -> np.ndarray:
    """(n, 2, 2) the sides between unlike cells of a section, as rows and columns."""
    down, across = np.argwhere(np.diff(row, axis=0)), np.argwhere(np.diff(row, axis=1))
    return np.r_[
        down[:, None] + [[0.5, -0.5], [0.5, 0.5]], across[:, None] + [[-0.5, 0.5], [0.5, 0.5]]
    ]


def _draw_section(
    axes: Axes, shown: ColouredMap, normal: int, cell: tuple[int, ...], chosen: Sequence[int]
) -> None:
    """Across the axis `normal`, which is 0 for x. The lower of the others runs to the right."""
    grid, plane = shown.grid, np.delete(np.arange(3), normal)
    code, row = (each.take(cell[2 - normal], 2 - normal) for each in (shown.code, grid.row))
    picture = shown.colours[code]
    if len(chosen):
        picture[~np.isin(row, np.flatnonzero(np.isin(grid.ids, chosen))), 3] *= DIMMED
    first_um, step_um = 1000 * grid.origin_mm[plane], 1000 * grid.step_mm[plane]
    (left, bottom), (right, top) = (
        first_um + np.array([[0, 0], row.shape[::-1]]) * step_um - step_um / 2
    )
    axes.imshow(picture, origin="lower", extent=(left, right, bottom, top), interpolation="none")
    sides_um = first_um + _boundaries(row)[..., ::-1] * step_um
    axes.add_collection(LineCollection(list(sides_um), colors="black", linewidths=0.5))
    at_um = 1000 * (grid.origin_mm[normal] + cell[2 - normal] * grid.step_mm[normal])
    axes.set(xlabel=f"{'xyz'[plane[0]]} (µm)", ylabel=f"{'xyz'[plane[1]]} (µm)")
    axes.set_title(f"{'xyz'[normal]} = {at_um:z,.0f} µm", fontsize="medium")
    axes.tick_params(labelsize="small")
    axes.locator_params(nbins=4)


def draw_slices(
    figure: Figure,
    shown: ColouredMap,
    cell: tuple[int, ...],
    chosen: Sequence[int] = (),
    across: int = 2,
) -> list[Axes]:
    """The sections across x, y and z that meet in this `cell`. Any `chosen` grains stand out."""
    parts = figure.subfigures(4 // across, across, squeeze=False).ravel()
    sections = [parts[2 - normal].add_subplot() for normal in range(3)]
    for normal, axes in enumerate(sections):
        _draw_section(axes, shown, normal, cell, chosen)
    shown.draw_key(parts[3])
    return sections


def cell_under(
    grid: GrainMap, crossing: tuple[int, ...], sections: Sequence[Any], place: Sequence[float]
) -> tuple[int, ...] | None:
    """At a `place` of the figure, from 0 to 1, that has the `sections` through this `crossing`."""
    for normal, axes in enumerate(sections):
        pixel = axes.get_figure(root=True).transFigure.transform(place)
        if axes.bbox.contains(*pixel):
            place_mm = np.insert(axes.transData.inverted().transform(pixel) / 1000, normal, 0)
            cell = list(cell_at(grid, place_mm))
            cell[2 - normal] = crossing[2 - normal]
            return tuple(cell)
    return None


def _without_axes(axes: Axes, normal: int) -> None:
    """For print, a scale bar and two arrows take their place."""
    add_scale_bar(axes, np.ptp(axes.get_xlim()))
    right, up = np.delete(list("xyz"), normal)
    axes.annotate(
        f"{right} →  {up} ↑",
        (1, 0),
        (0, -6),
        "axes fraction",
        "offset points",
        ha="right",
        va="top",
    )


def coloured_map(snapshot: Snapshot, colour: str) -> ColouredMap:
    if colour not in MAP_COLOURS:
        raise InputError(f"unknown colour {colour!r}: {suggestion(colour, list(MAP_COLOURS))}")
    if snapshot.crystals:
        raise InputError("a raster scan has no sections: use plot_map")
    return ColouredMap(build_map(snapshot), colour)


def slices(
    figure: Figure,
    snapshot: Snapshot,
    *,
    grains: Chosen = None,
    colour: str = "ipf",
    at_mm: ArrayLike | None = None,
) -> Drawn:
    place_mm = None if at_mm is None else np.asarray(at_mm)
    if place_mm is not None and not (
        place_mm.shape == (3,) and place_mm.dtype.kind in "iuf" and np.isfinite(place_mm).all()
    ):
        raise InputError(f"at_mm is three numbers, x, y and z, not {at_mm!r}")
    shown = coloured_map(snapshot, colour)
    middle = tuple(size // 2 for size in shown.grid.row.shape)
    cell = middle if place_mm is None else cell_at(shown.grid, place_mm)
    figure.set_size_inches(PAGE_IN, 2.7)
    for normal, axes in enumerate(draw_slices(figure, shown, cell, grains or (), across=4)):
        _without_axes(axes, normal)
    numbers = stacked([shown.cell_numbers(normal, cell) for normal in range(3)])
    return Drawn(f"{shown.words}, in three sections.", numbers)


def section(
    figure: Figure,
    snapshot: Snapshot,
    *,
    grains: Chosen = None,
    colour: str = "ipf",
    section: str = "z",
) -> Drawn:
    shown = coloured_map(snapshot, colour)
    normal, index = shown.grid.layer_at(section)
    figure.set_size_inches(COLUMN_IN, 3.2)
    picture, key = figure.subfigures(1, 2, squeeze=False, width_ratios=(5, 2)).ravel()
    _draw_section(axes := picture.add_subplot(), shown, normal, (index,) * 3, grains or ())
    _without_axes(axes, normal)
    shown.draw_key(key)
    return Drawn(f"{shown.words}, at {axes.get_title()}.", shown.cell_numbers(normal, (index,) * 3))

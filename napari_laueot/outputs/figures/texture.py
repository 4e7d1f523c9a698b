"""Pole figures, inverse ones, and Schmid factors. A scan's are in the frame of its map."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from laueot.model.crystal import Phase, list_poles
from laueot.runtime.errors import InputError
from napari_laueot.analysis import loading, texture
from napari_laueot.analysis.indices import OVERBAR, Indices, axis_name, read_axis, read_indices
from napari_laueot.analysis.microstructure import Microstructure
from napari_laueot.formats.text import counted, listed, suggestion
from napari_laueot.outputs import style
from napari_laueot.outputs.figures.drawing import Chosen, Drawn, barred, literal, panels, stacked
from napari_laueot.outputs.figures.key import SectorPlot, draw_key
from napari_laueot.outputs.samples import in_map_frame
from napari_laueot.store.snapshot import Snapshot

HALF_WIDTH_DEG = 10.0
MOST_VECTOR_DOTS = 5000  # beyond which a file holds them as a picture
Field = tuple[Axes, np.ndarray, np.ndarray, np.ndarray, Any]  # x, y, values, and the clipping patch


def _dots(axes: Axes, places: np.ndarray, ids: np.ndarray, chosen: Chosen, **look: Any) -> None:
    size = np.where(np.isin(ids, chosen or []), 80, np.clip(2000 / max(len(ids), 1), 2, 22))
    look = {"edgecolors": "0.2", "linewidths": 0.3 * (len(ids) < MOST_VECTOR_DOTS), **look}
    axes.scatter(
        places[:, 0], places[:, 1], s=size, zorder=3, rasterized=len(ids) > MOST_VECTOR_DOTS, **look
    )


def _contours(figure: Figure, fields: list[Field], label: str, lowest: float = 0) -> None:
    """With one colour bar for all."""
    highest = max(values.max() for *_, values, _ in fields)
    levels = MaxNLocator(9).tick_values(lowest, highest)
    for axes, x, y, values, outline in fields:
        filled = axes.contourf(x, y, values.reshape(x.shape), levels, cmap="YlOrRd")
        lines = axes.contour(x, y, values.reshape(x.shape), levels, colors="0.3", linewidths=0.3)
        for each in (filled, lines):
            each.set_clip_path(outline)
    figure.colorbar(filled, ax=[axes for axes, *_ in fields], label=label, shrink=0.7)


def _weighted(sample: Microstructure, snapshot: Snapshot, contours: bool, width_deg: float) -> str:
    of = counted(len(sample), "orientation" if snapshot.crystals else "grain")
    if not contours:
        return f"of {of}"
    return (
        f"of {of}, weighted by volume and smoothed with a half width of {width_deg:g}°, in "
        "multiples of a random distribution"
    )


def _families(phase: Phase, hkl: Any) -> list[Indices]:
    """Several are parted by semicolons, or listed. The default has the widest spacing."""
    if hkl is None:
        widest = list_poles(phase, (0.0, np.inf), phase.spacing_for_count(30)).hkl[0]
        return [max(Indices(phase, tuple(widest.tolist()), True).equivalents(), key=_plainness)]
    several = hkl.split(";") if isinstance(hkl, str) else hkl
    if np.ndim(several) < 2 and np.asarray(several).dtype.kind != "U":
        several = [hkl]
    return [read_indices(each, phase, is_plane=True) for each in several]


def _plainness(indices: Indices) -> tuple[int, ...]:
    return min(indices.values), *indices.values


def _circle(axes: Axes, names: str) -> Circle:
    outline = Circle((0, 0), 1, fill=False, linewidth=0.8, zorder=2)
    axes.add_patch(outline)
    axes.plot(0, 0, "+", color="black", markersize=5, markeredgewidth=0.6)
    axes.text(1.04, 0, names[0], va="center")
    axes.text(0, 1.04, names[1], ha="center", va="bottom")
    axes.set(xlim=(-1.05, 1.15), ylim=(-1.05, 1.18), aspect="equal")
    axes.set_axis_off()
    return outline


def pole_figure(
    figure: Figure,
    snapshot: Snapshot,
    *,
    grains: Chosen = None,
    hkl: Any = None,
    contours: bool = False,
    projection: str = "stereographic",
    half_width_deg: float = HALF_WIDTH_DEG,
) -> Drawn:
    if projection not in texture.PROJECTIONS:
        known = suggestion(projection, texture.PROJECTIONS)
        raise InputError(f"unknown projection {projection!r}: {known}")
    sample, names = in_map_frame(snapshot), "XYZ" if snapshot.crystals else "xyz"
    shown = [(rows, each) for phase, rows in sample.by_phase() for each in _families(phase, hkl)]
    x, y = np.meshgrid(*[np.linspace(-1, 1, max(101, int(400 / max(half_width_deg, 2))))] * 2)
    at = texture.direction_at(np.c_[x.ravel(), y.ravel()], projection)
    fields: list[Field] = []
    numbers: list[dict[str, Any]] = []
    all_axes = panels(figure, len(shown), 1.0 if len(shown) == 1 else 1.1, across=3)
    for axes, (rows, family) in zip(all_axes, shown, strict=True):
        outline, normals = _circle(axes, names), family.family_axes()
        poles = (normals @ sample.grains.orientation[rows].mT).reshape(-1, 3)
        rows, about = rows.repeat(len(normals)), {"phase": family.phase.name, "hkl": family.text()}
        if contours:
            mrd = texture.density_mrd(poles, sample.volume_share[rows], at, half_width_deg)
            fields.append((axes, x, y, mrd, outline))
            inside = np.hypot(x, y) <= 1
            numbers.append(about | {"x": x[inside], "y": y[inside], "mrd": mrd[inside.ravel()]})
        else:
            places, ids = texture.project(poles, projection), sample.ids[rows]
            _dots(axes, places, ids, grains, c=style.grain_colours(snapshot.colour_ids(ids)))
            numbers.append(about | {"grain": ids, "x": places[:, 0], "y": places[:, 1]})
        title = f"{literal(family.phase.name)} {family.text(as_family=True, overbars=True)}"
        axes.set_title(barred(title), pad=2)
    if contours:
        _contours(figure, fields, "m.r.d.")
    view = f"{projection} projection, upper hemisphere, {names[2]} at the centre"
    figure.supxlabel(view, fontsize="small")
    families = listed(list(dict.fromkeys(each.text(as_family=True) for _, each in shown)))
    of = _weighted(sample, snapshot, contours, half_width_deg)
    return Drawn(f"The {families} poles {of}. It is the {view}.", stacked(numbers))


def _axis_words(snapshot: Snapshot, axis: np.ndarray) -> str:
    return axis_name(axis).upper() if snapshot.crystals else axis_name(axis)


def inverse_pole_figure(
    figure: Figure,
    snapshot: Snapshot,
    *,
    grains: Chosen = None,
    direction: Any = "z",
    contours: bool = False,
    half_width_deg: float = HALF_WIDTH_DEG,
) -> Drawn:
    sample, axis = in_map_frame(snapshot), read_axis(direction)
    phases, name = list(sample.by_phase()), _axis_words(snapshot, axis)
    fields: list[Field] = []
    numbers: list[dict[str, Any]] = []
    for axes, (phase, rows) in zip(panels(figure, len(phases), 0.85), phases, strict=True):
        plot = (SectorPlot if contours else draw_key)(axes, phase)
        in_crystal, about = axis @ sample.grains.orientation[rows], {"phase": phase.name}
        if contours:
            weight = np.tile(sample.volume_share[rows], len(phase.symmetry))
            equivalents = (in_crystal @ phase.symmetry).reshape(-1, 3)
            mrd = texture.density_mrd(equivalents, weight, plot.direction, half_width_deg)
            fields.append((axes, plot.x, plot.y, mrd, plot.outline))
            inside = plot.sector.holds(plot.direction)
            x, y = plot.x.ravel()[inside], plot.y.ravel()[inside]
            numbers.append(about | {"x": x, "y": y, "mrd": mrd[inside]})
        else:
            places, ids = plot.sector.project(plot.sector.reduce(in_crystal)), sample.ids[rows]
            _dots(axes, places, ids, grains, c="black", edgecolors="white")
            numbers.append(about | {"grain": ids, "x": places[:, 0], "y": places[:, 1]})
        axes.set_title(f"{literal(phase.name)}, ∥ {name}", pad=2)
    if contours:
        _contours(figure, fields, "m.r.d.")
    figure.supxlabel("stereographic projection", fontsize="small")
    of = _weighted(sample, snapshot, contours, half_width_deg)
    return Drawn(f"The crystal direction along {name} {of}.", stacked(numbers))


def schmid(
    figure: Figure,
    snapshot: Snapshot,
    *,
    grains: Chosen = None,
    direction: Any = "z",
    slip: str = "",
) -> Drawn:
    sample, axis = in_map_frame(snapshot), read_axis(direction)
    table, name = loading.loading_table(sample, axis, slip), _axis_words(snapshot, axis)
    phases = [
        (phase, rows) for phase, rows in sample.by_phase() if slip or loading.usual_slip(phase)
    ]
    if not phases:
        raise InputError(loading.NEEDS_SLIP)
    fields: list[Field] = []
    for axes, (phase, rows) in zip(panels(figure, len(phases), 0.85), phases, strict=True):
        plot, family = SectorPlot(axes, phase), slip or loading.usual_slip(phase)
        factors = loading.schmid_factors(loading.slip_systems(phase, family), plot.direction)
        fields.append((axes, plot.x, plot.y, np.abs(factors).max(1), plot.outline))
        places = plot.sector.project(plot.sector.reduce(axis @ sample.grains.orientation[rows]))
        _dots(axes, places, sample.ids[rows], grains, c="white", edgecolors="black", linewidths=0.6)
        systems = barred(re.sub(r"-(\d)", rf"\1{OVERBAR}", family))
        axes.set_title(f"{literal(phase.name)}, {systems}, load ∥ {name}", pad=2)
    _contours(figure, fields, "largest Schmid factor", min(each[3].min() for each in fields))
    figure.supxlabel("stereographic projection", fontsize="small")
    has_one = np.isfinite(factor := table["schmid_factor"])
    mean = np.average(factor[has_one], weights=sample.volume_share[has_one])
    return Drawn(
        f"The dots are the load axis {name} in each crystal, and the colours the largest Schmid "
        f"factor of each direction. Weighted by volume, its mean is {mean:.3f}.",
        table,
    )

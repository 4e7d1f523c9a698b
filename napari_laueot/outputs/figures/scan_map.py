"""A scan's map as a figure, with its colour bar or key, and its axes in µm."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from napari_laueot.outputs.figures.drawing import Drawn, literal
from napari_laueot.outputs.figures.key import draw_key
from napari_laueot.outputs.scan_maps import LAYERS, ScanMap
from napari_laueot.outputs.style import grain_colours
from napari_laueot.store.snapshot import Snapshot

BLANK = 0.35  # the grey of a point without a value


def _scale(scan_map: ScanMap) -> ScalarMappable:
    colours = colormaps["RdBu_r" if scan_map.quantity.kind == "signed" else "viridis"]
    return ScalarMappable(Normalize(*scan_map.limits), colours)


def picture(scan_map: ScanMap) -> np.ndarray:
    """(rows, columns, 3) RGB from 0 to 1."""
    values = scan_map.values
    if scan_map.quantity.kind == "colours":
        return np.nan_to_num(values, nan=BLANK)
    return np.where(np.isnan(values)[..., None], BLANK, _scale(scan_map).to_rgba(values)[..., :3])


def _step_um(scan_map: ScanMap) -> np.ndarray:
    """(2,) along X and Y."""
    return 1000 * np.array(scan_map.crystals.scan.step_mm[::-1])


def point_at(scan_map: ScanMap, axes: Axes, x_px: float, y_px: float) -> tuple[int, int] | None:
    """The scan's row and column at a place of the figure that holds these `axes`."""
    place_um = axes.transData.inverted().transform((x_px, y_px))
    col, row = np.round(place_um / _step_um(scan_map)).astype(int).tolist()
    rows, cols = scan_map.row.shape
    return (row, col) if 0 <= row < rows and 0 <= col < cols else None


def _add_key(figure: Figure, axes: Axes, scan_map: ScanMap) -> None:
    name, phases = scan_map.quantity.name, scan_map.crystals.setup.phases
    present = np.unique(scan_map.crystals.grains.phase[scan_map.row[scan_map.row >= 0]])
    if scan_map.quantity.kind != "colours":
        bar = figure.colorbar(
            _scale(scan_map), ax=axes, extend="both" if scan_map.limits[0] else "max"
        )
        bar.formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]
    elif name == "phase":
        entries = zip(present, grain_colours(present), strict=True)
        patches = [Patch(color=rgb, label=" " + literal(phases[n].name)) for n, rgb in entries]
        axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1))
    elif name == "boundaries":
        patches = [Patch(color="red", label="twin"), Patch(color="black", label="other")]
        axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1))
    elif name.startswith("ipf"):
        grid = figure.add_gridspec(max(len(present), 1), 2, width_ratios=(5, 2))
        axes.set_subplotspec(grid[:, 0])
        for place, index in enumerate(present):
            key = figure.add_subplot(grid[place, 1])
            draw_key(key, phases[index])
            key.set_title(literal(phases[index].name), fontsize="small", pad=14)


def _assumes(scan_map: ScanMap) -> str:
    is_mixed = len(np.unique(scan_map.crystals.grains.frame)) < len(scan_map.crystals.ids)
    mixed = f" A mixed point shows {LAYERS[scan_map.layer]}." * is_mixed
    return (scan_map.quantity.assumes + mixed).strip()


def draw_map(
    figure: Figure,
    scan_map: ScanMap,
    frame: int | None = None,
    grains: Sequence[int] = (),
    is_explained: bool = True,
) -> Axes:
    """With a dot on the point of this `frame`, and a cross on those of these `grains`. Y runs down,
    as the scan's rows do."""
    axes, step_um, quantity = figure.subplots(), _step_um(scan_map), scan_map.quantity
    (left, top), (right, bottom) = (
        -step_um / 2,
        (np.array(scan_map.row.shape[::-1]) - 0.5) * step_um,
    )
    is_line = max(scan_map.row.shape) > 10 * min(scan_map.row.shape)
    aspect: Literal["auto", "equal"] = "auto" if is_line else "equal"
    axes.imshow(
        picture(scan_map), extent=(left, right, bottom, top), interpolation="none", aspect=aspect
    )
    sides, is_twin = scan_map.boundaries()
    colours = np.where(is_twin & (quantity.name == "boundaries"), "red", "black").tolist()
    axes.add_collection(
        LineCollection(list(sides[..., ::-1] * step_um), colors=colours, linewidths=0.8)
    )
    if frame is not None:
        row, col = scan_map.crystals.scan.place(np.array(frame))
        axes.plot(col * step_um[0], row * step_um[1], "o", color="white", markeredgecolor="black")
    chosen_um = scan_map.crystals.place[np.isin(scan_map.crystals.ids, grains), ::-1] * step_um
    axes.plot(*chosen_um.T, "+", color="black")
    axes.set(xlabel="X (µm)", ylabel="Y (µm)", title=quantity.label)
    _add_key(figure, axes, scan_map)
    if is_explained:
        width = int(15 * figure.get_figwidth())
        figure.supxlabel(textwrap.fill(_assumes(scan_map), width), fontsize="x-small")
    return axes


def map_figure(
    figure: Figure, snapshot: Snapshot, *, quantity: str = "ipf_z", layer: str = "film"
) -> Drawn:
    shown = ScanMap(snapshot, quantity, layer)
    rows, columns = shown.row.shape
    figure.set_figheight(float(np.clip(2.6 * rows / columns + 1.1, 2.2, 5)))
    draw_map(figure, shown, is_explained=False)
    y_um, x_um = np.indices(shown.row.shape).reshape(2, -1) * _step_um(shown)[::-1, None]
    names = ("red", "green", "blue") if shown.quantity.kind == "colours" else (quantity,)
    values = dict(zip(names, shown.values.reshape(len(x_um), -1).T, strict=True))
    crystal = shown.per_point(shown.crystals.crystal, -1).ravel()
    caption = f"The scan's map of {shown.quantity.label}, with its boundaries. {_assumes(shown)}"
    return Drawn(caption.strip(), {"x_um": x_um, "y_um": y_um, "crystal": crystal} | values)

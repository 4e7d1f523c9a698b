"""The 3D map from outside, in parallel projection."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy import ndimage

from laueot.model.geometry import unit
from napari_laueot.outputs.figures.drawing import COLUMN_IN, Drawn, add_scale_bar
from napari_laueot.outputs.figures.sections import coloured_map
from napari_laueot.store.snapshot import Snapshot

TO_EYE = unit(np.array([1.0, 0.75, 0.62]))
RIGHT = unit(np.cross([0, 0, 1], TO_EYE))
PAPER = np.array([RIGHT, np.cross(TO_EYE, RIGHT)])  # its two axes in the sample frame
TO_LAMP = unit(np.array([1.0, 0.25, 1.1]))
SMOOTHING_CELLS = 1.5  # of the surface, so that its shading shows no stairs


def _visible_faces(is_filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell (F, 3) and the corners (F, 4, 3) of each open face towards the eye, the farthest
    first. `is_filled` runs along x, y and z."""
    cells, corners = [], []
    for axis, (normal, one, other) in enumerate(np.roll(np.eye(3), -n, 0) for n in range(3)):
        at = np.argwhere(np.diff(is_filled.astype("i1"), axis=axis, append=0) < 0)
        square = np.array([one + other, other - one, -one - other, one - other])
        cells.append(at)
        corners.append(at[:, None] + (normal + square) / 2)
    order = np.argsort(np.concatenate(cells) @ TO_EYE, kind="stable")
    return np.concatenate(cells)[order], np.concatenate(corners)[order]


def _add_tripod(axes: Axes) -> None:
    for name, step in zip("xyz", 22 * PAPER.T, strict=True):
        at: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        arrow = {"arrowstyle": "<-", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (0.95, 0.0), tuple(step), arrowprops=arrow, **at)
        axes.annotate(name, (0.95, 0.0), tuple(1.3 * step), ha="center", va="center", **at)


def volume(
    figure: Figure, snapshot: Snapshot, *, colour: str = "ipf", cut_open: bool = True
) -> Drawn:
    shown = coloured_map(snapshot, colour)
    code, step_um = shown.code.T, 1000 * shown.grid.step_mm
    is_filled = code > 0
    if cut_open and min(code.shape) > 1:
        is_filled[tuple(slice(size // 2, None) for size in code.shape)] = False
    cells, corners = _visible_faces(is_filled)
    smooth = ndimage.gaussian_filter(np.pad(is_filled, 3).astype("f4"), SMOOTHING_CELLS)
    normal = -unit(np.stack([each[*(cells.T + 3)] for each in np.gradient(smooth)], 1) + 1e-9)
    rgb = shown.colours[code[*cells.T], :3] * (0.55 + 0.45 * (normal @ TO_LAMP).clip(0))[:, None]
    figure.set_size_inches(COLUMN_IN, 3.1)
    picture, key = figure.subfigures(1, 2, squeeze=False, width_ratios=(5, 2)).ravel()
    axes, on_paper = picture.add_subplot(), (corners * step_um) @ PAPER.T
    faces = PolyCollection(list(on_paper), facecolors=rgb, edgecolors=rgb, linewidths=0.2)
    axes.add_collection(faces).set_rasterized(True)
    axes.autoscale_view()
    axes.set_aspect("equal")
    add_scale_bar(axes, np.ptp(axes.get_xlim()))
    _add_tripod(axes)
    shown.draw_key(key)
    words = ", with the nearest eighth cut away" * cut_open
    return Drawn(f"{shown.words}{words}.", shown.grain_numbers())

"""Grain maps in napari, coloured by the crystal direction along the sample's z axis."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_laueot.outputs.grain_map import build_map
from napari_laueot.outputs.layers import GAP, TAG, LayerData, Layout
from napari_laueot.store.snapshot import Snapshot

TITLE = "Estimated grain map: cells grown from the fitted centres, not measured boundaries"


def show_grain_map(snapshot: Snapshot) -> Any:
    """In a window of its own, because its axes are millimetres of the sample. Returns its
    viewer."""
    import napari
    from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
    from napari.utils.colormaps import DirectLabelColormap

    from napari_laueot.outputs.plots import plot

    grid = build_map(snapshot)
    viewer = napari.Viewer(title=TITLE, ndisplay=3 if len(grid.row) > 1 else 2)
    colours: dict[int | None, Any] = {
        int(grain) + 1: (*rgb, 1) for grain, rgb in zip(grid.ids, grid.colour, strict=True)
    }
    layer = viewer.add_labels(
        grid.per_cell(grid.ids, -1) + 1,
        name="grain id + 1 (estimate)",
        scale=grid.step_mm[::-1],
        translate=grid.origin_mm[::-1],
        opacity=1,
        colormap=DirectLabelColormap(color_dict=colours | {None: (0, 0, 0, 0)}),
    )
    layer.editable = False
    viewer.dims.axis_labels = ("z (mm)", "y (mm)", "x (mm)")
    viewer.canvas.overlays.text.text, viewer.canvas.overlays.text.visible = (
        TITLE.replace(": ", ":\n"),
        True,
    )
    viewer.scene.camera.angles = (-20, 30, 20) if len(grid.row) > 1 else viewer.scene.camera.angles
    key = FigureCanvasQTAgg(plot(snapshot, "inverse_pole_figure"))
    key.setFixedSize(280, 260)
    viewer.window.add_dock_widget(key, name="IPF key")
    viewer.fit_to_view()
    return viewer


def scan_map_layer(snapshot: Snapshot, layout: Layout) -> LayerData:
    """To the left of the detectors, where a click on it opens that point's frame."""
    grid, scan = build_map(snapshot), snapshot.state.experiment.scan
    assert scan is not None
    frames, frame_at = np.arange(grid.row.size), np.zeros(scan.shape, int)
    frame_at[scan.place(frames)] = frames
    scale = (
        np.abs(scan.step_mm)
        * layout.shape.max()
        / np.abs(np.multiply(scan.step_mm, scan.shape)).max()
    )
    options = {
        "name": "orientation map (IPF z)",
        "rgb": True,
        "scale": scale,
        "translate": scale / 2 - [0, scale[1] * scan.shape[1] + GAP * layout.shape.max()],
        "metadata": {TAG: {"role": "scan map"}, "frame_at": frame_at},
    }
    return grid.per_cell(grid.colour)[0], options, "image"

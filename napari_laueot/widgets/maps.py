"""Grain maps in napari, coloured by the crystal direction along the sample's z axis."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.maps import GrainMap
from napari_laueot.outputs.grain_map import build_map
from napari_laueot.outputs.layers import GAP, TAG, LayerData, Layout
from napari_laueot.outputs.scan_maps import ScanMap
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.workbench.session import Session

NAME = "grain id + 1 (estimate)"
TITLE = "Estimated grain map: cells grown from the fitted centres, not measured boundaries"


def map_source(snapshot: Snapshot | None) -> object:
    """Changes when the map does. None if there is none."""
    if not (snapshot and snapshot.state.fit):
        return None
    state = snapshot.state
    return state.fitted.attrs["token"], snapshot.ids.tolist(), state.root["experiment"]


class MapWindow:
    """The grain map of a session's run, in a window of its own, because its axes are millimetres
    of the sample. It follows the run for as long as it is open."""

    def __init__(self, session: Session) -> None:
        import napari
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

        snapshot = session.shown()[1]
        grid = build_map(snapshot)
        self._session, self._source = session, map_source(snapshot)
        is_solid = len(grid.row) > 1
        self.viewer = viewer = napari.Viewer(title=TITLE, ndisplay=3 if is_solid else 2)
        self.layer = viewer.add_labels(np.zeros((1, 1, 1), int), name=NAME, opacity=1)
        self._key = FigureCanvasQTAgg()
        self._key.setFixedSize(280, 260)
        viewer.window.add_dock_widget(self._key, name="IPF key")
        self._show(snapshot, grid)
        viewer.dims.axis_labels = ("z (mm)", "y (mm)", "x (mm)")
        text = viewer.canvas.overlays.text
        text.text, text.visible = TITLE.replace(": ", ":\n"), True
        # napari's own y runs down, which would show the sample's mirror image.
        viewer.scene.camera.orientation = ("towards", "up", "right")
        viewer.canvas.overlays.axes.update({"visible": True, "box": False})
        if is_solid:
            viewer.scene.camera.set_view_direction((-0.5, 0.7, -0.5), up_direction=(1, 0, 0))
        viewer.fit_to_view(margin=0.3)
        session.changed.connect(self._follow)

    @property
    def is_open(self) -> bool:
        return self.layer in self.viewer.layers and hasattr(self.viewer.window, "_qt_window")

    def _show(self, snapshot: Snapshot, grid: GrainMap) -> None:
        from napari.utils.colormaps import DirectLabelColormap

        from napari_laueot.outputs.plots import inverse_pole_figure

        colours: dict[int | None, Any] = {
            int(grain) + 1: (*rgb, 1) for grain, rgb in zip(grid.ids, grid.colour, strict=True)
        }
        layer = self.layer
        layer.data = grid.per_cell(grid.ids, -1) + 1
        layer.colormap = DirectLabelColormap(color_dict=colours | {None: (0, 0, 0, 0)})
        layer.scale, layer.translate = grid.step_mm[::-1], grid.origin_mm[::-1]
        layer.editable = False
        self._key.figure.clear()
        self._key.figure.set_layout_engine("constrained")
        inverse_pole_figure(self._key.figure, snapshot, None)
        self._key.draw_idle()

    def _follow(self) -> None:
        snapshot = self._session.snapshot
        if not self.is_open:
            self._session.changed.disconnect(self._follow)
        elif (source := map_source(snapshot)) != self._source:
            self._source, self.layer.data = source, np.zeros_like(self.layer.data)
            if snapshot and source:
                with suppress(InputError):  # a run without positions has no map
                    self._show(snapshot, build_map(snapshot))


def scan_map_layer(shown: ScanMap, layout: Layout) -> LayerData:
    """To the left of the detectors, where a click on it opens that point's frame."""
    from napari_laueot.outputs.map_plots import picture

    scan, longest_px = shown.crystals.scan, layout.shape.max()
    size_mm = np.abs(np.multiply(scan.step_mm, scan.shape))
    scale = np.abs(scan.step_mm) * longest_px / size_mm.max()
    options = {
        "name": f"{shown.quantity.label}, {1000 * size_mm[1]:g} µm wide",
        "rgb": True,
        "contrast_limits": (0, 1),  # or napari would stretch the colours away from the key's
        "scale": scale,
        "translate": scale / 2 - [0, scale[1] * scan.shape[1] + GAP * longest_px],
        "metadata": {TAG: {"role": "scan map"}},
    }
    return picture(shown), options, "image"

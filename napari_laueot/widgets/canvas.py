"""The layers that show a run. They only display: every change comes from the run.

Points layers are made once and updated in place. Removing one that has had a selection, and adding
another, can crash vispy.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Layer, Points
from napari.layers.points._points_constants import Symbol
from qtpy.QtCore import QTimer

from napari_laueot.outputs import layers, style
from napari_laueot.outputs.layers import MODEL_SIZE, TAG, LayerData, Layout, Marks
from napari_laueot.outputs.style import Kind
from napari_laueot.store.tables import Results, rows_of

SYMBOLS = np.array([Symbol(name) for name in style.SYMBOLS], object)
SELECTED = (0.2, 0.7, 1.0, 0.8)
NO_MARKS = Marks(np.zeros(0, int), np.zeros(0, int))


def tag_of(layer: Layer) -> dict[str, Any]:
    return layer.metadata.get(TAG, {})


class PointSet:
    """One Points layer, and what it ought to hold."""

    def __init__(self, viewer: Any, role: str) -> None:
        self._viewer, self.role = viewer, role
        self._layer: Points | None = None
        self._source: Any = None
        self._busy = False
        self.places, self.marks, self._size_px = np.zeros((0, 3)), NO_MARKS, layers.MIN_SPOT_PX

    @property
    def layer(self) -> Points:
        if self._layer is None or self._layer not in self._viewer.layers:
            found = (each for each in self._viewer.layers if tag_of(each).get("role") == self.role)
            layer = next(found, None)
            if layer is None:
                data, options, _ = layers.points_layer(
                    self.role, np.zeros((0, 3)), NO_MARKS, self._size_px
                )
                layer = self._viewer.add_points(data, **options)
            layer.locked, layer.editable = True, False
            layer.events.data.connect(self._on_data)
            layer.selected_data.events.items_changed.connect(self._fill_selected)
            self._layer, self._source = layer, None
        return self._layer

    @contextmanager
    def _updating(self) -> Iterator[Points]:
        layer, self._busy = self.layer, True
        try:
            with layer._block_refresh():
                yield layer
        finally:
            self._busy = False
        layer.refresh()
        layer.editable = False

    def _on_data(self, event: Any) -> None:
        """Coordinates are measurements: put back any that were moved, added or removed."""
        if not self._busy and str(event.action) in ("changed", "added", "removed"):
            # Later, because napari has not finished with the changed points yet.
            QTimer.singleShot(0, lambda: self._replace(self.places, self.marks))

    def _fill_selected(self, *_: Any) -> None:
        """napari's own thin outline is lost among the rings, and shows on the active layer only."""
        layer = self.layer
        fill = layer.face_color
        fill[:] = 0
        fill[[row for row in layer.selected_data if row < len(fill)]] = SELECTED
        layer.events.face_color()

    def _replace(self, places: np.ndarray, marks: Marks) -> None:
        self.layer.selected_data = set()
        with self._updating() as layer:
            layer.data = places.copy()
            if len(places):
                layer.features = {"grain": marks.grain.copy()}
                layer.size, layer.shown = self._size_px, True
                layer.symbol = SYMBOLS[0]
                layer.symbol[:] = SYMBOLS[marks.kind]
                layer.face_color = "transparent"
                layer.border_color = style.colours(marks.kind, marks.grain)
        self.places, self.marks = places, marks

    def show(self, layout: Layout, table: Any, source: Any, marks: Marks, size_px: float) -> None:
        """While `source` stays the same, so do the places, and only changed points are touched."""
        if self.layer is not None and source != self._source:
            self._source, self._size_px = source, size_px
            self._replace(layers.places(layout, table), marks)
            return
        changed = np.flatnonzero(
            (marks.kind != self.marks.kind) | (marks.grain != self.marks.grain)
        )
        self.marks = marks
        if len(changed):
            with self._updating() as layer:
                layer.symbol[changed] = SYMBOLS[marks.kind[changed]]
                layer.border_color[changed] = style.colours(
                    marks.kind[changed], marks.grain[changed]
                )
                layer.features["grain"] = marks.grain.copy()

    def empty(self) -> None:
        self._replace(np.zeros((0, 3)), NO_MARKS)
        self._source, self.layer.metadata[TAG] = None, {"role": self.role}

    def show_only(self, shown: np.ndarray) -> None:
        if not np.array_equal(shown, self.layer.shown):
            self.layer.shown = shown

    def in_view(self, frame: int | None) -> np.ndarray:
        """The rows that can be seen on this frame or, for None, on any."""
        if not self.layer.visible:
            return np.zeros(0, int)
        return np.flatnonzero(
            self.layer.shown & (True if frame is None else self.places[:, 0] == frame)
        )

    def at(self, frame: int | None, row: float, col: float, reach_px: float) -> int | None:
        rows = self.in_view(frame)
        distance = np.hypot(self.places[rows, 1] - row, self.places[rows, 2] - col)
        near = len(rows) and distance.min() <= max(self._size_px / 2, reach_px)
        return int(rows[distance.argmin()]) if near else None


class Canvas:
    """
    Attributes
    ----------
    solo
        The ids of the grains to show alone. Empty for all.
    stacked
        Whether the spots of all frames are shown at once.
    magnification
        Of the residual vectors; 0 hides them.
    """

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.spots, self.model_spots = PointSet(viewer, "spots"), PointSet(viewer, "model spots")
        self.results: Results | None = None
        self.layout: Layout | None = None
        self.solo: Sequence[int] = ()
        self.stacked, self.magnification = False, 0.0
        self._frames_source: Any = None
        viewer.dims.events.current_step.connect(self._on_step)

    @property
    def frame(self) -> int:
        dims = self.viewer.dims
        last = len(self.results.state.setup.omega_deg) - 1 if self.results else 0
        return int(np.clip(round(dims.point[-3]), 0, last)) if dims.ndim >= 3 else 0

    @property
    def seen_frame(self) -> int | None:
        return None if self.stacked else self.frame

    def go_to(self, frame: int) -> None:
        self.viewer.dims.set_point(self.viewer.dims.ndim - 3, frame)

    def find(self, role: str) -> list[Any]:
        return [layer for layer in self.viewer.layers if tag_of(layer).get("role") == role]

    def remove(self, *roles: str) -> None:
        for layer in (layer for role in roles for layer in self.find(role)):
            layer.locked = False
            self.viewer.layers.remove(layer)

    def add_below(self, added: Sequence[LayerData]) -> None:
        """Under our Points layers, and over whatever else is open."""
        for data, options, kind in added:
            ours = [
                i
                for i, layer in enumerate(self.viewer.layers)
                if isinstance(layer, Points) and tag_of(layer)
            ]
            self.viewer.layers.insert(
                min(ours, default=len(self.viewer.layers)), Layer.create(data, options, kind)
            )

    def vectors(self, role: str, data: np.ndarray, **options: Any) -> None:
        for layer in self.find(role):
            layer.data = data
            for name, value in options.items() if len(data) else ():
                setattr(layer, name, value)
            return
        if len(data):
            active = self.viewer.layers.selection.active
            self.add_below(
                [
                    (
                        data,
                        {
                            "name": role,
                            "vector_style": "line",
                            "metadata": {TAG: {"role": role}},
                            "projection_mode": "none",
                            **options,
                        },
                        "vectors",
                    )
                ]
            )
            self.viewer.layers.selection.active = active

    def clear(self) -> None:
        self.results, self._frames_source, self.solo = None, None, ()
        self.remove("frames", "detectors", "residuals", "scan map")
        self.preview(None)
        for points in (self.spots, self.model_spots):
            if self.find(points.role):
                points.empty()

    def show(self, results: Results, frames: Any) -> None:
        """`frames` is called for the lazy stacks, if they are not on the canvas yet."""
        state = results.state
        self.results, layout = results, Layout(state.setup.detectors)
        self.layout, source = layout, (state.path, state.root["fingerprint"])
        is_new = source != self._frames_source
        if is_new:
            adopted = self._frames_source is None and [
                tag_of(each).get("run") for each in self.find("frames")
            ]
            self._frames_source, self.solo = source, ()
            self.remove("detectors", "residuals", "scan map")
            if not adopted or set(adopted) != {str(state.path)}:
                self.remove("frames")
                self.add_below(layers.frame_layers(state, frames()))
            outlines = layout.outlines(len(state.setup.omega_deg))
            self.vectors("detectors", outlines, edge_color="gray", edge_width=layout.spot_px / 8)
        fit, has_spots = state.fit, state.detected is not None
        self.model_spots.show(
            layout,
            fit and fit.model_spots,
            (source, fit and fit.attrs["token"]),
            layers.model_marks(results),
            MODEL_SIZE * layout.spot_px,
        )
        spots = state.curated.spots if has_spots else None
        added = state.curated.ids[len(state.detected or ()) :].tolist() if has_spots else []
        self.spots.show(
            layout,
            spots,
            (source, state.spots_attrs, added),
            layers.spot_marks(results),
            layout.spot_px,
        )
        for points in (self.spots, self.model_spots):
            points.layer.metadata[TAG]["run"] = str(state.path)
        self.solo = [grain for grain in self.solo if grain in results.ids]
        self.restyle()
        if is_new:
            self.viewer.layers.selection.active = self.spots.layer
            self.go_to(0)
            self.viewer.reset_view()

    def restyle(self) -> None:
        """Apply `solo`, `stacked` and `magnification`."""
        if self.results is None:
            return
        wanted = np.array(self.solo, int) if len(self.solo) else self.results.ids
        self.model_spots.show_only(rows_of(wanted, self.model_spots.marks.grain) >= 0)
        self.spots.show_only((rows_of(wanted, self.spots.marks.grain) >= 0) | (not len(self.solo)))
        dims, reach = self.viewer.dims, len(self.results.state.setup.omega_deg) * self.stacked
        margins = (*dims.margin_left[:-3], reach, *dims.margin_left[-2:])
        if margins != dims.margin_left:
            dims.margin_left = dims.margin_right = margins
        self._on_step()

    def _on_step(self, _: Any = None) -> None:
        if (
            self.results is None
            or self.layout is None
            or not self.find("spots")
            or self.viewer.dims.ndim < 3
        ):
            return
        state, dims = self.results.state, self.viewer.dims
        label = f"ω = {state.setup.omega_deg[self.frame]:g}°"
        if scan := state.experiment.scan:
            label = "row {}, column {}".format(*scan.place(np.array(self.frame)))
        dims.axis_labels = (
            *dims.axis_labels[:-3],
            "all ω" if self.stacked else label,
            "row",
            "col",
        )
        if len(chosen := self.spots.layer.selected_data) and len(self.selected_rows()) < len(
            chosen
        ):
            self.spots.layer.selected_data = (
                set()
            )  # an action must never hit spots that cannot be seen
        if self.magnification and state.fit_has_these_spots:
            data, colours = layers.residual_vectors(
                self.results, self.layout, self.spots.in_view(self.seen_frame)
            )
            self.vectors(
                "residuals",
                data[..., 1:],
                edge_color=colours,
                length=self.magnification,
                edge_width=self.layout.spot_px / 6,
            )
        else:
            self.remove("residuals")

    def selected_rows(self) -> np.ndarray:
        return np.intersect1d(
            list(self.spots.layer.selected_data), self.spots.in_view(self.seen_frame)
        ).astype(int)

    def preview(self, places: np.ndarray | None) -> None:
        """Ring the places (S, 3) that detection would report. None hides the rings."""
        if places is None or self.layout is None:
            for layer in self.find("preview"):
                layer.visible = False
            return
        if not self.find("preview"):
            data, options, _ = layers.points_layer("preview", np.zeros((0, 3)), NO_MARKS, 1)
            self.viewer.add_points(data, **options).locked = True
            self.viewer.layers.selection.active = self.spots.layer
        layer = self.find("preview")[0]
        layer.data, layer.visible = places, True
        layer.size, layer.border_color = (
            MODEL_SIZE * self.layout.spot_px,
            np.array(style.OWN_COLOURS[Kind.DETECTED], float),
        )
        layer.editable = False

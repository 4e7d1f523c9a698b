"""The layers that show a session. They only display: every change comes from the session."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer, Points

from napari_laueot.outputs import layers
from napari_laueot.outputs.layers import MODEL_SIZE, TAG, LayerData, Layout, Marks
from napari_laueot.outputs.style import Kind
from napari_laueot.store.snapshot import Snapshot, rows_of
from napari_laueot.widgets.maps import scan_map_layer
from napari_laueot.widgets.points import PointSet, tag_of
from napari_laueot.workbench.preview import Preview
from napari_laueot.workbench.session import Session

ELLIPSE_LINE_PX = 0.4


class Canvas:
    def __init__(self, viewer: Any, session: Session, preview: Preview) -> None:
        self.viewer, self._session, self._preview = viewer, session, preview
        self._selection = selection = session.selection
        self.spots, self.model_spots = PointSet(viewer, "spots"), PointSet(viewer, "model spots")
        self._rings = PointSet(viewer, "preview")
        self.snapshot: Snapshot | None = None  # what the layers hold
        self.layout: Layout | None = None
        self._frames_source: Any = None
        self._map_source: Any = None
        viewer.dims.events.point.connect(self._on_step)
        session.changed.connect(self._on_changed)
        selection.view_changed.connect(self._show_view)
        selection.spots_changed.connect(self._show_selection)
        preview.changed.connect(self._show_preview)
        self.spots.picked.connect(self._on_picked)

    @property
    def seen_frame(self) -> int | None:
        return None if self._selection.stacked else self._selection.frame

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
        stack = self.viewer.layers
        active = stack.selection.active
        for data, options, kind in added:
            ours = (i for i, each in enumerate(stack) if isinstance(each, Points) and tag_of(each))
            stack.insert(next(ours, len(stack)), Layer.create(data, options, kind))
        stack.selection.active = active or stack.selection.active

    def vectors(self, role: str, data: np.ndarray, **options: Any) -> None:
        if not len(data):
            self.remove(role)
        elif found := self.find(role):
            found[0].data = data
            found[0].set_view_slice()  # a hidden layer would keep the rows of the old vectors
            for name, value in options.items():
                setattr(found[0], name, value)
        else:
            options |= {"name": role, "vector_style": "line", "projection_mode": "none"}
            self.add_below([(data, options | {"metadata": {TAG: {"role": role}}}, "vectors")])

    def clear(self) -> None:
        self.snapshot, self._frames_source = None, None
        self.remove("frames", "detectors", "residuals", "spot shapes", "scan map", "lasso")
        for points in (self.spots, self.model_spots):
            if self.find(points.role):
                points.empty()

    def _on_changed(self) -> None:
        snapshot = self._session.snapshot
        if snapshot is None:
            self.clear()
            return
        source = snapshot.state.path, snapshot.state.root["fingerprint"]
        is_new, layout = source != self._frames_source, Layout(snapshot.state.setup.detectors)
        self.snapshot, self.layout = None, layout  # napari's events find nothing half done
        if is_new:
            self._show_frames(snapshot, layout)
            self._frames_source = source
        self._show_points(snapshot, layout)
        self._show_scan_map(snapshot, layout)
        self.snapshot = snapshot
        if is_new:
            self.viewer.layers.selection.active = self.spots.layer
            self.go_to(0)
            self.viewer.reset_view()
        self._on_step()
        self._show_view()
        self._show_selection()

    def _show_frames(self, snapshot: Snapshot, layout: Layout) -> None:
        state = snapshot.state
        runs = {tag_of(layer).get("run") for layer in self.find("frames")}
        self.remove("detectors", "residuals", "scan map")
        if self._frames_source or runs != {str(state.path)}:  # or our reader has just added them
            self.remove("frames")
            self.add_below(layers.frame_layers(snapshot))
        outlines = layout.outlines(len(state.setup.omega_deg))
        self.vectors("detectors", outlines, edge_color="gray", edge_width=layout.spot_px / 8)

    def _show_points(self, snapshot: Snapshot, layout: Layout) -> None:
        state, fit = snapshot.state, snapshot.state.fit

        def show(points: PointSet, version: Any, table: Any, marks: Marks, size_px: float) -> None:
            if points.has(source := (state.path, version)):
                points.restyle(marks)
            else:
                points.fill(source, layers.places(layout, table), marks, size_px)
            points.layer.metadata[TAG]["run"] = str(state.path)

        token, model = (fit.attrs["token"], fit.model_spots) if fit else (None, None)
        model_px = MODEL_SIZE * layout.spot_px
        show(self.model_spots, token, model, layers.model_marks(snapshot), model_px)
        version, spots = None, None
        if state.spots_attrs and state.detected is not None:
            added = state.curated.ids[len(state.detected) :].tolist()
            version, spots = (state.spots_attrs["token"], added), state.curated.spots
        show(self.spots, version, spots, layers.spot_marks(snapshot), layout.spot_px)

    def _show_scan_map(self, snapshot: Snapshot, layout: Layout) -> None:
        state = snapshot.state
        if not (state.experiment.scan and state.fit):
            self.remove("scan map")
            return
        source = state.fit.attrs["token"], snapshot.ids.tolist(), state.root["experiment"]
        if source != self._map_source or not self.find("scan map"):
            is_first = not self.find("scan map")
            self.remove("scan map")
            self.add_below([scan_map_layer(snapshot, layout)])
            self._map_source = source
            if is_first:
                self.viewer.reset_view()

    def _on_step(self, _: Any = None) -> None:
        dims = self.viewer.dims
        if self.snapshot and dims.ndim >= 3:
            last = len(self.snapshot.state.setup.omega_deg) - 1
            self._selection.go_to(int(np.clip(round(dims.point[-3]), 0, last)))

    def _show_view(self) -> None:
        snapshot, selection, dims = self.snapshot, self._selection, self.viewer.dims
        if snapshot is None or self.layout is None or not self.find("spots"):
            return
        state, solo = snapshot.state, np.array(selection.solo, int)
        wanted = solo if len(solo) else snapshot.ids
        self.model_spots.show_only(rows_of(wanted, self.model_spots.marks.grain) >= 0)
        self.spots.show_only((rows_of(wanted, self.spots.marks.grain) >= 0) | (not len(solo)))
        reach = len(state.setup.omega_deg) * selection.stacked
        margins = (*dims.margin_left[:-3], reach, *dims.margin_left[-2:])
        if margins != dims.margin_left:
            dims.margin_left = dims.margin_right = margins
        label = "all ω" if selection.stacked else layers.frame_label(state, selection.frame)
        dims.axis_labels = (*dims.axis_labels[:-3], label, "row", "col")
        if selection.magnification and state.fit_has_these_spots:
            rows = self.spots.on_frame(self.seen_frame)
            data, colours = layers.residual_vectors(snapshot, self.layout, rows)
            look = {"length": selection.magnification, "edge_width": self.layout.spot_px / 6}
            self.vectors("residuals", data[..., 1:], edge_color=colours, **look)
        else:
            self.remove("residuals")
        self._show_shapes(snapshot, self.layout)

    def _show_shapes(self, snapshot: Snapshot, layout: Layout) -> None:
        """On the frame that is shown: those of all frames would hide each other."""
        if snapshot.state.detected is None or self.seen_frame is None:
            self.remove("spot shapes")
            return
        sides = layers.shape_vectors(snapshot, layout, self.spots.on_frame(self.seen_frame))
        self.vectors("spot shapes", sides, edge_color="yellow", edge_width=ELLIPSE_LINE_PX)

    def _show_selection(self) -> None:
        if self._selection.region is None:
            self.remove("lasso")
        if self.snapshot and self.snapshot.state.detected is not None:
            ids = self.snapshot.state.curated.ids
            self.spots.select(np.searchsorted(ids, self._selection.spots))

    def _on_picked(self, rows: np.ndarray) -> None:
        if self.snapshot and self.snapshot.state.detected is not None:
            self._selection.choose_spots(self.snapshot.state.curated.ids[rows])

    def _show_preview(self) -> None:
        places = self._preview.places
        if places is None or self.layout is None:
            for layer in self.find("preview"):
                layer.visible = False
            return
        active = self.viewer.layers.selection.active
        marks = Marks(np.full(len(places), Kind.PREVIEW), np.full(len(places), -1))
        self._rings.fill(None, places, marks, MODEL_SIZE * self.layout.spot_px)
        self._rings.layer.visible = True
        self.viewer.layers.selection.active = active

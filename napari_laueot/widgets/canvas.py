"""The layers that show a session. They only display: every change comes from the session."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer, Points, Vectors
from qtpy.QtWidgets import QOpenGLWidget

from napari_laueot.outputs import layers
from napari_laueot.outputs.labels import LABEL_SCREEN_PX, without_overbars
from napari_laueot.outputs.layers import MODEL_SIZE, TAG, LayerData, Marks
from napari_laueot.outputs.style import MIN_ELLIPSE_SCREEN_PX, Kind
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.widgets.maps import scan_map_layer
from napari_laueot.widgets.points import PointSet, tag_of
from napari_laueot.workbench.mapping import current_map
from napari_laueot.workbench.preview import Preview
from napari_laueot.workbench.session import Session

ELLIPSE_LINE_PX = 0.4
HALF_SCREEN_PX = 1000
LABEL_POINTS = 7.3  # which napari draws `LABEL_SCREEN_PX` high
LABEL_COLOUR = "#ff50ff"  # shows on dark frames and on light ones
NO_LINE = np.zeros((1, 2, 2))  # keeps a layer in the list
FOCUS_SCREEN_PX = 30  # the least size of a spot's mark, once the view has been taken to it


def keep_to_own_context(viewer: Any) -> None:
    """When a layer goes, napari sends its window's OpenGL commands to whichever window was painted
    last. With two open, that breaks the other's textures."""

    def make_current(_: Any) -> None:
        window = getattr(viewer.window, "_qt_window", None)
        for surface in window.findChildren(QOpenGLWidget) if window else ():
            surface.makeCurrent()

    viewer.layers.events.removing.connect(make_current)


class Canvas:
    """`snapshot` is what the layers hold."""

    def __init__(self, viewer: Any, session: Session, preview: Preview) -> None:
        self.viewer, self._session, self._preview = viewer, session, preview
        self._selection = selection = session.selection
        self.spots, self.model_spots = (
            PointSet(viewer, "spots"),
            PointSet(viewer, "predicted spots"),
        )
        self._rings = PointSet(viewer, "preview")
        self.snapshot: Snapshot | None = None
        self.is_removing = False
        self._frames_source: Any = None
        self._map: Any = None
        keep_to_own_context(viewer)
        viewer.dims.events.point.connect(self._on_step)
        session.changed.connect(self.renew)
        selection.view_changed.connect(self._show_view)
        selection.spots_changed.connect(self._show_selection)
        selection.focused.connect(self._on_focused)
        preview.changed.connect(self._show_preview)
        self.spots.picked.connect(self._on_picked)

    def to_canvas(self, position: Sequence[float]) -> np.ndarray:
        """The (frame, row, column) of a position in napari's world, however the user has scaled or
        moved the layers."""
        position = [0.0] * (3 - len(position)) + list(position)
        shown = self.find("spots") or self.find("detectors")
        place = shown[0].world_to_data(position) if shown else position[-3:]
        return np.r_[position[-3 : -len(place)], place]

    def to_world(self, place: Sequence[float]) -> np.ndarray:
        return np.array(self.spots.layer.data_to_world(place) if self.find("spots") else place)

    @property
    def zoom(self) -> float:
        """Pixels of the screen for each of a detector."""
        scale = self.spots.layer.scale[-1] if self.find("spots") else 1
        return float(self.viewer.scene.camera.zoom * abs(scale))

    def go_to(self, frame: int) -> None:
        self.viewer.dims.set_point(self.viewer.dims.ndim - 3, self.to_world((frame, 0, 0))[0])

    def _on_focused(self, row: float, col: float) -> None:
        camera, frame = self.viewer.scene.camera, self._selection.frame
        self.go_to(frame)
        camera.center = (0, *self.to_world((frame, row, col))[1:])
        camera.zoom = max(camera.zoom, FOCUS_SCREEN_PX / self._selection.overlay.layout.spot_px)

    def find(self, role: str) -> list[Any]:
        return [layer for layer in self.viewer.layers if tag_of(layer).get("role") == role]

    def drop(self, unwanted: Sequence[Layer]) -> None:
        self.is_removing = True
        try:
            for layer in unwanted:
                layer.locked = False
                self.viewer.layers.remove(layer)
        finally:
            self.is_removing = False

    def remove(self, *roles: str) -> None:
        self.drop([layer for role in roles for layer in self.find(role)])

    def _lowest_mark(self, kinds: Any) -> int:
        """The place in the stack of our lowest layer of these kinds, or of blind areas."""
        ours = (
            index
            for index, each in enumerate(self.viewer.layers)
            if tag_of(each) and (isinstance(each, kinds) or tag_of(each)["role"] == "blind")
        )
        return next(ours, len(self.viewer.layers))

    def add_below(self, added: Sequence[LayerData]) -> None:
        """Images go under our marks, lines under our points, and both over the user's layers."""
        stack = self.viewer.layers
        active = stack.selection.active
        for data, options, kind in added:
            above = Points if kind == "vectors" else Points | Vectors
            stack.insert(self._lowest_mark(above), Layer.create(data, options, kind))
        stack.selection.active = active or stack.selection.active

    def lower_frames(self) -> None:
        """napari puts what it opens on top."""
        stack = self.viewer.layers
        for layer in self.find("frames"):
            if stack.index(layer) > (lowest := self._lowest_mark(Points | Vectors)):
                stack.move(stack.index(layer), lowest)

    def vectors(self, role: str, data: np.ndarray, **options: Any) -> None:
        if not len(data):
            self.remove(role)
        elif found := self.find(role):
            if role != "residuals" and np.array_equal(found[0].data, data):  # those change colour
                return
            found[0].data = data
            found[0].set_view_slice()  # a hidden layer would keep the rows of the old vectors
            for name, value in options.items():
                setattr(found[0], name, value)
        else:
            options |= {"name": role, "vector_style": "line", "projection_mode": "none"}
            self.add_below([(data, options | {"metadata": {TAG: {"role": role}}}, "vectors")])

    def _clear(self) -> None:
        self.drop([layer for layer in self.find("frames") if "run" in tag_of(layer)])
        self.remove("residuals", "spot shapes", "scan map", "scan point", "lasso", "hkl")
        for points in (self.spots, self.model_spots) if self.snapshot else ():
            points.empty()
        if self.find("preview"):  # or the next run's view would be fitted to these rings
            self._rings.empty()
        self.snapshot, self._frames_source = None, None
        self._caption("")

    def renew(self) -> None:
        """Also brings back any layer that is gone."""
        snapshot = self._session.snapshot
        if snapshot is None:
            self._clear()
            return
        source = snapshot.state.path, snapshot.state.root["fingerprint"]
        is_new = source != self._frames_source
        self.snapshot = None  # napari's events find nothing half done
        if is_new or len(self.find("frames")) != len(snapshot.frames):
            self._show_frames(snapshot)
            self._frames_source = source
        self._show_points(snapshot)
        self._show_scan_map()
        self.snapshot = snapshot
        if is_new:
            self.viewer.layers.selection.active = self.spots.layer
            self.go_to(0)
            self.remove("detectors", "beam centre", "blind", "hkl")  # of the run before
            self.viewer.reset_view()
        self._on_step()
        self._show_view()
        self._show_selection()

    def _show_frames(self, snapshot: Snapshot) -> None:
        runs = {tag_of(layer).get("run") for layer in self.find("frames")}
        self.remove("residuals", "scan map")
        if self._frames_source or runs != {str(snapshot.state.path)}:  # or our reader added them
            self.remove("frames")
            self.add_below(layers.frame_layers(snapshot))
        if not snapshot.frames:  # or the slider would end at the last frame that has a spot
            ends = np.zeros((2, 2, 3))
            ends[1, 0, 0] = len(snapshot.state.setup.omega_deg) - 1
            self.vectors("frame range", ends, opacity=0)
        else:
            self.remove("frame range")

    def _show_points(self, snapshot: Snapshot) -> None:
        state, overlay = snapshot.state, self._selection.overlay

        def show(points: PointSet, version: Any, places: str, marks: Marks, size: float) -> None:
            if points.has(source := (state.path, version)):
                points.restyle(marks)
            else:
                points.fill(source, getattr(overlay, places), marks, size * overlay.layout.spot_px)
            points.layer.metadata[TAG]["run"] = str(state.path)

        token = state.fit and state.fit.attrs["token"]
        show(self.model_spots, token, "model_places", overlay.model_spots, MODEL_SIZE)
        added = overlay.ids[len(state.detected or ()) :].tolist()
        version = state.spots_attrs and (state.spots_attrs["token"], added)
        show(self.spots, version, "spot_places", overlay.spots, 1)

    def _show_scan_map(self) -> None:
        """With a square about the point whose frame is shown."""
        if not (shown := current_map(self._session)):
            self.remove("scan map", "scan point")
            return
        if shown is not self._map or not self.find("scan map"):
            is_first = not self.find("scan map")
            self.remove("scan map")
            self.add_below([scan_map_layer(shown, self._selection.overlay.layout)])
            self._map = shown
            if is_first:
                self.viewer.reset_view()
        (layer,) = self.find("scan map")
        place = np.array(shown.crystals.scan.place(np.array(self._selection.frame)))
        square = place + np.array([[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]]) - 0.5
        sides = layers.sides(square * layer.scale + layer.translate)
        width_px = self._selection.overlay.layout.spot_px / 2
        self.vectors("scan point", sides, edge_color="white", edge_width=width_px)

    def _on_step(self, _: Any = None) -> None:
        dims = self.viewer.dims
        if self.snapshot and dims.ndim >= 3:
            last = len(self.snapshot.state.setup.omega_deg) - 1
            self._selection.go_to(int(np.clip(round(self.to_canvas(dims.point)[0]), 0, last)))

    def _show_view(self) -> None:
        snapshot, selection, dims = self.snapshot, self._selection, self.viewer.dims
        if snapshot is None or not self.find("spots"):
            return
        state, layout, rows = snapshot.state, selection.overlay.layout, selection.spots_in_view()
        self.model_spots.show_only(selection.shown_model_spots())
        self.spots.show_only(selection.shown_spots())
        reach = self.to_world((len(state.setup.omega_deg), 0, 0))[0] * selection.stacked
        margins = (*dims.margin_left[:-3], reach, *dims.margin_left[-2:])
        if margins != dims.margin_left:
            dims.margin_left = dims.margin_right = margins
        if round(self.to_canvas(dims.point)[0]) != selection.frame:
            self.go_to(selection.frame)
        dims.axis_labels = (*dims.axis_labels[:-3], "frame", "row", "col")
        self._caption(selection.frame_words)  # the slider's own label has no room for it
        if selection.magnification and state.fit_has_these_spots:
            data, colours = layers.residual_vectors(snapshot, layout, rows)
            look = {"length": selection.magnification, "edge_width": layout.spot_px / 6}
            self.vectors("residuals", data, edge_color=colours, **look)
        else:
            self.remove("residuals")
        self.show_details()
        if self.find("scan map"):
            self._show_scan_map()

    def _caption(self, words: str) -> None:
        self.viewer.canvas.overlays.text.update({"text": words, "visible": bool(words)})

    def show_details(self) -> None:
        """What depends on the zoom."""
        if self.snapshot and self.find("spots"):
            self._show_shapes(self.snapshot)
            self._show_hkl()

    def _show_shapes(self, snapshot: Snapshot) -> None:
        """Only those that can be made out: napari takes long over thousands."""
        selection, overlay = self._selection, self._selection.overlay
        is_crowded = selection.stacked or selection.has_outlines  # they would hide each other
        if snapshot.state.detected is None or is_crowded:
            self.remove("spot shapes")
            return
        rows, middle = selection.spots_in_view(), self.to_canvas(self.viewer.scene.camera.center)
        apart_px = np.abs(overlay.spot_places[rows, 1:] - middle[1:]).max(1)
        is_legible = overlay.layout.spot_px * self.zoom > MIN_ELLIPSE_SCREEN_PX
        rows = rows[is_legible & (apart_px * self.zoom < HALF_SCREEN_PX)]
        sides = layers.shape_vectors(snapshot, overlay.layout, rows)
        sides = sides if len(sides) or not snapshot.frames else NO_LINE
        self.vectors("spot shapes", sides, edge_color="yellow", edge_width=ELLIPSE_LINE_PX)

    def _show_hkl(self) -> None:
        selection, overlay = self._selection, self._selection.overlay
        is_one = len(selection.grains or overlay.grains) == 1 and not selection.stacked
        rows = selection.model_spots_in_view() if is_one else np.zeros(0, int)
        middle = self.to_canvas(self.viewer.scene.camera.center)[1:]
        view = middle + np.outer([-0.5, 0.5], self.viewer.canvas.size) / self.zoom
        places, labels = overlay.hkl_labels(rows, selection.grains, self.zoom, view)
        if labels and not self.find("hkl"):
            active = self.viewer.layers.selection.active
            self.viewer.add_points(places, name="hkl", size=0, metadata={TAG: {"role": "hkl"}})
            self.viewer.layers.selection.active = active
        digits, bars = zip(*map(without_overbars, labels), strict=True) if labels else ((), ())
        up = np.array([-LABEL_SCREEN_PX / self.zoom, 0])
        for layer in self.find("hkl"):
            layer.editable, layer.data = False, np.r_[places + 0.6 * up, places + 1.2 * up]
            look = {"size": LABEL_POINTS, "color": LABEL_COLOUR, "anchor": "center"}
            layer.text = {"string": [*digits, *bars] or {"constant": ""}, **look}

    def show_lasso(self, corners: np.ndarray | None) -> None:
        """`corners` (n, 2) are on the canvas."""
        if corners is None:
            self.remove("lasso")
            return
        path = np.array([self.to_world((0, *each))[1:] for each in (*corners, corners[0])])
        self.vectors("lasso", layers.sides(path), edge_color="white", edge_width=1.5 / self.zoom)

    def _show_selection(self) -> None:
        self.show_lasso(self._selection.region)
        if self.snapshot and self.snapshot.state.detected is not None:
            ids = self.snapshot.state.curated.ids
            self.spots.select(np.searchsorted(ids, self._selection.spots))

    def _on_picked(self, rows: np.ndarray) -> None:
        if self.snapshot and self.snapshot.state.detected is not None:
            self._selection.choose_spots(self.snapshot.state.curated.ids[rows])

    def _show_preview(self) -> None:
        places = self._preview.places
        if places is None or self.snapshot is None:
            for layer in self.find("preview"):
                layer.visible = False
            return
        active = self.viewer.layers.selection.active
        size_px = MODEL_SIZE * self._selection.overlay.layout.spot_px
        self._rings.fill(None, places, Marks.alike(len(places), Kind.PREVIEW), size_px)
        self._rings.layer.visible = True
        self.viewer.layers.selection.active = active

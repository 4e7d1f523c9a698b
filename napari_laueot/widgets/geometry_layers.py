"""The layers that show the form: the images that it names, and each detector's outline, beam
centre, hole, mask and dead areas."""

from __future__ import annotations

from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
from psygnal import Signal

from laueot.runtime.errors import InputError
from napari_laueot.formats.images import open_series
from napari_laueot.outputs import layers
from napari_laueot.outputs.layers import ARRIVED, TAG
from napari_laueot.widgets.canvas import Canvas
from napari_laueot.widgets.points import tag_of
from napari_laueot.workbench import geometry
from napari_laueot.workbench.blanks import Keys
from napari_laueot.workbench.pointing import REACH_SCREEN_PX
from napari_laueot.workbench.session import Session

# For live, masked and dead pixels.
BLIND_COLOURS = np.array([(0, 0, 0, 0), (255, 40, 40, 90), (60, 110, 255, 90)], np.uint8)
MOST_BLIND_PX = 1500  # a side of the picture of them


class GeometryLayers:
    drawing_changed = Signal()

    def __init__(self, session: Session, canvas: Canvas) -> None:
        self._session, self._draft, self._canvas = session, session.draft, canvas
        self._blind_source: Any = None
        self._blind: list[layers.LayerData] = []
        self._shapes: Any = None  # the layer that a mask is being drawn on
        self._masks_before: list[str | None] = []
        session.changed.connect(self.renew)
        session.draft.changed.connect(self.renew)
        canvas.viewer.layers.events.removed.connect(self._on_removed)

    def to_canvas(self, position: Any) -> np.ndarray:
        return np.array(self._canvas.find("beam centre")[0].world_to_data(position))

    def centre_at(self, position: Any) -> int | None:
        """The detector whose beam centre is at this position in napari's world."""
        detectors, crosses = geometry.drawn_detectors(self._draft), self._canvas.find("beam centre")
        if not (detectors and crosses and crosses[0].visible):
            return None
        apart_px = np.hypot(*(geometry.beam_centres(detectors) - self.to_canvas(position)).T)
        reach_px = max(geometry.layout_of(detectors).spot_px, REACH_SCREEN_PX / self._canvas.zoom)
        return int(apart_px.argmin()) if apart_px.min() <= reach_px else None

    def renew(self, *_: Any) -> None:
        canvas, detectors = self._canvas, geometry.drawn_detectors(self._draft)
        if self._session.snapshot is None:
            self._show_images(detectors)
        self._show_blind(detectors)
        if not detectors:
            canvas.remove("detectors", "beam centre")
            return
        layout = geometry.layout_of(detectors)
        lines = np.concatenate([layout.outlines(), geometry.hole_vectors(detectors)])
        canvas.vectors("detectors", lines, edge_color="#6cf", edge_width=layout.spot_px / 6)
        cross = geometry.centre_vectors(detectors)
        canvas.vectors("beam centre", cross, edge_color="#f4f", edge_width=layout.spot_px / 4)

    def _show_images(self, detectors: list[Keys]) -> None:
        """Before an import. A name that is half typed shows nothing."""
        canvas = self._canvas
        lefts_px = geometry.layout_of(detectors).left.tolist() if detectors else []
        wanted = {
            entry["images"]: left_px
            for entry, left_px in zip(detectors, lefts_px, strict=True)
            if "images" in entry
        }
        ours = [layer for layer in canvas.find("frames") if ARRIVED not in tag_of(layer)]
        shown = {tag_of(layer).get("images"): layer for layer in ours}
        canvas.drop([each for each in ours if each not in map(shown.get, wanted)])
        for where, left_px in wanted.items():
            if where in shown:
                shown[where].translate = (0, 0, left_px)
            elif where in self._draft.read:
                frames = layers.lazy_frames(open_series(where, Path.cwd()))
                canvas.add_below(
                    [layers.image_layer(Path(where).name, frames, left_px, images=where)]
                )
                canvas.viewer.dims.set_axis_label(-3, "frame")
                canvas.viewer.reset_view()

    def _first_frame(self, entry: Keys) -> Any:
        """Not read yet."""
        snapshot = self._session.snapshot
        if snapshot and entry.get("name") in snapshot.frames:
            return snapshot.frames[entry["name"]].data[0]
        shown = {tag_of(layer).get("images"): layer for layer in self._canvas.find("frames")}
        return shown[entry["images"]].data[0] if entry.get("images", "") in shown else None

    def _show_blind(self, detectors: list[Keys]) -> None:
        named = [(each.get("images"), each.get("mask"), tuple(each["shape"])) for each in detectors]
        source = named, [id(layer) for layer in self._canvas.find("frames")]
        if source == self._blind_source:
            self._put_blind(self._blind)
            return
        self._blind_source, frames = source, [self._first_frame(each) for each in detectors]
        lefts_px = geometry.layout_of(detectors).left.tolist() if detectors else []

        def find() -> list[layers.LayerData]:
            found: list[layers.LayerData] = []
            for (_, mask, shape), frame, left_px in zip(named, frames, lefts_px, strict=True):
                if source is not self._blind_source or (frame is None and not mask):
                    continue
                step = -(-max(shape) // MOST_BLIND_PX)
                areas = geometry.blind_areas(frame, mask, shape)[::step, ::step]
                options = {"name": "masked (red), dead (blue)", "rgb": True, "scale": (step, step)}
                options |= {"translate": (0, left_px), "metadata": {TAG: {"role": "blind"}}}
                found += [(BLIND_COLOURS[areas], options, "image")] * bool(areas.any())
            return found

        def show(outcome: Future[list[layers.LayerData]]) -> None:
            if source is self._blind_source:
                is_half_typed = isinstance(outcome.exception(), InputError)  # a button will say so
                self._canvas.remove("blind")
                self._put_blind([] if is_half_typed else outcome.result())

        self._session.jobs.glance(find, show)

    def _put_blind(self, blind: list[layers.LayerData]) -> None:
        self._blind = blind
        if len(self._canvas.find("blind")) != len(blind):
            self._canvas.remove("blind")
            self._canvas.add_below(blind)

    def is_drawing(self) -> bool:
        return self._shapes is not None

    def toggle_drawing(self) -> str:
        viewer, detectors = self._canvas.viewer, geometry.drawn_detectors(self._draft)
        if self._shapes is not None:
            viewer.layers.remove(self._shapes)
            return ""
        if not any(each.get("images") or each.get("layer") for each in detectors) and not (
            self._session.snapshot and self._session.snapshot.frames
        ):
            raise InputError("name the images first: a mask is drawn on them")
        self._masks_before = [each.get("mask") for each in detectors]
        look = {"face_color": "#ff282840", "edge_color": "red"}
        self._shapes = viewer.add_shapes(name="mask", ndim=2, **look)
        self._shapes.mode = "add_rectangle"
        self._shapes.events.data.connect(self._on_drawn)
        self.drawing_changed.emit()
        return "Draw over what is to be ignored. napari's layer controls have more shapes."

    def _on_removed(self, event: Any) -> None:
        if event.value is self._shapes:
            self._shapes = None
            self.drawing_changed.emit()

    def _on_drawn(self, event: Any) -> None:
        if str(event.action) in ("added", "changed", "removed"):  # later, when napari has finished
            self._session.hand_over(self._take_mask)

    def _take_mask(self) -> None:
        """The shapes are added to the mask that each detector had before."""
        detectors = geometry.drawn_detectors(self._draft)
        if self._shapes is None or len(detectors) != len(self._masks_before):
            return
        layout = geometry.layout_of(detectors)
        extent = layout.shape[:, 0].max(), layout.left[-1] + layout.shape[-1, 1]
        drawn = self._shapes.to_labels(extent) > 0
        for entry, left_px, before in zip(detectors, layout.left, self._masks_before, strict=True):
            rows, cols = entry["shape"]
            mine = drawn[:rows, left_px : left_px + cols]
            entry.pop("mask", None)
            entry.update({"mask": before} if before else {})
            if mine.any():
                geometry.save_mask(
                    self._draft, entry, mine | geometry.read_mask(before, mine.shape)
                )
        self._draft.changed.emit()

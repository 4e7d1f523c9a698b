"""The mouse on the canvas."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_laueot.outputs.scan_maps import ScanMap
from napari_laueot.widgets.canvas import Canvas
from napari_laueot.widgets.geometry_layers import GeometryLayers
from napari_laueot.widgets.keyboard import has_tool
from napari_laueot.workbench import geometry, mapping, pointing
from napari_laueot.workbench.desk import Desk

CLICK_SCREEN_PX = 4  # a press that moves less than this is a click


class Pointer:
    """While the form is in sight, a beam centre can be dragged."""

    def __init__(self, desk: Desk, canvas: Canvas, marks: GeometryLayers) -> None:
        self._desk, self._session = desk, desk.session
        self._draft, self._selection = desk.session.draft, desk.session.selection
        self._canvas, self._viewer, self._marks = canvas, canvas.viewer, marks
        self._viewer.mouse_drag_callbacks.append(self._on_press)

    def _has_spots(self) -> bool:
        return bool(self._canvas.snapshot and self._canvas.find("spots"))

    def _place(self, position: Any) -> np.ndarray:
        return self._canvas.to_canvas(position)[1:]

    def _spot_at(self, place: np.ndarray) -> int | None:
        is_visible = self._canvas.spots.layer.visible
        return pointing.spot_at(self._selection, place, self._canvas.zoom) if is_visible else None

    def hover(self, position: Any) -> None:
        if point := self._map_point(position):
            self._desk.hover(point[0].describe_point(*point[1]))
        elif self._has_spots() and self._viewer.dims.ndisplay == 2:
            place, model_spot = self._place(position), None
            if self._canvas.model_spots.layer.visible:
                model_spot = pointing.model_spot_at(self._selection, place, self._canvas.zoom)
            self._desk.hover(pointing.describe(self._selection, self._spot_at(place), model_spot))

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        if event.button != 1 or viewer.dims.ndisplay != 2 or has_tool(viewer):
            return
        detector = self._marks.centre_at(event.position) if self._desk.page == "Set up" else None
        if detector is not None:
            yield from self._drag_centre(detector, event)
        elif self._has_spots():
            yield from self._choose(event)

    def _drag_centre(self, detector: int, event: Any) -> Iterator[None]:
        camera = self._viewer.scene.camera
        camera.mouse_pan = False
        try:
            yield
            while event.type == "mouse_move":
                geometry.move_centre(self._draft, detector, self._marks.to_canvas(event.position))
                yield
        finally:
            camera.mouse_pan = True

    def _choose(self, event: Any) -> Iterator[None]:
        """A click chooses a spot, and Shift adds to the choice. A drag with Shift is a lasso."""
        adding, dragged = "Shift" in event.modifiers, False
        pressed, start = np.array(event.pos), event.position
        corners = [self._place(start)]
        yield
        while event.type == "mouse_move":
            dragged |= bool(np.hypot(*(event.pos - pressed)) > CLICK_SCREEN_PX)
            if adding:
                corners.append(self._place(event.position))
            if adding and dragged:
                self._canvas.show_lasso(np.array(corners))
            yield
        if not dragged:
            self._click(start, adding)
        elif adding and len(corners) > 2 and self._canvas.spots.layer.visible:
            pointing.lasso(self._selection, np.array(corners))
        self._canvas.show_lasso(self._selection.region)

    def _map_point(self, position: Any) -> tuple[ScanMap, tuple[int, int]] | None:
        """The scan's map and its row and column, if that is what lies here."""
        shown = mapping.current_map(self._session)
        for layer in self._canvas.find("scan map"):
            row, col = np.round(layer.world_to_data(position)).astype(int).tolist()
            if (
                shown
                and layer.visible
                and 0 <= row < len(shown.row)
                and 0 <= col < shown.row.shape[1]
            ):
                return shown, (row, col)
        return None

    def _click(self, position: Any, adding: bool) -> None:
        if point := self._map_point(position):
            self._selection.go_to(mapping.click_point(self._session, *point, adding))
            return
        place = self._place(position)
        pointing.click(self._selection, place, self._spot_at(place), adding)

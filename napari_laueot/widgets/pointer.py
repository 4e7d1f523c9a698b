"""The mouse and the keys on the canvas."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from psygnal import Signal
from skimage.measure import points_in_poly

from napari_laueot.formats.text import counted
from napari_laueot.outputs import layers
from napari_laueot.widgets.canvas import Canvas
from napari_laueot.widgets.controls import commit_typing
from napari_laueot.widgets.points import PointSet
from napari_laueot.workbench import curating, running
from napari_laueot.workbench.session import Session

REACH_SCREEN_PX = 7
CLICK_SCREEN_PX = 4  # a press that moves less than this is a click
KEYS: dict[str, Callable[[Session], None]] = {
    "M": curating.mark,
    "U": curating.unmark,
    "P": curating.pin,
    "N": curating.add_spot,
    "G": curating.mark_region,
    "R": running.refit,
    "Control-Z": curating.undo,
    "Control-Shift-Z": curating.redo,
    "Control-Y": curating.redo,
    "Escape": lambda session: session.selection.choose_nothing(),
}
DELETING_KEYS = dict.fromkeys(("Delete", "Backspace", "1"), curating.mark)


class Pointer:
    hovered = Signal(str)

    def __init__(self, session: Session, canvas: Canvas) -> None:
        self._session, self._selection = session, session.selection
        self._canvas, self._viewer = canvas, canvas.viewer
        self._viewer.mouse_drag_callbacks.append(self._on_press)
        session.changed.connect(self._on_changed)

    def _on_changed(self) -> None:
        """Keys are bound on our layers too, whose own would come first and would delete points."""
        self.hovered.emit("")
        if self._canvas.snapshot is None:
            return
        self._bind(self._viewer, KEYS)
        for points in (self._canvas.spots, self._canvas.model_spots):
            self._bind(points.layer, KEYS | DELETING_KEYS)

    def _bind(self, owner: Any, keys: dict[str, Callable[[Session], None]]) -> None:
        for key, action in keys.items():

            def press(_: Any, action: Callable[[Session], None] = action) -> None:
                commit_typing()
                action(self._session)

            owner.bind_key(key, press, overwrite=True)

    def _active(self) -> bool:
        return bool(
            self._canvas.snapshot and self._viewer.dims.ndisplay == 2 and self._canvas.find("spots")
        )

    def _point_at(self, points: PointSet, position: Any) -> int | None:
        reach_px = REACH_SCREEN_PX / self._viewer.scene.camera.zoom
        return points.at(self._canvas.seen_frame, position[-2], position[-1], reach_px)

    def hover(self, position: Any) -> None:
        if not self._active() or not (snapshot := self._canvas.snapshot):
            return
        words = ""
        if (row := self._point_at(self._canvas.spots, position)) is not None:
            words = layers.describe_spot(snapshot, row)
        elif (row := self._point_at(self._canvas.model_spots, position)) is not None:
            words = layers.describe_model_spot(snapshot, row)
        self.hovered.emit(words)

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        """A click chooses a spot, and Shift adds to the choice. A drag with Shift is a lasso."""
        if not self._active() or event.button != 1:
            return
        adding, dragged = "Shift" in event.modifiers, False
        pressed, path = np.array(event.pos), [event.position[-2:]]
        yield
        while event.type == "mouse_move":
            dragged |= bool(np.hypot(*(event.pos - pressed)) > CLICK_SCREEN_PX)
            path.append(event.position[-2:])
            if adding and dragged:
                self._draw_lasso(np.array(path))
            yield
        if not dragged:
            self._click(path[0], adding)
        elif adding and len(path) > 2:
            self._lasso(np.array(path))

    def _draw_lasso(self, corners: np.ndarray) -> None:
        lines = np.stack([corners, np.roll(corners, -1, 0) - corners], 1)
        width = 1.5 / self._viewer.scene.camera.zoom
        self._canvas.vectors("lasso", lines, edge_color="white", edge_width=width)

    def _lasso(self, corners: np.ndarray) -> None:
        spots, layout = self._canvas.spots, self._canvas.layout
        assert layout is not None
        detector = layout.locate(*corners.mean(0))[0]
        self._selection.region = detector, corners - [0, layout.left[detector]]
        rows = spots.in_view(self._canvas.seen_frame)
        self._add(rows[points_in_poly(spots.places[rows, 1:], corners)])

    def _click(self, position: tuple[float, float], adding: bool) -> None:
        for scan_map in self._canvas.find("scan map"):
            cell = np.round(scan_map.world_to_data(position)).astype(int)
            frame_at = scan_map.metadata["frame_at"]
            if scan_map.visible and ((cell >= 0) & (cell < frame_at.shape)).all():
                self._canvas.go_to(int(frame_at[tuple(cell)]))
                return
        assert self._canvas.layout is not None
        selection, row = self._selection, self._point_at(self._canvas.spots, position)
        if not adding:
            selection.choose_nothing()
        selection.place = self._canvas.layout.locate(*position)
        self._add(np.array([] if row is None else [row], int))
        grain = -1 if row is None else int(self._canvas.spots.marks.grain[row])
        if grain >= 0 and not selection.solo:
            selection.choose_grains([grain], solo=False)

    def _add(self, rows: np.ndarray) -> None:
        if len(rows) and self._canvas.snapshot:
            ids = self._canvas.snapshot.state.curated.ids[rows]
            self._selection.choose_spots([*self._selection.spots, *ids])
        self.hovered.emit(f"{counted(len(self._selection.spots), 'spot')} selected")

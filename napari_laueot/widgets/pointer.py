"""The mouse and the keys on the canvas, and the edits that act on what they choose."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from skimage.measure import points_in_poly

from laueot.runtime.errors import InputError
from napari_laueot.outputs import layers
from napari_laueot.outputs.summary import counted
from napari_laueot.run import Run

if TYPE_CHECKING:
    from napari_laueot.widgets.session import Session

REACH_SCREEN_PX = 7
CLICK_SCREEN_PX = 4  # a press that moves less than this is a click


class Pointer:
    """
    Attributes
    ----------
    lasso
        The corners (n, 2) of the last lasso on the canvas.
    place
        Where on the canvas the last click was.
    """

    def __init__(self, session: Session) -> None:
        self.session, self._canvas, self._viewer = session, session.canvas, session.viewer
        self.lasso: np.ndarray | None = None
        self.place: tuple[float, float] | None = None
        self._viewer.mouse_move_callbacks.append(self._on_move)
        self._viewer.mouse_drag_callbacks.append(self._on_press)

    def bind_keys(self) -> None:
        """On our layers too, whose own keys would come first and would delete or add points."""
        keys: dict[str, Callable[[], None]] = {
            "M": self.mark,
            "U": self.unmark,
            "P": self.pin,
            "N": self.add_spot,
            "G": self.mark_region,
            "R": self.refit,
            "Control-Z": self.undo,
            "Control-Shift-Z": self.redo,
            "Control-Y": self.redo,
            "Escape": self.select_none,
        }
        guards = dict.fromkeys(("Delete", "Backspace", "1"), self.mark)
        spots, model_spots = self._canvas.spots.layer, self._canvas.model_spots.layer
        for owner, bound in (
            (self._viewer, keys),
            (spots, keys | guards),
            (model_spots, keys | guards),
        ):
            for key, action in bound.items():
                owner.bind_key(key, lambda _, action=action: action(), overwrite=True)

    def _active(self) -> bool:
        return (
            self._canvas.results is not None
            and self._viewer.dims.ndisplay == 2
            and bool(self._canvas.find("spots"))
        )

    def _point_at(self, points: Any, position: Any) -> int | None:
        reach_px = REACH_SCREEN_PX / self._viewer.scene.camera.zoom
        return points.at(self._canvas.seen_frame, position[-2], position[-1], reach_px)

    def _on_move(self, viewer: Any, event: Any) -> None:
        if not self._active() or not (results := self._canvas.results):
            return
        words = ""
        if (row := self._point_at(self._canvas.spots, event.position)) is not None:
            words = layers.describe_spot(results, row)
        elif (row := self._point_at(self._canvas.model_spots, event.position)) is not None:
            words = layers.describe_model_spot(results, row)
        self.session.hovered.emit(words)

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        """A click chooses a spot, and Shift adds to the choice. A drag with Shift is a lasso."""
        if not self._active() or event.button != 1:
            return
        adding, pressed, path = (
            "Shift" in event.modifiers,
            np.array(event.pos),
            [event.position[-2:]],
        )
        dragged = False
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
            self.lasso, spots = np.array(path), self._canvas.spots
            rows = spots.in_view(self._canvas.seen_frame)
            self._select(rows[points_in_poly(spots.places[rows, 1:], self.lasso)], adding)

    def _draw_lasso(self, corners: np.ndarray) -> None:
        lines = np.stack([corners, np.roll(corners, -1, 0) - corners], 1)
        self._canvas.vectors(
            "lasso", lines, edge_color="white", edge_width=1.5 / self._viewer.scene.camera.zoom
        )

    def _click(self, position: tuple[float, float], adding: bool) -> None:
        for scan_map in self._canvas.find("scan map"):
            cell = tuple(np.round(scan_map.world_to_data(position)).astype(int))
            frame_at = scan_map.metadata["frame_at"]
            if scan_map.visible and all(
                0 <= index < size for index, size in zip(cell, frame_at.shape, strict=True)
            ):
                self._canvas.go_to(int(frame_at[cell]))
                return
        self.place, row = position, self._point_at(self._canvas.spots, position)
        self._select(np.array([] if row is None else [row], int), adding)
        if row is not None and (grain := int(self._canvas.spots.marks.grain[row])) >= 0:
            self.session.grain_picked.emit(grain)

    def _select(self, rows: np.ndarray, adding: bool) -> None:
        layer = self._canvas.spots.layer
        if not adding:
            self.lasso = None
            self._canvas.remove("lasso")
        layer.selected_data = set(rows.tolist()) | (set(layer.selected_data) if adding else set())
        self.session.hovered.emit(f"{counted(len(layer.selected_data), 'spot')} selected")

    def select_none(self) -> None:
        if self._active():
            self._select(np.zeros(0, int), False)

    def _on_selected(self, action: Callable[[Run, np.ndarray], str]) -> None:
        def edit(run: Run) -> str:
            rows = self._canvas.selected_rows()
            if not len(rows) or self._canvas.results is None:
                raise InputError(
                    "no spot is selected: click one, or drag around several with Shift"
                )
            ids = self._canvas.results.state.curated.ids[rows]
            words = action(run, ids)
            self.select_none()
            return f"{counted(len(ids), 'spot')} {words}."

        self.session.edit(edit)

    def mark(self) -> None:
        def action(run: Run, ids: np.ndarray) -> str:
            run.mark_outliers(ids)
            return "marked"

        self._on_selected(action)

    def unmark(self) -> None:
        def action(run: Run, ids: np.ndarray) -> str:
            run.unmark_outliers(ids)
            return "left to the fit again"

        self._on_selected(action)

    def pin(self) -> None:
        def action(run: Run, ids: np.ndarray) -> str:
            run.pin(ids, self.session.pin_grain)
            return f"pinned to grain {self.session.pin_grain}"

        self._on_selected(action)

    def add_spot(self) -> None:
        def edit(run: Run) -> str:
            if self.place is None or self._canvas.layout is None or self._canvas.stacked:
                raise InputError("click where the spot is, on one frame, and then add it")
            detector, row, col = self._canvas.layout.locate(*self.place)
            spot, self.place = run.add_spot(detector, self._canvas.frame, row, col), None
            return f"Spot {spot} added."

        self.session.edit(edit)

    def mark_region(self) -> None:
        def edit(run: Run) -> str:
            if self.lasso is None or (layout := self._canvas.layout) is None:
                raise InputError("draw the region first: drag around it with Shift")
            detector = layout.locate(*self.lasso.mean(0))[0]
            count = run.mark_region(detector, self.lasso - [0, layout.left[detector]])
            self.select_none()
            return f"{counted(count, 'spot')} marked, on all frames."

        self.session.edit(edit)

    def mark_frame(self) -> None:
        self.session.edit(
            lambda run: f"{counted(run.mark_frames(self._canvas.frame), 'spot')} marked."
        )

    def _move_through_edits(self, move: Callable[[Run], None], done: str, nothing: str) -> None:
        def edit(run: Run) -> str:
            before = run._results()
            move(run)
            return nothing if run._results() is before else done

        self.session.edit(edit)

    def undo(self) -> None:
        self._move_through_edits(Run.undo, "The last edit is undone.", "There is no edit to undo.")

    def redo(self) -> None:
        self._move_through_edits(Run.redo, "The edit is back.", "There is no edit to redo.")

    def refit(self) -> None:
        self.session.work(lambda run, progress: run.refit(progress=progress))

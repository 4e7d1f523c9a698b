"""What each message from the browser does. All run on the workbench's own thread."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from napari_laueot.notebook.picture import View
from napari_laueot.notebook.slicing import Slicing
from napari_laueot.workbench import curating, exporting, mapping, pointing, running, shapes
from napari_laueot.workbench.keys import action_of
from napari_laueot.workbench.preview import Preview
from napari_laueot.workbench.review import PAGE, Review
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.verdict import Advice

BUTTONS = {
    "detect": running.detect,
    "index": running.index,
    "refit": running.refit,
    "search again": running.search_again,
    "shapes": shapes.measure,
    "mark": curating.mark,
    "unmark": curating.unmark,
    "pin": curating.pin,
    "mark region": curating.mark_region,
    "mark frame": curating.mark_frame,
    "add spot": curating.add_spot,
    "delete": curating.delete_grains,
    "merge": curating.merge_grains,
    "merge crystals": curating.merge_crystals,
    "split crystal": curating.split_crystal,
    "delete crystals": curating.delete_crystals,
    "undo": curating.undo,
    "redo": curating.redo,
}
REVIEW_BUTTONS = {
    "mark": Review.mark,
    "keep": Review.keep,
    "pin": Review.pin,
    "back": lambda review: review.go_to(review.at - 1),
    "last page": lambda review: review.go_to(review.at - PAGE),
    "next page": lambda review: review.go_to(review.at + PAGE),
}


class Actions:
    """A message `{"do": NAME, ...}` calls `on_NAME` with its other entries. The attributes are
    what only this front end has to remember."""

    def __init__(self, session: Session, preview: Preview, review: Review) -> None:
        self._session, self._selection, self._review = session, session.selection, review
        self._preview, self._is_previewing = preview, False
        self.view: View | None = None
        self.gain, self.hovered, self.plot = 1.0, "", ""
        self.sorting = 0, False
        self.is_mapping = False
        self.map_axes: Any = None  # of the figure that the browser has
        self.slicing = Slicing(session)
        self.notes: list[Advice] = []
        for signal in (session.changed, session.draft.changed, self._selection.view_changed):
            signal.connect(self._renew_preview)

    def _renew_preview(self) -> None:
        if self._is_previewing and not self._session.jobs.busy:
            self._preview.renew()
        elif self._preview.places is not None or not self._is_previewing:
            self._preview.hide()

    def on_view(self, edges: list[float], zoom: float, gain: float) -> None:
        top, left, bottom, right = edges
        self.view, self.gain = View(top, left, bottom, right, zoom), gain

    def on_frame(self, frame: int) -> None:
        if snapshot := self._session.snapshot:
            self._selection.go_to(min(max(frame, 0), len(snapshot.state.setup.omega_deg) - 1))

    def on_style(self, stacked: bool, magnification: float) -> None:
        self._selection.set_style(stacked, magnification)

    def on_hover(self, place: list[float], zoom: float) -> None:
        at = self._selection, np.array(place), zoom
        self.hovered = pointing.describe(
            self._selection, pointing.spot_at(*at), pointing.model_spot_at(*at)
        )

    def on_click(self, place: list[float], zoom: float, adding: bool) -> None:
        spot = pointing.spot_at(self._selection, np.array(place), zoom)
        self.hovered = pointing.click(self._selection, np.array(place), spot, adding)

    def on_lasso(self, corners: list[list[float]]) -> None:
        self.hovered = pointing.lasso(self._selection, np.array(corners))

    def on_key(self, key: str) -> None:
        if action := action_of(key, self._session, self._review):
            action()

    def on_press(self, button: str) -> None:
        BUTTONS[button](self._session)

    def on_answer(self, yes: bool) -> None:
        self._session.answer(yes)

    def on_remedy(self, note: int, label: str) -> None:
        """By its label, in case the notes have changed since the browser showed them."""
        remedies = self.notes[note].remedies if note < len(self.notes) else ()
        for remedy in (each for each in remedies if each.label == label):
            remedy.apply()

    def on_detection(self, threshold: float | None, previewing: bool) -> None:
        self._is_previewing = previewing
        if threshold is not None:
            self._session.draft.entries.detection["threshold"] = threshold
        self._session.draft.changed.emit(self)

    def on_show_group(self, group: int, shown: bool) -> None:
        self._selection.show_group(group, shown)

    def on_choose_group(self, group: int) -> None:
        self._selection.choose_group(group)

    def on_grains(self, grains: list[int]) -> None:
        known = np.intersect1d(grains, self._selection.overlay.grains).astype(int).tolist()
        self._selection.choose_grains(known, solo=True)

    def on_type_grain(self, grain: int | None) -> None:
        self._selection.type_grain(grain)

    def on_sort(self, column: int) -> None:
        self.sorting = column, self.sorting == (column, False)

    def on_plot(self, label: str) -> None:
        self.plot = label

    def on_map(self, is_open: bool, name: str = "", layer: str = "") -> None:
        self.is_mapping = is_open
        if name:
            self._selection.show_map(name, layer)

    def on_map_point(self, place: list[float], clicked: bool, adding: bool) -> None:
        """`place` runs from 0 to 1 across the figure, and from its bottom to its top."""
        from napari_laueot.outputs.figures.scan_map import point_at

        shown, axes = mapping.current_map(self._session), self.map_axes
        if (
            shown
            and axes
            and (point := point_at(shown, axes, *axes.figure.transFigure.transform(place)))
        ):
            self.hovered = shown.describe_point(*point)
            if clicked:
                self._selection.go_to(mapping.click_point(self._session, shown, point, adding))

    def on_slices(self, is_open: bool, colour: str = "", depths: list[float] | None = None) -> None:
        self.slicing.choose(is_open, colour, depths)

    def on_slice_point(self, place: list[float], clicked: bool, adding: bool) -> None:
        self.hovered = self.slicing.point(place, clicked, adding)

    def on_prediction(self, picture: str, has_outlines: bool) -> None:
        self._selection.show_prediction(picture, has_outlines)

    def on_tolerance(self, angle_deg: float) -> None:
        curating.set_crystal_tolerance(self._session, angle_deg)

    def on_review(self, name: str) -> None:
        self._review.open(name)

    def on_review_press(self, button: str) -> None:
        REVIEW_BUTTONS[button](self._review)

    def on_card(self, spot: int) -> None:
        self._review.choose(spot)

    def on_export(self, what: str, path: str) -> None:
        exporting.save(self._session, what, Path(path.strip()).expanduser().absolute())

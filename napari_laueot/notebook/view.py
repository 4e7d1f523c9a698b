"""One view of the widget in a browser. Each has its own page and its own part of the picture."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_laueot.notebook import picture, plain
from napari_laueot.workbench import pointing
from napari_laueot.workbench.controls import Pointing
from napari_laueot.workbench.desk import FOOT, HEAD, PICTURES, Desk
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.shapes import Predicted


class BrowserView:
    """A message `{"do": NAME, ...}` calls `on_NAME` with its other entries. All run on the
    workbench's own thread."""

    def __init__(self, session: Session, predicted: Predicted, send: Callable[..., None]) -> None:
        self._session, self._selection, self._predicted = session, session.selection, predicted
        self._send, self.desk = send, Desk(session)
        self._part: picture.View | None = None
        self._gain, self._sorting = 1.0, ("grain", False)
        self._frames = picture.Frames(session)
        self._sent: dict[str, Any] = {}  # what the browser has of each part, or what stands for it
        self._is_stale = True
        self.desk.changed.connect(self._expire)
        predicted.changed.connect(self._expire)

    def _expire(self) -> None:
        self._is_stale = True

    def on_hello(self, page: str = "") -> None:
        self._sent.clear()
        self.desk.go_to(page or self.desk.page)

    def on_go_to(self, name: str) -> None:
        self.desk.go_to(name)

    def on_act(self, key: str, value: Any = None) -> None:
        self._sent.pop("page", None)  # or a value that is refused would stay on the screen
        self.desk.act(key, value)

    def on_point(self, key: str, place: list[float], clicked: bool, adding: bool) -> None:
        self.desk.point(key, Pointing(place, clicked, adding))

    def on_room(self, cards: int) -> None:
        self.desk.bench.review.make_room(cards)

    def on_key(self, key: str) -> None:
        if action := self.desk.key_action(key):
            action()

    def on_answer(self, yes: bool) -> None:
        self._session.answer(yes)

    def on_grains(self, grains: list[int]) -> None:
        known = np.intersect1d(grains, self._selection.overlay.grains).astype(int).tolist()
        self._selection.choose_grains(known, solo=True)

    def on_sort(self, column: str) -> None:
        self._sorting, self._is_stale = (column, self._sorting == (column, False)), True

    def on_part(self, edges: list[float], zoom: float, gain: float) -> None:
        top, left, bottom, right = edges
        self._part, self._gain = picture.View(top, left, bottom, right, zoom), gain
        self._is_stale = True

    def on_frame(self, frame: int) -> None:
        self._selection.go_to(min(max(frame, 0), self._frames.count - 1))

    def on_hover(self, place: list[float], zoom: float) -> None:
        at = self._selection, np.array(place), zoom
        words = pointing.describe(
            self._selection, pointing.spot_at(*at), pointing.model_spot_at(*at)
        )
        if not words and self.desk.page == "Set up":  # to read the beam centre off
            words = "row {1:.1f}, column {2:.1f}".format(*self._frames.layout.locate(*place))
        self.desk.hover(words)

    def on_click(self, place: list[float], zoom: float, adding: bool) -> None:
        if self._session.snapshot:
            spot = pointing.spot_at(self._selection, np.array(place), zoom)
            pointing.click(self._selection, np.array(place), spot, adding)

    def on_lasso(self, corners: list[list[float]]) -> None:
        pointing.lasso(self._selection, np.array(corners))

    def _is_news(self, part: str, content: Any) -> bool:
        is_news = part not in self._sent or self._sent[part] != content
        self._sent[part] = content
        return is_news

    def _tell(self, kind: str, content: dict[str, Any], part: str = "") -> None:
        if self._is_news(part or kind, content):
            self._send({"kind": kind, **content})

    def bring_up_to_date(self) -> None:
        if self._is_stale:
            self.desk.keep_up()
            self._is_stale = False
            self._send_pages()
            self._send_picture()
        self._tell("status", plain.status(self.desk))

    def _send_pages(self) -> None:
        desk, session = self.desk, self._session
        self._tell("tabs", plain.tabs(desk))
        for part, name in (("head", HEAD), ("foot", FOOT), ("page", desk.page)):
            self._tell(part, plain.page(desk, name))
        png = desk.bench.easel.painting.png
        if desk.page in PICTURES and self._is_news("figure", png):
            self._send({"kind": "figure", "png": plain.encoded(png)})
        is_long = len(self._selection.overlay.grains) > plain.MOST_ROWS
        also = list(self._selection.grains) if is_long else []
        if desk.page == "Grains" and self._is_news(
            "table", (session.snapshot, self._sorting, also)
        ):
            self._send({"kind": "table", **plain.table(session, *self._sorting, also)})

    def _send_picture(self) -> None:
        frames, selection, predicted = self._frames, self._selection, self._predicted
        frames.follow()
        self._tell("extent", frames.extent)
        if self._part is None:
            return
        shown = predicted.request if predicted.pictures else None
        if self._is_news("tiles", (frames.source, selection.frame, self._part, self._gain, shown)):
            self._send(*frames.tiles(selection.frame, self._part, self._gain, predicted))
        marks = picture.marks(self._session, self._part, self.desk.bench.preview.places, predicted)
        if self._is_news("marks", marks):
            self._send(*marks)

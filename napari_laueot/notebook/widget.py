"""The widget that `Run.widget` returns.

The session lives on a thread of its own, so that it goes on while a cell runs, whichever thread the
kernel delivers messages on. The browser is brought up to date whenever that thread falls idle.
"""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import anywidget

from napari_laueot.notebook import panel, picture
from napari_laueot.notebook.actions import Actions
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench.preview import Preview
from napari_laueot.workbench.review import Review
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.shapes import Predicted, ShownMap
from napari_laueot.workbench.verdict import advice

HERE = Path(__file__).parent
POLL_S = 0.5
PARTS = (
    "tiles",
    "marks",
    "head",
    "status",
    "controls",
    "table",
    "gallery",
    "figure",
    "map",
    "slices",
)


def _text(*names: str) -> str:
    return "\n".join((HERE / name).read_text(encoding="utf-8") for name in names)


class Workbench(anywidget.AnyWidget):
    _esm = _text("stage.js", "workbench.js")
    _css = _text("workbench.css")

    def __init__(self, run: StoredRun) -> None:
        super().__init__()
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._session = session = Session(self._calls.put)
        self._preview, self._review = Preview(session), Review(session)
        self._predicted, self._map = Predicted(session), ShownMap(session)
        self._actions = Actions(session, self._preview, self._review)
        self._stale = set(PARTS)
        self._sent: dict[str, Any] = {}  # what the browser has of each part, or what stands for it
        self._frames: tuple[Any, picture.Frames] | None = None
        selection = session.selection
        for signal, parts in (
            (session.changed, PARTS),
            (session.draft.changed, ("head", "controls")),
            (selection.view_changed, ("marks", "controls", "map")),
            (selection.spots_changed, ("marks",)),
            (selection.grains_changed, ("controls", "table", "figure", "slices")),
            (self._predicted.changed, ("marks",)),
            (self._preview.changed, ("marks",)),
            (self._review.changed, ("gallery",)),
        ):
            signal.connect(partial(self._stale.update, parts), max_args=0)
        selection.focused.connect(self._on_focused)
        session.jobs.progressed.connect(self._on_progress)
        session.open(run)
        self.on_msg(self._on_message)
        threading.Thread(target=self._serve, name="laueot-notebook", daemon=True).start()

    def close(self) -> None:
        """Cancel any work, and stop following the run."""
        if hasattr(self, "_session"):
            self._session.jobs.cancel()
            self._calls.put(None)
        super().close()

    def _on_message(self, _: Any, message: dict[str, Any], buffers: Any) -> None:
        if message["do"] == "cancel":
            self._session.jobs.cancel()
        else:
            self._calls.put(partial(self._act, **message))

    def _act(self, do: str, **arguments: Any) -> None:
        if do == "hello":  # from a new view of the widget
            self._sent.clear()
            self._stale.update(PARTS)
            return
        getattr(self._actions, f"on_{do}")(**arguments)
        parts = {"view": ["marks"], "sort": ["table"], "plot": ["figure"], "map": ["map"]}
        parts |= {"slices": ["slices"], "prediction": ["slices"]}
        self._stale.update(parts.get(do, []))

    def _on_focused(self, row: float, col: float) -> None:
        self.send({"kind": "focus", "place": [row, col]})

    def _on_progress(self, stage: str, done: float) -> None:
        if self._is_news("progress", (stage, round(done, 2))):
            self.send({"kind": "progress", "stage": stage, "done": done})

    def _serve(self) -> None:
        while True:
            try:
                call = self._calls.get(timeout=POLL_S)
            except queue.Empty:
                call = self._session.poll
            if call is None:
                self._session.jobs.shut_down()
                return
            self._session.guarded(call)
            if self._calls.empty():
                self._session.guarded(self._send_picture)
                self._session.guarded(self._send_panel)

    def _is_news(self, part: str, content: Any) -> bool:
        is_news = part not in self._sent or self._sent[part] != content
        self._sent[part] = content
        return is_news

    def _is_stale(self, part: str) -> bool:
        is_stale = part in self._stale
        self._stale.discard(part)
        return is_stale

    def _send_picture(self) -> None:
        snapshot, selection, view = (
            self._session.snapshot,
            self._session.selection,
            self._actions.view,
        )
        if snapshot is None or view is None:
            return
        source = snapshot.state.root["fingerprint"]
        predicted = self._predicted
        shown = predicted.request if predicted.pictures else None
        if self._is_news("tiles", (source, selection.frame, view, self._actions.gain, shown)):
            if self._frames is None or self._frames[0] != source:
                self._frames = source, picture.Frames(snapshot)
            self.send(*self._frames[1].tiles(selection.frame, view, self._actions.gain, predicted))
        if self._is_stale("marks"):
            self.send(*picture.marks(selection, view, self._preview.places, predicted))

    def _send_panel(self) -> None:
        session, actions = self._session, self._actions
        parts = {"status": panel.status(session, self._preview.words)}
        parts["hover"] = {"words": actions.hovered}
        if self._is_stale("head"):
            actions.notes = advice(session)
            parts["head"] = panel.head(session, actions.notes)
        if self._is_stale("table"):
            parts["table"] = panel.table(session, *actions.sorting)
        if self._is_stale("controls"):
            parts["controls"] = panel.controls(session)
        if self._is_stale("gallery"):
            parts["gallery"] = panel.gallery(self._review)
        if self._is_stale("figure"):
            parts["figure"] = panel.figure(session, actions.plot)
        if actions.is_mapping and self._is_stale("map"):
            parts["map"], actions.map_axes = panel.scan_map(session)
        if actions.slicing.is_open and self._is_stale("slices"):
            parts["slices"] = actions.slicing.drawn(self._map)
        for kind, content in parts.items():
            if self._is_news(kind, content):
                self.send({"kind": kind, **content})

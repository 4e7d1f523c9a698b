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

from napari_laueot.notebook.view import BrowserView
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.shapes import Predicted

HERE = Path(__file__).parent
POLL_S = 0.5
MOST_VIEWS = 4  # A page that is reloaded says no goodbye. The view used longest ago is dropped.


def _text(*names: str) -> str:
    return "\n".join((HERE / name).read_text(encoding="utf-8") for name in names)


class Workbench(anywidget.AnyWidget):
    """The workbench for a notebook. Without a `run`, it starts with a blank form."""

    _esm = _text("stage.js", "controls.js", "workbench.js")
    _css = _text("workbench.css")

    def __init__(self, run: StoredRun | None = None) -> None:
        super().__init__()
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._session = session = Session(self._calls.put)
        self._predicted = Predicted(session)
        self._views: dict[str, BrowserView] = {}
        self._progress: object = None
        session.selection.focused.connect(self._on_focused)
        session.jobs.progressed.connect(self._on_progress)
        if run:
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
        self.send({"kind": "heard", "view": message["view"]})
        if message["do"] == "cancel":
            self._session.jobs.cancel()
        else:
            self._calls.put(partial(self._act, **message))

    def _send_to(self, view: str, content: dict[str, Any], buffers: Any = None) -> None:
        self.send(content | {"view": view}, buffers)

    def _drop(self, view: str) -> None:
        self._views.pop(view).desk.close()
        self._send_to(view, {"kind": "dropped"})

    def _act(self, do: str, view: str, **arguments: Any) -> None:
        known = self._views.pop(view, None)
        self._views[view] = known or BrowserView(
            self._session, self._predicted, partial(self._send_to, view)
        )
        if do == "goodbye":
            self._drop(view)
            return
        getattr(self._views[view], f"on_{do}")(**arguments)
        if len(self._views) > MOST_VIEWS:
            self._drop(next(iter(self._views)))

    def _on_focused(self, row: float, col: float) -> None:
        """In the view that the user is working in."""
        self._send_to(next(reversed(self._views)), {"kind": "focus", "place": [row, col]})

    def _on_progress(self, stage: str, done: float) -> None:
        if (stage, round(done, 2)) != self._progress:
            self._progress = stage, round(done, 2)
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
            for view in reversed(self._views.values()) if self._calls.empty() else ():
                self._session.guarded(view.bring_up_to_date)

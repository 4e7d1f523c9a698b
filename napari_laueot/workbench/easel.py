"""A figure for the screen. It is drawn in the background, and shown as a picture."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple

from psygnal import Signal

from laueot.runtime.errors import InputError
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.wording import in_form_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH_IN, MOST_HEIGHT_IN, DPI = 5.6, 4.4, 165


class Painting(NamedTuple):
    """`found` is whatever a click on the figure needs to know."""

    png: bytes = b""
    words: str = ""
    figure: Figure | None = None
    found: Any = None


Paint = Callable[[], tuple["Figure", str, Any]]


def _painted(paint: Paint) -> Painting:
    from napari_laueot.outputs.figures.catalogue import DRAWING  # slow to load
    from napari_laueot.outputs.figures.drawing import png

    try:
        with DRAWING:
            figure, words, found = paint()
            width_in, height_in = figure.get_size_inches()
            figure.set_size_inches(
                WIDTH_IN, min(height_in * max(WIDTH_IN / width_in, 1), MOST_HEIGHT_IN)
            )
            return Painting(png(figure, DPI), in_form_words(words), figure, found)
    except InputError as error:
        words = in_form_words(str(error))
        return Painting(words=f"{words[0].upper()}{words[1:]}.")


class Easel:
    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session = session
        self._request: tuple[Any, ...] | None = None
        self.painting, self.is_painting = Painting(), False

    def ask(self, request: tuple[Any, ...], paint: Paint) -> None:
        """`request` names all that the figure depends on, its kind first. Until the new picture is
        there, the last one stays if it is of that kind."""
        if request == self._request:
            return
        if not self._request or self._request[0] != request[0]:
            self.painting = Painting(words="Drawing…")
        self._request, self.is_painting = request, True

        def show(outcome: Future[Painting]) -> None:
            if request is self._request:
                self.painting, self.is_painting = Painting(), False
                self.painting = outcome.result()
                self.changed.emit()

        self._session.jobs.glance(
            lambda: _painted(paint) if request is self._request else None, show
        )

    def clear(self) -> None:
        self._request, self.painting, self.is_painting = None, Painting(), False

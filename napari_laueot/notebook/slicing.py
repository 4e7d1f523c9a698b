"""The Shapes tab: three sections through the map, and clicks on them."""

from __future__ import annotations

import base64
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_laueot.outputs.predictions import has_predictions
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.shapes import PICTURES, ShownMap, click_cell, words_of

if TYPE_CHECKING:
    from napari_laueot.outputs.figures.sections import ColouredMap


class Slicing:
    def __init__(self, session: Session) -> None:
        self._session, self.is_open = session, False
        self._colour, self._depths = "ipf", [0.5] * 3  # along x, y and z, from 0 to 1
        self._drawn: tuple[ColouredMap, tuple[int, ...], list[Any]] | None = None

    def choose(self, is_open: bool, colour: str, depths: list[float] | None) -> None:
        self.is_open = is_open
        self._colour, self._depths = colour or self._colour, depths or self._depths

    def drawn(self, shown_map: ShownMap) -> dict[str, Any]:
        """For the browser."""
        from napari_laueot.outputs.figures.drawing import new_figure, png  # slow to load
        from napari_laueot.outputs.figures.sections import draw_slices

        snapshot, selection, picture = self._session.snapshot, self._session.selection, b""
        self._drawn = None
        if shown := shown_map.coloured(self._colour):
            last, figure = np.array(shown.grid.row.shape) - 1, new_figure()
            figure.set_size_inches(5.4, 4.6)
            cell = tuple((last * self._depths[::-1]).round().astype(int).tolist())
            self._drawn = shown, cell, draw_slices(figure, shown, cell, selection.grains)
            picture = png(figure)
        return {
            "png": base64.b64encode(picture).decode(),
            "words": words_of(snapshot),
            "colours": shown_map.colours(),
            "colour": shown.colour if shown else "ipf",
            "pictures": PICTURES,
            "picture": selection.picture,
            "has_outlines": selection.has_outlines,
            "predicts": has_predictions(snapshot),
        }

    def point(self, place: list[float], clicked: bool, adding: bool) -> str:
        """What lies at a `place`, which runs from 0 to 1 across the figure and up it."""
        from napari_laueot.outputs.figures.sections import cell_under

        if not self._drawn:
            return ""
        shown, crossing, sections = self._drawn
        cell = cell_under(shown.grid, crossing, sections, place)
        if clicked:
            click_cell(self._session, shown.grid, cell, adding)
        return shown.describe(cell) if cell else ""

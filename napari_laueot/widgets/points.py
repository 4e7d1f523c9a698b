"""One Points layer, kept equal to what it ought to hold.

It is made once and updated in place. Removing one that has had a selection, and adding another, can
crash vispy.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Layer, Points
from napari.layers.points._points_constants import Symbol
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_laueot.outputs import layers, style
from napari_laueot.outputs.layers import TAG, Marks

SYMBOLS = np.array([Symbol(name) for name in style.SYMBOLS], object)
SELECTED = (0.2, 0.7, 1.0, 0.8)
NO_MARKS = Marks.alike(0)
NO_PLACES = np.zeros((0, 3))


def tag_of(layer: Layer) -> dict[str, Any]:
    return layer.metadata.get(TAG, {})


class PointSet:
    """`places` (S, 3) and `marks` are what the layer holds."""

    picked = Signal(np.ndarray)  # the rows that napari's own tools have selected

    def __init__(self, viewer: Any, role: str) -> None:
        self._viewer, self.role = viewer, role
        self._layer: Points | None = None
        self._source: Any = None
        self._busy = False
        self.places, self.marks, self._size_px = NO_PLACES, NO_MARKS, layers.MIN_SPOT_PX

    @property
    def layer(self) -> Points:
        if self._layer is None or self._layer not in self._viewer.layers:
            found = (each for each in self._viewer.layers if tag_of(each).get("role") == self.role)
            layer = next(found, None)
            if layer is None:
                data, options, _ = layers.points_layer(self.role, NO_PLACES, NO_MARKS, 1)
                layer = self._viewer.add_points(data, **options)
            layer.locked, layer.editable = True, False
            layer.events.data.connect(self._on_data)
            layer.events.visible.connect(self._drop_selection)
            layer.selected_data.events.items_changed.connect(self._on_selected)
            self._layer, self._source = layer, None
            self.places, self.marks = NO_PLACES, NO_MARKS
        return self._layer

    @contextmanager
    def _ours(self) -> Iterator[Points]:
        """Changes that the layer's events must not take for the user's."""
        layer, was_busy, self._busy = self.layer, self._busy, True
        try:
            yield layer
        finally:
            self._busy = was_busy

    @contextmanager
    def _updating(self) -> Iterator[Points]:
        """With one refresh at the end, in place of one for each property."""
        with self._ours() as layer:
            with layer._block_refresh():  # noqa: SLF001
                yield layer
            layer.refresh()
            layer.editable = False

    def _on_data(self, event: Any) -> None:
        """Coordinates are measurements: put back any that were moved, added or removed."""
        if not self._busy and str(event.action) in ("changed", "added", "removed"):
            # Later, because napari has not finished with the changed points yet.
            QTimer.singleShot(0, self._restore)

    def _restore(self) -> None:
        self._replace(self.places, self.marks)
        self._drop_selection()

    def _drop_selection(self, *_: Any) -> None:
        self.picked.emit(np.zeros(0, int))

    def _on_selected(self, *_: Any) -> None:
        """napari's own thin outline is lost among the rings, and shows on the active layer only."""
        layer = self.layer
        fill = layer.face_color
        rows = np.fromiter(layer.selected_data, int)
        fill[:] = 0
        fill[rows[rows < len(fill)]] = SELECTED
        layer.events.face_color()
        if not self._busy:
            self.picked.emit(rows[rows < len(self.places)])

    def select(self, rows: np.ndarray) -> None:
        with self._ours() as layer:
            if set(layer.selected_data) != set(rows.tolist()):
                layer.selected_data = set(rows.tolist())

    def _replace(self, places: np.ndarray, marks: Marks) -> None:
        self.select(np.zeros(0, int))
        with self._updating() as layer:
            layer.data = places.copy()
            layer.set_view_slice()  # the rows in view are still those of the old points
            if len(places):
                layer.features = {"grain": marks.grain.copy()}
                layer.size, layer.shown = self._size_px, True
                layer.symbol = SYMBOLS[0]
                layer.symbol[:] = SYMBOLS[marks.kind]
                layer.face_color = "transparent"
                layer.border_color = style.colours(marks.kind, marks.colour_id)
        self.places, self.marks = places, marks

    def twins(self) -> list[Points]:
        """Any other layers in this role, as our reader adds them."""
        found = [each for each in self._viewer.layers if tag_of(each).get("role") == self.role]
        return [each for each in found if each is not self.layer]

    def has(self, source: Any) -> bool:
        return self.layer is not None and source == self._source

    def fill(self, source: Any, places: np.ndarray, marks: Marks, size_px: float) -> None:
        """`source` names these places: while it stays the same, `restyle` is enough."""
        self._source, self._size_px = None, size_px
        self._replace(places, marks)
        self._source = source

    def restyle(self, marks: Marks) -> None:
        """Only the points that have changed are touched."""
        has_changed = (marks.kind != self.marks.kind) | (marks.grain != self.marks.grain)
        rows = np.flatnonzero(has_changed | (marks.colour_id != self.marks.colour_id))
        if len(rows):
            with self._updating() as layer:
                layer.symbol[rows] = SYMBOLS[marks.kind[rows]]
                layer.border_color[rows] = style.colours(marks.kind[rows], marks.colour_id[rows])
                layer.features["grain"] = marks.grain.copy()
        self.marks = marks

    def empty(self) -> None:
        self.fill(None, NO_PLACES, NO_MARKS, self._size_px)
        self.layer.metadata[TAG] = {"role": self.role}

    def show_only(self, shown: np.ndarray) -> None:
        if not np.array_equal(shown, self.layer.shown):
            self.layer.shown = shown

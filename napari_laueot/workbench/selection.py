"""What the user looks at and has chosen. An edit acts on this, so it holds nothing unseen."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from psygnal import Signal

from napari_laueot.store.snapshot import Snapshot


def _meanings(snapshot: Snapshot | None) -> tuple[object, object]:
    """While each stays the same, so does the meaning of a spot's id, and that of a grain's."""
    if snapshot is None:
        return None, None
    state = snapshot.state
    return (state.path, (state.spots_attrs or {}).get("token")), (state.path, state.lineage)


def same_ids(one: Snapshot | None, other: Snapshot | None) -> bool:
    return _meanings(one) == _meanings(other)


class Selection:
    """
    Attributes
    ----------
    frame, stacked
        The frame that is shown, and whether the spots of all frames are shown on it.
    magnification
        Of the residual vectors; 0 hides them.
    spots, grains
        The ids of those that are chosen.
    solo
        The ids of the grains to show alone. Empty for all.
    region
        The detector of the last lasso, and its corners (n, 2) in pixels.
    place
        The detector, row and column of the last click on this frame.
    """

    view_changed = Signal()  # which spots are shown, and how
    spots_changed = Signal()
    grains_changed = Signal()

    def __init__(self) -> None:
        self._snapshot: Snapshot | None = None
        self.frame, self.stacked, self.magnification = 0, False, 0.0
        self.spots = np.zeros(0, int)
        self.grains: list[int] = []
        self.solo: list[int] = []
        self.pin_grain = 0
        self.region: tuple[int, np.ndarray] | None = None
        self.place: tuple[int, float, float] | None = None

    def _seen(self, spots: np.ndarray) -> np.ndarray:
        """Those of these ids that are on the screen."""
        snapshot = self._snapshot
        if not len(spots) or snapshot is None or snapshot.state.detected is None:
            return spots[:0]
        curated = snapshot.state.curated
        rows = np.flatnonzero(np.isin(curated.ids, spots))
        if not self.stacked:
            rows = rows[curated.spots.frame[rows] == self.frame]
        if self.solo:
            rows = rows[np.isin(snapshot.labels.grain[rows], self.solo)]
        return curated.ids[rows]

    def choose_spots(self, spots: Iterable[int]) -> None:
        self.spots = self._seen(np.fromiter(spots, int))
        self.spots_changed.emit()

    def choose_nothing(self) -> None:
        self.region = None
        self.choose_spots([])

    def choose_grains(self, grains: list[int], solo: bool) -> None:
        self.grains = grains
        self.pin_grain = grains[0] if solo and len(grains) == 1 else self.pin_grain
        self.solo = grains if solo else []
        self.grains_changed.emit()
        self._on_view()

    def pin_to(self, grain: int) -> None:
        self.pin_grain = grain
        self.grains_changed.emit()

    def go_to(self, frame: int) -> None:
        if frame != self.frame:
            self.frame, self.place = frame, None
            self._on_view()

    def set_style(self, stacked: bool, magnification: float) -> None:
        self.stacked, self.magnification = stacked, magnification
        self._on_view()

    def _on_view(self) -> None:
        self.view_changed.emit()
        if len(self._seen(self.spots)) < len(self.spots):
            self.choose_spots(self.spots)

    def follow(self, snapshot: Snapshot | None) -> None:
        """Drop what is gone, or means something else now. The session tells the front end."""
        (old_spots, old_grains), (spots, grains) = _meanings(self._snapshot), _meanings(snapshot)
        self._snapshot = snapshot
        still = snapshot.ids.tolist() if snapshot and grains == old_grains else []
        self.grains = [grain for grain in self.grains if grain in still]
        self.solo = [grain for grain in self.solo if grain in still]
        if spots != old_spots:
            self.spots, self.region, self.place = self.spots[:0], None, None
        self.spots = self._seen(self.spots)

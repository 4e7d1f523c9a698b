"""What the user looks at and has chosen. An edit acts on this, so it holds nothing unseen."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from psygnal import Signal

from napari_laueot.outputs.layers import Marks, frame_label
from napari_laueot.outputs.overlay import Overlay
from napari_laueot.outputs.style import HIDDEN_AT_FIRST
from napari_laueot.store.snapshot import Snapshot, rows_of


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
    overlay
        The marks of the run, on all its frames.
    hidden
        The groups of marks that are not shown.
    frame, stacked
        The frame that is shown, and whether the spots of all frames are shown on it.
    magnification
        Of the residual vectors; 0 hides them.
    spots, grains
        The ids of those that are chosen.
    solo
        The ids of the grains to show alone. Empty for all.
    region
        The corners (n, 2) of the last lasso, on the canvas. It is drawn for as long as it holds.
    place
        The detector, row and column of the last click on this frame.
    scan_map
        The name and the layer of the map that a scan shows.
    picture, has_outlines
        What the 3D map predicts on the frames: a picture in their place, and the spots' outlines.
    """

    view_changed = Signal()  # which spots are shown, and how
    spots_changed = Signal()
    grains_changed = Signal()
    focused = Signal(float, float)  # the row and the column of the canvas to bring into view

    def __init__(self) -> None:
        self._snapshot: Snapshot | None = None
        self.overlay = Overlay(None)
        self.hidden: frozenset[int] = HIDDEN_AT_FIRST
        self.frame, self.stacked, self.magnification = 0, False, 0.0
        self.spots = np.zeros(0, int)
        self.grains: list[int] = []
        self.solo: list[int] = []
        self.region: np.ndarray | None = None
        self.place: tuple[int, float, float] | None = None
        self.scan_map = "ipf_z", "film"
        self.picture, self.has_outlines = "", False

    @property
    def grain(self) -> int | None:
        """The one that is chosen, if there is just one."""
        return self.grains[0] if len(self.grains) == 1 else None

    @property
    def frame_words(self) -> str:
        """Its angles, or its place in a scan."""
        if self.stacked or self._snapshot is None:
            return "all frames" * self.stacked
        return frame_label(self._snapshot.state, self.frame)

    def _shown(self, marks: Marks, grains: np.ndarray | None) -> np.ndarray:
        shown = ~np.isin(marks.group, list(self.hidden))
        grains = np.array(self.solo) if self.solo else grains
        return shown if grains is None else shown & (rows_of(grains, marks.grain) >= 0)

    def shown_spots(self) -> np.ndarray:
        """(I,) on whichever frame they are."""
        return self._shown(self.overlay.spots, None)

    def shown_model_spots(self) -> np.ndarray:
        """(J,) on whichever frame they are."""
        return self._shown(self.overlay.model_spots, self.overlay.grains)

    def _on_frame(self, places: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self.stacked | (places[:, 0] == self.frame))

    def spots_in_view(self) -> np.ndarray:
        """The rows of those that are on the screen."""
        rows = self._on_frame(self.overlay.spot_places)
        return rows[self._shown(self.overlay.spots[rows], None)]

    def model_spots_in_view(self) -> np.ndarray:
        rows = self._on_frame(self.overlay.model_places)
        return rows[self._shown(self.overlay.model_spots[rows], self.overlay.grains)]

    def _seen(self, spots: np.ndarray) -> np.ndarray:
        """Those of these ids that are on the screen."""
        return (
            np.intersect1d(self.overlay.ids[self.spots_in_view()], spots) if len(spots) else spots
        )

    def choose_spots(self, spots: Iterable[int]) -> None:
        self.spots = self._seen(np.fromiter(spots, int))
        self.spots_changed.emit()

    def choose_nothing(self) -> None:
        self.region = None
        self.choose_spots([])

    def choose_grains(self, grains: list[int], solo: bool) -> None:
        self.grains = grains
        self.solo = grains if solo else []
        self.grains_changed.emit()
        self._on_view()

    def type_grain(self, grain: int | None) -> None:
        """Choose it by its id. An unknown one chooses none."""
        if grain != self.grain:
            is_known = grain is not None and grain in self.overlay.grains
            self.choose_grains([grain] if grain is not None and is_known else [], solo=False)

    def go_to(self, frame: int) -> None:
        if frame != self.frame:
            self.frame, self.place = frame, None
            self._on_view()

    def set_style(self, stacked: bool, magnification: float) -> None:
        self.stacked, self.magnification = stacked, magnification
        self._on_view()

    def show_map(self, name: str, layer: str) -> None:
        self.scan_map = name, layer
        self._on_view()

    def show_prediction(self, picture: str, has_outlines: bool) -> None:
        self.picture, self.has_outlines = picture, has_outlines
        self._on_view()

    def show_group(self, group: int, shown: bool) -> None:
        self.hidden = self.hidden - {group} if shown else self.hidden | {group}
        self._on_view()

    def choose_group(self, group: int) -> None:
        """Its spots on the frame that is shown, or on all if they are stacked."""
        self.show_group(group, True)
        self.choose_spots(self.overlay.ids[self.overlay.spots.group == group])

    def focus_on(self, spot: int) -> None:
        """Show this spot on its frame, and choose it."""
        frame, row, col = self.overlay.spot_places[np.searchsorted(self.overlay.ids, spot)]
        self.go_to(int(frame))
        self.region = None
        self.choose_spots([spot])
        self.focused.emit(row, col)

    def _on_view(self) -> None:
        self.view_changed.emit()
        if len(self._seen(self.spots)) < len(self.spots):
            self.choose_spots(self.spots)

    def follow(self, snapshot: Snapshot | None) -> None:
        """Drop what is gone, or means something else now. The session tells the front end."""
        (old_spots, old_grains), (spots, grains) = _meanings(self._snapshot), _meanings(snapshot)
        self._snapshot, self.overlay = snapshot, Overlay(snapshot)
        self.frame = min(self.frame, len(snapshot.state.setup.omega_deg) - 1 if snapshot else 0)
        still = snapshot.ids.tolist() if snapshot and grains == old_grains else []
        self.grains = [grain for grain in self.grains if grain in still]
        self.solo = [grain for grain in self.solo if grain in still]
        if spots != old_spots:
            self.spots, self.region, self.place = self.spots[:0], None, None
        self.spots = self._seen(self.spots)

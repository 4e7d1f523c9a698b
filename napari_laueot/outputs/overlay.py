"""All the marks of a run, and where they lie on the canvas. Both front ends draw these."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from napari_laueot.outputs import layers
from napari_laueot.outputs.labels import LABEL_SCREEN_PX, low_index_labels
from napari_laueot.outputs.layers import Layout, Marks
from napari_laueot.outputs.style import GROUP_WORDS
from napari_laueot.store.snapshot import Snapshot, rows_of


class Overlay:
    """Of I spots, and of the J stored model spots, those of deleted grains too. Places are
    (frame, row, column). It is empty for no run."""

    def __init__(self, snapshot: Snapshot | None) -> None:
        self.snapshot = snapshot
        self.layout = Layout.of(snapshot.state.setup) if snapshot else Layout([(1, 1)])
        self.grains = snapshot.ids if snapshot else np.zeros(0, int)
        has_spots = snapshot and snapshot.state.detected is not None
        self._curated = snapshot.state.curated if snapshot and has_spots else None
        self._fit = snapshot.state.fit if snapshot else None

    @property
    def ids(self) -> np.ndarray:
        """(I,) rising."""
        return self._curated.ids if self._curated else np.zeros(0, int)

    @cached_property
    def spots(self) -> Marks:
        return layers.spot_marks(self.snapshot) if self.snapshot else Marks.alike(0)

    @cached_property
    def model_spots(self) -> Marks:
        return layers.model_marks(self.snapshot) if self.snapshot else Marks.alike(0)

    @cached_property
    def spot_places(self) -> np.ndarray:
        return layers.places(self.layout, self._curated.spots if self._curated else None)

    @cached_property
    def model_places(self) -> np.ndarray:
        return layers.places(self.layout, self._fit.model_spots if self._fit else None)

    @cached_property
    def counts(self) -> dict[int, int]:
        """Of the marks in each group that has any."""
        is_kept = rows_of(self.grains, self.model_spots.grain) >= 0
        groups = np.r_[self.spots.group, self.model_spots.group[is_kept]]
        counts = np.bincount(groups, minlength=len(GROUP_WORDS)).tolist()
        return {group: count for group, count in enumerate(counts) if count}

    def hkl_labels(
        self, rows: np.ndarray, grains: list[int], zoom: float, view: np.ndarray
    ) -> tuple[np.ndarray, list[str]]:
        """The places (n, 2) and the labels of the low-index ones among these model spots, for the
        chosen grain or the only one. `zoom` and `view` are those of `low_index_labels`."""
        grains = grains or self.grains[:2].tolist()
        if self._fit is None or len(grains) != 1:
            return np.zeros((0, 2)), []
        rows = rows[self.model_spots.grain[rows] == grains[0]]
        places = self.model_places[rows, 1:] - [layers.MODEL_SIZE * self.layout.spot_px / 2, 0]
        hkl = self._fit.model_spots.hkl[rows]
        chosen, labels = low_index_labels(places, hkl, zoom, view, LABEL_SCREEN_PX)
        return places[chosen], labels

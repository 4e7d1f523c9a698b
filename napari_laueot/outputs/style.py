"""How each kind of spot looks. Kinds differ in shape as well as in colour."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from napari_laueot.store.snapshot import Snapshot


class Kind(IntEnum):
    MATCHED = 0
    OUTLIER = 1
    MARKED = 2
    PINNED = 3
    DETECTED = 4
    MODEL = 5
    UNMATCHED_MODEL = 6
    PREVIEW = 7


SYMBOLS = ("disc", "triangle_up", "x", "star", "diamond", "disc", "square", "disc")  # in napari
MARKERS = ("o", "^", "x", "*", "D", "o", "s", "o")  # in matplotlib
WORDS = (
    "matched spot",
    "outlier of the fit",
    "marked as outlier",
    "pinned spot",
    "detected spot",
    "model spot",
    "unmatched model spot",
    "spot of the preview",
)
OWN_COLOURS = {
    Kind.OUTLIER: (1, 0.65, 0, 1),
    Kind.MARKED: (1, 0.1, 0.1, 1),
    Kind.DETECTED: (1, 1, 0.4, 1),
    Kind.PREVIEW: (1, 1, 0.4, 1),
}


def grain_colours(ids: np.ndarray) -> np.ndarray:
    """(N, 4) RGBA. A colour depends on the id alone, and keeps clear of the outliers' red and
    orange."""
    every = np.arange(ids.max(initial=0) + 1)
    hue = 0.22 + 0.68 * (every * 0.6180339887 % 1)
    pure = np.clip(np.abs((6 * hue[:, None] + [0, 4, 2]) % 6 - 3) - 1, 0, 1)
    paleness = np.array([0.2, 0.45, 0.3])[every % 3, None]
    return np.c_[paleness + (1 - paleness) * pure, np.ones(len(every))].astype(np.float32)[ids]


def colours(kind: np.ndarray, grain: np.ndarray) -> np.ndarray:
    rgba = grain_colours(grain)
    for each, colour in OWN_COLOURS.items():
        rgba[kind == each] = colour
    rgba[kind == Kind.UNMATCHED_MODEL, :3] *= 0.7
    return rgba


def spot_kinds(snapshot: Snapshot) -> np.ndarray:
    curated, labels = snapshot.state.curated, snapshot.labels
    kind = np.where(
        labels.grain >= 0,
        Kind.MATCHED,
        Kind.OUTLIER if snapshot.state.fit_has_these_spots else Kind.DETECTED,
    )
    kind[curated.pinned >= 0] = Kind.PINNED
    kind[curated.marked] = Kind.MARKED
    return kind


def model_kinds(snapshot: Snapshot) -> np.ndarray:
    """For all stored model spots, those of deleted grains too."""
    kind = np.full(len(snapshot.state.fitted.model_spots.grain) + 1, Kind.UNMATCHED_MODEL)
    kind[snapshot.labels.model] = Kind.MODEL
    return kind[:-1]

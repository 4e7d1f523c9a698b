"""How each kind of spot looks. Kinds differ in shape as well as in colour."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from laueot.model.notes import Reason
from napari_laueot.formats.ipf import pure_colours
from napari_laueot.store.snapshot import Snapshot


class Kind(IntEnum):
    MATCHED = 0
    OUTLIER = 1
    MARKED = 2
    PINNED = 3
    DETECTED = 4
    MODEL = 5
    UNMATCHED_MODEL = 6
    UNLIKELY_MODEL = 7
    PREVIEW = 8


# In napari and in the notebook, in matplotlib, and in text.
SYMBOLS = ("disc", "triangle_up", "x", "star", "diamond", "disc", "square", "square", "disc")
MARKERS = ("o", "^", "x", "*", "D", "o", "s", "s", "o")
SIGNS = "○△✕☆◇◯□□◯"
WORDS = (
    "matched spot",
    "outlier of the fit",
    "excluded spot",
    "pinned spot",
    "detected spot",
    "predicted spot",
    "predicted spot, missing",
    "predicted spot, unlikely to be seen",
    "spot of the preview",
)
OWN_COLOURS = {
    Kind.OUTLIER: (1, 0.65, 0, 1),
    Kind.MARKED: (1, 0.1, 0.1, 1),
    Kind.DETECTED: (1, 1, 0.4, 1),
    Kind.PREVIEW: (1, 1, 0.4, 1),
}
# A group is what can be hidden or selected: a kind or, for outliers, one of the reasons.
GROUP_KINDS = (*Kind, *[Kind.OUTLIER] * len(Reason))
GROUP_WORDS = (*WORDS, *(f"outlier: {reason.words}" for reason in Reason))
SPOT_GROUPS = [n for n, kind in enumerate(GROUP_KINDS) if kind < Kind.MODEL]
HIDDEN_AT_FIRST = frozenset({Kind.UNLIKELY_MODEL})
MIN_ELLIPSE_SCREEN_PX = 12  # of a spot's mark: below that, an ellipse is a blot within it
LIKELY = 0.5  # the chance from which a model spot should have been seen


def group_label(group: int, count: int) -> str:
    return f"{SIGNS[GROUP_KINDS[group]]} {GROUP_WORDS[group]} ({count:,})"


def grain_colours(ids: np.ndarray) -> np.ndarray:
    """(N, 4) RGBA. A colour depends on the id alone, and keeps clear of the outliers' red and
    orange."""
    every = np.arange(ids.max(initial=0) + 1)
    hue = 0.22 + 0.68 * (every * 0.6180339887 % 1)
    pure = pure_colours(hue)
    paleness = np.array([0.2, 0.45, 0.3])[every % 3, None]
    return np.c_[paleness + (1 - paleness) * pure, np.ones(len(every))].astype(np.float32)[ids]


def colours(kind: np.ndarray, grain: np.ndarray) -> np.ndarray:
    rgba = grain_colours(grain)
    for each, colour in OWN_COLOURS.items():
        rgba[kind == each] = colour
    rgba[kind == Kind.UNLIKELY_MODEL, :3] *= 0.6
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


def spot_groups(snapshot: Snapshot, kind: np.ndarray) -> np.ndarray:
    has_reason = (kind == Kind.OUTLIER) & (snapshot.reasons != Reason.NONE)
    return np.where(has_reason, len(Kind) + snapshot.reasons, kind)


def model_kinds(snapshot: Snapshot) -> np.ndarray:
    """For all stored model spots, those of deleted grains too."""
    is_unlikely = snapshot.state.fitted.model_spots.chance < LIKELY
    kind = np.where(is_unlikely, Kind.UNLIKELY_MODEL, Kind.UNMATCHED_MODEL)
    kind[snapshot.labels.model[snapshot.labels.model >= 0]] = Kind.MODEL
    return kind


MAP_COLOURS = {"ipf": "IPF Z", "size": "diameter (µm)", "confidence": "confidence"}

"""Which spots of a pattern get their indices written above them."""

from __future__ import annotations

import re

import numpy as np

from napari_laueot.analysis.indices import OVERBAR, with_overbars

MOST_LABELS = 20
LABEL_SCREEN_PX = 13
DIGIT_WIDTH, LINE_HEIGHT = 0.7, 1.6  # of the type's size, with some air


def without_overbars(label: str) -> tuple[str, str]:
    """Its digits, and a line of dashes to write above them. napari cannot combine characters."""
    bars = re.sub(r"\d", "\N{FIGURE SPACE}", re.sub(rf"\d{OVERBAR}", "\N{FIGURE DASH}", label))
    return label.replace(OVERBAR, ""), bars


def low_index_labels(
    places: np.ndarray, hkl: np.ndarray, zoom: float, view: np.ndarray, type_size: float
) -> tuple[np.ndarray, list[str]]:
    """The rows of the spots to label, and their labels: the lowest indices first, and none that
    would touch another or the edge. As is usual on a Laue pattern, they have no common factor.

    Parameters
    ----------
    places, hkl : (S, 2) rows and columns, and (S, 3).
    zoom : units of `type_size` for each pixel of the detector.
    view : (2, 2) the first and the last row and column that can be seen.
    """
    coprime = hkl // np.gcd.reduce(hkl, axis=1).clip(1)[:, None]
    is_seen = ((places > view[0]) & (places < view[1])).all(1)
    rows: list[int] = []
    labels, boxes = [], np.zeros((0, 2, 2))
    for row in np.flatnonzero(is_seen)[np.square(coprime[is_seen]).sum(1).argsort(kind="stable")]:
        words = with_overbars(coprime[row].tolist())
        half = DIGIT_WIDTH * len(words.replace(OVERBAR, "")) / 2
        box = places[row] + np.array([[-LINE_HEIGHT, -half], [0, half]]) * type_size / zoom
        is_inside = (box[0] > view[0]).all() and (box[1] < view[1]).all()
        if is_inside and not ((box[0] < boxes[:, 1]) & (box[1] > boxes[:, 0])).all(1).any():
            rows.append(row)
            labels.append(words)
            boxes = np.r_[boxes, [box]]
        if len(rows) == MOST_LABELS:
            break
    return np.array(rows, int), labels

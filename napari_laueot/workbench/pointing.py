"""What a hover, a click and a lasso do. Places are (row, column) on the canvas."""

from __future__ import annotations

import numpy as np
from skimage.measure import points_in_poly

from napari_laueot.outputs import layers
from napari_laueot.workbench.selection import Selection

REACH_SCREEN_PX = 7


def _nearest(places: np.ndarray, rows: np.ndarray, to: np.ndarray, reach_px: float) -> int | None:
    distance_px = np.hypot(*(places[rows, 1:] - to).T)
    return int(rows[distance_px.argmin()]) if len(rows) and distance_px.min() <= reach_px else None


def spot_at(selection: Selection, place: np.ndarray, zoom: float) -> int | None:
    """Its row. `zoom` is in pixels of the screen for each of the detector."""
    overlay = selection.overlay
    reach_px = max(overlay.layout.spot_px / 2, REACH_SCREEN_PX / zoom)
    return _nearest(overlay.spot_places, selection.spots_in_view(), place, reach_px)


def model_spot_at(selection: Selection, place: np.ndarray, zoom: float) -> int | None:
    overlay = selection.overlay
    reach_px = max(layers.MODEL_SIZE * overlay.layout.spot_px / 2, REACH_SCREEN_PX / zoom)
    return _nearest(overlay.model_places, selection.model_spots_in_view(), place, reach_px)


def describe(selection: Selection, spot: int | None, model_spot: int | None) -> str:
    """The first of these two rows that is given."""
    snapshot = selection.overlay.snapshot
    if snapshot and spot is not None:
        return layers.describe_spot(snapshot, spot)
    if snapshot and model_spot is not None:
        return layers.describe_model_spot(snapshot, model_spot)
    return ""


def _add(selection: Selection, rows: np.ndarray) -> None:
    selection.choose_spots([*selection.spots, *selection.overlay.ids[rows]])


def click(selection: Selection, place: np.ndarray, spot: int | None, adding: bool) -> None:
    """Choose the spot in this row, and its grain. An outlier leaves the chosen grain, to which it
    can then be pinned."""
    if not adding:
        selection.choose_nothing()
    selection.place = selection.overlay.layout.locate(*place)
    grain = -1 if spot is None else int(selection.overlay.spots.grain[spot])
    if not selection.solo and (grain >= 0 or (spot is None and not adding)):
        selection.choose_grains([grain] * (grain >= 0), solo=False)
    _add(selection, np.array([] if spot is None else [spot], int))


def lasso(selection: Selection, corners: np.ndarray) -> None:
    """Add the spots within `corners` (n, 2) to the choice."""
    overlay, rows = selection.overlay, selection.spots_in_view()
    selection.region = corners
    _add(selection, rows[points_in_poly(overlay.spot_places[rows, 1:], corners)])

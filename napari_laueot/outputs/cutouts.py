"""Small pictures of the raw frames around single spots."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from skimage import draw

from laueot.model.tables import principal_axes
from napari_laueot.outputs import style
from napari_laueot.outputs.layers import Layout
from napari_laueot.store import groups
from napari_laueot.store.snapshot import Snapshot

SIDE = 84  # of a picture, in pixels of the screen
MIN_REACH_PX, REACH_SIGMAS = 10, 5
RING, CROSS = 0.3 * SIDE, 4
MODEL_COLOUR = (80, 220, 255)


def _reach_px(snapshot: Snapshot, row: int, shift_px: np.ndarray) -> int:
    """From the spot to the picture's edge: enough for its tails and for its model spot."""
    moments_px2 = snapshot.state.curated.spots.moments_px2[row : row + 1]
    length_px = np.nan_to_num(principal_axes(moments_px2)[0][0])
    usual_px = Layout.of(snapshot.state.setup).spot_px
    return round(max(MIN_REACH_PX, usual_px, REACH_SIGMAS * length_px, *1.3 * np.abs(shift_px)))


def _grey(frame: np.ndarray, pixel: np.ndarray, reach_px: int) -> np.ndarray:
    """(SIDE, SIDE) from 0 to 255. What is off the detector is black."""
    offsets = ((np.arange(SIDE) + 0.5) / SIDE * 2 - 1) * reach_px
    rows, cols = np.rint(pixel[:, None] + offsets).astype(int)
    is_on = np.outer(*((i >= 0) & (i < n) for i, n in zip((rows, cols), frame.shape, strict=True)))
    values = frame.take(rows, 0, mode="clip").take(cols, 1, mode="clip").astype(float)
    is_on &= np.isfinite(values)
    # The brightest few pixels are left out, or a gamma hit would darken the spot.
    low, high = np.percentile(values[is_on], [2, 99]) if is_on.any() else (0, 1)
    share = (np.where(is_on, values, low) - low) / max(high - low, 1e-30)
    return 255 * np.sqrt(share.clip(0, 1))  # the root shows the tails and the neighbours


def _picture(
    snapshot: Snapshot, row: int, frame: np.ndarray | None, rgba: np.ndarray
) -> np.ndarray:
    pixel, model = snapshot.state.curated.spots.pixel[row], snapshot.labels.model[row]
    shift_px = np.zeros(2)
    if model >= 0:
        shift_px = snapshot.state.fitted.model_spots.pixel[model] - pixel
    reach_px = _reach_px(snapshot, row, shift_px)
    picture = np.zeros((SIDE, SIDE, 3), np.uint8)
    if frame is not None:
        picture[:] = _grey(frame, pixel, reach_px)[..., None]
    picture[draw.circle_perimeter(SIDE // 2, SIDE // 2, round(RING))] = 255 * rgba[:3]
    if model >= 0:
        down, across = (SIDE / 2 * (1 + shift_px / reach_px)).astype(int)
        picture[down - CROSS : down + CROSS + 1, across] = MODEL_COLOUR
        picture[down, across - CROSS : across + CROSS + 1] = MODEL_COLOUR
    return picture


def cutouts(snapshot: Snapshot, rows: np.ndarray) -> Iterator[np.ndarray]:
    """(SIDE, SIDE, 3) for each of these spots: a ring about it, and a cross on its model spot.
    Those of a spot list have no image."""
    state, spots = snapshot.state, snapshot.state.curated.spots
    # Not through dask: on another thread, that would clear napari's cache while it is in use.
    stacks = [
        groups.open_array(state.frames_group(detector), "image")
        for detector in range(len(snapshot.frames))
    ]
    colours = style.colours(
        style.spot_kinds(snapshot)[rows], snapshot.colour_ids(snapshot.labels.grain[rows])
    )
    read, frame = (-1, -1), None
    for row, rgba in zip(rows.tolist(), colours, strict=True):
        view = int(spots.detector[row]), int(spots.frame[row])
        if stacks and view != read:
            read, frame = view, groups.read_frame(stacks[view[0]], view[1])
        yield _picture(snapshot, row, frame, rgba)

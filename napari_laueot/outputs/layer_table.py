"""The points of a layer as a table: those that it holds, with what the run knows of each."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from laueot.runtime.errors import InputError
from napari_laueot.formats import atomic
from napari_laueot.formats.angles import angle_columns
from napari_laueot.outputs.export import SPOT_WRITERS, check_output, write_csv
from napari_laueot.outputs.overlay import Overlay
from napari_laueot.store.snapshot import Snapshot, rows_of

SAME_PLACE_PX = 1e-3


def _strangers(overlay: Overlay, snapshot: Snapshot, places: np.ndarray) -> pd.DataFrame:
    """Of points that the run does not have, only their places are known."""
    setup, frame = snapshot.state.setup, np.rint(places[:, 0]).astype(int)
    if ((frame < 0) | (frame >= len(setup.omega_deg))).any():
        raise InputError("a point of the layer is on no frame of its run")
    located = [overlay.layout.locate(*place[1:]) for place in places]
    table = pd.DataFrame(located, columns=["detector", "row", "col"])
    names = [setup.detectors[index].name for index in table.detector]
    return table.assign(detector=names, frame=frame, grain=-1, **angle_columns(setup, frame))


def write_points(snapshot: Snapshot, places: np.ndarray, are_model: bool, path: Path) -> None:
    """`places` (n, 3) are on the canvas. Model spots of deleted grains are left out."""
    check_output(snapshot.state, path, SPOT_WRITERS)
    if places.shape[1:] != (3,):
        raise InputError("Laue spots need a frame, a row and a column each")
    overlay = Overlay(snapshot)
    known = overlay.model_places if are_model else overlay.spot_places
    rows = np.arange(len(places))
    if not np.array_equal(known, places):
        rows = KDTree(known).query(places, distance_upper_bound=SAME_PLACE_PX)[1]
    is_known = rows < len(known)
    own = rows_of(snapshot.model_rows, rows[is_known]) if are_model else rows[is_known]
    table = (snapshot.model_spots if are_model else snapshot.spots).to_dataframe().reset_index()
    table = table.iloc[own[own >= 0]].set_axis(np.flatnonzero(is_known)[own >= 0])
    if not is_known.all():
        others = _strangers(overlay, snapshot, places[~is_known])
        table = pd.concat([table.convert_dtypes(), others.set_axis(np.flatnonzero(~is_known))])
        table = table.sort_index().fillna({"reason": ""})
    with atomic.new_file(path) as staged:
        write_csv(staged, table)

"""A scan's map, as both front ends show it and take clicks on it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from napari_laueot.outputs.scan_maps import ScanMap, quantities
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.workbench.session import Session

# By the words of the form: the directions of a scan's columns and rows, for a detector above.
SURFACES = {
    f"tilted by {tilt_deg}°": {
        "col_axis": [0.0, -1.0, 0.0],
        "row_axis": np.round(
            [np.cos(np.radians(tilt_deg)), 0, np.sin(np.radians(tilt_deg))], 6
        ).tolist(),
    }
    for tilt_deg in (40, 45)
} | {"facing the beam": {"col_axis": [0.0, -1.0, 0.0], "row_axis": [0.0, 0.0, 1.0]}}


@lru_cache(1)
def map_labels(snapshot: Snapshot | None) -> dict[str, str]:
    """By name, those of the maps that a run has."""
    has_maps = snapshot and snapshot.crystals and len(snapshot.ids)
    return {each.name: each.label for each in quantities(snapshot)} if snapshot and has_maps else {}


_cached_map = lru_cache(1)(ScanMap)


def current_map(session: Session) -> ScanMap | None:
    """The one that is chosen or, if the run has lost it, the first."""
    snapshot, (name, layer) = session.snapshot, session.selection.scan_map
    if not (snapshot and (labels := map_labels(snapshot))):
        return None
    return _cached_map(snapshot, name if name in labels else next(iter(labels)), layer)


def click_point(session: Session, scan_map: ScanMap, place: tuple[int, int], adding: bool) -> int:
    """Choose the row that a point shows, beside the chosen ones if `adding`. Returns its frame."""
    selection, row = session.selection, scan_map.row[place]
    grains = set(selection.grains if adding else ())
    grains ^= {int(scan_map.snapshot.ids[row])} if row >= 0 else set()
    selection.choose_grains(sorted(grains), solo=False)
    return int(scan_map.frame_at()[place])

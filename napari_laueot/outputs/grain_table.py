"""The table of grains as a person reads it, on the screen and in the report."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_laueot.analysis.microstructure import Columns
from napari_laueot.store.snapshot import Snapshot

# The columns that a person reads, with their headings and formats. The weightiest come first.
GRAIN_COLUMNS = {
    "grain": ("grain", "d"),
    "doubt": ("doubt", ""),
    "crystal": ("crystal", "d"),
    "phase": ("phase", ""),
    "n_matched": ("spots", "d"),
    "completeness": ("completeness", ".2f"),
    "volume_share": ("volume", ".2%"),
    "diameter_um": ("size (µm)", ".1f"),
    "rms_deg": ("rms (°)", ".3f"),
    "phi1_deg": ("φ1 (°)", ".3f"),
    "Phi_deg": ("Φ (°)", ".3f"),
    "phi2_deg": ("φ2 (°)", ".3f"),
    "sigma_orientation_deg": ("± (°)", ".4f"),
    "x_mm": ("x (mm)", ".3f"),
    "y_mm": ("y (mm)", ".3f"),
    "z_mm": ("z (mm)", ".3f"),
    "sigma_position_mm": ("± (mm)", ".3f"),
    "log_odds": ("log odds", ".0f"),
    "twins": ("twins", ""),
}


def shown_columns(snapshot: Snapshot | None) -> Columns:
    """Those of `GRAIN_COLUMNS` that tell this run's grains apart: no column of zeros or of blanks,
    and no phase if only one is listed."""
    if snapshot is None or snapshot.state.fit is None:
        return {"grain": np.zeros(0, int)}
    known = {"grain": snapshot.ids} | snapshot.grain_columns
    if len(snapshot.state.setup.phases) == 1:
        del known["phase"]

    def tells(name: str, values: np.ndarray) -> bool:
        is_blank = values == "" if values.dtype.kind == "U" else np.nan_to_num(values) == 0
        return name in ("grain", "crystal", "n_matched") or not is_blank.all()

    return {
        name: known[name] for name in GRAIN_COLUMNS if name in known and tells(name, known[name])
    }


def cell_text(name: str, value: Any) -> str:
    return "" if value != value else format(value, GRAIN_COLUMNS[name][1])  # NaN is blank

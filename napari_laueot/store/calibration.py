"""A fit's changes to the experiment's keys. The stated keys stay as they are, and each change
holds for as long as its key does."""

from __future__ import annotations

from typing import Any

from napari_laueot.store.groups import Attrs


def calibration_record(stated: Attrs, fitted: Attrs) -> Attrs | None:
    """None if nothing has changed."""
    keys = [key for key in fitted if fitted[key] != stated.get(key)]
    if not keys:
        return None
    others = {key: [stated.get(key), fitted[key]] for key in keys if key != "detectors"}
    return {"of": stated["detectors"], "detectors": fitted["detectors"], "others": others}


def calibrated_keys(stated: Attrs, fit: Attrs | None) -> dict[str, Any]:
    """The values that replace those of `stated`, given the attributes of a fit."""
    if not (fit and (record := fit["calibration"])):
        return {}
    changes = {"detectors": [record["of"], record["detectors"]], **record.get("others", {})}
    fitted_deg = fit["experiment"]["omega_deg"]
    if stated["omega_deg"][: len(fitted_deg)] != fitted_deg:  # these were corrections to them
        changes = {key: changes[key] for key in changes if key not in ("omega_scale", "slips")}
    return {key: new for key, (old, new) in changes.items() if stated.get(key) == old != new}

"""Instruments, as the keys of an experiment file."""

from __future__ import annotations

from typing import Any

FALCON_SIDE_MM = 412.0


def falcon(pixels: int = 4000) -> dict[str, Any]:
    """The two neutron detectors of FALCON at PSI, placed as for the paper's FeGa sample."""
    common = {"shape": [pixels, pixels], "pixel_size_mm": FALCON_SIDE_MM / pixels}
    return {
        "phases": [
            {"name": "FeGa", "space_group": "Im-3m", "cell": [2.917, 2.917, 2.917, 90, 90, 90]}
        ],
        "wavelength_A": [1.1, 5.0],
        "sample_size_mm": [3.0, 3.0, 3.0],
        "detectors": [
            {
                "name": name,
                **common,
                "center_mm": [x_mm, 0, 0],
                "row_axis": [0, 0, -1],
                "col_axis": [0, y, 0],
                "hole_radius_mm": 20.0,
            }
            for name, x_mm, y in (("back", -165.0, 1), ("forward", 125.0, -1))
        ],
        "omega_deg": {"start": 0.0, "step": 4.0, "count": 91},
    }


def is_falcon(detector: dict[str, Any]) -> bool:
    """Whether its keys are those of `falcon`, at any binning."""
    pixels = detector.get("shape", [0])[0]
    keys = "name", "shape", "pixel_size_mm"
    presets = falcon(pixels)["detectors"] if pixels else []
    return any(all(detector.get(key) == each[key] for key in keys) for each in presets)


def small_falcon() -> dict[str, Any]:
    """Few, coarse frames, for a simulation that is small on disk."""
    return falcon(400) | {"omega_deg": {"start": 0.0, "step": 30.0, "count": 12}}


def small_solid() -> dict[str, Any]:
    """The same, with a sample so large that those frames show its grains' shapes."""
    return small_falcon() | {"sample_size_mm": [14.0, 14.0, 14.0]}


def small_scan() -> dict[str, Any]:
    """A coarse raster scan of copper at a microdiffraction beamline, with the camera above."""
    cell, elastic_GPa = [3.615, 3.615, 3.615, 90, 90, 90], [168.4, 121.4, 75.4]
    copper = {"name": "Cu", "space_group": "Fm-3m", "cell": cell, "elastic_GPa": elastic_GPa}
    pose = {"center_mm": [0, 0, 70], "row_axis": [1, 0, 0], "col_axis": [0, 1, 0]}
    surface = {"col_axis": [0.0, -1.0, 0.0], "row_axis": [0.766044, 0.0, 0.642788]}
    return {
        "phases": [copper | {"d_min_A": 0.3}],
        "energy_keV": [5, 23],
        "sample_size_mm": 0,
        "detectors": [{"name": "top", "shape": [400, 400], "pixel_size_mm": 0.4, **pose}],
        "scan": {"shape": [12, 16], "step_mm": [0.002, 0.002], **surface},
    }

"""The inputs of the paper's own program: its config, with .mat or .h5 peaks and an hkl list."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from laueot.model.crystal import Phase
from laueot.model.geometry import Detector, Setup, rotation_matrix, triple
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from napari_laueot.formats.hkl_list import read_hkl
from napari_laueot.formats.limits import MAX_FRAMES, MAX_SPOTS, check_limit
from napari_laueot.formats.spot_list import frames_of, off_detector
from napari_laueot.formats.text import suggestion

# The program has no key for a cell: it looks the material up. The hkl list gives the absences.
CUBIC_A = {
    "FeNiMn": 3.582,
    "CoNiGa": 2.8657,
    "FeGa_A2": 2.917,
    "FeGa_D03": 5.807,
    "NiCoFeGa": 2.875,
    "Fe": 2.867,
    "Ccu": 3.61496,
    "NiTi": 3.009,
}
MATERIALS = {name: ("Pm-3m", (a, a, a, 90.0, 90.0, 90.0)) for name, a in CUBIC_A.items()} | {
    "ruby": ("P-3m1", (4.7606, 4.7606, 12.994, 90.0, 90.0, 120.0))
}


def is_config(content: dict[str, Any]) -> bool:
    return "phases" not in content and {"sample", "beam", "detectors"} <= content.keys()


def _locate(name: str, *folders: Path) -> Path:
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    raise InputError(f"{name} is not in {folders[0]}")


def _phase(sample: dict[str, Any], folder: Path) -> Phase:
    if (name := sample["material"]) not in MATERIALS:
        raise InputError(f"unknown material {name!r}: {suggestion(name, list(MATERIALS))}")
    phase = Phase(name, *MATERIALS[name])
    hkl = read_hkl(_locate(sample["file_hkl"], folder, folder / "hkl_data", Path()))
    lengths = np.linalg.norm(np.array(hkl) @ phase.reciprocal_axes, axis=1)
    return replace(phase, d_min_A=float(0.9999 / lengths.max()), hkl=hkl)


def _read_peaks(path: Path, detector_id: int) -> np.ndarray:
    """(S, 3): x, y and the angle."""
    try:
        if path.suffix.lower() == ".mat":
            from scipy.io import loadmat

            peaks = np.asarray(loadmat(path, variable_names=["Peaks"])["Peaks"], float)
            return peaks[:, [0, 1, 2]]
        import h5py

        with h5py.File(path, "r") as file:
            check_limit("spots", file["objects"].size, MAX_SPOTS)
            rows = file["objects"][:]
        rows = rows[rows["i_det"] == detector_id]
        return np.c_[rows["x"], rows["y"], rows["ang_deg"]].astype(float)
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path}: holds no peaks (Peaks in .mat, objects in .h5): {error}"
        ) from None


def _detector(entry: dict[str, Any]) -> Detector:
    """With rows along the file's y, and columns along its x before any flip."""
    pixels, angles = int(entry["num_pixels"]), np.array(entry["tilt"], float)
    about_x, about_y, about_z = rotation_matrix(np.diag(angles))
    tilt = about_x @ about_y @ about_z
    return Detector(
        entry["type"],
        (pixels, pixels),
        float(entry["side_length"]) / pixels,
        triple(np.array(entry["position"], float)),
        triple(tilt[:, 2]),
        triple(tilt[:, 1]),
        float(entry["hole_diameter"]) / 2,
    )


def _angles(given: Any) -> list[float]:
    if not isinstance(given, dict):
        return [float(angle) for angle in given]
    start, end, step = (float(given[key]) for key in ("start", "end", "step"))
    check_limit("angles", count := math.ceil((end - start) / step - 1e-9), MAX_FRAMES)
    return [start + step * i for i in range(count)]


def _is_true(value: Any) -> bool:
    return {"true": True, "yes": True, "false": False, "no": False}[str(value).casefold()]


def read_config(content: dict[str, Any], folder: Path) -> tuple[Setup, Spots]:
    """As in the program, peaks at angles that the config does not list are left out."""
    try:
        detectors = [_detector(entry) for entry in content["detectors"]]
        names, angles = [detector.name for detector in detectors], _angles(content["angles"])
        root, parts = content["data"].get("path_root") or ".", []
        for entry in content["data"]["peaks"]:
            index = names.index(entry["detector"])
            detector, path = (
                detectors[index],
                _locate(entry["filepath"], folder / root, Path(root), folder),
            )
            peaks = _read_peaks(path, int(content["detectors"][index]["id"]))
            offset_mm = peaks[:, 1::-1]
            if _is_true(entry["apply_coord_shift"]):
                offset_mm = (offset_mm - detector.shape[0] / 2) * detector.pixel_mm
            offset_mm = offset_mm * [1, -1 if _is_true(entry["flip_x_coord"]) else 1]
            frame = frames_of(peaks[:, 2], angles)[0]
            parts.append(
                np.c_[np.full(len(frame), index), frame, detector.offset_to_pixel(offset_mm)][
                    frame >= 0
                ]
            )
        size_mm = 2 * float(content["sample"]["size"])
        band_A = float(content["beam"]["lambda_min"]), float(content["beam"]["lambda_max"])
        phase, rows = _phase(content["sample"], folder), np.concatenate(parts)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"this laueotx config lacks {error}") from None
    except (ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"a value of this laueotx config cannot be read: {error}") from None
    spots = Spots(
        rows[:, 0].astype(int), rows[:, 1].astype(int), rows[:, 2:], np.full(len(rows), np.nan)
    )
    if off_detector(spots, detectors).any():
        raise InputError(
            "some peaks are off their detector: check apply_coord_shift and num_pixels"
        )
    return Setup((phase,), band_A, tuple(detectors), tuple(angles), (size_mm,) * 3), spots

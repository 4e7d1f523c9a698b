"""A detector's pose in the words of a beamline: place, distance, beam centre, tilts and flips."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from laueot.runtime.errors import InputError
from napari_laueot.formats.schema import DetectorEntry

# The keys of a detector that stand for its `center_mm`, `row_axis` and `col_axis`.
BY_DISTANCE = (
    "distance_mm",
    "place",
    "beam_center_px",
    "tilt_deg",
    "flip_rows",
    "flip_cols",
    "transposed",
)
# The direction from the sample, and the row and column axes of an image as the sample sees it.
PLACES = {
    "back": ((-1, 0, 0), (0, 0, -1), (0, 1, 0)),
    "forward": ((1, 0, 0), (0, 0, -1), (0, -1, 0)),
    "top": ((0, 0, 1), (1, 0, 0), (0, -1, 0)),
    "bottom": ((0, 0, -1), (-1, 0, 0), (0, -1, 0)),
    "left": ((0, 1, 0), (0, 0, -1), (1, 0, 0)),
    "right": ((0, -1, 0), (0, 0, -1), (-1, 0, 0)),
}


@dataclass(frozen=True)
class Pose:
    """The line from the sample towards `place` meets the detector at `centre_px`, after
    `distance_mm`.

    `tilt_deg` are turns about that point: about lab x, then y, then z.
    """

    place: str
    distance_mm: float
    centre_px: tuple[float, float]
    tilt_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    flip_rows: bool = False
    flip_cols: bool = False
    transposed: bool = False


def _untilted(place: str, flip_rows: bool, flip_cols: bool, transposed: bool) -> np.ndarray:
    axes = np.array(PLACES[place][1:], float)[:: -1 if transposed else 1]
    return axes * [[-1 if flip_rows else 1], [-1 if flip_cols else 1]]


def pose_keys(pose: Pose, shape: list[int], pixel_size_mm: Any) -> dict[str, list[float]]:
    """`center_mm`, `row_axis` and `col_axis`."""
    flat = _untilted(pose.place, pose.flip_rows, pose.flip_cols, pose.transposed)
    axes = Rotation.from_euler("xyz", pose.tilt_deg, degrees=True).apply(flat)
    to_middle_mm = ((np.array(shape) - 1) / 2 - pose.centre_px) * pixel_size_mm
    center_mm = pose.distance_mm * np.array(PLACES[pose.place][0]) + to_middle_mm @ axes
    vectors = (np.array([center_mm, *axes]).round(9) + 0.0).tolist()
    return dict(zip(("center_mm", "row_axis", "col_axis"), vectors, strict=True))


def stated_pose(entry: DetectorEntry, shape: list[int] | None) -> dict[str, Any]:
    """The `pose_keys` of a detector that is stated by its distance. None for any other."""
    if not (given := [key for key in BY_DISTANCE if getattr(entry, key) is not None]):
        return {}
    if mixed := [
        key for key in ("center_mm", "row_axis", "col_axis", "calibration") if getattr(entry, key)
    ]:
        raise InputError(
            f"give either {given[0]} or {mixed[0]}: they are two ways to place a detector"
        )
    if entry.place not in PLACES:
        raise InputError(f"place must say where the detector stands: {', '.join(PLACES)}")
    if not (shape and entry.pixel_size_mm and entry.distance_mm):
        needed = {
            "shape": shape,
            "pixel_size_mm": entry.pixel_size_mm,
            "distance_mm": entry.distance_mm,
        }
        raise InputError(f"{next(key for key in needed if not needed[key])} is missing")
    row, col = entry.beam_center_px or (np.array(shape) - 1) / 2
    x, y, z = entry.tilt_deg or (0, 0, 0)
    flips = map(bool, (entry.flip_rows, entry.flip_cols, entry.transposed))
    pose = Pose(entry.place, entry.distance_mm, (row, col), (x, y, z), *flips)
    return pose_keys(pose, shape, entry.pixel_size_mm)


def pose_of(entry: Mapping[str, Any]) -> Pose:
    """The description of a detector's keys with the smallest tilts."""
    axes, center_mm = (
        np.array([entry["row_axis"], entry["col_axis"]], float),
        np.array(entry["center_mm"], float),
    )
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    normal = np.cross(*axes) * np.sign(np.cross(*axes) @ center_mm)
    place = max(PLACES, key=lambda name: normal @ PLACES[name][0])
    flips = max(
        product((False, True), repeat=3), key=lambda each: (_untilted(place, *each) * axes).sum()
    )
    x, y, z = (
        Rotation.align_vectors(axes, _untilted(place, *flips))[0]
        .as_euler("xyz", degrees=True)
        .tolist()
    )
    distance_mm = float(normal @ center_mm / (normal @ PLACES[place][0]))
    from_middle_mm = axes @ (distance_mm * np.array(PLACES[place][0]) - center_mm)
    row, col = (
        (np.array(entry["shape"]) - 1) / 2 + from_middle_mm / entry["pixel_size_mm"]
    ).tolist()
    return Pose(place, distance_mm, (row, col), (x, y, z), *flips)

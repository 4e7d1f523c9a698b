"""LaueTools' cameras: a position, and five parameters. Its lab frame is ours.

Its pixels count from 1, with X along a row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from laueot.model.geometry import Detector, triple, unit

PARAMETERS = ("dd", "xcen", "ycen", "xbet", "xgam")
TOP = "Z>0"
# Each position is the top camera with these degrees added to xbet and xgam. LaueTools works out
# a side camera's rays as the top camera's, in a frame that is turned about the beam.
POSITIONS = {TOP: (0, 0), "X>0": (90, 0), "X<0": (-90, 180), "Y>0": (0, 0), "Y<0": (0, 0)}


def detector_of(
    name: str,
    position: str,
    parameters: Sequence[float],
    shape: Sequence[int],
    size_mm: tuple[float, float],
) -> Detector:
    """`size_mm` is a pixel's height and width."""
    distance_mm, x_foot, y_foot, *angles_deg = parameters
    beta, gamma = np.radians(np.add(angles_deg, POSITIONS[position]))
    normal = np.array([math.sin(beta), 0, math.cos(beta)])
    side, along = np.array([0.0, -1, 0]), np.array([math.cos(beta), 0, -math.sin(beta)])
    col_axis = math.cos(gamma) * side - math.sin(gamma) * along
    row_axis = math.sin(gamma) * side + math.cos(gamma) * along
    from_foot_mm = (np.add(shape, 1) / 2 - [y_foot, x_foot]) * size_mm
    return Detector(
        name,
        (shape[0], shape[1]),
        size_mm[0] if size_mm[0] == size_mm[1] else size_mm,
        triple(distance_mm * normal + from_foot_mm @ [row_axis, col_axis]),
        triple(row_axis),
        triple(col_axis),
    )


def camera_of(detector: Detector) -> tuple[str, list[float]] | None:
    """The nearest position and its parameters, or None for a pose that they cannot describe."""
    row_axis, col_axis, normal = detector.axes
    if abs(normal[1]) > 1e-6 or np.cross(col_axis, row_axis) @ normal < 0:
        return None
    if (
        detector.bend_radius_mm
        or detector.distortion_mm
        or isinstance(detector.pixel_size_mm, tuple)
    ):
        return None
    center = np.array(detector.center_mm)
    y_foot, x_foot = (
        np.add(detector.shape, 1) / 2 - [row_axis, col_axis] @ center / detector.pixel_mm
    )
    as_top_deg = np.degrees(np.arctan2([normal[0], -row_axis[1]], [normal[2], -col_axis[1]]))
    position = min(POSITIONS, key=lambda each: abs(as_top_deg[0] - POSITIONS[each][0]))
    angles_deg = (as_top_deg - POSITIONS[position] + 180) % 360 - 180
    return position, np.r_[center @ normal, x_foot, y_foot, angles_deg].tolist()


def rays_of(detector: Detector, pixel: np.ndarray) -> np.ndarray:
    """(S, 3) from the origin to pixels (S, 2)."""
    return unit(detector.offset_to_lab_mm(detector.pixel_to_offset_mm(pixel)))


def two_theta_chi_deg(ray: np.ndarray) -> np.ndarray:
    """(S, 2) of unit rays (S, 3)."""
    return np.degrees(np.c_[np.arccos(ray[:, 0].clip(-1, 1)), np.arctan2(ray[:, 1], ray[:, 2])])

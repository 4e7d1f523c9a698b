"""The instrument and the sample's phases. docs/conventions.md defines the frames."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from laueot.model.crystal import Phase, list_poles, spacing_for_count
from laueot.runtime.errors import InputError

BEAM = np.array([1.0, 0.0, 0.0])
# Lets through axes typed with three decimals.
AXIS_TOLERANCE = 2e-3

Vector = tuple[float, float, float]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def rotation_matrix(rotation_vector: np.ndarray) -> np.ndarray:
    """Right-handed rotations (..., 3, 3) about each vector (..., 3) by its length in radians."""
    angle = np.linalg.norm(rotation_vector, axis=-1)[..., None, None]
    skew = np.cross(np.eye(3), rotation_vector[..., None, :])
    return (
        np.eye(3)
        + np.sinc(angle / np.pi) * skew
        + np.sinc(angle / 2 / np.pi) ** 2 / 2 * skew @ skew
    )


def quaternion_matrix(quaternion: np.ndarray) -> np.ndarray:
    """Rotations (N, 3, 3) from unit quaternions (N, 4), scalar first."""
    skew = np.cross(np.eye(3), quaternion[:, None, 1:])
    return np.eye(3) + 2 * quaternion[:, 0, None, None] * skew + 2 * skew @ skew


@dataclass(frozen=True)
class Detector:
    """A flat detector in any pose.

    Parameters
    ----------
    shape
        Rows and columns.
    center_mm
        Lab position of pixel ((rows - 1) / 2, (columns - 1) / 2).
    row_axis, col_axis
        Lab directions of increasing row and column.
    hole_radius_mm
        Radius of a blind disc about the centre.
    """

    name: str
    shape: tuple[int, int]
    pixel_size_mm: float
    center_mm: Vector
    row_axis: Vector
    col_axis: Vector
    hole_radius_mm: float = 0.0

    def __post_init__(self) -> None:
        if min(self.shape) < 2:
            raise InputError(f"shape must be at least 2 by 2 pixels, not {list(self.shape)}")
        if not 0 < self.pixel_size_mm < math.inf:
            raise InputError(f"pixel_size_mm must be above 0, not {self.pixel_size_mm}")
        for key, axis in (("row_axis", self.row_axis), ("col_axis", self.col_axis)):
            if not 0 < math.hypot(*axis) < math.inf:
                raise InputError(f"{key} {list(axis)} has no direction")
        cosine = float(unit(np.array(self.row_axis)) @ unit(np.array(self.col_axis)))
        if abs(cosine) > AXIS_TOLERANCE:
            raise InputError(
                "row_axis and col_axis are not perpendicular: they are "
                f"{math.degrees(math.acos(np.clip(cosine, -1, 1))):.2f}° apart"
            )
        if not abs(detector_axes(self)[2] @ self.center_mm) > self.pixel_size_mm:
            raise InputError("the detector's plane passes through the sample: check center_mm")
        if not 0 <= self.hole_radius_mm < math.hypot(*half_size_mm(self)):
            raise InputError(f"hole_radius_mm {self.hole_radius_mm} does not fit the detector")


def detector_axes(detector: Detector) -> np.ndarray:
    """Rows of a (3, 3) array: unit row axis, column axis, and the normal that points away from
    the sample, in the lab frame."""
    row = unit(np.array(detector.row_axis, float))
    normal = unit(np.cross(row, detector.col_axis))
    col = np.cross(normal, row)
    return np.array([row, col, math.copysign(1, normal @ detector.center_mm) * normal])


def half_size_mm(detector: Detector) -> np.ndarray:
    """From the centre to the centres of the outermost rows and columns, (2,)."""
    return (np.array(detector.shape) - 1) / 2 * detector.pixel_size_mm


def pixel_to_offset_mm(detector: Detector, pixel: np.ndarray) -> np.ndarray:
    """Pixels (..., 2) to distances from the centre along the row and column axes."""
    return pixel * detector.pixel_size_mm - half_size_mm(detector)


def offset_to_pixel(detector: Detector, offset_mm: np.ndarray) -> np.ndarray:
    return (offset_mm + half_size_mm(detector)) / detector.pixel_size_mm


def offset_to_lab_mm(detector: Detector, offset_mm: np.ndarray) -> np.ndarray:
    return np.array(detector.center_mm) + offset_mm @ detector_axes(detector)[:2]


def angles_per_pixel(detector: Detector, pixel: np.ndarray) -> np.ndarray:
    """(P, 2, 2) how far a ray from the origin turns within the scattering plane and out of it, in
    radians, for a step of one row or column from each of the places (P, 2)."""
    steps = pixel[:, None] + [[0, 0], [1, 0], [0, 1]]
    rays = unit(offset_to_lab_mm(detector, pixel_to_offset_mm(detector, steps)))
    outward = unit(np.cross(BEAM, rays[:, 0] + 1e-12))
    across = np.stack([np.cross(outward, rays[:, 0]), outward], 1)
    return across @ rays[:, 1:].swapaxes(1, 2)


@dataclass(frozen=True)
class Setup:
    """All that is known before indexing.

    Parameters
    ----------
    wavelength_A
        Shortest and longest wavelength of the beam.
    omega_deg
        The stage's angle on each frame, right-handed about `rotation_axis` (lab frame).
    sample_size_mm
        Edges of the box about the origin that holds the grains. An edge of 0 fixes that coordinate.
    noise_deg
        Standard deviation of a ray's direction, along each of the two ways it can deviate.
        Estimated from the data when None.
    """

    phases: tuple[Phase, ...]
    wavelength_A: tuple[float, float]
    detectors: tuple[Detector, ...]
    omega_deg: tuple[float, ...]
    sample_size_mm: Vector
    rotation_axis: Vector = (0.0, 0.0, 1.0)
    noise_deg: float | None = None

    def __post_init__(self) -> None:
        for key, entries in (("phases", self.phases), ("detectors", self.detectors)):
            names = [entry.name for entry in entries]
            if not names or len(set(names)) < len(names):
                raise InputError(f"{key}: give at least one, each with a name of its own")
        if not 0 < self.wavelength_A[0] < self.wavelength_A[1] < math.inf:
            raise InputError(
                f"wavelength_A must run from a shortest to a longest, not {list(self.wavelength_A)}"
            )
        if not self.omega_deg or not np.isfinite(self.omega_deg).all():
            raise InputError("omega_deg must hold a finite angle for each frame")
        if not 0 < math.hypot(*self.rotation_axis) < math.inf:
            raise InputError(f"rotation_axis {list(self.rotation_axis)} has no direction")
        if self.noise_deg is not None and not 0 < self.noise_deg <= 5:
            raise InputError(f"noise_deg must be above 0 and at most 5, not {self.noise_deg}")
        nearest_mm = min(math.hypot(*detector.center_mm) for detector in self.detectors)
        if not all(0 <= edge < nearest_mm for edge in self.sample_size_mm):
            raise InputError(
                f"sample_size_mm must be from 0 to the nearest detector's distance ({nearest_mm:g})"
            )
        for phase in self.phases:
            d_min_A = phase.d_min_A or spacing_for_count(phase, 100)
            if len(list_poles(phase, self.wavelength_A, d_min_A).normal) < 2:
                raise InputError(
                    f"phase {phase.name!r} has no reflections to index with: check wavelength_A "
                    f"{list(self.wavelength_A)}, the cell and d_min_A"
                )


def stage_rotations(setup: Setup) -> np.ndarray:
    """Γ for each frame, (T, 3, 3): sample frame to lab frame."""
    axis = unit(np.array(setup.rotation_axis, float))
    return rotation_matrix(np.radians(setup.omega_deg)[:, None] * axis)

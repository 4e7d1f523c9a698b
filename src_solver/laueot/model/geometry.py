"""The instrument and the sample's phases. docs/conventions.md defines the frames."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from laueot import tuning
from laueot.model.crystal import Phase, Poles, list_poles
from laueot.runtime.errors import InputError

BEAM = np.array([1.0, 0.0, 0.0])
# Lets through axes typed with three decimals.
AXIS_TOLERANCE = 2e-3

AXIS_NAMES = ("omega", "chi", "kappa", "phi")
RADIATIONS = ("neutron", "xray")

Vector = tuple[float, float, float]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.einsum("...a,...a->...", vectors, vectors))[..., None]


def triple(vector: np.ndarray) -> Vector:
    x, y, z = vector.tolist()
    return float(x), float(y), float(z)


def rotation_matrix(rotation_vector: np.ndarray) -> np.ndarray:
    """Right-handed rotations (..., 3, 3) about each vector (..., 3) by its length in radians."""
    matrices = Rotation.from_rotvec(rotation_vector.reshape(-1, 3).copy()).as_matrix()
    return matrices.reshape(*rotation_vector.shape, 3)


@dataclass(frozen=True)
class Detector:
    """A flat or cylindrical detector in any pose.

    Parameters
    ----------
    shape
        Rows and columns.
    pixel_size_mm
        From one row to the next and from one column to the next, or one number for both.
    center_mm
        Lab position of pixel ((rows - 1) / 2, (columns - 1) / 2).
    row_axis, col_axis
        Lab directions of increasing row and column, at the centre.
    hole_radius_mm
        Radius of a blind disc about the centre.
    bend_radius_mm
        The columns wrap round a cylinder of this radius. Its axis is parallel to `row_axis`, and
        on the sample's side.
    distortion_mm
        What to add to a pixel's place, for each of the `distortion_terms`: eight numbers along the
        rows, and then eight along the columns.
    pose_covariance
        6 by 6, from a calibration: of the centre in mm, and of the tilts about it in degrees, each
        along the lab's x, y and z.
    """

    name: str
    shape: tuple[int, int]
    pixel_size_mm: float | tuple[float, float]
    center_mm: Vector
    row_axis: Vector
    col_axis: Vector
    hole_radius_mm: float = 0.0
    bend_radius_mm: float | None = None
    distortion_mm: tuple[float, ...] = ()
    pose_covariance: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        if min(self.shape) < 2:
            raise InputError(f"shape must be at least 2 by 2 pixels, not {list(self.shape)}")
        sizes_mm = np.ravel(self.pixel_size_mm)
        if len(sizes_mm) not in (1, 2) or not ((sizes_mm > 0) & (sizes_mm < math.inf)).all():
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
        if not abs(self.axes[2] @ self.center_mm) > sizes_mm.max():
            raise InputError("the detector's plane passes through the sample: check center_mm")
        if not 0 <= self.hole_radius_mm < math.hypot(*self.half_size_mm):
            raise InputError(f"hole_radius_mm {self.hole_radius_mm} does not fit the detector")
        if self.bend_radius_mm is not None:
            self._check_bend(self.bend_radius_mm)
        if len(self.distortion_mm) not in (0, 16):
            raise InputError(f"distortion_mm is 16 numbers, not {len(self.distortion_mm)}")
        if not self.largest_distortion_mm < 0.3 * self.half_size_mm.min():
            raise InputError("distortion_mm is too large for this detector")
        if self.pose_covariance:
            self._check_covariance()

    def _check_covariance(self) -> None:
        if list(map(len, self.pose_covariance)) != [6] * 6:
            raise InputError("pose_covariance is 6 rows of 6 numbers")
        matrix = np.array(self.pose_covariance)
        rounding = AXIS_TOLERANCE * np.abs(matrix).max()
        is_symmetric = np.abs(matrix - matrix.T).max() <= rounding
        if not (is_symmetric and np.linalg.eigvalsh(matrix).min() >= -rounding):
            raise InputError("pose_covariance must be symmetric, and give no negative variance")

    def _check_bend(self, radius_mm: float) -> None:
        width_mm = 2 * self.half_size_mm[1]
        if not width_mm <= 2 * math.pi * radius_mm * 1.01 < math.inf:
            raise InputError(
                f"bend_radius_mm {radius_mm:g} is too small for a detector {width_mm:g} mm wide"
            )
        _, across_mm, ahead_mm = self.axes @ self.center_mm
        if not math.hypot(across_mm, ahead_mm - radius_mm) < radius_mm:
            raise InputError("the sample lies outside the cylinder: check bend_radius_mm")

    @cached_property
    def axes(self) -> np.ndarray:
        """(3, 3) in the lab frame: the unit row axis, the column axis, and the normal that points
        away from the sample. Callers share the array."""
        row = unit(np.array(self.row_axis, float))
        normal = unit(np.cross(row, self.col_axis))
        col = np.cross(normal, row)
        return np.array([row, col, math.copysign(1, normal @ self.center_mm) * normal])

    @property
    def pose(self) -> np.ndarray:
        """(4, 3) its centre in mm, and its `axes`."""
        return np.array([self.center_mm, *self.axes])

    @property
    def pixel_mm(self) -> np.ndarray:
        """(2,) from one row to the next, and from one column to the next."""
        return np.broadcast_to(self.pixel_size_mm, 2)

    @property
    def curvature_per_mm(self) -> float:
        return 1 / (self.bend_radius_mm or math.inf)

    @property
    def half_size_mm(self) -> np.ndarray:
        """(2,) from the centre to the centres of the outermost rows and columns."""
        return (np.array(self.shape) - 1) / 2 * self.pixel_mm

    def posed(self, center_mm: np.ndarray, axes: np.ndarray) -> Self:
        """With this centre (3,), and the first two of these `axes` (3, 3)."""
        rows, columns = triple(axes[0]), triple(axes[1])
        return replace(self, center_mm=triple(center_mm), row_axis=rows, col_axis=columns)

    @property
    def largest_distortion_mm(self) -> float:
        """An upper bound, along either axis."""
        return float(np.abs(self.distortion_mm).reshape(2, -1).sum(1).max())

    def distortion_terms(self, even_mm: np.ndarray) -> np.ndarray:
        """(..., 8) u, v², uv, u², v³, uv², u²v and u³, at undistorted places (..., 2). u and v
        run from −1 to 1 along the rows and the columns. A pose can mimic the other low terms."""
        u, v = np.moveaxis((even_mm / self.half_size_mm).clip(-1, 1), -1, 0)
        powers = (u**a * v ** (degree - a) for degree in (2, 3) for a in range(degree + 1))
        return np.stack([u, *powers], -1)

    def _displacement_mm(self, even_mm: np.ndarray) -> np.ndarray | float:
        if not self.distortion_mm:
            return 0.0
        return self.distortion_terms(even_mm) @ np.reshape(self.distortion_mm, (2, -1)).T

    def pixel_to_offset_mm(self, pixel: np.ndarray) -> np.ndarray:
        """Pixels (..., 2) to distances from the centre, along the rows and the columns."""
        even_mm = pixel * self.pixel_mm - self.half_size_mm
        return even_mm + self._displacement_mm(even_mm)

    def offset_to_pixel(self, offset_mm: np.ndarray) -> np.ndarray:
        even_mm = offset_mm
        for _ in range(tuning.MAX_ROUNDS if self.distortion_mm else 0):  # a fixed point
            even_mm = offset_mm - self._displacement_mm(even_mm)
        return (even_mm + self.half_size_mm) / self.pixel_mm

    def unrolled_mm(self, offset_mm: np.ndarray) -> np.ndarray:
        """Distances along the surface (..., 2) to those along the three `axes` (..., 3)."""
        down_mm, across_mm = offset_mm[..., 0], offset_mm[..., 1]
        if not (radius_mm := self.bend_radius_mm):
            return np.stack([down_mm, across_mm, np.zeros_like(down_mm)], -1)
        angle_rad = across_mm / radius_mm
        ahead_mm = radius_mm * (np.cos(angle_rad) - 1)
        return np.stack([down_mm, radius_mm * np.sin(angle_rad), ahead_mm], -1)

    def offset_to_lab_mm(self, offset_mm: np.ndarray) -> np.ndarray:
        return np.array(self.center_mm) + self.unrolled_mm(offset_mm) @ self.axes

    def angles_per_pixel(self, pixel: np.ndarray) -> np.ndarray:
        """(P, 2, 2) how far a ray from the origin turns within the scattering plane and out of it,
        in radians, for a step of one row or column from each of the places (P, 2)."""
        steps = pixel[:, None] + [[0, 0], [1, 0], [0, 1]]
        rays = unit(self.offset_to_lab_mm(self.pixel_to_offset_mm(steps)))
        outward = unit(np.cross(BEAM, rays[:, 0] + 1e-12))
        across = np.stack([np.cross(outward, rays[:, 0]), outward], 1)
        return across @ rays[:, 1:].swapaxes(1, 2)


@dataclass(frozen=True)
class Slip:
    """From `frame` on, the sample sits otherwise on the stage than on the first frame: turned
    about the vector `turn_deg` by its length, and then shifted. Both are in the sample frame."""

    frame: int
    turn_deg: Vector = (0.0, 0.0, 0.0)
    shift_mm: Vector = (0.0, 0.0, 0.0)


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
    source_distance_mm
        Of a point source, upstream of the origin. The beam is parallel when None.
    goniometer
        In place of `rotation_axis`: pairs of a name and a lab axis with all angles at 0, the
        outermost first. The names are omega, chi, kappa and phi.
    chi_deg, kappa_deg, phi_deg
        Like `omega_deg`, for the goniometer's other axes.
    omega_scale
        How far the stage really turns for each degree of `omega_deg`, from the first frame.
    slips
        In the order of their frames. Each holds until the next.
    radiation
        "neutron" or "xray", for the structure factors of phases with atoms.
    surface_slope
        In a raster scan, how far downstream the beam meets the sample for each mm that the rows
        advance, and for each mm that the columns do. It is 0 if the scan runs along the surface.
    place_mm
        While a scan is being solved, each frame's place along those two, from the scan's middle.
    """

    phases: tuple[Phase, ...]
    wavelength_A: tuple[float, float]
    detectors: tuple[Detector, ...]
    omega_deg: tuple[float, ...]
    sample_size_mm: Vector
    rotation_axis: Vector = (0.0, 0.0, 1.0)
    noise_deg: float | None = None
    source_distance_mm: float | None = None
    goniometer: tuple[tuple[str, Vector], ...] = ()
    chi_deg: tuple[float, ...] = ()
    kappa_deg: tuple[float, ...] = ()
    phi_deg: tuple[float, ...] = ()
    omega_scale: float | None = None
    slips: tuple[Slip, ...] = ()
    radiation: str | None = None
    surface_slope: tuple[float, ...] = ()
    place_mm: tuple[tuple[float, ...], ...] = ()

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
        self._check_stage()
        if self.radiation not in (None, *RADIATIONS):
            raise InputError(f"radiation must be {' or '.join(RADIATIONS)}, not {self.radiation!r}")
        source_mm = self.source_distance_mm
        if source_mm is not None and not max(self.sample_size_mm) < source_mm < math.inf:
            raise InputError(f"source_distance_mm must be above the sample's size, not {source_mm}")
        if self.noise_deg is not None and not 0 < self.noise_deg <= 5:
            raise InputError(f"noise_deg must be above 0 and at most 5, not {self.noise_deg}")
        nearest_mm = min(math.hypot(*detector.center_mm) for detector in self.detectors)
        if not all(0 <= edge < nearest_mm for edge in self.sample_size_mm):
            raise InputError(
                f"sample_size_mm must be from 0 to the nearest detector's distance ({nearest_mm:g})"
            )
        for phase, poles in zip(self.phases, first_poles(self, 100), strict=True):
            if len(poles.normal) < 2:
                raise InputError(
                    f"phase {phase.name!r} has no reflections to index with: check wavelength_A "
                    f"{list(self.wavelength_A)}, the cell and d_min_A"
                )

    def _check_stage(self) -> None:
        names, frames = [name for name, _ in self.goniometer], len(self.omega_deg)
        if len(names) >= len(AXIS_NAMES) or len(set(names) & set(AXIS_NAMES)) < len(names):
            raise InputError(f"goniometer: give up to three of the axes {', '.join(AXIS_NAMES)}")
        for name, axis in (("rotation_axis", self.rotation_axis), *self.goniometer):
            if not 0 < math.hypot(*axis) < math.inf:
                raise InputError(f"{name} {list(axis)} has no direction")
        for name in AXIS_NAMES:
            angles_deg = getattr(self, f"{name}_deg")
            if name not in (names or ["omega"]):
                if any(angles_deg):
                    raise InputError(f"{name}_deg needs an axis {name} under goniometer")
            elif len(angles_deg) != frames or not np.isfinite(angles_deg).all():
                raise InputError(f"{name}_deg must hold a finite angle for each of {frames} frames")
        if self.omega_scale is not None and not 0 < self.omega_scale < math.inf:
            raise InputError(f"omega_scale must be above 0, not {self.omega_scale}")
        if (np.diff([0, *(slip.frame for slip in self.slips), frames]) <= 0).any():
            raise InputError(f"slips: their frames must rise, from 1 to at most {frames - 1}")


def with_detector(setup: Setup, index: int, detector: Detector) -> Setup:
    detectors = list(setup.detectors)
    detectors[index] = detector
    return replace(setup, detectors=tuple(detectors))


def at_distance(setup: Setup, scale: float) -> Setup:
    """With all detectors so many times as far from the sample."""
    moved = (each.posed(scale * np.array(each.center_mm), each.axes) for each in setup.detectors)
    return replace(setup, detectors=tuple(moved))


def first_poles(setup: Setup, reflections: int = tuning.FIRST_REFLECTIONS) -> list[Poles]:
    """Of each phase: down to its stated spacing, or so many Friedel pairs."""
    band_A, phases = setup.wavelength_A, setup.phases
    return [list_poles(p, band_A, p.d_min_A or p.spacing_for_count(reflections)) for p in phases]

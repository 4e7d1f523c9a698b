"""The poses that a detector may have, if it was measured with a ruler and by eye."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from laueot import tuning
from laueot.matching.scene import Scene
from laueot.model.geometry import BEAM, Detector, rotation_matrix, unit

# An error has six parts, each in units of its usual size: the log of the distance, shifts along
# the rows and columns, tilts about them, and a turn about the normal.
MOST_ERROR = np.array([1.7, 2.5, 2.5, 2.5, 2.5, 2.5])


def even_points(origin: np.ndarray | float, number: np.ndarray | int) -> np.ndarray:
    """(..., 3) of a sequence that fills the unit cube evenly, however many are taken. Its steps are
    the powers of the root of x⁴ = x + 1 (Roberts, 2018)."""
    return (origin + np.multiply.outer(number, 1.2207440846 ** -np.arange(1, 4))) % 1


def spread_errors(count: int) -> np.ndarray:
    """(count, 6) spread evenly over the likely errors of the distance and the centre."""
    shares = even_points(0.5, np.arange(count))
    return np.c_[ndtri(0.05 + 0.9 * shares), np.zeros((count, 3))]


def poses(detector: Detector, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres (..., 3) and the `Detector.axes` (..., 3, 3) under the errors (..., 6)."""
    axes, size_mm = detector.axes, 2 * detector.half_size_mm.max()
    distance_mm = axes[2] @ detector.center_mm
    farther_mm = distance_mm * np.expm1(tuning.ROUGH_DISTANCE * errors[..., :1])
    if detector.bend_radius_mm:  # the sample stays well inside the cylinder
        size_mm, farther_mm = min(size_mm, 2 * distance_mm), farther_mm.clip(max=distance_mm / 2)
    shift_mm = np.concatenate([tuning.ROUGH_CENTRE * size_mm * errors[..., 1:3], farther_mm], -1)
    turn = rotation_matrix(tuning.ROUGH_TILT_RAD * errors[..., 3:] @ axes)
    return detector.center_mm + shift_mm @ axes, axes @ turn.swapaxes(-1, -2)


def lab_normals(detector: Detector, local_mm: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(..., S, 3) of the planes that send the beam from the origin to the places `local_mm` (S, 3),
    under the errors (..., 6)."""
    center_mm, axes = poses(detector, errors)
    return unit(unit(center_mm[..., None, :] + local_mm @ axes) - BEAM + 1e-12)


def local_places_mm(detector: Detector, pixel: np.ndarray) -> np.ndarray:
    return detector.unrolled_mm(detector.pixel_to_offset_mm(pixel))


def turned_by_quarters(detector: Detector) -> Iterator[Detector]:
    """A half turn is not among them: it cannot be told from a mirror."""
    row_axis, col_axis, _ = detector.axes
    for sense in () if detector.bend_radius_mm else (1, -1):
        axes = sense * np.array([col_axis, -row_axis]) + 0
        yield detector.posed(np.array(detector.center_mm), axes)


def brightest(scene: Scene, among: np.ndarray) -> np.ndarray:
    """The spots marked in `among` (I,), as rows of the caller's table and the brightest first."""
    rows = np.random.default_rng(0).permutation(scene.source[among])
    return rows[np.argsort(-np.nan_to_num(scene.spots.intensity[rows]), kind="stable")]

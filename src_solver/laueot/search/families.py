"""A crystal's poles, as seen from each family of poles that a seed could belong to."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from laueot import tuning
from laueot.model.crystal import Phase, Poles
from laueot.model.geometry import rotation_matrix, unit


def frames_about(poles: np.ndarray) -> np.ndarray:
    """Rotations (S, 3, 3) whose third columns are along the `poles` (S, 3)."""
    x, y, z = unit(poles.astype(float)).T
    # Across the pole, and across the x axis or, if that is too near, the y axis.
    side = np.where(np.abs(x) < 0.7, [0 * x, z, -y], [-z, 0 * x, x])
    a, b, c = side / np.sqrt((side * side).sum(0))
    columns = [a, b, c], [y * c - z * b, z * a - x * c, x * b - y * a], [x, y, z]
    return np.array(columns).T.copy()


@dataclass(frozen=True)
class Families:
    """F families, and the polar coordinates of M poles about each. Of a pole's two ends, the one
    nearer to the family's is given."""

    frame: np.ndarray  # (F, 3, 3) `frames_about` each family's pole, in the crystal frame
    fold: np.ndarray  # (F,) the order of the rotation axis along it
    polar_rad: np.ndarray  # (F, M) from 0 to π/2
    azimuth_rad: np.ndarray  # (F, M) from 0 to 2π

    def orientation(
        self, family: np.ndarray | int, seed_frame: np.ndarray, angle_rad: np.ndarray | float
    ) -> np.ndarray:
        """U (..., 3, 3) with this family's pole on the seed, turned about it."""
        about_seed = rotation_matrix(np.multiply.outer(angle_rad, [0.0, 0.0, 1.0]))
        return seed_frame @ about_seed @ self.frame[family].mT


def list_families(phase: Phase, poles: Poles, seed_poles: int) -> Families:
    """Those of the first so many poles."""
    rotations = phase.symmetry
    strongest = poles.normal[:seed_poles]
    # Both ends count: only symmetry can turn a pole into its opposite without mirroring the
    # crystal.
    ends = np.stack([strongest, -strongest], 1).reshape(-1, 3)
    # (S, E) the end that each rotation turns each end into, or E for none.
    same_rad = np.radians(tuning.SAME_DIRECTION_DEG)
    image = KDTree(ends).query(ends @ rotations.mT, distance_upper_bound=same_rad)[1]
    leaders = np.unique(image.min(0))
    frame = frames_about(ends[leaders])
    local = poles.normal @ frame
    local *= np.where(local[..., 2:] < 0, -1, 1)
    fold = (image[:, leaders] == leaders).sum(0)
    polar_rad = np.arccos(np.minimum(local[..., 2], 1))
    azimuth_rad = np.arctan2(local[..., 1], local[..., 0]) % (2 * np.pi)
    return Families(frame, fold, polar_rad, azimuth_rad)

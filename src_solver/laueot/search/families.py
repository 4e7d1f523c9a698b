"""A crystal's poles, as seen from each family of poles that a seed could belong to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from laueot.model.crystal import Phase, Poles, symmetry
from laueot.model.geometry import unit

SEED_POLES = 32  # a seed is taken to be one of a crystal's strongest poles, at least this many
SAME_RAD = 4.5e-4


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
        self, family: np.ndarray | int, seed_frame: np.ndarray, turn_rad: np.ndarray | float
    ) -> np.ndarray:
        """U (..., 3, 3) with this family's pole on the seed, turned about it."""
        turn = np.zeros((*np.shape(turn_rad), 3, 3))
        turn[..., 0, 0] = turn[..., 1, 1] = np.cos(turn_rad)
        turn[..., 1, 0] = np.sin(turn_rad)
        turn[..., 0, 1], turn[..., 2, 2] = -turn[..., 1, 0], 1
        return seed_frame @ turn @ self.frame[family].swapaxes(-1, -2)


def list_families(phase: Phase, poles: Poles, seed_poles: int = SEED_POLES) -> Families:
    rotations = symmetry(phase)
    strongest = poles.normal[:seed_poles]
    # Both ends count: only symmetry can turn a pole into its opposite without mirroring the
    # crystal.
    ends = np.stack([strongest, -strongest], 1).reshape(-1, 3)
    # (S, E) the end that each rotation turns each end into, or E for none.
    image = KDTree(ends).query(ends @ rotations.swapaxes(1, 2), distance_upper_bound=SAME_RAD)[1]
    leaders = np.unique(image.min(0))
    frame = frames_about(ends[leaders])
    local = poles.normal @ frame
    local *= np.where(local[..., 2:] < 0, -1, 1)
    return Families(
        frame=frame,
        fold=(image[:, leaders] == leaders).sum(0),
        polar_rad=np.arccos(np.minimum(local[..., 2], 1)),
        azimuth_rad=np.arctan2(local[..., 1], local[..., 0]) % (2 * np.pi),
    )

"""The rows of a scan joined into crystals, and how each crystal bends.

A *row* is one grain at one point. Its `place` is that point's row and column in the scan.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from laueot.model.crystal import Phase
from laueot.model.tables import Grains


def neighbours(place: np.ndarray, reach: int = 1) -> np.ndarray:
    """(P, 2) each pair of rows whose places (N, 2) differ by at most `reach` in both directions."""
    return KDTree(place).query_pairs(reach, p=np.inf, output_type="ndarray")


def rotations_rad(phases: Sequence[Phase], grains: Grains, pairs: np.ndarray) -> np.ndarray:
    """(P, 3) the least rotation from the first row of each pair (P, 2) to the second, as a vector
    in the sample frame. Both have one phase."""
    vectors = np.zeros((len(pairs), 3))
    for index, phase in enumerate(phases):
        if len(mine := np.flatnonzero(grains.phase[pairs[:, 0]] == index)):
            one, other = grains.orientation[pairs[mine].T]
            traces = (other.mT @ one).reshape(-1, 9) @ phase.symmetry.reshape(-1, 9).T
            rotation = other @ phase.symmetry[traces.argmax(1)] @ one.mT
            vectors[mine] = Rotation.from_matrix(rotation).as_rotvec()
    return vectors


def join_rows(
    phases: Sequence[Phase], grains: Grains, place: np.ndarray, tolerance_deg: float
) -> np.ndarray:
    """(N,) a number for each crystal: rows that are linked by steps within the tolerance. A step
    may skip one point, since a weak crystal is not found at all of its points."""
    pairs = neighbours(place, reach=2)
    pairs = pairs[np.equal(*grains.phase[pairs.T])]
    angle_deg = np.degrees(np.linalg.norm(rotations_rad(phases, grains, pairs), axis=1))
    links = pairs[angle_deg < tolerance_deg].T
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (len(grains),) * 2)
    return connected_components(graph, directed=False)[1]


def _sums(values: np.ndarray, owner: np.ndarray, owners: int) -> np.ndarray:
    sums = np.zeros((owners, *values.shape[1:]))
    np.add.at(sums, owner, values)
    return sums


class Bending:
    """Of N rows, each in a `crystal` (N,).

    Parameters
    ----------
    step_mm : from one row of the scan to the next, and from one column to the next.
    """

    def __init__(
        self,
        phases: Sequence[Phase],
        grains: Grains,
        place: np.ndarray,
        step_mm: Sequence[float],
        crystal: np.ndarray,
    ) -> None:
        self._phases, self._grains, self._crystal = phases, grains, crystal
        pairs = neighbours(place)
        pairs = pairs[np.equal(*crystal[pairs.T]) & np.not_equal(*place[pairs.T]).any(1)]
        rotation_rad = rotations_rad(phases, grains, pairs)
        self._row, other = np.r_[pairs, pairs[:, ::-1]].T
        self._rotation_rad = np.r_[rotation_rad, -rotation_rad]
        self._steps = (place[other] - place[self._row])[:, ::-1]  # along the map's X and Y
        self._step_mm = np.array(step_mm[::-1])

    def kam_deg(self) -> np.ndarray:
        """(N,) the kernel average misorientation: the mean angle to the same crystal at the eight
        points around. NaN if it is at none."""
        angle_deg = np.degrees(np.linalg.norm(self._rotation_rad, axis=1))
        count = np.bincount(self._row, minlength=len(self._grains))
        return _sums(angle_deg, self._row, len(count)) / np.where(count, count, np.nan)

    def grod_deg(self) -> np.ndarray:
        """(N,) the grain reference orientation deviation: the angle to the crystal's mean."""
        _, first, crystal = np.unique(self._crystal, return_index=True, return_inverse=True)
        pairs = np.c_[first[crystal], np.arange(len(crystal))]
        rotation_rad = rotations_rad(self._phases, self._grains, pairs)
        mean_rad = _sums(rotation_rad, crystal, len(first)) / np.bincount(crystal)[:, None]
        return np.degrees(np.linalg.norm(rotation_rad - mean_rad[crystal], axis=1))

    def curvature_per_mm(self, map_axes: np.ndarray) -> np.ndarray:
        """(N, 3, 2) κᵢⱼ = ∂ωᵢ/∂xⱼ in the map's frame, whose axes are the rows (3, 3). It is the
        slope of a plane through the points around, and NaN if those lie on one line."""
        steps, count = self._steps.astype(float), len(self._grains)
        rotation_rad = self._rotation_rad @ map_axes.T
        matrix = _sums(steps[:, :, None] * steps[:, None], self._row, count)
        pull = _sums(steps[:, :, None] * rotation_rad[:, None], self._row, count)
        has_plane, slopes = np.linalg.det(matrix) > 0.5, np.full((count, 2, 3), np.nan)
        slopes[has_plane] = np.linalg.solve(matrix[has_plane], pull[has_plane])
        return slopes.mT / self._step_mm

    def dislocations_per_m2(self, map_axes: np.ndarray) -> np.ndarray:
        """(N,) a density of geometrically necessary dislocations, Σ|αᵢⱼ| / b.

        The sum is over the five parts of Nye's tensor α = κᵀ − tr κ that a surface shows (Pantleon,
        Scripta Mater. 58, 994, 2008). b is the shortest lattice vector.
        """
        kappa = 1000 * self.curvature_per_mm(map_axes)
        parts = kappa[:, 1, 0], kappa[:, 2, 0], kappa[:, 0, 1], kappa[:, 2, 1]
        nye_per_m = np.abs([*parts, kappa[:, 0, 0] + kappa[:, 1, 1]]).sum(0)
        burgers_m = 1e-10 * np.array([shortest_vector_A(phase) for phase in self._phases])
        return nye_per_m / burgers_m[self._grains.phase]


def shortest_vector_A(phase: Phase) -> float:
    axes_A = np.linalg.inv(phase.primitive_reciprocal_axes).T
    lengths_A = np.linalg.norm(np.array(list(product(range(-3, 4), repeat=3))) @ axes_A, axis=1)
    return float(lengths_A[lengths_A > 0].min())

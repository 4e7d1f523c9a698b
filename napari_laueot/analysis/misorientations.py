"""The rotation between two lattices: its angle and axis, its Σ, and what chance would give."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from laueot import tuning
from laueot.model.crystal import Phase
from laueot.model.geometry import unit
from laueot.model.relations import twin_laws
from napari_laueot.analysis.indices import nearest_indices
from napari_laueot.analysis.microstructure import Columns, Microstructure
from napari_laueot.formats.ipf import Sector

LARGEST_SIGMA = 29
BRANDON_DEG = 15.0  # over √Σ: how far a boundary may be from a coincidence (Brandon, 1966)
RANDOM_PAIRS = 200_000


def disorientation(one: Phase, other: Phase, between: np.ndarray) -> Rotation:
    """The least of the rotations that are equivalent to `between` = U_aᵀ U_b (P, 3, 3), in the
    crystal frame of a. S_a M S_b has the trace of M S_b S_a."""
    both = (other.symmetry[:, None] @ one.symmetry).reshape(-1, 9)
    first = np.unique(both.round(6) + 0.0, axis=0, return_index=True)[1]
    best = first[(between.mT.reshape(-1, 9) @ both[first].T).argmax(1)]
    of_other, of_one = np.divmod(best, len(one.symmetry))
    return Rotation.from_matrix(one.symmetry[of_one] @ between @ other.symmetry[of_other])


def _apart_deg(rotation: Rotation, quaternions: np.ndarray) -> np.ndarray:
    """(P,) from each rotation to the nearest of some unit quaternions (Q, 4)."""
    chord = KDTree(np.r_[quaternions, -quaternions]).query(rotation.as_quat())[0]
    return np.degrees(4 * np.arcsin(chord / 2))


@lru_cache(1)
def _coincidences() -> dict[int, np.ndarray]:
    """The quaternions (Q, 4) of each Σ of a cubic lattice. They are those of coprime whole numbers,
    and Σ is the odd part of their sum of squares."""
    reach = int(np.sqrt(4 * LARGEST_SIGMA))
    whole = np.indices((2 * reach + 1,) * 4).reshape(4, -1).T - reach
    whole = whole[np.gcd.reduce(whole, axis=1) == 1]
    squares = np.square(whole).sum(1)
    odd_part = squares // (squares & -squares)
    return {sigma: unit(1.0 * whole[odd_part == sigma]) for sigma in range(3, LARGEST_SIGMA + 1, 2)}


def coincidence(rotation: Rotation) -> tuple[np.ndarray, np.ndarray]:
    """For a cubic lattice, each (P,): the lowest Σ that meets Brandon's criterion, and the angle
    from its exact rotation in degrees. Both are NaN if there is none."""
    sigma, deviation_deg = np.full((2, len(rotation)), np.nan)
    for value, quaternions in reversed(_coincidences().items()):
        apart_deg = _apart_deg(rotation, quaternions)
        is_near = apart_deg <= BRANDON_DEG / np.sqrt(value)
        sigma[is_near], deviation_deg[is_near] = value, apart_deg[is_near]
    return sigma, deviation_deg


def _twin_names(phase: Phase, rotation: Rotation) -> np.ndarray:
    names = np.full(len(rotation), "", object)
    for name, variants in reversed(twin_laws(phase).items()):
        exact = Rotation.from_matrix((variants[:, None] @ phase.symmetry).reshape(-1, 3, 3))
        names[_apart_deg(rotation, exact.as_quat()) <= tuning.TWIN_TOLERANCE_DEG] = name
    return names


def misorientation_columns(sample: Microstructure, pairs: np.ndarray) -> Columns:
    """For pairs of rows (P, 2). docs/analysis.md explains each column."""
    count, phase = len(pairs), sample.grains.phase[pairs]
    angle_deg, off_deg, sigma, deviation_deg = np.full((4, count), np.nan)
    axis, (uvw, twin) = np.zeros((count, 3)), np.full((2, count), "", object)
    for indices in np.unique(phase, axis=0):
        one, other = (sample.phases[index] for index in indices)
        rows = np.flatnonzero((phase == indices).all(1))
        first, second = sample.grains.orientation[pairs[rows].T]
        rotation = disorientation(one, other, first.mT @ second)
        angle_deg[rows] = np.degrees(rotation.magnitude())
        axis[rows] = Sector(one).reduce(unit(rotation.as_rotvec() + 1e-15))
        for row in rows:
            nearest, off_deg[row] = nearest_indices(one, axis[row], is_plane=False)
            uvw[row] = nearest.text()
        if one is other:
            twin[rows] = _twin_names(one, rotation)
        if one is other and one.group.crystal_system_str() == "cubic":
            sigma[rows], deviation_deg[rows] = coincidence(rotation)
    return {
        "grain_a": sample.ids[pairs[:, 0]],
        "grain_b": sample.ids[pairs[:, 1]],
        "misorientation_deg": angle_deg,
        # Of the three parts of each error, one lies along the axis.
        "sigma_misorientation_deg": np.hypot(*sample.sigma_orientation_deg[pairs.T]) / np.sqrt(3),
        "axis": uvw,
        "axis_off_deg": off_deg,
        **dict(zip(("axis_x", "axis_y", "axis_z"), axis.T, strict=True)),
        "sigma": sigma,
        "csl_deviation_deg": deviation_deg,
        "twin": twin,
        "phase_a": sample.phase_names[pairs[:, 0]],
        "phase_b": sample.phase_names[pairs[:, 1]],
    }


def misorientation_words(columns: Columns) -> str:
    """Of the first row."""
    row = {name: values[0] for name, values in columns.items()}
    words = "Grains {grain_a} and {grain_b}: {misorientation_deg:.2f}° about {axis}".format(**row)
    words += f" ({row['axis_off_deg']:.1f}° off)" * bool(row["axis_off_deg"] >= 0.05)
    if row["twin"]:
        return f"{words}, a {row['twin']} twin."
    if np.isfinite(row["sigma"]):
        return f"{words}, {row['csl_deviation_deg']:.1f}° from Σ{row['sigma']:.0f}."
    return f"{words}."


@lru_cache(16)
def random_angles_deg(one: Phase, other: Phase) -> np.ndarray:
    """The misorientation angles of many pairs without any texture. For two cubic lattices they
    follow Mackenzie's distribution."""
    between = Rotation.random(RANDOM_PAIRS, rng=0).as_matrix()
    parts = (disorientation(one, other, part) for part in np.array_split(between, 20))
    return np.degrees(np.concatenate([part.magnitude() for part in parts]))

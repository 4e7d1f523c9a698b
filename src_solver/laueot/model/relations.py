"""How grains relate to one another: near copies and twins."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from laueot.model.crystal import Phase, misorientation_deg, reciprocal_axes, symmetry
from laueot.model.geometry import Setup, rotation_matrix, unit
from laueot.model.tables import Grains

TWIN_TOLERANCE_DEG = 0.5
MAX_CHANCE_TWINS = 0.05  # false pairs to expect among all grains, for each law
# Σ3 and its second generation, Σ9.
CUBIC_TWINS = {"Σ3": (60.0, (1, 1, 1)), "Σ9": (38.942, (1, 1, 0))}
# Half turns about the normals of these planes: the common twins of all other lattices.
TWIN_PLANE_INDEX = 2


def near_pairs(
    phase: Phase, orientation: np.ndarray, angle_deg: float, turns: np.ndarray | None = None
) -> list[tuple[int, int]]:
    """Pairs (a, b), a < b, within the angle of each other once a has made one of `turns` (T, 3,
    3)."""
    turns = np.eye(3)[None] if turns is None else turns
    rotations = symmetry(phase)
    turned, equivalent = (
        KDTree((orientation[:, None] @ each).reshape(-1, 9), balanced_tree=False)
        for each in (turns, rotations)
    )
    # The distance between two rotation matrices, as lists of nine numbers.
    distance = math.sqrt(8) * math.sin(math.radians(angle_deg) / 2)
    near = turned.sparse_distance_matrix(equivalent, distance, output_type="ndarray")
    pairs = zip(
        (near["i"] // len(turns)).tolist(), (near["j"] // len(rotations)).tolist(), strict=True
    )
    return sorted({(a, b) for a, b in pairs if a < b})


def _distinct(phase: Phase, turn: np.ndarray) -> np.ndarray:
    """The variants of a twin law that give different orientations, without the identity."""
    variants = symmetry(phase) @ turn @ symmetry(phase).transpose(0, 2, 1)
    variants = np.concatenate([np.eye(3)[None], variants])
    same = misorientation_deg(phase, variants, variants) < 2 * TWIN_TOLERANCE_DEG
    return variants[np.unique(same.argmax(1))[1:]]


@lru_cache(64)
def twin_laws(phase: Phase) -> dict[str, np.ndarray]:
    """Turns (T, 3, 3) in the crystal frame, by name."""
    if len(symmetry(phase)) >= 12 and phase.cell[3:] == (90, 90, 90):
        return {
            name: _distinct(phase, rotation_matrix(math.radians(angle) * unit(np.array(axis))))
            for name, (angle, axis) in CUBIC_TWINS.items()
        }
    laws: dict[str, np.ndarray] = {}
    side = 2 * TWIN_PLANE_INDEX + 1
    planes = TWIN_PLANE_INDEX - np.indices((side,) * 3).reshape(3, -1).T[: side**3 // 2]
    for hkl in planes[np.argsort(np.abs(planes).sum(1) + 0.1 * (planes < 0).sum(1), kind="stable")]:
        turn = rotation_matrix(math.pi * unit(hkl @ reciprocal_axes(phase)))
        known = np.concatenate([np.eye(3)[None], *laws.values()])
        if misorientation_deg(phase, turn[None], known).min() > 2 * TWIN_TOLERANCE_DEG:
            laws["({} {} {})".format(*hkl)] = _distinct(phase, turn)
    return laws


def find_twins(setup: Setup, grains: Grains) -> list[tuple[int, int, str]]:
    """Pairs of grains in a twin relation, with its name. The more grains there are, the more
    exact a relation must be to be more than chance."""
    twins = []
    for index, phase in enumerate(setup.phases):
        members = np.flatnonzero(grains.phase == index)
        if len(members) < 2:
            continue
        for name, turns in twin_laws(phase).items():
            trials = len(members) ** 2 / 2 * len(turns) * len(symmetry(phase))
            chance_deg = math.degrees((6 * math.pi * MAX_CHANCE_TWINS / trials) ** (1 / 3))
            angle_deg = min(TWIN_TOLERANCE_DEG, chance_deg)
            for a, b in near_pairs(phase, grains.orientation[members], angle_deg, turns):
                twins.append((int(members[a]), int(members[b]), name))
    return twins

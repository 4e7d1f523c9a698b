"""How grains relate to one another: near copies and twins."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from laueot.crystal import Phase, misorientation_deg, symmetry
from laueot.geometry import Setup, rotation_matrix, unit
from laueot.tables import Grains

BLOCK = 500  # grains compared at once
TWIN_TOLERANCE_DEG = 0.5
# Σ3 and its second generation, Σ9.
CUBIC_TWINS = {"Σ3": (60.0, (1, 1, 1)), "Σ9": (38.942, (1, 1, 0))}
# Half turns about the normals of these planes: the common twins of all other lattices.
TWIN_PLANE_INDEX = 2


def near_pairs(
    phase: Phase, orientation: np.ndarray, angle_deg: float, turn: np.ndarray | None = None
) -> Iterator[tuple[int, int]]:
    """Pairs (a, b), a < b, within the angle of each other after `turn`s (T, 3, 3) of a."""
    for each in np.eye(3)[None] if turn is None else turn:
        for first in range(0, len(orientation), BLOCK):
            rows = orientation[first : first + BLOCK] @ each
            a, b = np.nonzero(misorientation_deg(phase, rows, orientation[first:]) < angle_deg)
            yield from zip((first + a[a < b]).tolist(), (first + b[a < b]).tolist(), strict=True)


def _distinct(phase: Phase, turn: np.ndarray) -> np.ndarray:
    """The variants of a twin law that give different orientations, without the identity."""
    variants = symmetry(phase) @ turn @ symmetry(phase).transpose(0, 2, 1)
    variants = np.concatenate([np.eye(3)[None], variants])
    same = misorientation_deg(phase, variants, variants) < 2 * TWIN_TOLERANCE_DEG
    return variants[np.unique(same.argmax(1))[1:]]


def twin_laws(phase: Phase, reciprocal: np.ndarray) -> dict[str, np.ndarray]:
    """Turns (T, 3, 3) in the crystal frame, by name. `reciprocal` has a*, b* and c* as rows."""
    if len(symmetry(phase)) >= 12 and phase.cell[3:] == (90, 90, 90):
        return {
            name: _distinct(phase, rotation_matrix(math.radians(angle) * unit(np.array(axis))))
            for name, (angle, axis) in CUBIC_TWINS.items()
        }
    laws: dict[str, np.ndarray] = {}
    side = 2 * TWIN_PLANE_INDEX + 1
    planes = TWIN_PLANE_INDEX - np.indices((side,) * 3).reshape(3, -1).T[: side**3 // 2]
    for hkl in planes[np.argsort(np.abs(planes).sum(1) + 0.1 * (planes < 0).sum(1), kind="stable")]:
        turn = rotation_matrix(math.pi * unit(hkl @ reciprocal))
        known = np.concatenate([np.eye(3)[None], *laws.values()])
        if misorientation_deg(phase, turn[None], known).min() > 2 * TWIN_TOLERANCE_DEG:
            laws["({} {} {})".format(*hkl)] = _distinct(phase, turn)
    return laws

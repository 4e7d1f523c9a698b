"""How grains relate to one another: near copies and twins."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from laueot import tuning
from laueot.model.crystal import Phase, can_reflect, list_poles, misorientation_deg, pseudo_symmetry
from laueot.model.geometry import Setup, rotation_matrix, unit
from laueot.model.tables import Grains

# Σ3 and its second generation, Σ9.
CUBIC_TWINS = {"Σ3": (60.0, (1, 1, 1)), "Σ9": (38.942, (1, 1, 0))}
# One of each pair of opposite indices up to 2: the common twin planes of all other lattices.
TWIN_INDICES = 2 - np.indices((5, 5, 5)).reshape(3, -1).T[: 5**3 // 2]


def near_pairs(
    phase: Phase,
    orientation: np.ndarray,
    angle_deg: float,
    turns: np.ndarray | None = None,
    frame: np.ndarray | int = 0,
) -> list[tuple[int, int]]:
    """Pairs (a, b), a < b, within the angle of each other once a has made one of `turns`
    (T, 3, 3). Only orientations on the same `frame` (N,) are paired."""
    turns = np.eye(3)[None] if turns is None else turns
    rotations = phase.symmetry
    settings = ((orientation[:, None] @ each).reshape(-1, 3, 3) for each in (turns, rotations))
    turned, equivalent = (Rotation.from_matrix(each).as_quat() for each in settings)
    both_signs = np.stack([turned, -turned], 1).reshape(-1, 4)
    frame = np.broadcast_to(frame, len(orientation))
    points = (
        np.c_[each, frame.repeat(len(each) // max(len(frame), 1))]
        for each in (both_signs, equivalent)
    )
    one, other = (KDTree(each, balanced_tree=False) for each in points)
    chord = 2 * math.sin(math.radians(angle_deg) / 4)
    near = one.sparse_distance_matrix(other, chord, output_type="ndarray")
    pairs = np.c_[near["i"] // 2 // len(turns), near["j"] // len(rotations)].tolist()
    return sorted({(a, b) for a, b in pairs if a < b})


def _chance_deg(phase: Phase, frame: np.ndarray, turns: int) -> float:
    """Within which hardly a pair of random grains, each on this `frame` (N,), is related by one of
    so many turns."""
    trials = np.bincount(frame + 1).max() ** 2 / 2 * turns * len(phase.symmetry)
    return math.degrees((6 * math.pi * tuning.NEGLIGIBLE / trials) ** (1 / 3))


def close_pairs(setup: Setup, grains: Grains, beyond_chance: bool = False) -> np.ndarray:
    """(P, 2) the rows of grains that could be one grain, or take each other's spots."""
    pairs = [np.zeros((0, 2), int)]
    for index, phase in enumerate(setup.phases):
        if len(members := np.flatnonzero(grains.phase == index)) > 1:
            orientation, frame = grains.orientation[members], grains.frame[members]
            most_deg = _chance_deg(phase, frame, 1) if beyond_chance else math.inf
            near = near_pairs(phase, orientation, min(tuning.CLOSE_DEG, most_deg), frame=frame)
            pairs.append(members[np.array(near, int).reshape(-1, 2)])
    return np.concatenate(pairs)


def aligned(phase: Phase, pair: Grains) -> Grains:
    """The same two grains, with the second in the setting that is nearest to the first."""
    turns = phase.symmetry
    turn = turns[np.einsum("ab,sab->s", pair.orientation[0], pair.orientation[1] @ turns).argmax()]
    orientation = np.array([pair.orientation[0], pair.orientation[1] @ turn])
    strain = np.array([pair.strain[0], turn.T @ pair.strain[1] @ turn])
    return replace(pair, orientation=orientation, strain=strain)


def _distinct(phase: Phase, turn: np.ndarray) -> np.ndarray:
    """The variants of a twin law that give different orientations, without the identity."""
    variants = phase.symmetry @ turn @ phase.symmetry.transpose(0, 2, 1)
    variants = np.concatenate([np.eye(3)[None], variants])
    same = misorientation_deg(phase, variants, variants) < 2 * tuning.TWIN_TOLERANCE_DEG
    return variants[np.unique(same.argmax(1))[1:]]


@lru_cache(64)
def twin_laws(phase: Phase) -> dict[str, np.ndarray]:
    """Turns (T, 3, 3) in the crystal frame, by name."""
    if len(phase.symmetry) >= 12 and phase.cell[3:] == (90, 90, 90):
        return {
            name: _distinct(phase, rotation_matrix(math.radians(angle) * unit(np.array(axis))))
            for name, (angle, axis) in CUBIC_TWINS.items()
        }
    laws: dict[str, np.ndarray] = {}
    complexity = np.abs(TWIN_INDICES).sum(1) + 0.1 * (TWIN_INDICES < 0).sum(1)
    for hkl in TWIN_INDICES[np.argsort(complexity, kind="stable")]:
        turn = rotation_matrix(math.pi * unit(hkl @ phase.reciprocal_axes))
        known = np.concatenate([np.eye(3)[None], *laws.values()])
        if misorientation_deg(phase, turn[None], known).min() > 2 * tuning.TWIN_TOLERANCE_DEG:
            laws["({} {} {})".format(*hkl)] = _distinct(phase, turn)
    return laws


@lru_cache(64)
def sharing_turns(phase: Phase) -> np.ndarray:
    """The turns (T, 3, 3) in the crystal frame that put the most strong poles on other poles,
    although they are no symmetry of the lattice. For a cubic one, those of Σ3 come first."""
    count, reach_rad = 2 * tuning.SEED_POLES, math.radians(tuning.ROUGH_DEG)
    poles = list_poles(phase, (0.0, math.inf), phase.spacing_for_count(10 * count))
    indices = TWIN_INDICES[np.gcd.reduce(TWIN_INDICES, axis=1) == 1]
    reciprocal = phase.reciprocal_axes
    axes = unit(np.r_[indices @ reciprocal, indices @ np.linalg.inv(reciprocal).T])
    angles_rad = np.radians([180, 120, -120, 90, -90])
    turns = rotation_matrix(np.multiply.outer(angles_rad, axes).reshape(-1, 3))
    ends = KDTree(np.r_[poles.normal, -poles.normal])
    gap = ends.query(poles.normal[:count] @ turns, distance_upper_bound=reach_rad)[0]
    shared = np.maximum(1 - gap / reach_rad, 0).sum(1)  # a near miss counts less
    known = np.concatenate([np.eye(3)[None], pseudo_symmetry(phase)])
    first = len(known)
    shared[misorientation_deg(phase, turns, known).min(1) < tuning.CLOSE_DEG] = 0
    while len(known) < first + tuning.RELATED_ROTATIONS and shared.any():
        known = np.concatenate([known, turns[None, shared.argmax()]])
        shared[misorientation_deg(phase, turns, known[-1:])[:, 0] < tuning.CLOSE_DEG] = 0
    return known[first:]


def shape_difference(one: Phase, other: Phase) -> float:
    """The largest difference between two principal strains that take one cell to the other."""
    stretches = np.linalg.svd(np.linalg.solve(one.reciprocal_axes, other.reciprocal_axes))[1]
    return float(np.ptp(np.log(stretches)))


@lru_cache(4096)
def have_one_pattern(one: Phase, other: Phase) -> bool:
    """Whether they throw their spots in the same directions, and differ only in wavelengths."""
    if shape_difference(one, other) > tuning.STRAIN_SPREAD / 2:
        return False
    hkl = np.indices((9, 9, 9), np.int32).reshape(3, -1).T - 4
    return len(one.symmetry) == len(other.symmetry) and np.array_equal(
        can_reflect(one, hkl), can_reflect(other, hkl)
    )


def variants(one: Phase, other: Phase) -> np.ndarray:
    """The turns (T, 3, 3) of a grain of `one` phase that are all different for the `other`."""
    same = misorientation_deg(other, one.symmetry, one.symmetry) < tuning.PSEUDO_SYMMETRY_DEG
    return one.symmetry[np.unique(same.argmax(1))]


def sublattice_axes(n: int) -> list[tuple[int, ...]]:
    """The u of each sublattice of prime index n, which has the hkl with hkl · u ≡ 0 (mod n)."""
    return [u for u in product(range(n), repeat=3) if next(filter(None, u), 0) == 1]


def find_twins(setup: Setup, grains: Grains) -> list[tuple[int, int, str]]:
    """Pairs of grains in a twin relation, with its name. The more grains there are, the more
    exact a relation must be to be more than chance."""
    twins = []
    for index, phase in enumerate(setup.phases):
        members = np.flatnonzero(grains.phase == index)
        if len(members) < 2:
            continue
        orientation, frame = grains.orientation[members], grains.frame[members]
        for name, turns in twin_laws(phase).items():
            angle_deg = min(tuning.TWIN_TOLERANCE_DEG, _chance_deg(phase, frame, len(turns)))
            for a, b in near_pairs(phase, orientation, angle_deg, turns, frame):
                twins.append((int(members[a]), int(members[b]), name))
    return twins

"""What a phase's atoms tell: which setting they were given in, and which symmetry they have."""

from __future__ import annotations

import re
from collections.abc import Sequence

import gemmi
import numpy as np
from scipy.spatial import KDTree

Atoms = tuple[tuple[str, float, float, float], ...]  # the kind, and fractional x, y, z

ENOUGH_SITES = 60  # to judge a setting by
REACH_A = 4.0
CLEARLY = 1.15  # times less crowded, for a setting to be taken before the standard one
SAME_PLACE = 2e-3  # of a cell's edge, for a third that is typed as 0.333
SAME_LATTICE_DEG = 0.02


def copies(operations: gemmi.GroupOps, site: Sequence[float]) -> np.ndarray:
    """The distinct places (N, 3) in the cell that are equivalent to a site."""
    places = np.array([op.apply_to_xyz(list(site)) for op in operations]) % 1
    apart = np.abs((places[:, None] - places + 0.5) % 1 - 0.5).max(-1)
    return places[~np.tril(apart < SAME_PLACE, -1).any(1)]


def _crowding(group: gemmi.SpaceGroup, cell: gemmi.UnitCell, atoms: Atoms) -> float:
    """A repulsion between the atoms of a cell, which rises steeply as they overlap."""
    places, radii_A, shares = [], [], []
    for kind, *site in atoms[:ENOUGH_SITES]:
        places.append(copies(group.operations(), site))
        parts = re.match(r"([A-Za-z]{0,2})\S*(?: (0\.\d+)$)?", kind)
        element, share = parts.groups("") if parts else ("", "")
        radii_A += [gemmi.Element(element).covalent_r] * len(places[-1])
        shares += [float(share or 1)] * len(places[-1])
    inside, to_A = np.concatenate(places), np.array(cell.orth.mat.tolist()).T
    around = (np.indices((3, 3, 3)).reshape(3, -1).T[:, None] - 1 + inside).reshape(-1, 3)
    pairs = KDTree(inside @ to_A).sparse_distance_matrix(
        KDTree(around @ to_A), REACH_A, output_type="ndarray"
    )
    pairs = pairs[pairs["v"] > 0.01]  # not itself, nor another element on its site
    both = np.array([pairs["i"], pairs["j"] % len(inside)])
    overlap = np.minimum(np.array(radii_A)[both].sum(0) / pairs["v"], 2)
    return float(np.array(shares)[both].prod(0) @ overlap**6)


def likeliest(
    settings: Sequence[gemmi.SpaceGroup], cell: gemmi.UnitCell, atoms: Atoms
) -> gemmi.SpaceGroup:
    """In a wrong setting, the copies of the sites are too many or run into each other."""
    if len(settings) == 1 or not atoms:
        return settings[0]
    crowding = np.array([_crowding(group, cell, atoms) for group in settings])
    crowding[0] /= CLEARLY
    return settings[int(crowding.argmin())]


def _maps_onto_itself(turn: np.ndarray, kinds: Sequence[KDTree]) -> bool:
    """With any shift. The first kind is the rarest."""

    def fit(shifts: np.ndarray, count: int | None) -> np.ndarray:
        gaps = [
            kind.query((kind.data[:count] @ turn.T + shifts[:, None]) % 1, p=np.inf)[0].max(1)
            for kind in kinds
        ]
        return np.max(gaps, 0) < SAME_PLACE

    shifts = kinds[0].data - turn @ kinds[0].data[0]
    likely = shifts[fit(shifts, 8)]  # a few atoms rule out most
    return any(fit(shift[None], None)[0] for shift in likely)


def laue_rotations(group: gemmi.SpaceGroup, cell: gemmi.UnitCell, atoms: Atoms) -> np.ndarray:
    """The proper rotations (S, 3, 3), in fractional coordinates, of the atoms' own Laue class."""
    by_kind: dict[str, list[np.ndarray]] = {}
    for kind, *site in atoms:
        by_kind.setdefault(kind, []).append(copies(group.operations(), site))
    places = sorted(map(np.concatenate, by_kind.values()), key=len)
    kinds = [KDTree(each % 1, boxsize=1) for each in places]
    lattice = gemmi.find_lattice_symmetry(cell, group.centring_type(), SAME_LATTICE_DEG)
    turns = np.array([op.rot for op in lattice.sym_ops]) / gemmi.Op.DEN
    return turns[[any(_maps_onto_itself(s * turn, kinds) for s in (1, -1)) for turn in turns]]

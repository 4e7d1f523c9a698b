"""What a phase's atoms tell: where their copies lie, and which setting they were given in."""

import re
from collections.abc import Sequence
from itertools import compress

import gemmi
import numpy as np
from scipy.spatial import KDTree

from laueot import tuning
from laueot.model.nuclides import nuclide

Atoms = tuple[tuple[str, float, float, float], ...]  # the kind, and fractional x, y, z

ENOUGH_SITES = 60  # to judge a setting by
REACH_A = 4.0
SAME_PLACE = 2e-3  # of a cell's edge
COARSEST_DIGIT = 0.01  # to which a coordinate is taken to be rounded: 0.3 is no third


def _nearest_fixed_point(op: gemmi.Op, site: np.ndarray) -> np.ndarray:
    """The mean of the site's images under the powers of an operation that nearly keeps it."""
    images = [site]
    for _ in range(11):  # 12 is a multiple of every operation's order
        image = np.array(op.apply_to_xyz(images[-1].tolist()))
        images.append(image - np.round(image - site))
    return np.mean(images, 0)


def _as_meant(operations: gemmi.GroupOps, site: Sequence[float]) -> np.ndarray:
    """(3,) the special position that a site's typed digits round or cut, or else the site."""
    place = typed = np.array(site, float)
    decimals = [len(np.format_float_positional(each).partition(".")[2]) for each in typed]
    last_digit = np.minimum(10.0 ** -np.array(decimals), COARSEST_DIGIT)
    moves = (np.array([op.apply_to_xyz(list(site)) for op in operations]) - typed + 0.5) % 1 - 0.5
    is_near = np.abs(moves).max(1) <= 3 * last_digit.max()
    for op in compress(operations, is_near & (np.abs(moves).max(1) > 1e-9)):
        fixed = _nearest_fixed_point(op, place)
        if (np.abs(fixed - typed) < 0.9 * last_digit).all():
            place = fixed
    return place


def copies(operations: gemmi.GroupOps, site: Sequence[float]) -> np.ndarray:
    """The distinct places (N, 3) in the cell that are equivalent to a site."""
    meant = _as_meant(operations, site).tolist()
    places = np.array([op.apply_to_xyz(meant) for op in operations]) % 1
    apart = np.abs((places[:, None] - places + 0.5) % 1 - 0.5).max(-1)
    return places[~np.tril(apart < SAME_PLACE, -1).any(1)]


def _crowding(group: gemmi.SpaceGroup, cell: gemmi.UnitCell, atoms: Atoms) -> float:
    """A repulsion between the atoms of a cell, which rises steeply as they overlap."""
    places, radii_A, shares = [], [], []
    for kind, *site in atoms[:ENOUGH_SITES]:
        places.append(copies(group.operations(), site))
        share = re.search(r" (0\.\d+)$", kind)
        radii_A += [gemmi.Element(nuclide(kind)[0][:2]).covalent_r] * len(places[-1])
        shares += [float(share[1]) if share else 1.0] * len(places[-1])
    inside, to_A = np.concatenate(places), np.array(cell.orth.mat.tolist()).T
    around = (np.indices((3, 3, 3)).reshape(3, -1).T[:, None] - 1 + inside).reshape(-1, 3)
    tree, neighbours = KDTree(inside @ to_A), KDTree(around @ to_A)
    pairs = tree.sparse_distance_matrix(neighbours, REACH_A, output_type="ndarray")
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
    crowding[0] /= tuning.CLEARLY_ROOMIER
    return settings[int(crowding.argmin())]

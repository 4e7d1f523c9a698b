"""Phases, their symmetry, and the lattice planes that can reflect."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import gemmi
import numpy as np
from scipy.special import cosdg

from laueot import tuning
from laueot.model.atoms import Atoms, copies, likeliest
from laueot.model.elasticity import check_constants
from laueot.model.symbols import settings_of
from laueot.runtime.errors import InputError

MAX_REFLECTIONS = 2_000_000


@lru_cache(256)
def _settings(symbol: str, cell: tuple[float, ...], atoms: Atoms) -> tuple[gemmi.SpaceGroup, ...]:
    named, unit_cell = settings_of(symbol), gemmi.UnitCell(*cell)
    allowed = list(filter(unit_cell.is_compatible_with_spacegroup, named))
    if not allowed:
        raise InputError(
            f"the cell {list(cell)} contradicts the {named[0].crystal_system_str()} "
            f"space group {named[0].xhm()}"
        )
    taken = likeliest(allowed, unit_cell, atoms)
    return (taken, *(group for group in allowed if group is not taken))


@dataclass(frozen=True)
class Phase:
    """A crystal structure.

    Parameters
    ----------
    name
        Any label.
    space_group
        Hermann-Mauguin symbol or number. Where it leaves the axes or the origin open, the cell and
        then the atoms decide, and otherwise the standard setting is taken.
    cell
        a, b, c in ångström, then alpha, beta, gamma in degrees.
    d_min_A
        Smallest spacing that gives a visible spot. Estimated from the data when None.
    atoms
        Element and fractional x, y, z of each site. They give the structure factors, and
        reflections that they extinguish are left out.
    hkl
        If given, only these reflections and their equivalents can give a spot.
    elastic_GPa
        The elastic constants, as `stiffness_GPa` takes them. They turn strains into stresses.
    """

    name: str
    space_group: str
    cell: tuple[float, ...]
    d_min_A: float | None = None
    atoms: tuple[tuple[str, float, float, float], ...] = ()
    hkl: tuple[tuple[int, int, int], ...] = ()
    elastic_GPa: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if len(self.cell) != 6:
            raise InputError("a cell is six numbers: a, b, c, alpha, beta, gamma")
        in_range = all(0 < v < math.inf for v in self.cell) and max(self.cell[3:]) < 180
        if not (in_range and self.unit_cell.volume > 1e-6 * math.prod(self.cell[:3])):
            raise InputError(f"the cell {list(self.cell)} encloses no volume")
        if not all(math.isfinite(x) for _, *site in self.atoms for x in site):
            raise InputError("the atoms' coordinates must be finite")
        _ = self.settings  # refuses a symbol that is unknown, or that the cell contradicts
        if self.d_min_A is not None and not 0 < self.d_min_A < math.inf:
            raise InputError(f"d_min_A must be above 0, not {self.d_min_A}")
        if self.elastic_GPa:
            check_constants(self.elastic_GPa, self.symmetry)

    @property
    def unit_cell(self) -> gemmi.UnitCell:
        return gemmi.UnitCell(*self.cell)

    @property
    def settings(self) -> tuple[gemmi.SpaceGroup, ...]:
        """Of the space group: those that the symbol and the cell allow, the likeliest first."""
        atoms = tuple((kind, x, y, z) for kind, x, y, z in self.atoms)
        return _settings(str(self.space_group), tuple(self.cell), atoms)

    @property
    def group(self) -> gemmi.SpaceGroup:
        return self.settings[0]

    @property
    def laue_class(self) -> str:
        return str(self.group.laue_str())

    @property
    def reciprocal_axes(self) -> np.ndarray:
        """a*, b* and c* as the rows of a (3, 3) array, in the crystal frame, in 1/Å."""
        return np.array(self.unit_cell.frac.mat.tolist())

    @property
    def primitive_reciprocal_axes(self) -> np.ndarray:
        """The same for a primitive cell: their sums are the reflections of the centring."""
        to_primitive = np.array(self.group.centred_to_primitive().rot) / gemmi.Op.DEN
        return np.linalg.inv(to_primitive) @ self.reciprocal_axes

    @cached_property
    def symmetry(self) -> np.ndarray:
        """(S, 3, 3) the proper rotations of the Laue class, in the crystal frame."""
        rotations = _proper_rotations(self, list(self.group.operations().sym_ops))
        _, first = np.unique(rotations.round(2) + 0.0, axis=0, return_index=True)
        return rotations[np.sort(first)]

    @property
    def index_symmetry(self) -> np.ndarray:
        """`symmetry` as whole matrices (S, 3, 3), which act on rows of hkl."""
        axes = self.reciprocal_axes
        return (axes @ self.symmetry @ np.linalg.inv(axes)).round().astype(int)

    def atoms_in_cell(self) -> list[tuple[str, np.ndarray]]:
        """The kind and the fractional place (3,) of every atom."""
        operations = self.group.operations()
        return [(kind, place) for kind, *site in self.atoms for place in copies(operations, site)]

    def spacing_for_count(self, count: float) -> float:
        """The spacing in ångström above which the lattice has about `count` Friedel pairs."""
        primitive_volume = self.unit_cell.volume / len(self.group.operations().cen_ops)
        return float((2 * math.pi * primitive_volume / (3 * count)) ** (1 / 3))


def _proper_rotations(phase: Phase, operations: list[gemmi.Op]) -> np.ndarray:
    to_cartesian = np.array(phase.unit_cell.orth.mat.tolist())
    fractional = np.array([op.rot for op in operations], float).reshape(-1, 3, 3) / gemmi.Op.DEN
    left, _, right = np.linalg.svd(to_cartesian @ fractional @ np.linalg.inv(to_cartesian))
    nearest = left @ right
    return nearest * np.sign(np.linalg.det(nearest))[:, None, None]


@lru_cache(64)
def pseudo_symmetry(phase: Phase) -> np.ndarray:
    """Rotations outside the Laue class that map the lattice (nearly) onto itself, (P, 3, 3)."""
    laws = gemmi.find_twin_laws(phase.unit_cell, phase.group, tuning.PSEUDO_SYMMETRY_DEG, False)
    # gemmi's laws are distinct as they act on indices. Orientations need the other cosets.
    turns = (phase.symmetry[:, None] @ _proper_rotations(phase, list(laws))).reshape(-1, 3, 3)
    same = misorientation_deg(phase, turns, turns) < 3 * tuning.PSEUDO_SYMMETRY_DEG
    return turns[np.unique(same.argmax(1))] if len(turns) else turns


def hkl_keys(hkl: np.ndarray) -> np.ndarray:
    """One whole number for each (..., 3). That of a Friedel mate is its negative."""
    return hkl @ np.array([2**32, 2**16, 1])


def cell_of(axes_A: np.ndarray) -> tuple[float, ...]:
    """a, b, c, alpha, beta and gamma, of the vectors that are the rows of (3, 3)."""
    lengths_A = np.linalg.norm(axes_A, axis=1)
    cosines = (axes_A @ axes_A.T / np.outer(lengths_A, lengths_A))[[1, 0, 0], [2, 2, 1]]
    return tuple(np.round([*lengths_A, *np.degrees(np.arccos(cosines))], 11).tolist())


def misorientation_deg(phase: Phase, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Smallest angle between each orientation of `first` (A, 3, 3) and `second` (B, 3, 3)."""
    if len(first) > len(second):  # it is cheaper to turn the fewer
        return misorientation_deg(phase, second, first).T
    trace, others = np.empty((len(first), len(second))), second.reshape(-1, 9).T
    for row, orientation in zip(trace, first, strict=True):
        ((orientation @ phase.symmetry).reshape(-1, 9) @ others).max(0, out=row)
    return np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1)))


class Poles(NamedTuple):
    """The M distinct plane normals of a phase, widest allowed spacing first.

    All orders of one set of planes fall on the same Laue spot, so they are one pole, and so are
    hkl and its Friedel mate. A tuple of arrays, because compiled code reads it.
    """

    normal: np.ndarray  # (M, 3) unit vectors in the crystal frame
    hkl: np.ndarray  # (M, 3) coprime indices
    spacing_A: np.ndarray  # (M,) of those coprime indices; order n has spacing_A / n
    next_order: np.ndarray  # (M, H): the lowest allowed order at or above the column's; 0 if none
    band_A: tuple[float, float]
    d_min_A: float

    def strongest(self, count: int) -> Poles:
        normal, hkl, spacing_A, next_order = (column[:count] for column in self[:4])
        return Poles(normal, hkl, spacing_A, next_order, self.band_A, self.d_min_A)


def can_reflect(phase: Phase, hkl: np.ndarray) -> np.ndarray:
    """Which of `hkl` (R, 3) the group, the atoms and the phase's own list all allow."""
    operations = phase.group.operations()
    allowed = ~operations.systematic_absences(np.ascontiguousarray(hkl))
    if phase.hkl:
        turns = np.array([op.rot for op in operations.sym_ops]) // gemmi.Op.DEN
        listed = (np.array(phase.hkl) @ np.concatenate([turns, -turns])).reshape(-1, 3)
        allowed &= np.isin(hkl_keys(hkl), hkl_keys(listed))
    if phase.atoms:
        # Scattering lengths depend on the radiation, so only what each element cancels is absent.
        waves: dict[str, np.ndarray] = {}
        for element, place in phase.atoms_in_cell():
            wave = waves.setdefault(element, np.zeros(len(hkl), complex))
            wave += np.exp(2j * np.pi * (hkl @ place))
        allowed &= np.abs(list(waves.values())).max(0) > tuning.EXTINCT_AMPLITUDE
    return allowed


def list_poles(phase: Phase, band_A: tuple[float, float], d_min_A: float) -> Poles:
    """Every pole with an allowed reflection of spacing `d_min_A` or more that the band can
    excite. Callers share the arrays."""
    band_A = float(band_A[0]), float(band_A[1])
    return _poles(phase, band_A, float(max(d_min_A, band_A[0] / 2)))


@lru_cache(16)
def _poles(phase: Phase, band_A: tuple[float, float], d_min_A: float) -> Poles:
    if d_min_A < phase.spacing_for_count(MAX_REFLECTIONS):
        raise InputError(
            f"phase {phase.name!r} has more than {MAX_REFLECTIONS:,} reflections above "
            f"{d_min_A:g} Å: raise d_min_A"
        )
    # |h| <= a / d holds in any cell, however oblique.
    limit = (np.array(phase.cell[:3]) / d_min_A + 1e-9).astype(int)
    box = np.indices(2 * limit + 1, dtype=np.int32).reshape(3, -1).T - limit.astype(np.int32)
    hkl = box[len(box) // 2 + 1 :]  # one of each Friedel pair
    reciprocal = phase.reciprocal_axes
    hkl = hkl[np.linalg.norm(hkl @ reciprocal, axis=1) * d_min_A <= 1 + 1e-9]
    hkl = hkl[can_reflect(phase, hkl)]

    order = np.gcd.reduce(hkl, axis=1)
    coprime = hkl // order[:, None]
    key = np.ravel_multi_index(tuple((coprime + limit).T), 2 * limit + 1)
    _, first, pole = np.unique(key, return_index=True, return_inverse=True)
    next_order = np.zeros((len(first), order.max(initial=0) + 2), np.int16)
    next_order[pole, order] = order
    for column in range(next_order.shape[1] - 2, -1, -1):
        absent = next_order[:, column] == 0
        next_order[absent, column] = next_order[absent, column + 1]

    vector = coprime[first] @ reciprocal
    spacing_A = 1 / np.linalg.norm(vector, axis=1)
    rank = np.argsort(-(spacing_A / next_order[:, 0]).round(6), kind="stable")
    normal = vector * spacing_A[:, None]
    hkl = coprime[first]
    return Poles(normal[rank], hkl[rank], spacing_A[rank], next_order[rank], band_A, d_min_A)


def lattice_turns(phase: Phase, poles: Poles) -> np.ndarray:
    """Those of `pseudo_symmetry` (T, 3, 3) that leave the lattice as good as unchanged."""
    turns, normals = pseudo_symmetry(phase), poles.strongest(2 * tuning.STRONG_POLES).normal
    cosines = [np.median(np.abs(normals @ turn @ poles.normal.T).max(1)) for turn in turns]
    return turns[np.array(cosines) > cosdg(tuning.SAME_DIRECTION_DEG)]


def ambiguous_settings(phase: Phase, poles: Poles) -> int:
    """How many orientations, unrelated by the Laue class, put every spot in the same place."""
    head, settings = poles.strongest(2 * tuning.STRONG_POLES), 1
    for turn in pseudo_symmetry(phase):
        cosine = np.abs(head.normal @ turn.T @ poles.normal.T)
        partner = cosine.argmax(1)
        same_orders = np.array_equal(head.next_order, poles.next_order[partner])
        settings += bool(same_orders and cosine.max(1).min() > cosdg(tuning.SAME_DIRECTION_DEG))
    return settings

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
from laueot.model.atoms import Atoms, copies, laue_rotations, likeliest
from laueot.model.symbols import absences, settings_of, symbol_of
from laueot.runtime.errors import InputError

MAX_REFLECTIONS = 2_000_000
EXTINCT_AMPLITUDE = 0.05  # in atoms; above what rounding a site to 0.3333 leaves


@lru_cache(256)
def _settings(symbol: str, cell: tuple[float, ...], atoms: Atoms) -> tuple[gemmi.SpaceGroup, ...]:
    """Those that the symbol and the cell allow, the likeliest first."""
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
    """

    name: str
    space_group: str
    cell: tuple[float, ...]
    d_min_A: float | None = None
    atoms: tuple[tuple[str, float, float, float], ...] = ()
    hkl: tuple[tuple[int, int, int], ...] = ()

    def __post_init__(self) -> None:
        if len(self.cell) != 6:
            raise InputError("a cell is six numbers: a, b, c, alpha, beta, gamma")
        in_range = all(0 < v < math.inf for v in self.cell) and max(self.cell[3:]) < 180
        if not (in_range and self._unit_cell.volume > 1e-6 * math.prod(self.cell[:3])):
            raise InputError(f"the cell {list(self.cell)} encloses no volume")
        if not all(math.isfinite(x) for _, *site in self.atoms for x in site):
            raise InputError("the atoms' coordinates must be finite")
        self._settings()
        if self.d_min_A is not None and not 0 < self.d_min_A < math.inf:
            raise InputError(f"d_min_A must be above 0, not {self.d_min_A}")

    @property
    def _unit_cell(self) -> gemmi.UnitCell:
        return gemmi.UnitCell(*self.cell)

    def _settings(self) -> tuple[gemmi.SpaceGroup, ...]:
        atoms = tuple((kind, x, y, z) for kind, x, y, z in self.atoms)
        return _settings(str(self.space_group), tuple(self.cell), atoms)

    @property
    def _group(self) -> gemmi.SpaceGroup:
        return self._settings()[0]

    def _proper_rotations(self, operations: list[gemmi.Op]) -> np.ndarray:
        to_cartesian = np.array(self._unit_cell.orth.mat.tolist())
        fractional = np.array([op.rot for op in operations], float).reshape(-1, 3, 3) / gemmi.Op.DEN
        left, _, right = np.linalg.svd(to_cartesian @ fractional @ np.linalg.inv(to_cartesian))
        nearest = left @ right
        return nearest * np.sign(np.linalg.det(nearest))[:, None, None]

    @cached_property
    def _symmetry(self) -> np.ndarray:
        rotations = self._proper_rotations(list(self._group.operations().sym_ops))
        _, first = np.unique(rotations.round(2) + 0.0, axis=0, return_index=True)
        return rotations[np.sort(first)]


def symmetry(phase: Phase) -> np.ndarray:
    """Proper rotations of the Laue class in the crystal frame, (S, 3, 3)."""
    return phase._symmetry


def laue_class(phase: Phase) -> str:
    return str(phase._group.laue_str())


def space_group_number(phase: Phase) -> int:
    return int(phase._group.number)


def atoms_in_cell(phase: Phase) -> list[tuple[str, np.ndarray]]:
    """The kind and the fractional place (3,) of every atom."""
    operations = phase._group.operations()
    return [(kind, place) for kind, *site in phase.atoms for place in copies(operations, site)]


def open_settings(phase: Phase) -> list[str]:
    """The setting that was taken, and then the others that the phase may mean and that would give
    other spots. An origin matters only to atoms."""
    distinct: dict[object, str] = {}
    for group in phase._settings():
        spots = (absences(group.operations()), group.monoclinic_unique_axis())
        distinct.setdefault(group.xhm() if phase.atoms else spots, symbol_of(group))
    return list(distinct.values())


def hidden_system(phase: Phase) -> str | None:
    """The crystal system of the atoms, if their Laue class is above that of the space group."""
    if not phase.atoms:
        return None
    turns = laue_rotations(phase._group, phase._unit_cell, phase.atoms)
    if len(turns) <= len(symmetry(phase)):
        return None
    traces = np.trace(turns, axis1=1, axis2=2).round()
    two, three, four, six = (np.count_nonzero(traces == trace) for trace in (-1, 0, 1, 2))
    systems = {
        "cubic": three > 2,
        "hexagonal": six,
        "trigonal": three,
        "tetragonal": four,
        "orthorhombic": two > 1,
    }
    return next((name for name, has_axes in systems.items() if has_axes), "monoclinic")


@lru_cache(64)
def pseudo_symmetry(phase: Phase) -> np.ndarray:
    """Rotations outside the Laue class that map the lattice (nearly) onto itself, (P, 3, 3)."""
    laws = gemmi.find_twin_laws(phase._unit_cell, phase._group, tuning.PSEUDO_SYMMETRY_DEG, False)
    # gemmi's laws are distinct as they act on indices. Orientations need the other cosets.
    turns = (symmetry(phase)[:, None] @ phase._proper_rotations(list(laws))).reshape(-1, 3, 3)
    same = misorientation_deg(phase, turns, turns) < 3 * tuning.PSEUDO_SYMMETRY_DEG
    return turns[np.unique(same.argmax(1))] if len(turns) else turns


def reciprocal_axes(phase: Phase) -> np.ndarray:
    """a*, b* and c* as the rows of a (3, 3) array, in the crystal frame, in 1/Å."""
    return np.array(phase._unit_cell.frac.mat.tolist())


def index_symmetry(phase: Phase) -> np.ndarray:
    """`symmetry` as whole matrices (S, 3, 3), which act on rows of hkl."""
    axes = reciprocal_axes(phase)
    return (axes @ symmetry(phase) @ np.linalg.inv(axes)).round().astype(int)


def hkl_keys(hkl: np.ndarray) -> np.ndarray:
    """One whole number for each (..., 3). That of a Friedel mate is its negative."""
    return hkl @ np.array([2**32, 2**16, 1])


def cell_of(axes_A: np.ndarray) -> tuple[float, ...]:
    """a, b, c, alpha, beta and gamma, of the vectors that are the rows of (3, 3)."""
    lengths_A = np.linalg.norm(axes_A, axis=1)
    cosines = (axes_A @ axes_A.T / np.outer(lengths_A, lengths_A))[[1, 0, 0], [2, 2, 1]]
    return tuple(np.round([*lengths_A, *np.degrees(np.arccos(cosines))], 11).tolist())


def primitive_reciprocal_axes(phase: Phase) -> np.ndarray:
    """The same for a primitive cell: their sums are the reflections that the centring allows."""
    to_primitive = np.array(phase._group.centred_to_primitive().rot) / gemmi.Op.DEN
    return np.linalg.inv(to_primitive) @ reciprocal_axes(phase)


def misorientation_deg(phase: Phase, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Smallest angle between each orientation of `first` (A, 3, 3) and `second` (B, 3, 3)."""
    if len(first) > len(second):  # it is cheaper to turn the fewer
        return misorientation_deg(phase, second, first).T
    trace, others = np.empty((len(first), len(second))), second.reshape(-1, 9).T
    for row, orientation in zip(trace, first, strict=True):
        ((orientation @ symmetry(phase)).reshape(-1, 9) @ others).max(0, out=row)
    return np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1)))


def spacing_for_count(phase: Phase, count: float) -> float:
    """The spacing in ångström above which the lattice has about `count` Friedel pairs."""
    primitive_volume = phase._unit_cell.volume / len(phase._group.operations().cen_ops)
    return float((2 * math.pi * primitive_volume / (3 * count)) ** (1 / 3))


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
        return self._replace(
            normal=self.normal[:count],
            hkl=self.hkl[:count],
            spacing_A=self.spacing_A[:count],
            next_order=self.next_order[:count],
        )


def _can_reflect(phase: Phase, hkl: np.ndarray) -> np.ndarray:
    """Which of `hkl` (R, 3) the group, the atoms and the phase's own list all allow."""
    operations = phase._group.operations()
    allowed = ~operations.systematic_absences(np.ascontiguousarray(hkl))
    if phase.hkl:
        turns = np.array([op.rot for op in operations.sym_ops]) // gemmi.Op.DEN
        listed = (np.array(phase.hkl) @ np.concatenate([turns, -turns])).reshape(-1, 3)
        allowed &= np.isin(hkl_keys(hkl), hkl_keys(listed))
    if phase.atoms:
        # Scattering lengths depend on the radiation, so only what each element cancels is absent.
        waves: dict[str, np.ndarray] = {}
        for element, place in atoms_in_cell(phase):
            wave = waves.setdefault(element, np.zeros(len(hkl), complex))
            wave += np.exp(2j * np.pi * (hkl @ place))
        allowed &= np.abs(list(waves.values())).max(0) > EXTINCT_AMPLITUDE
    return allowed


def list_poles(phase: Phase, band_A: tuple[float, float], d_min_A: float) -> Poles:
    """Every pole with an allowed reflection of spacing `d_min_A` or more that the band can
    excite. Callers share the arrays."""
    band_A = float(band_A[0]), float(band_A[1])
    return _poles(phase, band_A, float(max(d_min_A, band_A[0] / 2)))


@lru_cache(16)
def _poles(phase: Phase, band_A: tuple[float, float], d_min_A: float) -> Poles:
    if d_min_A < spacing_for_count(phase, MAX_REFLECTIONS):
        raise InputError(
            f"phase {phase.name!r} has more than {MAX_REFLECTIONS:,} reflections above "
            f"{d_min_A:g} Å: raise d_min_A"
        )
    # |h| <= a / d holds in any cell, however oblique.
    limit = (np.array(phase.cell[:3]) / d_min_A + 1e-9).astype(int)
    box = np.indices(2 * limit + 1, dtype=np.int32).reshape(3, -1).T - limit.astype(np.int32)
    hkl = box[len(box) // 2 + 1 :]  # one of each Friedel pair
    reciprocal = reciprocal_axes(phase)
    hkl = hkl[np.linalg.norm(hkl @ reciprocal, axis=1) * d_min_A <= 1 + 1e-9]
    hkl = hkl[_can_reflect(phase, hkl)]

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
    return Poles(
        normal=(vector * spacing_A[:, None])[rank],
        hkl=coprime[first][rank],
        spacing_A=spacing_A[rank],
        next_order=next_order[rank],
        band_A=band_A,
        d_min_A=d_min_A,
    )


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

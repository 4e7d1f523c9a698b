"""How strongly each family of reflections scatters, and which orders add up on one spot."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import gemmi
import numpy as np

from laueot import tuning
from laueot.model.crystal import Phase, Poles, hkl_keys
from laueot.model.nuclides import nuclide, scattering_length_fm


class Reflectivity(NamedTuple):
    """The F families of reflections of all phases. Poles are numbered through all phases too."""

    first_pole: np.ndarray  # (phases,)
    first_family: np.ndarray  # (M,) order n of a pole is of this family plus `rank[pole, n]`
    rank: np.ndarray  # (M, H)
    next_order: np.ndarray  # (M, H) as in `Poles`
    pole: np.ndarray  # (F,) of one of its reflections
    order: np.ndarray  # (F,)
    spacing_A: np.ndarray  # (F,)
    log_strength: np.ndarray  # (F,) of |F|² over the squared volume of the cell. NaN if unknown.


class Orders(NamedTuple):
    """The R reflections that fall on K model spots."""

    spot: np.ndarray  # (R,) which of the K
    family: np.ndarray  # (R,)
    wavelength_A: np.ndarray  # (R,)


def _structure(phase: Phase, radiation: str) -> gemmi.SmallStructure | None:
    """With every atom of the cell. None if the tables lack one of them."""
    structure = gemmi.SmallStructure()
    structure.cell = gemmi.UnitCell(*phase.cell)
    for kind, place in phase.atoms_in_cell():
        label, _, share = kind.partition(" ")
        site = gemmi.SmallStructure.Site()
        site.element = gemmi.Element(nuclide(label)[0] or "X")
        table = site.element.it92 if radiation == "xray" else site.element.neutron92
        if not (site.element.atomic_number and table and any(table.get_coefs())):
            return None
        site.fract = gemmi.Fractional(*place)
        site.occ = float(share) if re.fullmatch(r"\d*\.?\d+", share) else 1.0
        if radiation == "neutron":  # gemmi knows the natural mixtures alone
            if (length_fm := scattering_length_fm(label)) is None:
                return None
            site.occ *= length_fm / table.get_coefs()[0]
        structure.add_site(site)
    return structure


def has_structure_factors(phase: Phase, radiation: str | None) -> bool:
    return bool(radiation and phase.atoms and _structure(phase, radiation))


def log_strengths(phase: Phase, radiation: str | None, hkl: np.ndarray) -> np.ndarray:
    """(R,) the log of |F|² over the squared volume of the cell, for atoms at rest. NaN without
    atoms or `radiation`."""
    if not (radiation and phase.atoms and (structure := _structure(phase, radiation))):
        return np.full(len(hkl), np.nan)
    kind = gemmi.StructureFactorCalculatorX
    calculator = (kind if radiation == "xray" else gemmi.StructureFactorCalculatorN)(structure.cell)
    factors = [calculator.calculate_sf_from_small_structure(structure, row) for row in hkl.tolist()]
    strength = np.abs(factors) ** 2 / structure.cell.volume**2
    return np.log(strength + tuning.WEAKEST_STRENGTH * strength.mean() + 1e-30)


def pole_families(phase: Phase, poles: Poles) -> tuple[np.ndarray, np.ndarray]:
    """Of the poles that the Laue class makes equal: each family's first, and each pole's family."""
    keys = np.abs(poles.hkl @ hkl_keys(phase.index_symmetry).T).max(1)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@lru_cache(16)
def _cached_strengths(phase: Phase, radiation: str | None, hkl: bytes) -> np.ndarray:
    return log_strengths(phase, radiation, np.frombuffer(hkl, np.int64).reshape(-1, 3))


def reflectivity(
    phases: Sequence[Phase], poles: Sequence[Poles], radiation: str | None
) -> Reflectivity:
    """For the `poles` of each phase. Without `radiation`, no strength is known."""
    columns = max(table.next_order.shape[1] for table in poles)
    first_pole = np.cumsum([0, *(len(table.hkl) for table in poles[:-1])])
    parts, families = [], 0
    for phase, table, first in zip(phases, poles, first_pole, strict=True):
        next_order = np.pad(table.next_order, ((0, 0), (0, columns - table.next_order.shape[1])))
        is_allowed = (next_order == np.arange(columns)) & (next_order > 0)
        leader, of_pole = pole_families(phase, table)
        row, order = np.nonzero(is_allowed[leader])
        hkl = table.hkl[leader[row]].astype(np.int64) * order[:, None]
        first_family = families + np.searchsorted(row, of_pole)
        rank = np.minimum(is_allowed.cumsum(1), is_allowed[leader].sum(1)[of_pole, None]) - 1
        spacing_A = table.spacing_A[leader[row]] / order
        strength = _cached_strengths(phase, radiation, hkl.tobytes())
        of_families = first + leader[row], order, spacing_A, strength
        parts.append((first_family, rank, next_order, *of_families))
        families += len(row)
    return Reflectivity(first_pole, *map(np.concatenate, zip(*parts, strict=True)))


def list_orders(
    table: Reflectivity,
    pole: np.ndarray,
    order: np.ndarray,
    wavelength_A: np.ndarray,
    shortest_A: float,
) -> Orders:
    """For K model spots, given the lowest `order` of each within the band, and its wavelength."""
    spot, first_order_A = np.arange(len(pole)), wavelength_A * order
    parts: list[tuple[np.ndarray, ...]] = []
    columns = table.rank.shape[1]
    while not parts or len(spot):
        at = pole * columns + order
        parts.append((spot, table.first_family[pole] + table.rank.take(at), first_order_A / order))
        order = table.next_order.take(at + 1)
        more = np.flatnonzero((order > 0) & (first_order_A >= order * shortest_A))
        spot, pole, order, first_order_A = spot[more], pole[more], order[more], first_order_A[more]
    return Orders(*map(np.concatenate, zip(*parts, strict=True)))

"""What the description of a phase leaves open, or does not say."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import gemmi
import numpy as np
from scipy.spatial import KDTree

from laueot import tuning
from laueot.model.atoms import SAME_PLACE, Atoms, copies
from laueot.model.crystal import Phase
from laueot.model.symbols import absences


def symbol_of(group: gemmi.SpaceGroup) -> str:
    """A symbol that leaves nothing open."""
    is_monoclinic = group.crystal_system_str() == "monoclinic"
    return str(group.xhm() if is_monoclinic else group.xhm().replace(" ", ""))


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
    lattice = gemmi.find_lattice_symmetry(cell, group.centring_type(), tuning.SAME_DIRECTION_DEG)
    turns = np.array([op.rot for op in lattice.sym_ops]) / gemmi.Op.DEN
    return turns[[any(_maps_onto_itself(s * turn, kinds) for s in (1, -1)) for turn in turns]]


def open_settings(phase: Phase) -> list[str]:
    """The setting that was taken, and then the others that the phase may mean and that would give
    other spots. An origin matters only to atoms."""
    distinct: dict[object, str] = {}
    for group in phase.settings:
        spots = (absences(group.operations()), group.monoclinic_unique_axis())
        distinct.setdefault(group.xhm() if phase.atoms else spots, symbol_of(group))
    return list(distinct.values())


def hidden_system(phase: Phase) -> str | None:
    """The crystal system of the atoms, if their Laue class is above that of the space group."""
    if not phase.atoms:
        return None
    turns = laue_rotations(phase.group, phase.unit_cell, phase.atoms)
    if len(turns) <= len(phase.symmetry):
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
def phase_remarks(phase: Phase) -> tuple[str, ...]:
    remarks = []
    taken, *others = open_settings(phase)
    if others:
        why = "which suits its atoms" if phase.atoms else "the usual setting for its cell"
        remarks.append(
            f"space group {phase.space_group} was taken as {taken}, {why}. If you mean "
            f"{' or '.join(others)}, give that symbol: it may allow other reflections."
        )
    if system := hidden_system(phase):
        remarks.append(
            f"its atoms are {system}, with more symmetry than {taken} (Laue class "
            f"{phase.laue_class}), so equivalent orientations count as different ones. Give the "
            "full space group."
        )
    return tuple(remarks)

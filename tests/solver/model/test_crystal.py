import itertools
import math

import gemmi
import pytest

from laueot import InputError, Phase
from laueot.model.crystal import ambiguous_settings, list_poles
from support import FCC, TITANIUM

BAND = (0.2, 20.0)
CELLS = {
    "triclinic": (5.1, 6.2, 7.3, 82, 101, 106),
    "monoclinic": (5.1, 6.2, 7.3, 90, 101, 90),
    "orthorhombic": (5.1, 6.2, 7.3, 90, 90, 90),
    "tetragonal": (5.1, 5.1, 7.3, 90, 90, 90),
    "trigonal": (5.1, 5.1, 7.3, 90, 90, 120),
    "hexagonal": (5.1, 5.1, 7.3, 90, 90, 120),
    "cubic": (6.2, 6.2, 6.2, 90, 90, 90),
}


def listed(phase, d_min_A):
    poles = list_poles(phase, BAND, d_min_A)
    return {
        tuple((sign * order * hkl).tolist())
        for hkl, orders in zip(poles.hkl, poles.next_order, strict=True)
        for order in set(orders.tolist()) - {0}
        for sign in (1, -1)
    }


def brute_force(group, cell, d_min_A, reach):
    cell, operations = gemmi.UnitCell(*cell), gemmi.SpaceGroup(group).operations()
    every = itertools.product(range(-reach, reach + 1), repeat=3)
    return {
        hkl
        for hkl in every
        if any(hkl)
        and cell.calculate_d(hkl) >= d_min_A
        and not operations.is_systematically_absent(hkl)
    }


def test_all_230_groups_list_what_a_brute_force_does():
    for number in range(1, 231):
        group = gemmi.find_spacegroup_by_number(number)
        cell = CELLS[group.crystal_system_str()]
        phase = Phase("any", str(number), cell)
        assert listed(phase, 1.5) == brute_force(group.xhm(), cell, 1.5, 5), number
        assert len(phase.symmetry) == len(group.operations().sym_ops) // (
            1 + group.is_centrosymmetric()
        )


@pytest.mark.parametrize(
    ("typed", "exact", "cell"),
    [
        ("R-3c", "R -3 c:R", (6.36, 6.36, 6.36, 46.1, 46.1, 46.1)),
        ("Pbnm", "P b n m", CELLS["orthorhombic"]),
        ("P2(1)/n", "P 1 21/n 1", CELLS["monoclinic"]),
        ("P 1 1 21/b", "P 1 1 21/b", (5.1, 6.2, 7.3, 90, 90, 101)),
        ("F m \N{MINUS SIGN}3 m", "F m -3 m", CELLS["cubic"]),
    ],
)
def test_other_settings_and_oblique_cells(typed, exact, cell):
    assert listed(Phase("any", typed, cell), 0.9) == brute_force(exact, cell, 0.9, 12)


def test_atoms_extinguish_what_the_group_allows():
    diamond = Phase("Si", "F d -3 m:1", (5.431,) * 3 + (90,) * 3, atoms=(("Si", 0, 0, 0),))
    bare = brute_force("F d -3 m:1", diamond.cell, 0.8, 7)
    assert (2, 2, 2) in bare
    assert listed(diamond, 0.8) == {hkl for hkl in bare if sum(hkl) % 4 != 2}


def test_an_hkl_list_stands_for_its_equivalents():
    phase = Phase("any", "Fm-3m", FCC.cell, hkl=((1, 1, 1), (0, 2, 0)))
    assert {sum(i * i for i in hkl) for hkl in listed(phase, 0.6)} == {3, 4}
    assert len(listed(phase, 0.6)) == 8 + 6


@pytest.mark.parametrize(
    ("phase", "settings"),
    [
        (FCC, 1),
        (TITANIUM, 1),
        (Phase("quartz", "P3121", (4.91, 4.91, 5.4, 90, 90, 120)), 2),
        (Phase("ruby", "R-3c", (4.76, 4.76, 12.99, 90, 90, 120)), 1),
        (Phase("apatite", "P63/m", (9.4, 9.4, 6.9, 90, 90, 120)), 2),
    ],
)
def test_settings_that_positions_cannot_tell_apart(phase, settings):
    assert ambiguous_settings(phase, list_poles(phase, BAND, 0.9)) == settings


@pytest.mark.parametrize(
    ("group", "cell", "cause"),
    [
        ("Fm-3m", (3, 3, 4, 90, 90, 90), "contradicts"),
        ("Q-9", FCC.cell, "unknown space group"),
        ("231", FCC.cell, "unknown space group"),
        ("P1", (3, 3, 3, 120, 120, 120), "no volume"),
        ("P1", (3, 3, math.nan, 90, 90, 90), "no volume"),
    ],
)
def test_impossible_phases_are_refused(group, cell, cause):
    with pytest.raises(InputError, match=cause):
        Phase("any", group, cell)


def test_too_many_reflections_are_refused_before_they_are_listed():
    with pytest.raises(InputError, match="raise d_min_A"):
        list_poles(Phase("virus", "P1", (900, 900, 900, 90, 90, 90)), BAND, 0.5)

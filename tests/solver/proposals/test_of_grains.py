"""The proposals that change grains. Each mends its own fault, and leaves the truth alone."""

from dataclasses import replace

import numpy as np
import pytest

from described import TASK, described, gaining
from laueot import Phase, simulate
from laueot.compare.loop import improve
from laueot.model.crystal import pseudo_symmetry
from laueot.model.tables import join_grains
from laueot.proposals.ambiguity import other_settings
from laueot.proposals.related import related_orientations
from laueot.proposals.removal import removals
from laueot.proposals.subgrains import swapped_spots
from laueot.search.candidates import as_grains
from support import BCC, grains_of, neutron, pair, random_orientations, turn

SETUP = neutron(BCC, frames=6)


def improved(kind, setup, spots, grains, task=TASK):
    return as_grains(improve(described(setup, spots, grains), task, [kind]).grains)


@pytest.mark.parametrize("kind", [removals, related_orientations, swapped_spots, other_settings])
def test_true_grains_are_left_alone(kind):
    sim = simulate(SETUP, 3, outliers=0.5)
    assert not gaining(kind, described(SETUP, sim.spots, sim.grains))


def test_a_false_grain_and_one_of_two_copies_are_removed():
    sim = simulate(SETUP, 2, outliers=0.5)
    given = join_grains([sim.grains[np.array([0, 1, 1])], grains_of(random_orientations(1, 9))])
    pair(SETUP, improved(removals, SETUP, sim.spots, given), sim.grains)


def test_a_deleted_grain_is_removed_however_good_it_is():
    sim = simulate(SETUP, 2)
    task = replace(TASK, banned=sim.grains[1:])
    pair(SETUP, improved(removals, SETUP, sim.spots, sim.grains, task), sim.grains[:1])


def test_the_ghost_of_a_twin_is_turned_into_its_grain():
    true = grains_of(random_orientations(1))
    ghost = grains_of([true.orientation[0] @ turn([1, 1, 1], 60)])
    pair(SETUP, improved(related_orientations, SETUP, simulate(SETUP, true).spots, ghost), true)


def test_a_complete_grain_in_a_wrong_pseudo_cubic_setting_is_turned():
    setup = neutron(phase := Phase("SrTiO3", "I4/mcm", (5.51, 5.51, 7.83, 90, 90, 90), 0.9))
    sim = simulate(setup, 4, noise_deg=0.08)
    given = replace(sim.grains, orientation=sim.grains.orientation.copy())
    given.orientation[3] = given.orientation[3] @ pseudo_symmetry(phase)[0]
    pair(setup, improved(related_orientations, setup, sim.spots, given), sim.grains)


def test_subgrains_that_took_each_others_spots_get_their_own():
    setup, first = neutron(), random_orientations(1, 0)[0]
    true = grains_of([first, turn([1, 2, 3], 0.5) @ first])
    spots = simulate(setup, true, noise_deg=0.05).spots
    mean = turn([1, 2, 3], 0.25) @ first
    tangled = described(setup, spots, grains_of([mean, mean], [[0, 0, 1], [0, 0, -1]]), 0.2)
    assert np.abs(as_grains(tangled.grains).position_mm).max() > 0.3
    mended = as_grains(improve(tangled, TASK, [swapped_spots]).grains)
    pair(setup, mended, true, within_deg=0.03)
    assert mended.position_mm == pytest.approx(0, abs=0.15)

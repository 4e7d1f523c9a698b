"""What real instruments do to the spots. Each must leave the grains, and no other."""

from dataclasses import replace

import numpy as np
import pytest

import troubles
from laueot import Phase, Settings, Spots, index, refit, simulate
from laueot.indexing import Start, solve
from laueot.matching.fixtures import find_fixtures
from laueot.model.notes import Reason
from support import (
    BCC,
    FCC,
    TITANIUM,
    angles_deg,
    grains_of,
    neutron,
    pair,
    random_orientations,
    some,
    turn,
    unstated,
    xray,
)

SETUP = neutron(BCC)


def clean(setup=SETUP, count=6, **more):
    return simulate(setup, count, **{"noise_deg": 0.05} | more)


def indexed(setup, sim, **more):
    solution = index(unstated(setup), sim.spots)
    pair(setup, solution.grains, sim.grains, **more)
    return solution


def kinds(solution):
    return [note.kind for note in solution.findings]


def test_the_brightest_twentieth_of_one_crystal():
    setup = neutron(Phase("garnet", "Ia-3d", (11.93,) * 3 + (90,) * 3, 0.6), frames=1)
    sim = troubles.brightest(clean(setup, 1, outliers=0.02), 0.05)
    assert (indexed(setup, sim).matches.grain[sim.label == 0] == 0).mean() > 0.9


def test_the_brightest_twentieth_of_a_polycrystal():
    setup = neutron(replace(BCC, d_min_A=0.5), frames=60)
    indexed(setup, troubles.brightest(clean(setup, 5), 0.05))


def test_a_shadow_is_learnt():
    solution = indexed(SETUP, troubles.shadowed(clean(), 320, 680))
    assert not solution.notes and np.median(solution.quality.completeness) > 0.9


@pytest.mark.slow
def test_a_band_that_is_stated_far_too_wide():
    sim = clean(replace(SETUP, wavelength_A=(1.3, 4)))
    assert not indexed(replace(SETUP, wavelength_A=(0.5, 8)), sim).notes


def test_a_band_that_is_stated_too_narrow_makes_no_ghost_and_is_named():
    sim = clean(replace(SETUP, wavelength_A=(0.6, 5)), outliers=0.02)
    solution = indexed(replace(SETUP, wavelength_A=(1.2, 5)), sim)
    left = (sim.label >= 0) & (solution.matches.grain < 0)
    assert (solution.matches.reason[left] == Reason.UNLISTED).mean() > 0.9
    assert kinds(solution)[0] == "lattice" and "energy range" in solution.notes[0]


def test_a_beam_that_lights_each_grain_on_a_few_frames():
    setup = neutron(BCC, frames=36, sample_size_mm=(8, 8, 2))
    indexed(setup, troubles.in_narrow_beam(clean(setup, 12, outliers=0), setup, 2.5))


def test_blank_frames_are_all_named_even_if_they_are_most():
    sim = troubles.with_blank_frames(clean(), [1, 2, 3, 5, 6, 7, 9])
    solution = refit(SETUP, sim.spots, sim.grains)
    assert solution.notes[0].startswith("7 frames are weak or blank (ω = 30°, 60°, 90°, 150°")


@pytest.mark.parametrize(("share", "scatter_px"), [(0.3, 0.1), (1, 0.5)])
def test_repeats_make_no_second_grain(share, scatter_px):
    before = clean()
    sim = troubles.doubled(before, share, scatter_px)
    reason, true = indexed(SETUP, sim).matches.reason, np.sum(before.label >= 0)
    assert np.sum(reason == Reason.NONE) == pytest.approx(true, rel=0.03)
    assert np.sum(reason == Reason.REPEAT) == pytest.approx(share * true, rel=0.15)


@pytest.mark.parametrize("has_intensities", [True, False])
def test_afterglow_makes_no_second_grain(has_intensities):
    before = clean(setup := neutron(BCC, omega_deg=tuple(4.0 * np.arange(12))))
    sim = troubles.with_afterglow(before, setup)
    sim.spots.intensity[:] *= 1 if has_intensities else np.nan
    is_afterglow = indexed(setup, sim).matches.reason == Reason.AFTERGLOW
    assert is_afterglow[: len(before.label)].mean() < 0.01
    assert is_afterglow[len(before.label) :].mean() > 0.9


def test_spots_that_stand_still_go_to_no_grain():
    before = clean(setup := neutron(BCC, frames=24))
    sim = troubles.with_still_spots(before, setup, 150)
    is_still = indexed(setup, sim).matches.reason == Reason.STILL
    assert is_still[: len(before.label)].mean() < 0.01 < 0.97 < is_still[len(before.label) :].mean()


@pytest.mark.parametrize("step_deg", [0.0, 0.01, 0.2])
def test_reflections_that_hardly_move_are_no_fixtures(step_deg):
    setup = neutron(BCC, omega_deg=tuple(step_deg * np.arange(20)))
    sim = clean(setup, 2, noise_deg=0.02)
    assert not find_fixtures(setup, sim.spots).any()


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_subgrains_at_one_place_keep_their_own_spots(seed):
    first, rng = random_orientations(3, seed), np.random.default_rng(seed)
    second = [turn(rng.normal(size=3), 0.5) @ each for each in first]
    true = grains_of([*first, *second], np.tile(rng.uniform(-1, 1, (3, 3)), (2, 1)))
    solution = index(SETUP, clean(count=true, seed=seed).spots)
    partner = pair(SETUP, solution.grains, true, within_deg=0.03)
    assert solution.grains.position_mm == pytest.approx(true.position_mm[partner], abs=0.15)
    assert kinds(solution) == ["subgrains"]


@pytest.mark.parametrize("seed", range(2))
def test_the_ends_of_some_streaks_are_no_second_grain(seed):
    first = random_orientations(1, seed)[0]
    both = grains_of([first, turn([1, 2, 3], 0.5) @ first], np.zeros((2, 3)))
    sim = clean(count=both)
    is_listed = (sim.label != 1) | (np.random.default_rng(0).random(len(sim.label)) < 0.3)
    solution = index(SETUP, sim.spots[is_listed])
    pair(SETUP, solution.grains, both[:1], within_deg=0.03)
    given = refit(SETUP, sim.spots[is_listed], both)
    assert [note.grains for note in given.findings if "tails" in note.text] == [(1,)]


def test_bcc_described_as_fcc_invents_nothing_and_says_so_first():
    solution = index(unstated(neutron(FCC)), clean().spots)
    assert not len(solution.grains)
    assert kinds(solution)[0] == "lattice" and "space group" in solution.notes[0]


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_lattice_that_only_shares_directions_gives_no_grain(seed):
    stretched = Phase("bct", "I4/mmm", (5.4, 5.4, 6.48, 90, 90, 90))
    solution = index(xray(stretched), simulate(xray(), 2, noise_deg=0.02, seed=seed).spots)
    assert not len(solution.grains) and kinds(solution)[0] == "no grain"
    assert "set-up" not in kinds(solution)


@pytest.mark.slow
def test_several_grains_under_a_wrong_pose_do_not_outvote_the_true_lattice_of_one():
    stretched = Phase("bct", "I4/mmm", (5.48, 5.48, 6.93, 90, 90, 90))
    solution = index(xray(stretched), simulate(xray(), 4, noise_deg=0.02).spots)
    assert not len(solution.grains) and "lattice" in kinds(solution)


def test_a_grain_on_one_pole_has_no_orientation():
    setup = neutron(replace(BCC, hkl=((2, 0, 0),)), frames=90)
    spots = clean(setup, 1, outliers=0).spots
    whole = refit(setup, spots, clean(setup, 1).grains)
    pole = np.abs(whole.model_spots.hkl[whole.matches.model_spot]).argmax(1)
    one_pole = some(spots, pole == np.bincount(pole).argmax())
    assert len(one_pole) > 20 and not len(index(setup, one_pole).grains)


def test_grains_of_the_holder_are_named():
    true = grains_of(random_orientations(4), [[0, 0, 0], [1, -1, 1], [-1, 1, 0], [0, 0.5, -4]])
    solution = index(SETUP, clean(count=true).spots)
    (note,) = solution.findings
    assert note.kind == "outside" and pair(SETUP, solution.grains, true)[list(note.grains)] == [3]


def test_a_phase_that_is_missing_leaves_most_bright_spots_unexplained():
    sim = clean(neutron(BCC, TITANIUM), 4)
    solution = index(SETUP, sim.spots)
    pair(SETUP, solution.grains, sim.grains[sim.grains.phase == 0])
    assert kinds(solution)[0] == "unexplained"


def test_a_banned_grain_stays_away_even_from_a_start_beside_it():
    sim = clean(count=3)
    beside = grains_of(
        [turn([1, 0, 1], 0.35) @ sim.grains.orientation[2]], sim.grains.position_mm[2:]
    )
    for banned, hints in ((sim.grains[2:], beside), (sim.grains[2:], sim.grains[:0])):
        start = Start(sim.grains[:2], search=True, banned=banned, hints=hints)
        pair(SETUP, solve(SETUP, sim.spots, start, Settings()).grains, sim.grains[:2])


@pytest.mark.slow
def test_a_remedy_does_what_its_note_says():
    sim = clean(setup := neutron(BCC, frames=30))
    stated = replace(setup, rotation_axis=(0, 0, -1))
    solution = index(stated, sim.spots)
    changes = [each["changes"] for note in solution.findings for each in note.remedies]
    assert not len(solution.grains) and {"rotation_axis": [0, 0, 1]} in changes
    assert "the stage turns the other way" in solution.notes[1]


@pytest.mark.parametrize("seed", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
@pytest.mark.parametrize(
    "phase",
    [
        Phase("CaTiO3", "Pbnm", (5.38, 5.44, 7.64, 90, 90, 90), 1.1),
        Phase("LaAlO3", "R-3c", (5.365, 5.365, 13.11, 90, 90, 120), 0.8),
        Phase("SrTiO3", "I4/mcm", (5.51, 5.51, 7.83, 90, 90, 90), 0.9),
    ],
    ids=lambda phase: phase.name,
)
def test_a_pseudo_cubic_crystal_gets_its_true_settings(phase, seed):
    setup = neutron(phase)
    sim = simulate(setup, 12, noise_deg=0.08, seed=seed)
    pair(setup, index(setup, sim.spots).grains, sim.grains)


def test_a_pseudo_hexagonal_crystal_gets_its_true_setting():
    phase = Phase("honeycomb", "C2/m", (5.427, 9.395, 5.614, 90, 109.037, 90), 0.5)
    sim = troubles.brightest(clean(setup := neutron(phase, frames=1), 1, outliers=0), 0.4)
    found = index(unstated(setup), sim.spots).grains
    assert angles_deg(phase, found.orientation, sim.grains.orientation) < 0.05


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_spots_with_their_columns_shuffled_give_no_grain(seed):
    spots, rng = simulate(xray(), 2, noise_deg=0.02, seed=seed).spots, np.random.default_rng(seed)
    shuffled = Spots(
        spots.detector, spots.frame, rng.permuted(spots.pixel, axis=0), spots.intensity
    )
    assert kinds(index(xray(), shuffled)) == ["no grain"]


@pytest.mark.slow
def test_no_pose_or_distortion_stands_in_for_a_cell_that_is_far_off():
    stretched = Phase("bct", "I4/mmm", (5.377, 5.377, 6.833, 90, 90, 90))
    sim = simulate(xray(), 3, noise_deg=0.02)
    solution = index(xray(stretched), sim.spots)
    assert not len(solution.grains) and "lattice" in kinds(solution)

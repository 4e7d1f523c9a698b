from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from laueot import Cancelled, InputError, Phase, Settings, Spots, index, refit, simulate
from laueot.indexing import Start, solve
from laueot.model.tables import join_grains
from laueot.runtime import workers
from support import (
    BACK,
    BCC,
    FCC,
    FORWARD,
    TITANIUM,
    TOP,
    grains_of,
    neutron,
    pair,
    random_orientations,
    some,
    turn,
    unstated,
)


def wrong_share(solution, sim, partner):
    return (np.append(partner, -1)[solution.matches.grain] != sim.label)[sim.label >= 0].mean()


@pytest.mark.parametrize("count", [1, 2, 40])
def test_grains_noise_and_spacing_come_from_the_data(count):
    sim = simulate(neutron(), count, noise_deg=0.12, outliers=0.3, seed=count)
    solution = index(unstated(neutron()), sim.spots)
    partner = pair(neutron(), solution.grains, sim.grains)
    assert solution.grains.position_mm == pytest.approx(sim.grains.position_mm[partner], abs=0.25)
    assert np.median(solution.quality.noise_deg) == pytest.approx(0.12, rel=0.1)
    assert solution.d_min_A[0] == pytest.approx(3.592 / np.sqrt(35), abs=1e-3)
    assert wrong_share(solution, sim, partner) < 0.02
    assert solution.converged and not solution.notes


@pytest.mark.parametrize("count", [0, 3, pytest.param(1, marks=pytest.mark.slow), 4000])
def test_spots_without_grains_give_none_and_a_hint(count):
    rng = np.random.default_rng(count)
    spots = Spots(
        rng.integers(2, size=count),
        rng.integers(12, size=count),
        rng.uniform(0, 999, (count, 2)),
        np.ones(count),
    )
    solution = index(neutron(), spots)
    assert len(solution.grains) == 0 and (solution.matches.grain == -1).all()
    assert "Check" in solution.notes[0]


@pytest.mark.parametrize(
    "phases",
    [
        (TITANIUM,),
        (FCC, BCC),
        (Phase("zirconia", "P21/c", (5.151, 5.212, 5.317, 90, 99.23, 90), 0.95),),
        (Phase("kyanite", "P-1", (7.126, 7.852, 5.572, 89.99, 101.11, 106.03), 1.25),),
        (Phase("oblique", "R-3c", (6.36, 6.36, 6.36, 46.1, 46.1, 46.1), 0.8),),
        (Phase("nearly cubic", "P4mm", (3.99, 3.99, 4.04, 90, 90, 90), 0.8),),
        (Phase("perovskite", "Pbnm", (5.38, 5.44, 7.64, 90, 90, 90), 1.1),),
    ],
    ids=lambda phases: phases[0].name,
)
def test_any_crystal(phases):
    setup = neutron(*phases)
    sim = simulate(setup, 12, noise_deg=0.08)
    pair(setup, index(setup, sim.spots).grains, sim.grains)


@pytest.mark.parametrize("frames", [1, 2, 7])
def test_three_tilted_detectors_and_a_tilted_stage(frames):
    tilted = replace(
        BACK,
        row_axis=tuple(turn([1, 2, 3], 9) @ BACK.row_axis),
        col_axis=tuple(turn([1, 2, 3], 9) @ BACK.col_axis),
    )
    setup = neutron(frames=frames, detectors=(tilted, FORWARD, TOP), rotation_axis=(0.2, 1, 0.3))
    sim = simulate(setup, 5, noise_deg=0.03)
    pair(setup, index(setup, sim.spots).grains, sim.grains)


@pytest.mark.parametrize("transport", ["fixed", "partial", "unbalanced"])
def test_each_transport_works_with_its_defaults(transport):
    sim = simulate(neutron(), 20, noise_deg=0.14, outliers=0.7)
    solution = refit(neutron(), sim.spots, sim.grains, Settings(transport=transport))
    assert wrong_share(solution, sim, pair(neutron(), solution.grains, sim.grains)) < 0.04
    assert solution.converged


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("turn_deg", "apart_mm"), [(0, 2), (0.5, 0)])
def test_near_grains_stay_two(turn_deg, apart_mm, seed):
    first = random_orientations(1, seed)[0]
    true = grains_of(
        [first, turn([1, 2, 0], turn_deg) @ first], [[0, -apart_mm / 2, 0], [0, apart_mm / 2, 0]]
    )
    pair(neutron(), index(neutron(), simulate(neutron(), true).spots).grains, true)


def test_twins_whose_shared_spots_merge():
    first = random_orientations(1)[0]
    true = grains_of([first, first @ turn([1, 1, 1], 60)], [[0, 0, 0], [0.2, 0.2, 0]])
    spots = simulate(neutron(), true, noise_deg=0.05, outliers=0).spots
    one, two = (
        KDTree(np.c_[1e4 * spots.frame, 1e4 * spots.detector, spots.pixel])
        .query_pairs(3, output_type="ndarray")
        .T
    )
    spots.pixel[one] = (spots.pixel[one] + spots.pixel[two]) / 2
    kept = np.delete(np.arange(len(spots)), two)
    solution = index(neutron(), some(spots, kept))
    partner = pair(neutron(), solution.grains, true)
    assert solution.twins == ((0, 1, "Σ3"),)
    assert (solution.matches.shared == np.isin(kept, one)).mean() > 0.97
    assert np.ptp(solution.model_spots.hkl % 2, axis=1).max() == 0  # all even or all odd
    assert solution.grains.position_mm == pytest.approx(true.position_mm[partner], abs=0.07)


def test_a_hexagonal_twin_is_named_by_its_plane():
    first, normal = random_orientations(1)[0], [1 / 2.951, 1 / 2.951 / np.sqrt(3), 2 / 4.684]
    true = grains_of([first, first @ turn(normal, 180)])
    (twin,) = refit(neutron(TITANIUM), simulate(neutron(TITANIUM), true).spots, true).twins
    assert twin[2] == "(1 0 2)"


def test_a_small_grain_is_not_blamed_for_its_faint_reflections():
    true = grains_of(random_orientations(4))
    large = simulate(neutron(), true[:3], seed=1).spots
    small = simulate(neutron(replace(FCC, d_min_A=1.2)), true[3:], outliers=0).spots
    spots = Spots(
        *(np.concatenate([getattr(each, name) for each in (large, small)]) for name in vars(large))
    )
    solution = index(neutron(), spots)
    assert len(small) < 0.25 * len(large) / 3
    assert solution.quality.completeness[pair(neutron(), solution.grains, true) == 3] > 0.9


def test_the_ghost_of_a_small_grain_that_was_missed_is_dropped():
    setup, true = neutron(BCC, frames=60), grains_of(random_orientations(2))
    large = simulate(setup, true[:1]).spots
    small = simulate(neutron(replace(BCC, d_min_A=2), frames=60), true[1:], outliers=0).spots
    spots = Spots(
        *(np.concatenate([getattr(each, name) for each in (large, small)]) for name in vars(large))
    )
    hints = grains_of([true.orientation[0], true.orientation[1] @ turn([1, 1, 1], 60)])
    pair(
        setup,
        solve(setup, spots, Start(true[:0], search=True, hints=hints), Settings()).grains,
        true,
    )
    given = refit(setup, spots, hints)
    assert [note.grains for note in given.findings if note.kind == "doubtful"] == [(1,)]


def test_weak_frames_are_named_and_not_held_against_a_grain():
    sim = simulate(neutron(), 10)
    kept = ~np.isin(sim.spots.frame, [2, 3, 7]) | (np.arange(len(sim.spots)) % 8 == 0)
    solution = index(neutron(), some(sim.spots, kept))
    pair(neutron(), solution.grains, sim.grains)
    assert solution.quality.completeness.min() > 0.9
    assert any("60°, 90°, 210°" in note for note in solution.notes)


def test_ambiguous_orientations_are_said_to_be():
    setup = neutron(Phase("apatite", "P63/m", (9.4, 9.4, 6.9, 90, 90, 120), 1.4))
    solution = index(setup, simulate(setup, 3).spots)
    assert len(solution.grains) == 3
    assert any("one of 2" in note for note in solution.notes)


@pytest.mark.parametrize("scatter", [np.nan, 0.4])
def test_errors_and_probabilities_mean_what_they_say(scatter):
    setup = neutron(frames=8)
    sim = simulate(setup, 200, noise_deg=0.2)
    factor = np.exp(scatter * np.random.default_rng(0).normal(size=len(sim.spots)))
    solution = refit(setup, replace(sim.spots, intensity=sim.spots.intensity * factor), sim.grains)
    turns = Rotation.from_matrix(
        solution.grains.orientation @ sim.grains.orientation.transpose(0, 2, 1)
    )
    error = np.c_[turns.as_rotvec(), solution.grains.position_mm - sim.grains.position_mm]
    score = error / np.sqrt(solution.quality.covariance.diagonal(axis1=1, axis2=2))
    assert np.sqrt((score**2).mean(0)) == pytest.approx(1, abs=0.15)
    right, stated = solution.matches.grain == sim.label, solution.matches.probability
    for low, high in ((0.4, 0.7), (0.7, 0.9), (0.9, 1.01)):
        within = (stated >= low) & (stated < high)
        assert right[within].mean() == pytest.approx(stated[within].mean(), abs=0.06)


def test_a_refit_keeps_a_false_grain_and_says_so():
    sim = simulate(neutron(), 3, outliers=1)
    solution = refit(
        neutron(), sim.spots, join_grains([sim.grains, grains_of(random_orientations(1, 9))])
    )
    assert (solution.quality.log_odds > 10).tolist() == [True, True, True, False]
    assert any("a random orientation would match" in note for note in solution.notes)


def test_a_wrong_stated_noise_is_pointed_out():
    sim = simulate(neutron(), 5, noise_deg=0.1)
    solution = refit(neutron(noise_deg=0.3), sim.spots, sim.grains)
    assert any("the residuals show 0.1" in note or "show 0.09" in note for note in solution.notes)


def test_the_result_depends_on_the_seed_alone(monkeypatch):
    spots, solutions = simulate(neutron(), 30).spots, []
    for threads in (1, 3):
        monkeypatch.setattr(workers, "thread_count", lambda threads=threads: threads)
        solutions.append(index(neutron(), spots, Settings(seed=4)))
    assert np.array_equal(solutions[0].grains.orientation, solutions[1].grains.orientation)
    assert np.array_equal(solutions[0].matches.grain, solutions[1].matches.grain)


@pytest.mark.parametrize("stage", ["Searching", "Selecting", "Fitting"])
def test_progress_can_cancel(stage):
    def progress(words, done):
        assert 0 <= done <= 1
        if words.startswith(stage):
            raise Cancelled

    with pytest.raises(Cancelled):
        index(neutron(), simulate(neutron(), 3).spots, progress=progress)


def test_an_unusable_device_is_named():
    with pytest.raises(InputError, match="device 'abacus'"):
        index(neutron(), simulate(neutron(), 1).spots, Settings(device="abacus"))


def test_the_laue_class_is_a_group():
    products = (TITANIUM.symmetry[:, None] @ TITANIUM.symmetry).reshape(-1, 9)
    assert KDTree(TITANIUM.symmetry.reshape(-1, 9)).query(products)[0].max() < 1e-9

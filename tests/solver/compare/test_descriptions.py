"""The evidence ranks descriptions as the truth does, and the verdict names what beats a grain."""

from dataclasses import replace

import numpy as np
import pytest

from described import TASK, described
from laueot import Spots, simulate, tuning
from laueot.compare.description import fit_jointly
from laueot.model.forward import predict
from laueot.model.geometry import first_poles
from laueot.model.tables import join_grains, joined
from support import BCC, grains_of, neutron, random_orientations, turn, xray

SETUP = neutron(BCC, frames=6)


@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_repeats_from_other_starts_and_after_further_fits(seed):
    sim = simulate(SETUP, 4, outliers=0.5, seed=seed)
    true = sim.grains
    nudged = replace(true, orientation=turn([1, 2, 3], 0.15) @ true.orientation)
    first = described(SETUP, sim.spots, true)
    others = (
        described(SETUP, sim.spots, nudged, width_deg=0.3),
        described(SETUP, sim.spots, true[::-1], width_deg=0.07),
        fit_jointly(first.with_grains(first.grains), TASK),
    )
    assert first.evidence > 2000
    for other in others:
        assert other.evidence == pytest.approx(first.evidence, abs=tuning.DECISIVE / 3)


def test_the_truth_beats_a_grain_less_a_false_grain_and_a_copy():
    sim = simulate(SETUP, 3, outliers=1)
    true = described(SETUP, sim.spots, sim.grains).evidence
    for grains, loss in (
        (sim.grains[:2], 500),
        (join_grains([sim.grains, grains_of(random_orientations(1, 9))]), tuning.DECISIVE),
        (sim.grains[np.array([0, 1, 2, 2])], tuning.DECISIVE),
    ):
        assert described(SETUP, sim.spots, grains).evidence < true - loss


def test_a_grain_takes_back_the_spots_that_it_shared_with_a_dropped_copy():
    one = simulate(SETUP, 1, outliers=1)
    twice = described(SETUP, one.spots, one.grains[np.array([0, 0])])
    left = twice.fit.unexplained(np.array([True, False]))
    is_true = one.label[twice.scene.source] == 0
    assert left[is_true].mean() < 0.1 and left[~is_true].mean() > 0.95


def rivals(setup, spots, grains):
    return [each.rival for each in described(setup, spots, grains).verdict.grains]


def test_the_ghost_of_a_twin_loses_to_its_sublattice():
    true = grains_of(random_orientations(1))
    ghost = grains_of([true.orientation[0] @ turn([1, 1, 1], 60)])
    spots = simulate(SETUP, true).spots
    assert rivals(SETUP, spots, true) == [""] and rivals(SETUP, spots, ghost) == ["sublattice"]


def test_a_grain_that_shows_only_two_of_its_zones_loses_to_another_lattice():
    setup = xray()
    grain = grains_of(random_orientations(1))
    model = predict(setup, first_poles(setup), grain)
    axes = np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]])
    on_zone = axes @ model.hkl.T == 0
    shown = on_zone[np.argsort(-on_zone.sum(1))[:2]].any(0)
    pixel = model.pixel + np.random.default_rng(0).normal(0, 0.3, model.pixel.shape)
    spots = Spots(model.detector, model.frame, pixel, np.ones(len(pixel)))
    assert rivals(setup, spots, grain) == [""] and rivals(setup, spots[shown], grain) == ["zones"]


def test_a_grain_on_one_frame_of_a_series_loses_to_a_crystal_at_each_angle():
    sim = simulate(SETUP, 1, outliers=0)
    others = simulate(SETUP, 1, outliers=0, seed=1).spots
    spots = joined([sim.spots[sim.spots.frame == 2], others[others.frame != 2]])
    assert rivals(SETUP, spots, sim.grains) == ["angles"]

import itertools

import numpy as np
import pytest

import troubles
from laueot import Settings, simulate
from laueot.matching.bayes_factor import log_bayes_factor
from laueot.matching.detectability import classify
from laueot.matching.scene import Scene
from laueot.model.geometry import first_poles
from laueot.refine.joint_fit import fit_grains
from laueot.tuning import DETECTION_RATES
from support import BCC, neutron


@pytest.mark.parametrize("seed", range(10))
def test_the_evidence_is_the_best_of_all_falling_rates(seed):
    rng = np.random.default_rng(seed)
    rank = rng.integers(4, size=200).astype(np.uint8)
    ratio = (rng.random(200) < rng.random(4)[rank] ** 2) * rng.exponential(50, 200)
    penalty, best = np.log(4 * len(DETECTION_RATES) + 1), 0
    for used in range(1, 5):
        for rates in itertools.combinations_with_replacement(DETECTION_RATES, used):
            rate = np.array([*rates, *[0] * (4 - used)])[3 - rank]
            best = max(best, np.log1p(rate * (ratio - 1)).sum() - penalty * (len(set(rates)) - 1))
    assert log_bayes_factor(ratio, rank)[0] == pytest.approx(best - penalty)


def test_spurious_peaks_alone_seldom_give_high_odds():
    """A Bayes factor exceeds x by chance at most once in x tries."""
    rng = np.random.default_rng(0)
    rank = rng.integers(20, size=300).astype(np.uint8)
    odds = np.array([log_bayes_factor(20.0 * rng.poisson(0.05, 300), rank)[0] for _ in range(3000)])
    assert (odds > np.log(10)).mean() < 0.1 and (odds > np.log(300)).mean() < 1 / 300


def test_the_fit_learns_a_shadow_and_leaves_the_other_terms_flat():
    setup = neutron(BCC)
    sim = troubles.shadowed(simulate(setup, 40, noise_deg=0.05), 0, 666)
    scene = Scene(setup, sim.spots)
    fit = fit_grains(scene, first_poles(setup), sim.grains, np.radians([0.05] * 40), Settings())
    graph, terms = fit.graph, fit.model.detectability().terms
    chance = fit.model.seen_log_odds.sigmoid().view(graph.shape).numpy()[graph.on_detector]
    in_shadow = graph.lit.offset_mm[graph.on_detector][:, 0] > (667 - 499.5) * 0.412
    assert chance[in_shadow].mean() < 0.1 and chance[~in_shadow].mean() > 0.95
    classes = classify(scene, graph.lit, graph.grains.phase, graph.grains.position_mm)
    assert terms["beam"][classes["beam"][graph.on_detector]].std() < 0.3

import itertools

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import minimize

from laueot.ot.plan import Edges
from laueot.ot.transports import FixedOutlierOT, OutlierOT, PartialOT, UnbalancedOT
from laueot.refine.belief import propagate

SPOTS, MODELS = 7, 5
EXACT = {"tolerance": 1e-12, "max_iterations": 50_000}
problems = pytest.mark.parametrize(("seed", "temperature"), [(0, 1.0), (1, 1.0), (2, 3.0)])


def dense(seed):
    log_likelihood = -np.random.default_rng(seed).exponential(2, (SPOTS, MODELS))
    spot, model = torch.tensor(np.indices((SPOTS, MODELS)).reshape(2, -1))
    return Edges(spot, model, SPOTS, torch.ones(MODELS, dtype=bool)), log_likelihood


def solved(transport, seed, temperature):
    edges, log_likelihood = dense(seed)
    plan = transport.solve(edges, torch.tensor(log_likelihood.ravel()), temperature, **EXACT)
    assert plan.converged
    return plan.mass.view(SPOTS, MODELS).numpy(), log_likelihood


@problems
def test_fixed_outliers_equal_pot_on_the_extended_matrix(seed, temperature):
    mass, log_likelihood = solved(FixedOutlierOT(0.4), seed, temperature)
    extended = np.pad(log_likelihood, ((1, 0), (1, 0)))
    extended[:, 0] = -4.5
    rows, columns = np.r_[2.0, np.ones(SPOTS)], np.r_[2.0 + SPOTS - MODELS, np.ones(MODELS)]
    expected = ot.sinkhorn(rows, columns, -extended, temperature, numItermax=50_000, stopThr=1e-13)
    assert mass == pytest.approx(expected[1:, 1:], abs=1e-8)


@problems
def test_partial_equals_pot(seed, temperature):
    mass, log_likelihood = solved(PartialOT(4.2), seed, temperature)
    expected = ot.partial.entropic_partial_wasserstein(
        np.ones(SPOTS), np.ones(MODELS), -log_likelihood, temperature, m=4.2, numItermax=5000
    )
    assert mass == pytest.approx(expected, abs=1e-7)


@problems
def test_unbalanced_equals_pot(seed, temperature):
    mass, log_likelihood = solved(UnbalancedOT(0.7, 3.0), seed, temperature)
    expected = ot.unbalanced.sinkhorn_unbalanced(
        np.ones(SPOTS),
        np.ones(MODELS),
        -log_likelihood,
        temperature,
        (0.7, 3.0),
        numItermax=50_000,
        stopThr=1e-13,
    )
    assert mass == pytest.approx(expected, abs=1e-8)


@problems
def test_free_outliers_solve_their_dual(seed, temperature):
    mass, log_likelihood = solved(OutlierOT(torch.tensor(2.5)), seed, temperature)

    def plan(potentials):
        return np.exp(
            (log_likelihood + 2.5) / temperature + potentials[:SPOTS, None] + potentials[SPOTS:]
        )

    dual = minimize(
        lambda p: plan(p).sum() + np.exp(p).sum() - p.sum(), np.zeros(SPOTS + MODELS), tol=1e-10
    )
    assert mass == pytest.approx(plan(dual.x), abs=1e-5)


TRANSPORTS = [OutlierOT(torch.tensor(8.0)), FixedOutlierOT(), PartialOT(600), UnbalancedOT()]


def awkward(dtype):
    """Sparse, with lone spots, lone model spots, and likelihoods that underflow."""
    rng = np.random.default_rng(0)
    spot, model = (
        np.r_[np.arange(900), rng.integers(900, size=2000)],
        np.r_[np.arange(900), rng.integers(900, size=2000)],
    )
    log_likelihood = -np.r_[rng.exponential(1, 900), rng.uniform(0, 200, 2000)]
    edges = Edges(torch.tensor(spot), torch.tensor(model), 1100, torch.ones(950, dtype=bool))
    return edges, torch.tensor(log_likelihood, dtype=dtype)


@pytest.mark.parametrize("transport", TRANSPORTS, ids=lambda each: type(each).__name__)
def test_float32_agrees_with_float64(transport):
    single, double = (transport.solve(*awkward(dtype)) for dtype in (torch.float32, torch.float64))
    assert single.converged and single.mass.dtype == torch.float32
    assert single.mass.numpy() == pytest.approx(double.mass.numpy(), abs=1e-3)


@pytest.mark.parametrize("transport", TRANSPORTS, ids=lambda each: type(each).__name__)
def test_a_plan_says_when_it_has_not_converged(transport):
    assert not transport.solve(*awkward(torch.float32), tolerance=1e-6, max_iterations=2).converged


def test_a_mass_that_the_graph_cannot_carry_is_reported_and_finite():
    plan = PartialOT(949).solve(*awkward(torch.float32))
    assert not plan.converged and plan.mass.isfinite().all()


def test_beliefs_are_exact_on_a_tree():
    pairs, odds = (
        [(0, 0), (1, 0), (1, 1), (2, 1), (2, 2), (3, 1)],
        [30.0, 4.0, 900.0, 0.5, 7.0, 60.0],
    )
    weight = np.zeros(len(pairs) + 1)
    for chosen in map(np.flatnonzero, itertools.product((0, 1), repeat=len(pairs))):
        if all(len({pairs[e][side] for e in chosen}) == len(chosen) for side in (0, 1)):
            weight[[*chosen, -1]] += np.prod(np.take(odds, chosen))
    spot, model = torch.tensor(pairs).T
    belief = propagate(
        Edges(spot.int(), model.int(), 4, torch.ones(3, dtype=bool)), torch.tensor(odds).double(), 6
    )
    assert belief.probability.numpy() == pytest.approx(weight[:-1] / weight[-1])

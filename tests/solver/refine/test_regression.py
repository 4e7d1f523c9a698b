import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from laueot.refine.regression import Design, Regression, Term
from laueot.refine.volumes import _correlation, _overdispersion

LIKE = torch.zeros(1, dtype=torch.float64)


def held(factor, basis, spread):
    return Term(factor, sparse.coo_array(basis), spread, (spread, spread))


def test_two_factors_and_a_curve_give_the_ridge_solution():
    rng, rows = np.random.default_rng(0), 200
    curve, classes = rng.random((9, 3)), rng.integers([9, 4], size=(rows, 2))
    regression = Regression([held("a", curve, 2.0), held("b", np.eye(4), 0.3)], LIKE)
    X = np.c_[curve[classes[:, 0]], np.eye(4)[classes[:, 1]]]
    measured, weight = X @ rng.normal(size=7) + rng.normal(size=rows), rng.uniform(1, 3, rows)
    columns = (classes + np.array([0, 9])).ravel(), np.arange(rows).repeat(2), np.ones(2 * rows)
    for _ in range(30):
        slope = weight * (measured - X @ regression.values.numpy())
        regression.step(Design(*map(torch.tensor, columns)), *map(torch.tensor, (slope, weight)))
    stiffness = np.diag(np.repeat([2.0, 0.3], [3, 4]) ** -2)
    expected = np.linalg.solve(X.T * weight @ X + stiffness, X.T @ (weight * measured))
    assert X @ regression.values.numpy() == pytest.approx(X @ expected, abs=0.02)


def test_logistic_steps_reach_the_penalised_maximum():
    rng = np.random.default_rng(1)
    classes = rng.integers(5, size=300)
    seen = 1.0 * (rng.random(300) < expit(classes - 2))
    regression = Regression([held("a", np.eye(5), 1.5)], LIKE)
    for _ in range(10):
        rate = regression.values[classes].sigmoid()
        regression.step(Design(torch.tensor(classes)), torch.tensor(seen) - rate, rate * (1 - rate))

    def loss(values):
        logits = values[classes]
        return np.logaddexp(0, logits).sum() - seen @ logits + values @ values / (2 * 1.5**2)

    assert regression.values.numpy() == pytest.approx(minimize(loss, np.zeros(5)).x, abs=1e-4)


@pytest.mark.parametrize("true_spread", [0.0, 0.7])
def test_the_learnt_spread_is_the_true_one_so_a_needless_term_shrinks_away(true_spread):
    rng, classes = np.random.default_rng(2), np.arange(300).repeat(5)
    measured = torch.tensor(rng.normal(0, true_spread, 300)[classes] + rng.normal(size=1500))
    regression = Regression([Term("a", sparse.eye_array(300, format="coo"), 3.0, (0.01, 3))], LIKE)
    for _ in range(50):
        slope = measured - regression.values[classes]
        regression.step(Design(torch.tensor(classes)), slope, torch.ones_like(slope))
    assert float(regression._spreads) == pytest.approx(true_spread, abs=0.15)


def test_a_volumes_error_takes_in_what_the_spots_of_one_pole_share():
    rng = np.random.default_rng(3)
    grain, pole, _ = np.indices((400, 10, 8)).reshape(3, -1)
    error = 0.3 * rng.normal(size=(400, 10))[grain, pole] + 0.2 * rng.normal(size=len(grain))
    of_volume = np.bincount(grain, error) / 80
    shared = _correlation(grain, pole, error - of_volume[grain], np.ones(len(grain)))
    assert error.var() / 80 + shared.mean() == pytest.approx(of_volume.var(), rel=0.2)


def test_a_grain_whose_intensities_scatter_widely_gets_a_wider_error():
    grain = np.arange(9).repeat(400)
    misfit = np.random.default_rng(4).normal(0, np.where(grain == 0, 2, 1))
    assert _overdispersion(grain, misfit, 9) == pytest.approx([4] + [1] * 8, rel=0.15)

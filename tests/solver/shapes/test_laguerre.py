"""Laguerre cells against closed forms and against POT."""

import numpy as np
import ot
import pytest
from scipy.stats import qmc

from laueot.shapes.laguerre import Places, cells_of, head_starts


def cells(points, seeds, share, spacing, empty_cost=np.inf):
    places = Places(points, np.full(len(points), empty_cost))
    return cells_of(places, seeds, head_starts(places, seeds, share, spacing, 0 * share))


def test_on_a_line_the_boundaries_are_the_running_sums_of_the_shares():
    places, share = qmc.Sobol(1, scramble=False).random_base2(13), np.array([0.6, 0.1, 0.3])
    row = cells(places, np.array([[0.1], [0.2], [0.9]]), share, 1 / 3)
    assert [places[row == n].max() for n in range(3)] == pytest.approx(share.cumsum(), abs=0.01)


def test_where_places_may_stay_empty_a_lone_cell_is_a_disc():
    places = qmc.Sobol(2, scramble=False).random_base2(14)
    row = cells(places, np.array([[0.4, 0.5]]), np.array([0.2]), 0.2, empty_cost=0)
    is_in_disc = np.pi * np.square(places - [0.4, 0.5]).sum(1) < 0.2
    assert ((row == 0) != is_in_disc).mean() < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_the_cells_are_those_of_the_exact_transport(seed):
    rng, places = np.random.default_rng(seed), qmc.Sobol(3, scramble=False).random_base2(12)
    centres, share = rng.random((12, 3)), rng.dirichlet(np.full(12, 1.5))
    row = cells(places, centres, share, 12 ** (-1 / 3))
    exact = ot.emd(np.full(len(places), 1 / len(places)), share, ot.dist(places, centres))
    assert (row == exact.argmax(1)).mean() > 0.97

"""Laguerre cells against a closed form and against POT."""

import numpy as np
import ot
import pytest
from scipy.stats import qmc

from laueot.shapes.laguerre import cells_of, head_starts


def test_on_a_line_the_boundaries_are_the_running_sums_of_the_shares():
    places, share = qmc.Sobol(1, scramble=False).random_base2(13), np.array([0.6, 0.1, 0.3])
    centres = np.array([[0.1], [0.2], [0.9]])
    row = cells_of(places, centres, head_starts(places, centres, share, 1 / 3))
    assert [places[row == n].max() for n in range(3)] == pytest.approx(share.cumsum(), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_cells_are_those_of_the_exact_transport(seed):
    rng, places = np.random.default_rng(seed), qmc.Sobol(3, scramble=False).random_base2(12)
    centres, share = rng.random((12, 3)), rng.dirichlet(np.full(12, 1.5))
    row = cells_of(places, centres, head_starts(places, centres, share, 12 ** (-1 / 3)))
    exact = ot.emd(np.full(len(places), 1 / len(places)), share, ot.dist(places, centres))
    assert (row == exact.argmax(1)).mean() > 0.97

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.stats import ks_2samp

from laueot import Phase, Settings, index, simulate
from laueot.indexing import Start, solve
from laueot.ot.prototypes import elbow, laue_spot_greedy
from laueot.search.sobol import sobol_starts
from support import FCC, TITANIUM, angles_deg, grains_of, neutron, pair, random_orientations


@given(st.integers(0, 10_000))
def test_the_greedy_choice_equals_a_brute_force(seed):
    rng = np.random.default_rng(seed)
    table = rng.random((7, 20)) * (rng.random((7, 20)) < 0.5)

    def worth(chosen):
        return table[list(chosen)].max(0, initial=0).sum()

    order, gains = laue_spot_greedy(*np.nonzero(table), table[table > 0], 7)
    assert sorted(order) == list(range(7))
    for k in range(7):
        before = order[:k].tolist()
        assert gains[k] == pytest.approx(max(worth([*before, n]) for n in range(7)) - worth(before))
        best = max(map(worth, itertools.combinations(range(7), k + 1)))
        assert worth(order[: k + 1]) >= (1 - 1 / np.e) * best


def test_the_elbow_is_the_sharpest_drop():
    assert [elbow(np.array(gains)) for gains in ([90, 85, 80, 9, 8], [50, 49], [7], [])] == [
        3,
        2,
        1,
        0,
    ]


@pytest.mark.parametrize(("rule", "count"), [("auto", 6), ("elbow", 6), (4, 4), (0, 0)])
def test_count_rules(rule, count):
    solution = index(neutron(), simulate(neutron(), 6).spots, Settings(grain_count=rule))
    assert len(solution.grains) == count
    assert (np.diff(solution.gain_curve.gain) <= 0).all() and len(solution.gain_curve.gain) >= 6


def test_one_grain_offered_in_two_equivalent_settings_is_one_grain():
    setup, orientation = neutron(noise_deg=0.1), random_orientations(1)[0]
    true, twice = grains_of([orientation]), grains_of([orientation, orientation @ FCC.symmetry[5]])
    start = Start(true[:0], search=True, hints=twice)
    pair(setup, solve(setup, simulate(setup, true).spots, start, Settings()).grains, true)


@pytest.mark.parametrize(
    "phase", [FCC, TITANIUM, Phase("low", "P-1", (5, 6, 7, 80, 100, 105))], ids=lambda p: p.name
)
def test_sobol_starts_are_even_over_the_fundamental_zone(phase):
    orientation, position_mm = map(
        np.concatenate, zip(*sobol_starts(phase, (2, 4, 0), 1500, 400, 0), strict=True)
    )
    assert len(orientation) == 1500
    plain = np.degrees(Rotation.from_matrix(orientation).magnitude())
    assert plain == pytest.approx(angles_deg(phase, orientation, np.eye(3)[None])[:, 0], abs=1e-6)
    assert (
        ks_2samp(plain, angles_deg(phase, random_orientations(3000), np.eye(3)[None])[:, 0]).pvalue
        > 0.01
    )
    assert np.abs(position_mm).max(0) == pytest.approx([1, 2, 0], abs=0.02)


@pytest.mark.parametrize(("m_step", "starts"), [("joint", 1000), ("alternating", 250)])
def test_the_sobol_search_finds_the_grains(m_step, starts):
    setup = neutron(frames=4, noise_deg=0.1)
    sim = simulate(setup, 3 if m_step == "joint" else 1)
    solution = index(setup, sim.spots, Settings(search="sobol", starts=starts, m_step=m_step))
    pair(setup, solution.grains, sim.grains)
    assert solution.tries == starts

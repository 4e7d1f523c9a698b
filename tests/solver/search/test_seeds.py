import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from laueot import simulate
from laueot.matching.scene import Scene
from laueot.model.crystal import list_poles
from laueot.search.candidates import Matcher, as_candidates, as_places
from laueot.search.families import frames_about, list_families
from laueot.search.pole_figure import survey
from laueot.search.rotation_scan import RotationScan, _weights
from laueot.search.votes import SHARES, count_votes
from laueot.tuning import DECISIVE, SEED_POLES
from support import FCC, TITANIUM, angles_deg, grains_of, neutron, random_orientations, turn

TOLERANCE_RAD = 0.01


def test_frames_are_rotations_about_their_poles():
    poles = np.r_[np.eye(3), -np.eye(3), np.random.default_rng(0).normal(size=(50, 3))]
    frames = frames_about(poles)
    np.testing.assert_allclose(frames @ frames.swapaxes(1, 2) - np.eye(3), 0, atol=1e-12)
    np.testing.assert_allclose(np.linalg.det(frames), 1)
    np.testing.assert_allclose(frames[:, :, 2] * np.linalg.norm(poles, axis=1)[:, None], poles)


@pytest.mark.parametrize("phase", [FCC, TITANIUM])
def test_the_votes_are_those_of_a_sum_over_all_pairs(phase):
    poles = list_poles(phase, (0.5, 6.0), 0.5).strongest(45)
    families, rng = list_families(phase, poles, SEED_POLES), np.random.default_rng(0)
    normals = np.r_[poles.normal @ random_orientations(1)[0].T, rng.normal(size=(60, 3))]
    normals += rng.normal(0, 1e-3, normals.shape)  # at just 90°, rounding would choose the end
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    votes = count_votes(normals, np.array([0, 3, 70]), families, TOLERANCE_RAD)

    bins = int(4 * math.pi / TOLERANCE_RAD)
    turns, reach = np.arange(bins) * 2 * math.pi / bins, 4 * math.pi / bins
    for frame, most, best in zip(*votes, strict=True):
        local = normals @ frame * np.sign(normals @ frame[:, 2:])
        polar, azimuth = np.arccos(local[:, 2].clip(max=1)), np.arctan2(local[:, 1], local[:, 0])
        for family, (radii, starts) in enumerate(
            zip(families.polar_rad, families.azimuth_rad, strict=True)
        ):
            by_pole = np.zeros((len(radii), bins))
            for m in np.flatnonzero(radii >= 20 * reach):
                near = np.abs(polar - radii[m]) < reach
                aside = (azimuth[near, None] - starts[m] - turns + math.pi) % math.tau - math.pi
                squares = (polar[near, None] - radii[m]) ** 2 + (aside * math.sin(radii[m])) ** 2
                by_pole[m] = (1 - squares / reach**2).clip(0).sum(0)
            for stage, share in enumerate(SHARES):
                total = by_pole[: int(share * len(radii))].sum(0)
                assert most[stage, family] == pytest.approx(total.max(), abs=0.03)
                at_best = total[round(best[stage, family] / turns[1])]
                assert at_best == pytest.approx(total.max(), abs=0.03)


@given(st.lists(st.floats(0, 1e4), min_size=1, max_size=4 * SEED_POLES))
def test_every_pole_has_a_weight_and_their_sum_of_bytes_fits_16_bits(spots):
    weights = _weights(np.array(spots)).astype(int)
    assert weights.min() >= 1 and weights.sum() * np.iinfo("i1").min >= np.iinfo("i2").min


def test_the_rotation_scan_prefers_the_grain_on_the_poles_that_usually_have_spots():
    poles = list_poles(FCC, (0.5, 6.0), 0.3).strongest(4 * SEED_POLES)
    first, rank = random_orientations(1)[0], np.arange(len(poles.normal))
    seed = first @ poles.normal[0]
    second = turn(seed, 23) @ first
    normals = np.r_[poles.normal[:30] @ first.T, poles.normal[60:] @ second.T].repeat(50, 0)
    normals = np.r_[normals, random_orientations(20_000, 1)[:, 0]].T.astype("f4", order="C")
    evidence = survey([(normals, np.ones(normals.shape[1]))], 0.004, 1)[0]
    for spots, expected in ((np.where(rank < 30, 50.0, 1.0), first), (np.ones(len(rank)), second)):
        scan = RotationScan(list_families(FCC, poles, SEED_POLES), spots, 0.005, for_small=False)
        found = next(scan.trials(evidence, frames_about(seed[None])))[0]
        assert angles_deg(FCC, found, expected[None]) < 0.5


def test_a_batch_of_fits_gives_what_each_gives_alone():
    setup = neutron(FCC)
    sim = simulate(setup, 3, noise_deg=0.05)
    poles = [list_poles(FCC, setup.wavelength_A, 0.6)]
    matcher = Matcher(Scene(setup, sim.spots), poles, math.radians(0.05))
    near, wrong = turn([1, 0, 0], 0.1) @ sim.grains.orientation, random_orientations(3, 7)
    starts = as_candidates(grains_of([*near, *wrong]), math.radians(0.7))
    together = matcher.refine_many(matcher.pool(), poles[0], 0, as_places(starts))
    assert [fit.log_odds > DECISIVE for fit in together] == [True] * 3 + [False] * 3
    for start, fit in zip(starts, together, strict=True):
        alone = matcher.refine_many(matcher.pool(), poles[0], 0, as_places([start]))[0]
        assert alone.log_odds == fit.log_odds and np.array_equal(alone.orientation, fit.orientation)

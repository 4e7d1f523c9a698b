"""Areas, sizes and shapes in maps whose true ones are closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from napari_laueot.analysis import sizes
from napari_laueot.analysis.boundaries import contacts
from samples import sample_of
from support import FCC, random_orientations

STEP_UM = np.array([1.0, 0.8, 1.25])
PLACES_UM = (np.moveaxis(np.indices((70, 90, 60)), 0, -1) - [34.5, 44.5, 29.5]) * STEP_UM


@pytest.mark.parametrize("seed", range(3))
def test_a_ball_cut_in_two_at_any_angle(seed):
    normal = random_orientations(1, seed)[0, 0]
    row = np.where(np.linalg.norm(PLACES_UM, axis=-1) < 30, PLACES_UM @ normal > 0, -1)
    pairs, area_um2 = contacts(row, STEP_UM)
    assert pairs.tolist() == [[-1, 0], [-1, 1], [0, 1]]
    assert area_um2 == pytest.approx(np.pi * 900 * np.array([2, 2, 1]), rel=0.02)


def test_a_circle_has_its_length_and_diameter():
    row = (np.linalg.norm(PLACES_UM[..., 0, :2], axis=-1) < 25).astype(int)
    assert contacts(row, STEP_UM[:2])[1][-1] == pytest.approx(50 * np.pi, rel=0.02)
    columns = sizes.map_columns(row, STEP_UM[:2], 2, 0.1)
    assert columns["diameter_um"][1] == pytest.approx(50, rel=0.01)
    assert columns["at_surface"].tolist() == [True, False] and "middle_axis_um" not in columns


def test_an_ellipsoid_with_a_pore_within_a_ball_and_a_grain_without_cells():
    inside = np.linalg.norm(PLACES_UM @ random_orientations(1)[0] / [24, 12, 8], axis=-1) < 1
    row = np.where(np.linalg.norm(PLACES_UM, axis=-1) < 32, inside, -1)
    row[35, 45, 30] = -1
    columns = sizes.map_columns(row, STEP_UM, 3, 0.1)
    found = [
        columns[name][1]
        for name in (
            "long_axis_um",
            "middle_axis_um",
            "short_axis_um",
            "aspect_ratio",
            "diameter_um",
        )
    ]
    assert found == pytest.approx([48, 24, 16, 3, np.cbrt(48 * 24 * 16)], rel=0.01)
    assert columns["at_surface"].tolist() == [True, False, False]
    assert columns["neighbours"].tolist() == [1, 1, 0] and np.isnan(columns["diameter_um"][2])


def test_shares_that_contradict_the_map_widen_the_error():
    row, sample = (PLACES_UM[..., 0] > 0).astype(int), sample_of(FCC, random_orientations(2))
    agreeing = sizes.map_columns(row, STEP_UM, 2, 0.01, sample)
    differing = sizes.map_columns(
        row, STEP_UM, 2, 0.01, replace(sample, volume_share=np.array([0.7, 0.3]))
    )
    assert differing["diameter_um"] / agreeing["diameter_um"] == pytest.approx(np.cbrt([1.2, 0.8]))
    assert (differing["sigma_diameter_um"] > 20 * agreeing["sigma_diameter_um"]).all()


def test_the_percentiles_of_a_lognormal_follow_hatch_and_choate():
    diameter = 50 * np.exp(np.random.default_rng(0).normal(0, 0.3, 200_000))
    by_number = 50 * np.exp(0.3 * np.array([-1.2816, 0, 1.2816]))
    assert sizes.percentiles(diameter, diameter**0) == pytest.approx(by_number, rel=0.005)
    assert sizes.percentiles(diameter, diameter**3) == pytest.approx(
        by_number * np.exp(0.27), rel=0.01
    )


def test_only_a_grain_that_goes_dark_leaves_the_beam():
    rng = np.random.default_rng(0)
    chance = np.geomspace(0.002, 0.5, 300)[:, None] * np.ones(60)  # from very faint to bright
    chance[:, 7] = 0  # a blank frame
    chance[-1, 20:23] = chance[-40, 30:] = 0
    predicted = rng.poisson(100, chance.shape)
    assert np.flatnonzero(
        sizes.leaves_beam(predicted, rng.binomial(predicted, chance))
    ).tolist() == [260, 299]

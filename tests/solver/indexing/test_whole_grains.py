"""Crystals whose reflections are listed as several spots."""

from dataclasses import replace

import numpy as np
import pytest

from laueot import Settings, Spots, index
from laueot.indexing import Start, solve
from laueot.model.forward import predict
from laueot.model.geometry import first_poles
from laueot.model.tables import joined
from support import BCC, grains_of, neutron, pair, random_orientations, turn

SETUP = neutron(BCC, frames=6)
U, OTHER = random_orientations(2)


def in_two(orientations, positions_mm, streaked=False):
    """The spots of two parts, the second with half the light, and those of another grain."""
    rng, poles, tables = np.random.default_rng(0), first_poles(SETUP), []
    parts = zip([*orientations, OTHER], [*positions_mm, (1, 1, -1)], strict=True)
    models = [predict(SETUP, poles, grains_of([u], [x])) for u, x in parts]
    for model, twin, light in zip(models, (models[1], models[0], None), (2, 1, 2), strict=True):
        moments = np.tile(np.eye(2), (len(model.pixel), 1, 1))
        if streaked and twin:
            steps = twin.pixel - model.pixel[:, None]
            apart = np.abs(steps).sum(2) + 1e4 * (twin.frame != model.frame[:, None])
            apart += 1e4 * (twin.detector != model.detector[:, None])
            step = steps[range(len(steps)), apart.argmin(1)] * (apart.min(1) < 30)[:, None]
            moments += step[:, :, None] * step[:, None] / 12
        pixel = model.pixel + rng.normal(0, 0.05, model.pixel.shape)
        intensity = light * 1000 * model.spacing_A**2 * rng.lognormal(0, 0.05, len(pixel))
        tables.append(Spots(model.detector, model.frame, pixel, intensity, moments, moments / 400))
    return joined(tables)


def test_a_crystal_in_two_pieces_is_one_grain_at_their_centroid_and_stays_so():
    spots = in_two([U, U], [(-0.6, 0, -0.9), (1.2, 0, 1.2)])
    found = index(SETUP, spots)
    row = pair(SETUP, found.grains, grains_of([U, OTHER], [(0, 0, -0.2), (1, 1, -1)])).argmin()
    assert found.grains.position_mm[row] == pytest.approx([0, 0, -0.2], abs=0.03)
    assert found.quality.volume_share[row] == pytest.approx(0.6, abs=0.02)
    assert (found.matches.grain >= 0).mean() > 0.95

    start = Start(found.grains, found.quality.noise_deg, reflection=found.matches.model_spot)
    again = solve(SETUP, spots, start, Settings())
    assert again.grains.position_mm == pytest.approx(found.grains.position_mm, abs=0.005)


def test_the_knots_of_a_streak_are_one_grain_with_their_spread():
    ends = [turn([1, 2, 3], angle_deg) @ U for angle_deg in (-0.2, 0.4)]
    found = index(SETUP, in_two(ends, [(0, 0, 0)] * 2, streaked=True))
    row = pair(SETUP, found.grains, grains_of([U, OTHER], [(0, 0, 0), (1, 1, -1)]), 0.02).argmin()
    assert found.quality.spread_deg[row] == pytest.approx(np.sqrt(0.08 + 0.6**2 / 12), rel=0.1)
    assert np.isnan(found.quality.spread_deg[1 - row])


def test_subgrains_with_round_spots_stay_two():
    ends = [turn([1, 2, 3], angle_deg) @ U for angle_deg in (-0.1, 0.2)]
    assert len(index(SETUP, in_two(ends, [(0, 0, 0)] * 2)).grains) == 3


@pytest.mark.slow
def test_spots_without_shapes_are_never_joined():
    spots = in_two([U, U], [(-0.6, 0, -0.9), (1.2, 0, 1.2)])
    plain = replace(spots, moments_px2=np.zeros((0, 2, 2)), error_px2=np.zeros((0, 2, 2)))
    assert len(index(SETUP, plain).grains) == 3

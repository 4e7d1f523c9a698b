"""The projector and the spots' moments, against the forward model, autograd and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from laueot import Detector, Spots
from laueot.matching.parts import heads_of, whole_spots
from laueot.model.forward import predict
from laueot.model.geometry import first_poles, rotation_matrix
from laueot.model.projection import pixel_slopes
from laueot.model.simulation import random_grains
from laueot.shapes.clouds import Clouds
from laueot.shapes.ellipsoids import fit_ellipsoids
from laueot.shapes.labels import compared
from laueot.shapes.pixels import Misfit, point_slopes
from laueot.shapes.projector import Blur, blurred, project
from laueot.shapes.sheets import Sheet
from support import BCC, neutron

BENT = Detector("drum", (500, 900), 0.4, (0, 90, 0), (0, 0, -1), (-1, 0, 0), bend_radius_mm=90)
SETUPS = {
    "parallel": neutron(BCC, frames=6),
    "point source": neutron(BCC, frames=6, source_distance_mm=80.0),
    "bent": neutron(BCC, frames=6, detectors=(BENT,)),
}


def model_of(setup, grains):
    return predict(setup, first_poles(setup), grains)


@pytest.mark.parametrize("name", SETUPS)
def test_a_spot_moves_as_the_forward_model_has_it(name):
    setup, rng = SETUPS[name], np.random.default_rng(0)
    grain, change = random_grains(setup, 1, rng), rng.normal(size=6) * np.repeat([1e-5, 1e-3], 3)
    turned = rotation_matrix(change[:3]) @ grain.orientation
    moved = replace(grain, orientation=turned, position_mm=grain.position_mm + change[3:])
    before, after = model_of(setup, grain), model_of(setup, moved)
    expected = before.pixel + pixel_slopes(setup, grain.position_mm[before.grain], before) @ change
    missed_px = KDTree(after.pixel).query(expected)[0]
    assert np.abs(expected - before.pixel).max() > 0.005 and np.quantile(missed_px, 0.98) < 1e-5


def one_sheet(mapping, grain=(0,)):
    image, count = torch.zeros(60, 72), len(mapping)
    flux = torch.arange(1.0, count + 1)
    return Sheet(0, image, image + 1, 0, mapping, flux, torch.zeros(count, 2), torch.tensor(grain))


def test_back_projection_is_the_adjoint_of_projection_for_grains_of_any_sizes(monkeypatch):
    monkeypatch.setattr("laueot.runtime.workers.BATCH", 1000)
    torch.manual_seed(0)
    mapping, picture = torch.randn(5, 2, 7), torch.randn(60, 72)
    mapping[..., -1] += 30
    sheet, sizes = one_sheet(mapping, (0, 0, 2, 3, 3)), (1300, 5, 512, 1)
    clouds = Clouds.even([torch.randn(size, 3).numpy() for size in sizes], "cpu")
    forward = project(sheet, clouds.lit)
    slopes = point_slopes(sheet, clouds.lit, Misfit(*[None] * 4, picture))
    backward = (slopes * clouds.lit.weight).sum()
    assert float((forward * picture).sum()) == pytest.approx(float(backward), abs=1e-3)
    assert abs(backward) > 0.05 and float(forward.sum()) == pytest.approx(15, rel=1e-4)
    means = torch.stack([each.mean(1) for each in clouds.points.split(sizes, 1)])[sheet.grain]
    centre_px = sheet.flux @ (mapping @ means[..., None])[:, 0, 0]
    assert float(forward.sum(1) @ torch.arange(60.0)) == pytest.approx(float(centre_px), rel=1e-4)


def test_a_blurred_point_has_the_blurs_variance_and_its_derivatives_hold():
    mapping = torch.zeros(1, 2, 7)
    mapping[0, :, -1] = torch.tensor([30.2113, 35.2113])  # which shares out a variance of 1/6
    light = project(one_sheet(mapping), Clouds.even([np.zeros((1, 3))], "cpu").lit)
    blur = Blur(1.5, (0.2, 0.0))
    profile = blurred(light, blur.terms(light)[0]).sum(1).double()
    variance = profile @ (torch.arange(60) - 30.2113).double() ** 2
    assert float(variance) == pytest.approx(0.8 * 1.5 + 0.2 * (1.5 * 2.5**2 + 1 / 6), rel=0.005)
    step = Blur(1.5, (0.201, 0.002)).terms(light)[0] - blur.terms(light)[0]
    assert step == pytest.approx(
        0.001 * blur.terms(light)[1][1] + 0.002 * blur.terms(light)[1][2], abs=1e-6
    )


@pytest.mark.parametrize("name", SETUPS)
def test_the_moments_give_each_grains_size_and_spread_and_the_blur(name):
    setup, rng = SETUPS[name], np.random.default_rng(1)
    grains, roots = random_grains(setup, 12, rng), np.zeros((12, 6, 6))
    axes_mm = rng.uniform(0.2, 0.8, (12, 1, 1)) * rng.uniform(0.7, 1.3, (12, 1, 3))
    roots[:, 3:, 3:] = rotation_matrix(rng.normal(size=(12, 3))) * axes_mm
    roots[0, :3, :3] = np.radians(0.1) * np.eye(3)
    true, model = roots @ roots.mT, model_of(setup, grains)
    slopes = pixel_slopes(setup, grains.position_mm[model.grain], model)
    moments = slopes @ true[model.grain] @ slopes.mT + 0.8 * np.eye(2)
    moments *= rng.lognormal(0, 0.02, (len(moments), 1, 1))
    spots = Spots(
        model.detector, model.frame, model.pixel, rng.random(len(moments)), moments, moments / 100
    )
    share = axes_mm.prod((1, 2)) / axes_mm.prod((1, 2)).sum()
    found = fit_ellipsoids(setup, grains, share, spots, model.grain, np.arange(len(spots)))
    assert found.blur_px2 == pytest.approx(0.8, abs=0.12)
    assert found.places_mm2[1:] == pytest.approx(true[1:, 3:, 3:], abs=0.03)
    assert found.spread_deg[0] == pytest.approx(0.1 * 3**0.5, rel=0.15)
    assert np.isnan(found.spread_deg[1:]).all()


def test_parts_add_up_to_the_moments_of_their_light():
    rng = np.random.default_rng(0)
    light = [
        rng.normal(centre, width, (count, 2)) for centre, width, count in ((0, 1, 300), (5, 2, 900))
    ]
    pixel, moments = (
        np.array([each.mean(0) for each in light]),
        np.array([np.cov(each.T, ddof=0) for each in light]),
    )
    spots = Spots(
        np.zeros(2, int), np.zeros(2, int), pixel, np.array([300.0, 900]), moments, moments / 100
    )
    head = heads_of(np.array([7, 7]), spots.intensity)
    whole, together = whole_spots(spots, head), np.concatenate(light)
    assert head.tolist() == [1, 1] and whole.intensity[1] == 1200
    assert whole.pixel[1] == pytest.approx(together.mean(0))
    assert whole.moments_px2[1] == pytest.approx(np.cov(together.T, ddof=0))


def test_two_balls_differ_by_the_difference_of_their_radii():
    radius = np.linalg.norm(np.indices((60, 60, 60)) - 29.5, axis=0)
    agreement, apart = compared(*(np.where(radius < each, 0, -1) for each in (24, 26)))
    assert agreement == pytest.approx((24 / 26) ** 3, abs=0.01) and apart == pytest.approx(
        2, rel=0.03
    )

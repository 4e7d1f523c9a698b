"""The search's compiled loops, against the laws in torch that they repeat."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from described import described
from laueot import simulate
from laueot.matching.neighbours import list_rays, pair_up, places_of
from laueot.matching.scene import Scene
from laueot.model.forward import predict
from laueot.model.geometry import first_poles
from laueot.model.likelihood import match_density
from laueot.model.views import model_spots
from laueot.refine.graph import neighbour_graph
from laueot.search.candidates import Matcher, as_candidates, as_places
from support import BACK, FORWARD, ROOT, TITANIUM, TOP, angles_deg, neutron, turn

SETUPS = {
    "flat": neutron(TITANIUM, frames=3, detectors=(BACK, TOP), rotation_axis=(0.2, 1, 0.3)),
    "cylinder": neutron(frames=3, detectors=(replace(FORWARD, bend_radius_mm=140),)),
    "point source": neutron(frames=3, source_distance_mm=30),
}


@pytest.fixture(params=SETUPS)
def case(request):
    setup = SETUPS[request.param]
    sim = simulate(setup, 3, outliers=1)
    strain = 1e-3 * np.array([[1.0, 2, 3], [2, -3, 1], [3, 1, 2]])
    grains = replace(sim.grains, strain=np.array([strain, -strain, 0 * strain]))
    return Scene(setup, sim.spots), first_poles(setup), grains


def test_the_model_spots(case):
    scene, poles, grains = case
    rays, lit = list_rays(scene.views, poles[0], places_of(grains, 0.0))
    compiled = model_spots(scene.setup, poles, grains, rays.grain, lit)
    for name, column in vars(predict(scene.setup, poles, grains)).items():
        assert getattr(compiled, name) == pytest.approx(column, abs=1e-6, nan_ok=True), name


def test_the_residuals_and_their_jacobian(case):
    scene, poles, grains = case
    places, graph = places_of(grains, 0.02), neighbour_graph(scene, poles, grains, 0.02)
    pairs = pair_up(scene, list_rays(scene.views, poles[0], places)[0], places)
    assert len(pairs.spot) > 50 and np.array_equal(pairs.spot, graph.edges.spot)
    assert pairs.residual == pytest.approx(graph.residual.T.numpy(), abs=1e-6)
    jacobian = graph.jacobian.permute(1, 3, 0, 2)[graph.lit.order != 0]
    assert pairs.jacobian == pytest.approx(jacobian.numpy(), abs=1e-5)


def test_the_likelihood_of_each_pair(case):
    scene, poles, grains = case
    matcher, places = Matcher(scene, poles, 0.002), as_places(as_candidates(grains[2:], 0.002))
    pool = matcher.pool()
    last = matcher._anneal(pool, poles[0], 0, places, holds=True)[2]
    expected = match_density(torch.tensor(last.pairs.squares), 0.002).numpy()
    assert last.pair_ratio == pytest.approx(expected / pool.density[last.pairs.spot], rel=1e-4)


@pytest.mark.parametrize("name", SETUPS)
def test_a_single_grain_fit_ends_where_the_joint_fit_does(name):
    setup = SETUPS[name]
    sim = simulate(setup, 1, noise_deg=0.05, outliers=0)
    joint = described(setup, sim.spots, sim.grains, 0.05)
    start = replace(sim.grains, orientation=turn([1, 2, 3], 0.2) @ sim.grains.orientation)
    matcher = Matcher(joint.scene, joint.poles, joint.noise_rad)
    starts = as_places(as_candidates(start, np.radians(0.4)))
    (single,) = matcher.refine_many(matcher.pool(), joint.poles[0], 0, starts)
    errors = np.sqrt(joint.verdict.covariance[0].diagonal())
    apart_deg = angles_deg(
        setup.phases[0], single.orientation[None], joint.fit.graph.grains.orientation
    )
    assert np.radians(apart_deg.item()) < 0.3 * np.linalg.norm(errors[:3])
    shift_mm = np.subtract(single.position_mm, joint.grains[0].position_mm)
    assert (np.abs(shift_mm) < 0.3 * errors[3:]).all()


UNCOMPILED = """
from dataclasses import replace
from laueot import index, simulate
from laueot.search.single_grain import anneal
from support import BACK, BCC, neutron, pair
assert not hasattr(anneal, "py_func")
for frames in (1, 8):  # from single spots, and from the pole figure
    setup = neutron(replace(BCC, d_min_A=0.75), frames=frames, noise_deg=0.3)
    sim = simulate(setup, 1, noise_deg=0.3, outliers=0)
    pair(setup, index(setup, sim.spots).grains, sim.grains, within_deg=0.5)
"""


@pytest.mark.slow
def test_the_search_runs_as_plain_python():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = sys.executable, "-W", "error::RuntimeWarning", "-c", UNCOMPILED
    subprocess.run(command, cwd=ROOT / "tests", env=environment, check=True)

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from laueot import Settings, refit, simulate
from laueot.matching.scene import Scene
from laueot.model.crystal import list_poles
from laueot.model.tables import STRAIN_BASIS
from laueot.ot.alternating import laue_rot_mm, position_derivatives, wahba
from laueot.ot.em import laue_ot
from laueot.ot.transports import OutlierOT
from laueot.refine.gauss_newton import AlternatingStep, JointStep
from laueot.refine.graph import neighbour_graph
from laueot.refine.match_model import MatchModel
from support import FCC, neutron

NOISE_RAD = np.radians(0.15)
SETUP = neutron(frames=5, noise_deg=0.15)


def nudged(grains, turn_deg=0.1, shift_mm=0.3):
    rng = np.random.default_rng(1)
    turns = Rotation.from_rotvec(
        np.radians(turn_deg) * rng.normal(size=(len(grains), 3))
    ).as_matrix()
    return replace(
        grains,
        orientation=turns @ grains.orientation,
        position_mm=grains.position_mm + shift_mm * rng.normal(size=(len(grains), 3)),
    )


@pytest.fixture(scope="module")
def sim():
    return simulate(SETUP, 6, noise_deg=0.15)


@pytest.fixture(scope="module")
def graph(sim):
    return neighbour_graph(
        Scene(SETUP, sim.spots),
        [list_poles(FCC, SETUP.wavelength_A, 0.6)],
        nudged(sim.grains),
        8 * NOISE_RAD,
    )


@pytest.mark.parametrize("seed", range(4))
def test_wahba_equals_scipy(seed):
    """Unrelated vectors, so that the best orthogonal matrix is often a mirror."""
    rng = np.random.default_rng(seed)
    target, source, weight = rng.normal(size=(6, 3)), rng.normal(size=(6, 3)), rng.random(6)
    expected = Rotation.align_vectors(target, source, weight)[0].as_matrix()
    assert wahba(*map(torch.tensor, (target, source, weight))).numpy() == pytest.approx(expected)


def test_position_derivatives_equal_autograd(graph):
    step = AlternatingStep(graph)
    mass, rays = (
        torch.linspace(0.1, 1, len(graph.edges.spot)).double(),
        step.matches.model_rays(step.orientation),
    )

    def objective(position_mm):
        return (mass[:, None] * step.matches.measured_rays(position_mm)[0] * rays).sum()

    gradient, hessian = position_derivatives(step.matches, mass, rays, step.position_mm)
    torch.testing.assert_close(gradient, torch.func.grad(objective)(step.position_mm))
    full = torch.autograd.functional.hessian(objective, step.position_mm)
    torch.testing.assert_close(hessian, full.diagonal(dim1=0, dim2=2).permute(2, 0, 1))


def test_the_joint_step_has_the_gradient_of_the_exact_rays(graph):
    """In turn, shift and strain, against autograd."""
    exact, joint = AlternatingStep(graph), JointStep(graph, np.ones(6, bool))

    def objective(change):
        skew = torch.linalg.cross(torch.eye(3).double()[None], change[:, None, :3])
        stretch = torch.eye(3) + torch.einsum(
            "ns,sab->nab", change[:, 6:], torch.tensor(STRAIN_BASIS)
        )
        normal = torch.nn.functional.normalize(exact.matches.normal @ stretch.inverse(), dim=2)
        matches = replace(exact.matches, normal=normal)
        measured = matches.measured_rays(exact.position_mm + change[:, 3:6])[0]
        return (
            -0.5
            * (measured - matches.model_rays(torch.matrix_exp(skew) @ exact.orientation))
            .square()
            .sum()
        )

    expected = torch.func.grad(objective)(torch.zeros(6, 11).double())
    pull = joint.equations(torch.ones(len(graph.edges.spot)), torch.ones(6).double())[1]
    scale = expected.abs().amax(0)
    torch.testing.assert_close(
        (pull + joint.start) / joint.unit / scale, expected / scale, atol=0.02, rtol=0
    )


def test_each_mm_step_raises_the_objective(graph):
    step, values = AlternatingStep(graph), []
    mass = torch.ones(len(graph.edges.spot)).double()
    for _ in range(6):
        measured = step.matches.measured_rays(step.position_mm)[0]
        values.append(float((measured * step.matches.model_rays(step.orientation)).sum()))
        step.orientation = laue_rot_mm(
            step.matches, mass, step.orientation, step.position_mm, max_steps=1
        )
    assert (np.diff(values) > 0).all()


@pytest.mark.parametrize("kind", [JointStep, AlternatingStep])
@pytest.mark.parametrize("temperature", [1.0, 4.0])
def test_the_em_objective_never_falls_at_a_fixed_temperature(graph, kind, temperature):
    step, model = kind(graph), MatchModel(graph, np.full(6, NOISE_RAD), learn_noise=False)
    transport, edges = OutlierOT(torch.full((len(graph.edges.spot),), 4.0)), graph.edges
    values = []
    for plan, _ in laue_ot(
        step,
        transport,
        model.noise_rad,
        model.precision(),
        [temperature] * 8,
        tolerance=1e-6,
        overshoot=1.5,
    ):
        mass = plan.mass.double()
        every = torch.cat([mass, 1 - edges.per_spot(mass), 1 - edges.per_model(mass)]).clamp(
            min=1e-300
        )
        fit = mass @ (step.squares() * model.precision() + 4).double()
        prior = -0.5 * (step.grains().position_mm ** 2).sum() / (3**2 / 12)
        values.append(float(fit - temperature * (every * (every.log() - 1)).sum()) + prior)
    assert values[-1] > values[0] + 1
    assert np.diff(values).min() > -2e-3  # the rounding of float32


@pytest.mark.slow
def test_both_m_steps_reach_the_same_optimum(sim):
    fits = []
    for m_step in ("joint", "alternating"):
        grains = nudged(sim.grains)
        for _ in range(8):
            grains = refit(SETUP, sim.spots, grains, Settings(m_step=m_step)).grains
        fits.append(grains)
    apart = Rotation.from_matrix(
        fits[0].orientation @ fits[1].orientation.transpose(0, 2, 1)
    ).magnitude()
    assert np.degrees(apart).max() < 2e-4  # a standard error is a hundred times that
    assert fits[0].position_mm == pytest.approx(fits[1].position_mm, abs=1e-3)

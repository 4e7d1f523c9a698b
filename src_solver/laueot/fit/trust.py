"""How far each fitted grain can be trusted: its standard errors, and what its evidence rests on."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from laueot.fit.gauss_newton import JointStep
from laueot.fit.graph import Graph
from laueot.matching.evidence import parameter_cost
from laueot.model.crystal import symmetry
from laueot.transport.belief import Belief

MIN_STRAIN_SPOTS = 8  # twice as many numbers as there are parameters
MAX_STRAIN_ERROR = 0.2  # of the prior's spread


def information(step: JointStep, belief: Belief, noise_rad: Tensor) -> Tensor:
    """The precision (N, P, P) of the parameters in their units, less what doubt about the matches
    takes from it (Louis, 1982). The graph must be linked at the fitted grains."""
    graph, probability = step.graph, belief.probability

    def mean(values: Tensor) -> Tensor:
        return graph.edges.per_model(values).view(graph.shape[0], 1, -1)

    pulls = [probability * along for along in graph.offset]
    seen, centres = mean(probability), [mean(pull) for pull in pulls]
    variance = noise_rad.square().float()[:, None, None]

    def term(a: int, b: int) -> Tensor:
        doubt = (mean(pulls[a] * graph.offset[b]) - centres[a] * centres[b]) / variance
        return (step.jacobian[a] * (seen * (a == b) - doubt)) @ step.jacobian[b].mT

    mixed = term(0, 1)
    matrix = step.with_prior(
        term(0, 0) + term(1, 1) + mixed + mixed.mT, step.unit / noise_rad[:, None]
    )
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=1)[:, None]) @ vectors.mT  # never below the prior's


def covariance(step: JointStep, precision: Tensor) -> np.ndarray:
    """(N, P, P) in radians, mm and strain."""
    return (precision.inverse() * step.unit[:, :, None] * step.unit[:, None]).cpu().numpy()


def determines_strain(graph: Graph, belief: Belief, noise_rad: Tensor) -> np.ndarray:
    """(N,) whether a grain's spots fix all five components of its strain."""
    step = JointStep(graph, np.ones(graph.shape[0], bool))
    variance = step.normal_equations(belief.probability, noise_rad)[0].inverse().diagonal(0, 1, 2)
    enough = graph.per_grain(belief.probability) > MIN_STRAIN_SPOTS - 0.5
    return (enough & (variance[:, 6:].amax(1) < MAX_STRAIN_ERROR**2)).cpu().numpy()


def unrivalled_ratios(
    graph: Graph, belief: Belief, noise_rad: Tensor, clutter: np.ndarray
) -> np.ndarray:
    """(N, K) for each model spot, how much likelier its surroundings are if it is seen than if
    they are clutter of this density (I,).

    A spot counts only as far as no other grain would take it.
    """
    edges, variance = graph.edges, graph.from_grain(noise_rad.square().float())
    ratio = (graph.squares / variance).mul_(-0.5).exp_().mul_(belief.available)
    ratio = edges.per_model(ratio.div_(variance.mul_(edges.from_spot(graph.tensor(clutter)))))
    peak = math.e**-graph.log_area / (2 * math.pi)
    return (ratio.view(graph.shape) * peak).double().cpu().numpy()


def parameter_prices(step: JointStep, precision: Tensor) -> list[float]:
    """Each grain's Occam term."""
    copies = [len(symmetry(phase)) for phase in step.graph.scene.setup.phases]
    columns = (
        precision.logdet().tolist(),
        step.start.square().sum(1).tolist(),
        step.graph.grains.phase,
    )
    return [
        parameter_cost(log_det, square, copies[phase])
        for log_det, square, phase in zip(*columns, strict=True)
    ]

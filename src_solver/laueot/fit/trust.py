"""How far each fitted grain can be trusted: its standard errors and its significance."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from laueot.fit.gauss_newton import JointStep
from laueot.fit.graph import Graph
from laueot.matching.evidence import parameter_cost, strength_levels, weigh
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


def significance(
    step: JointStep, belief: Belief, noise_rad: Tensor, precision: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """Each grain's log odds against chance, given all the others, and its completeness: (N,) each.

    A spot counts for a grain only as far as no other grain would take it, so a ghost or a second
    copy of a grain scores nothing.
    """
    graph, edges = step.graph, step.graph.edges
    matched = edges.per_spot(belief.probability).clamp_(max=1).cpu().numpy()
    # Without the grain, its own spots would be clutter too.
    clutter = graph.tensor(graph.scene.density(1 - matched + matched / graph.shape[0]))
    variance = graph.from_grain(noise_rad.square().float())
    ratio = (graph.squares / variance).mul_(-0.5).exp_().mul_(belief.available)
    ratio = edges.per_model(ratio.div_(variance.mul_(edges.from_spot(clutter))))
    ratios = ratio.view(graph.shape).double().cpu().numpy() / (2 * math.pi)

    log_det = precision.logdet().tolist()
    distance = step.start.square().sum(1).tolist()
    copies = [len(symmetry(phase)) for phase in graph.scene.setup.phases]
    counted = graph.on_detector & ~graph.scene.weak_views()[graph.view]
    scores = np.empty((2, graph.shape[0]))
    for n, phase in enumerate(graph.grains.phase):
        used = counted[n]
        level = strength_levels(graph.spacing_A[n, used], graph.poles[phase].d_min_A)
        log_ratio, scores[1, n] = weigh(ratios[n, used], level)
        scores[0, n] = log_ratio - parameter_cost(log_det[n], distance[n], copies[phase])
    return scores[0], scores[1]

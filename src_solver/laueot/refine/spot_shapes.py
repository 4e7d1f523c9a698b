"""How a spot's shape sets its pull on a grain.

A spot scatters about its model spot with a covariance in proportion to

    1 + e E + m M,

for the covariance E of its centre and its second moments M, each over its usual size. The 1 is for
what no image shows, such as a distortion. The residuals decide on the *mix* of e and m.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import torch

from laueot import tuning
from laueot.refine.belief import Belief
from laueot.refine.gauss_newton import JointStep
from laueot.refine.graph import Graph, whitened

Mix = tuple[float, float]
EVEN: Mix = (0.0, 0.0)  # all spots pull alike
IDENTITY = np.eye(2)[np.triu_indices(2)]


def _mixed(shapes: np.ndarray, mix: Mix) -> np.ndarray:
    return mix[0] * shapes[:, 0] + mix[1] * shapes[:, 1]


def _neighbours(mix: Mix) -> Iterator[Mix]:
    """With `mix` itself."""
    places = map(tuning.SHAPE_WEIGHTS.index, mix)
    e, m = (tuning.SHAPE_WEIGHTS[max(at - 1, 0) : at + 2] for at in places)
    return product(e, m)


def _roots(covariance: np.ndarray) -> np.ndarray:
    """(3, n) a, b and c of the lower Cholesky factors of covariances (n, 3)."""
    a = np.sqrt(covariance[:, 0])
    b = covariance[:, 1] / a
    return np.array([a, b, np.sqrt(covariance[:, 2] - b * b)])


def learn_mix(step: JointStep, belief: Belief, mix: Mix) -> Mix:
    """The likeliest for the residuals of `step`, unless the present `mix` is about as good. Each
    grain has a noise of its own."""
    graph = step.graph
    if graph.scene.shapes is None:
        return mix
    is_match = belief.probability > 0.5
    is_match[graph.pinned] = False
    matches = torch.nonzero(is_match)[:, 0]
    matches = matches[:: len(matches) // tuning.SMALL_SAMPLE + 1]
    residual = graph.in_radians(step.residuals())[:, matches].double().cpu()
    shapes = graph.scene.shapes[graph.edges.spot[matches].cpu().numpy()]
    grain = graph.edges.model[matches].cpu().numpy() // graph.shape[1]
    count = np.bincount(grain)

    @cache
    def log_likelihood(trial: Mix) -> float:
        roots = _roots(IDENTITY + _mixed(shapes, trial))
        squares = whitened(residual, torch.from_numpy(roots)).square().sum(0).numpy()
        return -count @ np.log(np.bincount(grain, squares) + 1e-30) - np.log(roots[::2]).sum()

    best = mix
    while (higher := max(best, *_neighbours(best), key=log_likelihood)) != best:
        best = higher
    return best if log_likelihood(best) > log_likelihood(mix) + 2 * tuning.TIE else mix


def weighted(graph: Graph, mix: Mix) -> Graph:
    """A fresh `graph` in which each model spot scatters as its nearest spot would.

    A grain's covariances are scaled to a mean of 1, so that its noise is still its rms residual.
    """
    if mix == EVEN or graph.scene.shapes is None:
        return graph
    edges, (grains, slots) = graph.edges, graph.shape
    nearest = edges.best_per_model(1 / (graph.squares + 1e-20))
    model, spot = edges.model[nearest].cpu().numpy(), edges.spot[nearest].cpu().numpy()
    own = IDENTITY + _mixed(graph.scene.shapes[spot], mix)
    grain = model // slots
    usual = np.bincount(grain, own @ IDENTITY / 2)[grain] / np.bincount(grain)[grain]
    covariance = np.tile(IDENTITY, (grains * slots, 1))
    covariance[model] = own / usual[:, None]
    scatter = graph.tensor(_roots(covariance))
    residual = whitened(graph.residual, torch.stack(list(map(edges.from_model, scatter))))
    jacobian = whitened(graph.jacobian, scatter.view(3, grains, 1, slots))
    return replace(graph, residual=residual, jacobian=jacobian, scatter=scatter)

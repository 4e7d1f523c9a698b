"""LaueSpotGreedy: the order in which candidates add to what is explained."""

from __future__ import annotations

import numpy as np

from laueot.fit.graph import Graph
from laueot.search.greedy import spot_greedy

OUTLIER_SIGMAS = 3.0  # a spot this far from every prototype gains nothing


def laue_spot_greedy(
    graph: Graph, noise_rad: np.ndarray, weight: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`spot_greedy` on each spot's log likelihood under each grain, over that of an outlier.

    A grain's model spots lie far apart, so the paper's sum over them has one term. `weight` (I,) is
    each spot's mass, 1 by default.
    """
    precision = graph.from_grain(graph.tensor(-0.5 / noise_rad**2))
    similarity = precision.mul_(graph.squares).add_(OUTLIER_SIGMAS**2 / 2)
    if weight is not None:
        similarity *= graph.edges.from_spot(graph.tensor(weight))
    arrays = graph.edges.model // graph.shape[1], graph.edges.spot, similarity
    candidate, spot, values = (each.cpu().numpy() for each in arrays)
    return spot_greedy(candidate, spot, values, graph.shape[0])


def elbow(gains: np.ndarray) -> int:
    """The paper's count: the number of prototypes before the sharpest drop in the gains."""
    return int(np.argmax(-np.diff(gains, append=0))) + 1 if len(gains) else 0

"""LaueSpotGreedy: the order in which candidates add to what is explained."""

from __future__ import annotations

import heapq

import numpy as np
import torch

from laueot.fit.graph import Graph

OUTLIER_SIGMAS = 3.0  # a spot this far from every prototype gains nothing


def spot_greedy(
    candidate: np.ndarray, spot: np.ndarray, similarity: np.ndarray, candidates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Greedily maximise f(P) = Σ_i max(0, max over n in P of the similarity of spot i to n).

    The sparse similarities (S,) are sorted by `candidate`. Returns the candidates in the order
    chosen, and the gain in f of each. Gains only ever fall, so only the head of a queue of old
    gains needs a new look.
    """
    first = np.searchsorted(candidate, np.arange(candidates + 1))
    best = np.zeros(spot.max(initial=0) + 1, similarity.dtype)
    queue = [(-np.inf, n) for n in range(candidates)]
    order, gains = [], []
    while queue:
        n = heapq.heappop(queue)[1]
        spots, values = spot[first[n] : first[n + 1]], similarity[first[n] : first[n + 1]]
        gain = float(np.maximum(values - best[spots], 0).sum())
        if queue and gain < -queue[0][0]:
            heapq.heappush(queue, (-gain, n))
            continue
        np.maximum.at(best, spots, values)
        order.append(n)
        gains.append(gain)
    return np.array(order, int), np.array(gains)


def laue_spot_greedy(
    graph: Graph, noise_rad: np.ndarray, weight: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`spot_greedy` on each spot's log likelihood under each grain, over that of an outlier.

    A grain's model spots lie far apart, so the paper's sum over them has one term. `weight` (I,) is
    each spot's mass, 1 by default.
    """
    precision = graph.from_grain(graph.tensor(-0.5 / noise_rad**2))
    similarity = graph.offset.square().sum(0).mul_(precision).add_(OUTLIER_SIGMAS**2 / 2)
    if weight is not None:
        similarity *= graph.edges.from_spot(graph.tensor(weight))
    kept = torch.nonzero(similarity > 0)[:, 0]
    candidate = graph.edges.model[kept] // graph.shape[1]
    arrays = (each.cpu().numpy() for each in (candidate, graph.edges.spot[kept], similarity[kept]))
    return spot_greedy(next(arrays), next(arrays), next(arrays), graph.shape[0])


def elbow(gains: np.ndarray) -> int:
    """The paper's count: the number of prototypes before the sharpest drop in the gains."""
    return int(np.argmax(-np.diff(gains, append=0))) + 1 if len(gains) else 0

"""LaueSpotGreedy: the order in which candidates add to what is explained."""

from __future__ import annotations

import heapq
from itertools import pairwise

import numpy as np

from laueot.fit.graph import Graph

OUTLIER_SIGMAS = 3.0  # a spot this far from every prototype gains nothing


def spot_greedy(
    candidate: np.ndarray, spot: np.ndarray, similarity: np.ndarray, candidates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Greedily maximise f(P) = Σ_i max(0, max over n in P of the similarity of spot i to n).

    The similarities (S,) are sparse. Returns the candidates in the order
    chosen, and the gain in f of each. Gains only ever fall, so only the head of a queue of old
    gains needs a new look.
    """
    # A graph lists long runs of one candidate, and to sort those is quicker than to sort all.
    starts = np.flatnonzero(np.diff(candidate, prepend=-1))
    runs: list[list[slice]] = [[slice(0)] for _ in range(candidates)]
    for n, ends in zip(candidate[starts], pairwise([*starts.tolist(), None]), strict=True):
        runs[n].append(slice(*ends))
    spots = [np.concatenate([spot[run] for run in each]) for each in runs]
    values = [np.concatenate([similarity[run] for run in each]) for each in runs]
    best = np.zeros(spot.max(initial=0) + 1, similarity.dtype)
    queue = [(-np.inf, n) for n in range(candidates)]
    order, gains = [], []
    while queue:
        n = heapq.heappop(queue)[1]
        surplus = values[n] - best.take(spots[n])
        ahead = np.flatnonzero(surplus > 0)
        spots[n], values[n] = spots[n].take(ahead), values[n].take(ahead)
        gain = float(surplus.take(ahead).sum())
        if queue and gain < -queue[0][0]:
            heapq.heappush(queue, (-gain, n))
            continue
        np.maximum.at(best, spots[n], values[n])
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
    similarity = precision.mul_(graph.squares).add_(OUTLIER_SIGMAS**2 / 2)
    if weight is not None:
        similarity *= graph.edges.from_spot(graph.tensor(weight))
    arrays = graph.edges.model // graph.shape[1], graph.edges.spot, similarity
    candidate, spot, values = (each.cpu().numpy() for each in arrays)
    return spot_greedy(candidate, spot, values, graph.shape[0])


def elbow(gains: np.ndarray) -> int:
    """The paper's count: the number of prototypes before the sharpest drop in the gains."""
    return int(np.argmax(-np.diff(gains, append=0))) + 1 if len(gains) else 0

"""LaueSpotGreedy: the order in which candidates add to what is explained."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from laueot.fit.graph import Graph
from laueot.runtime.compiled import kernel

OUTLIER_SIGMAS = 3.0  # a spot this far from every prototype gains nothing


@kernel
def _choose(
    begin: np.ndarray,
    end: np.ndarray,
    spot: np.ndarray,
    similarity: np.ndarray,
    best: np.ndarray,
    stale: np.ndarray,
    order: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Fill `order` and `gains`. Gains only ever fall, so only the highest of the `stale` ones needs
    a new look, and a pair that gains nothing is struck out."""
    chosen, looked_at = 0, -1
    while chosen < len(order):
        n, highest = 0, -1.0
        for other in range(len(stale)):
            if stale[other] > highest:
                n, highest = other, stale[other]
        if n == looked_at:
            for e in range(begin[n], end[n]):
                if similarity[e] > best[spot[e]]:
                    best[spot[e]] = similarity[e]
            order[chosen], gains[chosen], stale[n] = n, highest, -1
            chosen += 1
            continue
        gain, kept = 0.0, begin[n]
        for e in range(begin[n], end[n]):
            surplus = similarity[e] - best[spot[e]]
            spot[kept], similarity[kept] = spot[e], similarity[e]
            gain, kept = gain + surplus * (surplus > 0), kept + (surplus > 0)
        stale[n], end[n], looked_at = gain, kept, n


def spot_greedy(
    candidate: np.ndarray, spot: np.ndarray, similarity: np.ndarray, candidates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Greedily maximise f(P) = Σ_i max(0, max over n in P of the similarity of spot i to n).

    The similarities (S,) are sparse. Returns the candidates in the order
    chosen, and the gain in f of each.
    """
    # A graph lists long runs of one candidate, and to sort those is quicker than to sort all.
    starts = np.flatnonzero(np.diff(candidate, prepend=-1))
    runs: list[list[slice]] = [[slice(0, 0)] for _ in range(candidates)]
    for n, ends in zip(candidate[starts], pairwise([*starts.tolist(), len(spot)]), strict=True):
        runs[n].append(slice(*ends))
    rows = [run for each in runs for run in each]
    spots, values = (np.concatenate([each[run] for run in rows]) for each in (spot, similarity))
    end = np.cumsum([sum(run.stop - run.start for run in each) for each in runs], dtype=int)
    order, gains = np.empty(candidates, int), np.empty(candidates)
    best, stale = np.zeros(spot.max(initial=0) + 1, values.dtype), np.full(candidates, np.inf)
    _choose(np.r_[0, end[:-1]], end, spots.astype(np.uint32), values, best, stale, order, gains)
    return order, gains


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

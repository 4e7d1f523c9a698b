"""LaueSpotGreedy: the order in which candidates add to what is explained."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from laueot.fit.graph import Graph
from laueot.runtime.compiled import kernel, prefetch

OUTLIER_SIGMAS = 3.0  # a spot this far from every prototype gains nothing
AHEAD = 16  # spots, that we ask for their rivals early

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # of a sparse matrix: starts, columns and values


@kernel
def _take(n: int, by_candidate: Rows, by_spot: Rows, best: np.ndarray, gains: np.ndarray) -> float:
    """Raise each spot's `best` similarity (I,) to that of candidate n, and lower the `gains` (N,)
    of all candidates by as much. Returns n's gain."""
    (first, spot, similarity), (first_rival, rival, of_rival) = by_candidate, by_spot
    gained, last = 0.0, first[n + 1] - 1
    for e in range(first[n], last + 1):
        soon = first_rival[spot[e + AHEAD if e + AHEAD < last else last]]
        prefetch(rival, soon)
        prefetch(of_rival, soon)
        old, new = best[spot[e]], similarity[e]
        if new > old:
            best[spot[e]], gained = new, gained + new - old
            for r in range(first_rival[spot[e]], first_rival[spot[e] + 1]):
                lost = (of_rival[r] if of_rival[r] < new else new) - old
                gains[rival[r]] -= lost if lost > 0 else 0
    return gained


def spot_greedy(
    candidate: np.ndarray, spot: np.ndarray, similarity: np.ndarray, candidates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Greedily maximise f(P) = Σ_i max(0, max over n in P of the similarity of spot i to n).

    The similarities (S,) are sparse. Returns the candidates in the order
    chosen, and the gain in f of each.
    """
    shape = candidates, spot.max(initial=0) + 1
    ends = candidate.astype(np.int32), spot.astype(np.int32)
    table = sparse.csr_array((np.maximum(similarity, 0), ends), shape)
    by_candidate, by_spot = ((m.indptr, m.indices, m.data) for m in (table, table.tocsc()))
    best, on_offer = np.zeros(shape[1], table.dtype), table.sum(1).astype(float)
    order, gains = np.empty(candidates, int), np.empty(candidates)
    for turn in range(candidates):
        order[turn] = n = int(on_offer.argmax())
        gains[turn] = _take(n, by_candidate, by_spot, best, on_offer)
        on_offer[n] = -np.inf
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

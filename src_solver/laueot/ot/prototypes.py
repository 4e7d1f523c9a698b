"""LaueSpotGreedy (algorithm 7): the candidates that between them are most like the spots."""

import numpy as np
from scipy import sparse

from laueot.runtime.compiled import kernel

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # of a sparse matrix: starts, columns and values


@kernel
def _take(n: int, by_candidate: Rows, by_spot: Rows, best: np.ndarray, gains: np.ndarray) -> float:
    """Raise each spot's `best` similarity (I,) to that of candidate n, and lower the `gains` (N,)
    of all candidates by as much. Returns n's gain."""
    (first, spot, similarity), (first_rival, rival, of_rival) = by_candidate, by_spot
    gained = 0.0
    for e in range(first[n], first[n + 1]):
        old, new = best[spot[e]], similarity[e]
        if new > old:
            best[spot[e]], gained = new, gained + new - old
            for r in range(first_rival[spot[e]], first_rival[spot[e] + 1]):
                gains[rival[r]] -= max(min(of_rival[r], new) - old, 0)
    return gained


def laue_spot_greedy(
    candidate: np.ndarray, spot: np.ndarray, similarity: np.ndarray, candidates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Greedily maximise f(P) = Σᵢ max(0, max over n in P of L̄ᵢₙ) (equations 42 and 43).

    `similarity` (S,) has the sparse L̄ᵢₙ of each `candidate` n and `spot` i. Returns the candidates
    in the order chosen, and the gain in f of each.
    """
    shape = candidates, spot.max(initial=0) + 1
    ends = candidate.astype(np.int32), spot.astype(np.int32)
    columns = sparse.csc_array((np.maximum(similarity, 0), ends), shape)
    table = columns.tocsr()
    by_candidate, by_spot = ((m.indptr, m.indices, m.data) for m in (table, columns))
    best, on_offer = np.zeros(shape[1], table.dtype), table.sum(1).astype(float)
    order, gains = np.empty(candidates, int), np.empty(candidates)
    for turn in range(candidates):
        order[turn] = n = int(on_offer.argmax())
        gains[turn] = _take(n, by_candidate, by_spot, best, on_offer)
        on_offer[n] = -np.inf
    return order, gains


def elbow(gains: np.ndarray) -> int:
    """The paper's count (equation 44): the prototypes before the sharpest drop in the gains."""
    return int(np.argmax(-np.diff(gains, append=0))) + 1 if len(gains) else 0

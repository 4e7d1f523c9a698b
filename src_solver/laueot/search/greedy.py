"""The greedy choice of candidates that between them are most like the spots."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from laueot.runtime.compiled import kernel, prefetch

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
    # By spot first: a graph lists each spot's candidates in order, which spares a sort.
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

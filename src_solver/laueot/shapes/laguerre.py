"""Semi-discrete transport: the Laguerre cells about given seeds that have given volumes.

A place x belongs to the seed c with the least |x - c|² - w, or stays empty if that is above what
it costs to leave it so. The head starts w maximise the dual of the transport from the places to the
seeds, which damped Newton steps do.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from laueot import tuning
from laueot.runtime.workers import thread_count

SOFTNESS = 0.02  # of the boundaries, over the squared spacing


class Places(NamedTuple):
    points: np.ndarray  # (P, D)
    empty_cost: np.ndarray  # (P,) inf for one that must be filled


def _nearest(
    places: Places, seeds: np.ndarray, head_start: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(P, count + 1) the costs and the rows of the cheapest seeds, and then of staying empty, as
    row N. A head start is a height in one more dimension."""
    lifted = KDTree(np.c_[seeds, np.sqrt(head_start.max() - head_start)])
    flat = np.c_[places.points, np.zeros(len(places.points))]
    distance, row = lifted.query(flat, range(1, count + 1), workers=thread_count())
    cost = np.c_[distance**2 - head_start.max(), places.empty_cost]
    return cost, np.c_[row, np.full(len(row), len(seeds))]


def cells_of(places: Places, seeds: np.ndarray, head_start: np.ndarray) -> np.ndarray:
    """(P,) the row of each place's seed, or -1."""
    cost, row = _nearest(places, seeds, head_start, 1)
    return np.where(cost[:, 0] < cost[:, 1], row[:, 0], -1)


class _Plan(NamedTuple):
    mass: sparse.csr_array  # (P, N), each row summing to 1 at most
    dual: float


def _plan(
    places: Places, seeds: np.ndarray, share: np.ndarray, head_start: np.ndarray, soft: float
) -> _Plan:
    meeting = seeds.shape[1] + 1  # so many cells meet at a corner
    cost, row = _nearest(places, seeds, head_start, min(meeting, len(seeds)))
    least = cost.min(1, keepdims=True)
    mass = np.exp((least - cost) / soft)
    total = mass.sum(1, keepdims=True)
    entries = (mass / total)[:, :-1].ravel(), row[:, :-1].ravel()
    first = np.arange(len(row) + 1) * (row.shape[1] - 1)
    return _Plan(
        sparse.csr_array((*entries, first), (len(row), len(seeds))),
        float(share @ head_start + np.mean(least - soft * np.log(total))),
    )


def head_starts(
    places: Places, seeds: np.ndarray, share: np.ndarray, spacing: float, head_start: np.ndarray
) -> np.ndarray:
    """(N,) that give the `seeds` (N, D) their `share` (N,) of the `places`, from a first
    `head_start`. `spacing` is the edge of a cube of a cell's mean volume."""
    soft, count = SOFTNESS * spacing**2, len(places.points)
    plan = _plan(places, seeds, share, head_start, soft)
    for _ in range(tuning.MAX_ITERATIONS):
        held = plan.mass.sum(0) / count
        if np.abs(share - held).sum() / share.sum() < 3 * tuning.TRANSPORT_TOLERANCE:
            break
        # An empty cell's head start then grows by half of the squared spacing.
        damping = 2 * (np.abs(share - held) + 1e-3 * share) / spacing**2
        curvature = sparse.diags_array(held / soft + damping)
        curvature -= plan.mass.T @ plan.mass / (count * soft)
        scaling = sparse.diags_array(1 / curvature.diagonal())
        step = cg(curvature, share - held, rtol=0.01, maxiter=200, M=scaling)[0]
        for _ in range(tuning.MAX_ROUNDS):
            trial = _plan(places, seeds, share, head_start + step, soft)
            if trial.dual >= plan.dual:
                break
            step /= 2
        else:
            break
        head_start, plan = head_start + step, trial
    return head_start

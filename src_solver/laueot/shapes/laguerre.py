"""Semi-discrete transport: the Laguerre cells about given centres that have given volumes.

A place x belongs to the centre c with the least |x - c|² - w. The head starts w maximise the dual
of the transport from the places to the centres, which damped Newton steps do.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from laueot import tuning
from laueot.runtime.workers import thread_count

# The share of the places that are used, and the boundaries' softness over the squared spacing.
STAGES = ((0.2, 0.06), (1.0, 0.01))


def _nearest(
    places: np.ndarray, centres: np.ndarray, head_start: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(P, count) the costs and the rows of the cheapest centres. A head start is a height in one
    more dimension."""
    lifted = KDTree(np.c_[centres, np.sqrt(head_start.max() - head_start)])
    flat = np.c_[places, np.zeros(len(places))]
    distance, row = lifted.query(flat, range(1, count + 1), workers=thread_count())
    return distance**2 - head_start.max(), row


def cells_of(places: np.ndarray, centres: np.ndarray, head_start: np.ndarray) -> np.ndarray:
    """(P,) the row of each place's centre."""
    return _nearest(places, centres, head_start, 1)[1][:, 0]


class _Plan(NamedTuple):
    mass: sparse.csr_array  # (P, N), each row summing to 1
    dual: float


def _plan(
    places: np.ndarray, centres: np.ndarray, share: np.ndarray, head_start: np.ndarray, soft: float
) -> _Plan:
    meeting = places.shape[1] + 1  # so many cells meet at a corner
    cost, row = _nearest(places, centres, head_start, min(meeting, len(centres)))
    mass = np.exp((cost[:, :1] - cost) / soft)
    total = mass.sum(1, keepdims=True)
    first = np.arange(len(places) + 1) * row.shape[1]
    shape = len(places), len(centres)
    return _Plan(
        sparse.csr_array(((mass / total).ravel(), row.ravel(), first), shape),
        float(np.sum(share * head_start) + np.mean(cost[:, :1] - soft * np.log(total))),
    )


def head_starts(
    places: np.ndarray,
    centres: np.ndarray,
    share: np.ndarray,
    spacing: float,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """(N,) that give the `centres` (N, D) their `share` (N,) of the `places` (P, D).

    Any first part of the places must fill the whole region evenly. `spacing` is the edge of a cube
    of a cell's mean volume. A `start` from a similar problem spares the first stage.
    """
    head_start = np.zeros(len(centres)) if start is None else start
    for part, softness in STAGES[start is not None :]:
        some, soft = places[: round(part * len(places)) + 1], softness * spacing**2
        plan = _plan(some, centres, share, head_start, soft)
        for _ in range(tuning.MAX_ITERATIONS):
            held = plan.mass.sum(0) / len(some)
            if np.abs(share - held).sum() / 2 < tuning.TRANSPORT_TOLERANCE / part:
                break
            # An empty cell's head start then grows by half of the squared spacing.
            damping = 2 * (np.abs(share - held) + 1e-3 * share) / spacing**2
            curvature = sparse.diags_array(held / soft + damping)
            curvature -= plan.mass.T @ plan.mass / (len(some) * soft)
            scaling = sparse.diags_array(1 / curvature.diagonal())
            step = cg(curvature, share - held, rtol=0.01, maxiter=200, M=scaling)[0]
            for _ in range(tuning.MAX_ROUNDS):
                trial = _plan(some, centres, share, head_start + step, soft)
                if trial.dual >= plan.dual:
                    break
                step /= 2
            else:
                break
            head_start, plan = head_start + step, trial
    return head_start

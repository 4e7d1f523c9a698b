"""The probability of each match, by belief propagation over the one-to-one matchings.

A Sinkhorn plan is not a probability: it leaves 1/√w of a lone pair with odds w unmatched, where
1/w is right. Belief propagation is exact wherever the graph has no loop.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from laueot.runtime.compiled import kernel
from laueot.transport.plan import Edges


@dataclass(frozen=True)
class Belief:
    probability: Tensor  # (E,) that this pair is a match
    available: Tensor  # (E,) that the spot would be unmatched, were this model spot not there


@kernel
def _sweep(
    model: np.ndarray,
    spot: np.ndarray,
    odds: np.ndarray,
    available: np.ndarray,
    offer: np.ndarray,
    of_model: np.ndarray,
    of_spot: np.ndarray,
) -> None:
    """Update `available` and `offer` (E,). The sums `of_model` (J,) come and go as zeros, and
    `of_spot` (I,) is room to work in. Unsigned indices spare a test for negative ones."""
    one = np.float32(1)
    for e in range(len(odds)):
        of_model[model[e]] += odds[e] * available[e]
        of_spot[spot[e]] = 1
    for e in range(len(odds)):
        rivals = of_model[model[e]] + one - odds[e] * available[e]
        offer[e] = odds[e] / (rivals if rivals > one else one)
        of_spot[spot[e]] += offer[e]
    for e in range(len(odds)):
        rivals = of_spot[spot[e]] - offer[e]
        available[e] = one / (rivals if rivals > one else one)
        of_model[model[e]] = 0


def propagate(edges: Edges, odds: Tensor, sweeps: int, start: Belief | None = None) -> Belief:
    """`odds` (E,) are those of each match against both its ends being unmatched.

    This is compiled, and runs block by block within the cache: torch takes four times as long.
    """
    available = (
        start.available.to("cpu", copy=True) if start else torch.ones_like(odds, device="cpu")
    )
    offer = torch.empty_like(available)
    ends = [each.cpu().numpy().view(np.uint64) for each in (edges.model, edges.spot)]
    columns = *ends, odds.cpu().numpy(), available.numpy(), offer.numpy()
    sums = [offer.new_zeros(count).numpy() for count in (len(edges.real), edges.spots)]

    probability = offer.numpy()  # takes the place of the offers

    def settle(block: slice) -> None:
        of_block = [column[block] for column in columns]
        for _ in range(sweeps):
            _sweep(*of_block, *sums)
        match_odds = offer.numpy()[block] * available.numpy()[block]
        probability[block] = match_odds / (match_odds + 1)

    edges.by_block(settle)
    return Belief(offer.to(odds.device), available.to(odds.device))


def match_probability(edges: Edges, odds: Tensor) -> Tensor:
    """(E,) the probabilities to report. Further sweeps would circle the short loops of a crowd and
    count their evidence again, and one sweep is too timid. On simulated data, two are right as
    often as they claim."""
    return propagate(edges, odds, 2).probability

"""The probability of each match, by belief propagation over the one-to-one matchings.

A Sinkhorn plan is not a probability: it leaves 1/√w of a lone pair with odds w unmatched, where
1/w is right. Belief propagation is exact wherever the graph has no loop.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from laueot.transport.plan import Edges


@dataclass(frozen=True)
class Belief:
    probability: Tensor  # (E,) that this pair is a match
    available: Tensor  # (E,) that the spot would be unmatched, were this model spot not there


def propagate(edges: Edges, odds: Tensor, sweeps: int, start: Belief | None = None) -> Belief:
    """`odds` (E,) are those of each match against both its ends being unmatched."""
    available = start.available.clone() if start else torch.ones_like(odds)
    claim = torch.empty_like(odds)
    for _ in range(sweeps):  # two buffers serve throughout
        torch.mul(odds, available, out=claim)
        rivals = edges.from_model(edges.per_model(claim).add_(1), available).sub_(claim)
        offer = torch.div(odds, rivals.clamp_(min=1), out=claim)
        rivals = edges.from_spot(edges.per_spot(offer).add_(1), available).sub_(offer)
        available = rivals.clamp_(min=1).reciprocal_()
    offer.mul_(available)
    return Belief(offer.div_(offer + 1), available)


def match_probability(edges: Edges, odds: Tensor) -> Tensor:
    """(E,) the probabilities to report. Further sweeps would circle the short loops of a crowd and
    count their evidence again, and one sweep is too timid. On simulated data, two are right as
    often as they claim."""
    return propagate(edges, odds, 2).probability

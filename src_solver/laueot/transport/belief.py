"""The probability of each match, by belief propagation over the one-to-one matchings.

A Sinkhorn plan is not a probability: it leaves 1/√w of a lone pair with odds w unmatched, where
1/w is right. Belief propagation is exact wherever the graph has no loop.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from laueot.transport.messages import pass_messages
from laueot.transport.plan import Edges


@dataclass(frozen=True)
class Belief:
    probability: Tensor  # (E,) that this pair is a match
    available: Tensor  # (E,) that the spot would be unmatched, were this model spot not there


def propagate(edges: Edges, odds: Tensor, sweeps: int, start: Belief | None = None) -> Belief:
    """`odds` (E,) are those of each match against both its ends being unmatched.

    This is compiled, and runs block by block within the cache: torch takes four times as long.
    """
    on_cpu = odds.cpu()
    available = start.available.to("cpu", copy=True) if start else torch.ones_like(on_cpu)
    probability = torch.empty_like(on_cpu)
    ends = [each.cpu().numpy().view(np.uint64) for each in (edges.model, edges.spot)]
    columns = *ends, on_cpu.numpy(), available.numpy(), probability.numpy()
    sums = [on_cpu.new_zeros(count).numpy() for count in (len(edges.real), edges.spots)]

    def settle(block: slice) -> None:
        model, spot, of_pair, is_free, offer = (column[block] for column in columns)
        for _ in range(sweeps):
            pass_messages(model, spot, of_pair, is_free, offer, *sums)
        offer *= is_free  # now the odds of the match
        offer /= offer + 1  # and its probability

    edges.by_block(settle)
    return Belief(probability.to(odds.device), available.to(odds.device))


def match_probability(edges: Edges, odds: Tensor) -> Tensor:
    """(E,) the probabilities to report. Further sweeps would circle the short loops of a crowd and
    count their evidence again, and one sweep is too timid. On simulated data, two are right as
    often as they claim."""
    return propagate(edges, odds, 2).probability

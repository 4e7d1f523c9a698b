"""The probability of each match, by belief propagation over the one-to-one matchings.

A Sinkhorn plan is not a probability: it leaves 1/√w of a lone pair with odds w unmatched, where
1/w is right. Belief propagation is exact wherever the graph has no loop.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from laueot.ot.plan import Edges
from laueot.runtime.compiled import kernel


@dataclass(frozen=True)
class Belief:
    probability: Tensor  # (E,) that this pair is a match
    available: Tensor  # (E,) that the spot would be unmatched, were this model spot not there


@kernel
def _pass_messages(
    ends: tuple[np.ndarray, np.ndarray],
    odds: np.ndarray,
    available: np.ndarray,
    offer: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Update `available` and `offer` (E,). Of the `sums`, those (J,) of the model spots come and go
    as zeros, and those (I,) of the spots are room to work in."""
    (model, spot), (of_model, of_spot), one = ends, sums, np.float32(1)
    for e in range(len(odds)):
        of_model[model[e]] += odds[e] * available[e]
        of_spot[spot[e]] = 1
    for e in range(len(odds)):
        offer[e] = odds[e] / max(of_model[model[e]] + one - odds[e] * available[e], one)
        of_spot[spot[e]] += offer[e]
    for e in range(len(odds)):
        available[e] = one / max(of_spot[spot[e]] - offer[e], one)
        of_model[model[e]] = 0


def propagate(edges: Edges, odds: Tensor, sweeps: int, start: Belief | None = None) -> Belief:
    """`odds` (E,) are those of each match against both its ends being unmatched."""
    available = start.available if start else torch.ones_like(odds)
    return (propagate_compiled if odds.is_cpu else propagate_law)(edges, odds, sweeps, available)


def propagate_law(edges: Edges, odds: Tensor, sweeps: int, available: Tensor) -> Belief:
    """Each model spot offers itself to each spot, as far as its other spots are not available. A
    spot is available as far as it has no other offers."""
    for _ in range(sweeps):
        wanted = odds * available
        offer = odds / (edges.from_model(edges.per_model(wanted) + 1) - wanted).clamp_(min=1)
        available = 1 / (edges.from_spot(edges.per_spot(offer) + 1) - offer).clamp_(min=1)
    of_match = offer * available
    return Belief(of_match / (of_match + 1), available)


def propagate_compiled(edges: Edges, odds: Tensor, sweeps: int, start: Tensor) -> Belief:
    """Its twin for a CPU. It runs block by block within the cache, in a quarter of the time."""
    on_cpu, available = odds.numpy(), start.numpy().copy()
    probability = np.empty_like(on_cpu)
    ends = [each.numpy().view(np.uint32) for each in (edges.model, edges.spot)]
    columns = *ends, on_cpu, available, probability
    sums = np.zeros(len(edges.real), on_cpu.dtype), np.zeros(edges.spots, on_cpu.dtype)

    def settle(block: slice) -> None:
        model, spot, of_pair, is_free, offer = (column[block] for column in columns)
        for _ in range(sweeps):
            _pass_messages((model, spot), of_pair, is_free, offer, sums)
        offer *= is_free  # now the odds of the match
        offer /= offer + 1  # and its probability

    edges.by_block(settle)
    return Belief(torch.from_numpy(probability), torch.from_numpy(available))


def match_probability(edges: Edges, odds: Tensor) -> Tensor:
    """(E,) the probabilities to report. Further sweeps would circle the short loops of a crowd and
    count their evidence again, and one sweep is too timid. On simulated data, two are right as
    often as they claim."""
    return propagate(edges, odds, 2).probability

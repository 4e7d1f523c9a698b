"""Spots that two reflections share, as those of twins do."""

from __future__ import annotations

from torch import Tensor

from laueot.fit.rates import Rates
from laueot.transport.belief import Belief

SAMPLE_EDGES = 100_000


def _resolution_square(rates: Rates) -> float:
    """The squared angle below which the spot list holds almost no pairs: nearer spots merged."""
    graph = rates.graph
    model, offset = graph.edges.model[:SAMPLE_EDGES], graph.offset[:, :SAMPLE_EDGES]
    gaps = offset.diff(dim=1).square().sum(0)[model.diff() == 0]
    return float(gaps.quantile(0.01)) if len(gaps) else 0.0


def blend_probability(rates: Rates, belief: Belief, squares: Tensor) -> Tensor:
    """(I,) that a spot also holds a second reflection: one that is expected, has no spot of its
    own, and lies too near to be told apart."""
    edges = rates.graph.edges
    unmatched = (1 - edges.per_model(belief.probability)).clamp_(min=0)
    # Below a half, "unmatched" is the doubt between rivals for a spot, not a hidden reflection.
    hidden = (unmatched > 0.5) * unmatched * rates.seen_log_odds.sigmoid()
    near = (squares < _resolution_square(rates)) | (squares * rates.precision() > -3)
    return edges.per_spot(edges.from_model(hidden).mul_(near)).clamp_(max=1)

"""PartialOT (algorithm 6, problem A): only a given mass is transported."""

from dataclasses import dataclass

import torch
from torch import Tensor

from laueot.ot.plan import MAX_SWEEPS, TINY, TOLERANCE, Edges, Plan, mean_gap


@dataclass(frozen=True)
class PartialOT:
    """Marginals of at most 1, and a total of `mass`.

    Dykstra's corrections are constant along rows, along columns and over the whole plan, so they
    are kept as two scalings and one gain, not as three matrices.
    """

    mass: float

    def solve(
        self,
        edges: Edges,
        log_likelihood: Tensor,
        temperature: float = 1.0,
        start: Plan | None = None,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_SWEEPS,
    ) -> Plan:
        kernel = (log_likelihood / temperature).exp_()
        state = start.scaling if start else kernel.new_ones(len(edges.real) + 1)
        b, gain = state[:-1], state[-1]
        for _ in range(max_iterations):
            a = edges.per_spot(edges.from_model(b).mul_(kernel)).mul_(gain).clamp_(min=1)
            scaled = edges.from_spot(a.reciprocal_()).mul_(kernel)
            columns = edges.per_model(scaled)
            b, before = (columns * gain).clamp_(min=1).reciprocal_(), b
            shortfall = self.mass / (gain * (columns @ b) + TINY)
            # The gain grows without end when the graph cannot carry the mass.
            gain = (gain * shortfall).clamp_(TINY, 1 / TINY)
            gap = mean_gap(b, before) + abs(float(shortfall) - 1) * (self.mass > 0)
            if converged := gap < tolerance:
                break
        mass = scaled.mul_(edges.from_model(b)).mul_(gain)
        return Plan(mass, converged, torch.cat([b, gain[None]]))

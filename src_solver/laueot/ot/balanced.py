"""BalancedOT (algorithm 4): Sinkhorn's algorithm with an outlier row and column."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from laueot import tuning
from laueot.ot.plan import MAX_SWEEPS, TOLERANCE, Edges, Plan, mean_gap


@dataclass(frozen=True)
class OutlierOT:
    """An outlier row and column of free capacity, priced by the rates of the data.

    The objective is <L + log_odds, Q> + ε H, with H over the edges and both outlier terms.

    Parameters
    ----------
    log_odds
        (E,) for a perfect match, against the spot being spurious and the model spot missed.
    """

    log_odds: Tensor

    def solve(
        self,
        edges: Edges,
        log_likelihood: Tensor,
        temperature: float = 1.0,
        start: Plan | None = None,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_SWEEPS,
    ) -> Plan:
        kernel = (log_likelihood + self.log_odds).div_(temperature).exp_()
        # The square root solves a lone pair at once; from 1, it would take √kernel iterations.
        b = start.scaling if start else edges.per_model(kernel).add_(1).rsqrt_()
        scaled = torch.empty_like(kernel)
        for _ in range(max_iterations):
            a = edges.per_spot(edges.from_model(b, scaled).mul_(kernel)).add_(1).reciprocal_()
            edges.from_spot(a, scaled).mul_(kernel)
            b, before = edges.per_model(scaled).add_(1).reciprocal_(), b
            if converged := mean_gap(b, before) < tolerance:
                break
        return Plan(scaled.mul_(edges.from_model(b, kernel)), converged, b)


@dataclass(frozen=True)
class FixedOutlierOT:
    """The paper's outlier row and column, of fixed likelihood (equation 19) and capacity.

    Parameters
    ----------
    capacity
        T_b, the mass of the row that takes unmatched model spots, as a share of the model spots.
        The column's mass T_a balances it, and both are raised where T_a would be too small.
    """

    capacity: float = tuning.MAX_UNMATCHED

    def masses(self, edges: Edges) -> tuple[float, float]:
        """T_b and T_a."""
        models = int(edges.real.sum())
        paired = edges.per_model(torch.ones_like(edges.spot, dtype=torch.float32)) > 0
        # Model spots without a neighbour, or in excess of the spots, can go nowhere else.
        needed = max(models - int(paired.sum()), models - edges.spots) + 1
        row = max(math.ceil(self.capacity * models), needed)
        return row, row + edges.spots - models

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
        # L is L_out down the column and in the corner, and that of a perfect match along the row.
        outlier = math.exp(-0.5 * tuning.OUTLIER_SIGMAS**2 / temperature)
        row_mass, column_mass = self.masses(edges)
        state = start.scaling if start else kernel.new_ones(len(edges.real) + 1)
        b, b0 = state[:-1], state[-1]
        for _ in range(max_iterations):
            a = edges.per_spot(edges.from_model(b).mul_(kernel)).add_(outlier * b0).reciprocal_()
            a0 = row_mass / ((b * edges.real).sum() + outlier * b0)
            scaled = edges.from_spot(a).mul_(kernel)
            b, before = edges.per_model(scaled).add_(a0).reciprocal_(), b
            b0 = column_mass / (outlier * (a.sum() + a0))
            if converged := mean_gap(b, before) < tolerance:
                break
        return Plan(scaled.mul_(edges.from_model(b)), converged, torch.cat([b, b0[None]]))

"""The E-steps: BalancedOT (algorithm 4), UnbalancedOT (5) and PartialOT (6).

Each plan is Q = a K b, for the kernel K = exp(L / ε) and the scalings a of the spots and b of the
model spots. The transports differ only in how a sweep renews a and b.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from laueot import tuning
from laueot.ot.plan import Edges, Sweep, Transport

TINY = 1e-12  # keeps a spot without neighbours from dividing by 0


def _mean_gap(new: Tensor, old: Tensor) -> float:
    """The mean relative change of a scaling, which is the error of the marginal that it mends."""
    return float((old / new).sub_(1).abs_().mean()) if len(new) else 0.0


@dataclass(frozen=True)
class OutlierOT(Transport):
    """BalancedOT with an outlier row and column of free capacity, at the rates of the data.

    The objective is ⟨L + log_odds, Q⟩ + ε H, with H over the edges and both outlier terms.
    `log_odds` (E,) are those of a perfect match, against a spurious spot and a missed model spot.
    """

    log_odds: Tensor

    def sweeps(self, edges: Edges, L: Tensor, eps: float, start: Tensor | None) -> Iterator[Sweep]:
        kernel = (L + self.log_odds).div_(eps).exp_()
        # The square root solves a lone pair at once; from 1, it would take √kernel sweeps.
        b = edges.per_model(kernel).add_(1).rsqrt_() if start is None else start
        scaled = torch.empty_like(kernel)
        while True:
            a = edges.per_spot(edges.from_model(b, scaled).mul_(kernel)).add_(1).reciprocal_()
            edges.from_spot(a, scaled).mul_(kernel)
            b, before = edges.per_model(scaled).add_(1).reciprocal_(), b
            yield Sweep(scaled, b, _mean_gap(b, before), b)


@dataclass(frozen=True)
class FixedOutlierOT(Transport):
    """BalancedOT as printed: the outlier terms have a fixed likelihood (equation 19) and mass.

    `capacity` is T_b, the mass of the row that takes unmatched model spots, as a share of the model
    spots. The column's mass T_a balances it, and both are raised where T_a would be too small.
    """

    capacity: float = tuning.MAX_UNMATCHED

    def sweeps(self, edges: Edges, L: Tensor, eps: float, start: Tensor | None) -> Iterator[Sweep]:
        kernel = (L / eps).exp_()
        # L is L_out down the column and in the corner, and that of a perfect match along the row.
        outlier = math.exp(-0.5 * tuning.OUTLIER_SIGMAS**2 / eps)
        # Model spots without a neighbour, or in excess of the spots, can go nowhere else.
        models = int(edges.real.sum())
        paired = int(edges.per_model(torch.ones_like(kernel)).count_nonzero())
        row_mass = max(math.ceil(self.capacity * models), models - min(paired, edges.spots) + 1)
        column_mass = row_mass + edges.spots - models
        b, b0 = (L.new_ones(len(edges.real) + 1) if start is None else start).tensor_split([-1])
        while True:
            a = edges.per_spot(edges.from_model(b).mul_(kernel)).add_(outlier * b0).reciprocal_()
            a0 = row_mass / ((b * edges.real).sum() + outlier * b0)
            scaled = edges.from_spot(a).mul_(kernel)
            b, before = edges.per_model(scaled).add_(a0).reciprocal_(), b
            b0 = column_mass / (outlier * (a.sum() + a0))
            yield Sweep(scaled, b, _mean_gap(b, before), torch.cat([b, b0]))


@dataclass(frozen=True)
class UnbalancedOT(Transport):
    """Problem B: the objective loses κ KL(Q1 | 1) over the spots, and λ KL(Qᵀ1 | 1) over the model
    spots."""

    spot_weight: float = 2.0  # κ
    model_weight: float = 2.0  # λ

    def sweeps(self, edges: Edges, L: Tensor, eps: float, start: Tensor | None) -> Iterator[Sweep]:
        kernel = (L / eps).exp_()
        spot_power = -self.spot_weight / (self.spot_weight + eps)
        model_power = -self.model_weight / (self.model_weight + eps)
        b = kernel.new_ones(len(edges.real)) if start is None else start
        while True:
            a = edges.per_spot(edges.from_model(b).mul_(kernel)).add_(TINY).pow_(spot_power)
            scaled = edges.from_spot(a).mul_(kernel)
            b, before = edges.per_model(scaled).add_(TINY).pow_(model_power), b
            yield Sweep(scaled, b, _mean_gap(b, before), b)


@dataclass(frozen=True)
class PartialOT(Transport):
    """Problem A: marginals of at most 1, and a total of `mass`.

    Dykstra's corrections are constant along rows, along columns and over the whole plan, so they
    are kept as two scalings and one gain, not as three matrices.
    """

    mass: float

    def sweeps(self, edges: Edges, L: Tensor, eps: float, start: Tensor | None) -> Iterator[Sweep]:
        kernel = (L / eps).exp_()
        b, gain = (L.new_ones(len(edges.real) + 1) if start is None else start).tensor_split([-1])
        while True:
            a = edges.per_spot(edges.from_model(b).mul_(kernel)).mul_(gain).clamp_(min=1)
            scaled = edges.from_spot(a.reciprocal_()).mul_(kernel)
            columns = edges.per_model(scaled)
            b, before = (columns * gain).clamp_(min=1).reciprocal_(), b
            shortfall = self.mass / (gain * (columns @ b) + TINY)
            # The gain grows without end when the graph cannot carry the mass.
            gain = (gain * shortfall).clamp_(TINY, 1 / TINY)
            gap = _mean_gap(b, before) + abs(float(shortfall) - 1) * (self.mass > 0)
            yield Sweep(scaled, b * gain, gap, torch.cat([b, gain]))

"""What every transport is given and gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

TOLERANCE = 3e-3  # mean error of a marginal, in spots
MAX_ITERATIONS = 300
TINY = 1e-12  # keeps a spot without neighbours from dividing by 0


@dataclass(frozen=True)
class Edges:
    """E allowed pairs among I spots and J model spots."""

    spot: Tensor  # (E,) int64
    model: Tensor  # (E,) int64
    spots: int
    real: Tensor  # (J,) bool: False for padding, which has no mass

    def per_spot(self, values: Tensor) -> Tensor:
        """Sums (I,) of values on the edges (E,)."""
        return values.new_zeros(self.spots).scatter_add_(0, self.spot, values)

    def per_model(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.real)).scatter_add_(0, self.model, values)

    def from_spot(self, values: Tensor) -> Tensor:
        """Values on the spots (I,), copied to their edges (E,)."""
        return values.index_select(0, self.spot)

    def from_model(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.model)

    def best_per_spot(self, values: Tensor) -> Tensor:
        """Which edges hold their spot's highest value, (E,) bool."""
        return _is_best(values, self.spot, self.spots)

    def best_per_model(self, values: Tensor) -> Tensor:
        return _is_best(values, self.model, len(self.real))


def _is_best(values: Tensor, owner: Tensor, owners: int) -> Tensor:
    best = values.new_full((owners,), -torch.inf).scatter_reduce_(0, owner, values, "amax")
    return values >= best.index_select(0, owner)


@dataclass(frozen=True)
class Plan:
    """The mass Q on each edge. What a spot or model spot lacks of 1 is with the outliers."""

    mass: Tensor  # (E,)
    converged: bool
    scaling: Tensor  # the state to start the next, similar problem from


class Transport(Protocol):
    def solve(
        self,
        edges: Edges,
        log_likelihood: Tensor,
        temperature: float = 1.0,
        start: Plan | None = None,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Plan:
        """Maximise <L, Q> + ε H(Q) under this transport's constraints, with H = -Σ Q (log Q - 1).

        `log_likelihood` (E,) is L = -|r̂ - r|² / 2σ², which is the von Mises-Fisher term r̂·r / σ²
        less a constant. `temperature` is ε.
        """
        ...


def mean_gap(new: Tensor, old: Tensor) -> float:
    """The mean relative change of a scaling, which is the error of the marginal that it mends."""
    return float((old / new).sub_(1).abs_().mean()) if len(new) else 0.0

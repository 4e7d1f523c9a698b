"""What every transport is given and gives back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.runtime.workers import thread_map


def sum_by(values: Tensor, owner: Tensor, owners: int) -> Tensor:
    """(owners, ...) the sums of the `values` (E, ...) that each `owner` (E,) has."""
    owner = owner.long().view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    return values.new_zeros(owners, *values.shape[1:]).scatter_add_(0, owner, values)


def room_like(like: Tensor, *shape: int) -> Tensor:
    """Zeros. On a CPU they are numpy's, which gets large arrays ready several times sooner."""
    if like.is_cpu:
        return torch.from_numpy(np.zeros(shape, like.numpy().dtype))
    return like.new_zeros(shape)


@dataclass(frozen=True)
class Edges:
    """E allowed pairs among I spots and J model spots."""

    spot: Tensor  # (E,) int32
    model: Tensor  # (E,) int32
    spots: int
    real: Tensor  # (J,) bool: False for padding, which has no mass
    cuts: tuple[int, ...] = ()  # part the edges into blocks that share no spot and no model spot

    def per_spot(self, values: Tensor) -> Tensor:
        """Sums (I,) of values on the edges (E,)."""
        return self._sums(values, self.spot, self.spots)

    def per_model(self, values: Tensor) -> Tensor:
        return self._sums(values, self.model, len(self.real))

    def from_spot(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """Values on the spots (I,), copied to their edges (E,).

        For a large graph, fresh memory costs as much as the copying: `out` spares it.
        """
        return self._copies(values, self.spot, out)

    def from_model(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        return self._copies(values, self.model, out)

    def best_per_spot(self, values: Tensor) -> Tensor:
        """Which edges hold their spot's highest value, (E,) bool."""
        return self._is_best(values, self.spot, self.spots)

    def best_per_model(self, values: Tensor) -> Tensor:
        return self._is_best(values, self.model, len(self.real))

    def _is_best(self, values: Tensor, owner: Tensor, owners: int) -> Tensor:
        best = values.new_full((owners,), -torch.inf)
        self.by_block(lambda at: best.scatter_reduce_(0, owner[at].long(), values[at], "amax"))
        return values >= self._copies(best, owner, None)

    def _sums(self, values: Tensor, owner: Tensor, owners: int) -> Tensor:
        sums = room_like(values, owners)
        self.by_block(lambda rows: sums.index_add_(0, owner[rows], values[rows]))
        return sums

    def _copies(self, values: Tensor, owner: Tensor, out: Tensor | None) -> Tensor:
        copies = room_like(values, len(owner)) if out is None else out
        self.by_block(lambda rows: torch.index_select(values, 0, owner[rows], out=copies[rows]))
        return copies

    def map(
        self,
        formula: Callable[..., Tensor],
        model: Sequence[Tensor],
        spot: Sequence[Tensor],
        *own: Tensor,
    ) -> Tensor:
        """(E,) the `formula` of each edge's values in `model` (J,), in `spot` (I,) and of its `own`
        (E,). It takes a block at a time, which spares a large graph the memory for each step."""
        result = room_like(spot[0], len(self.spot))

        def fill(rows: slice) -> None:
            of_model = (each.index_select(0, self.model[rows]) for each in model)
            of_spot = (each.index_select(0, self.spot[rows]) for each in spot)
            result[rows] = formula(*of_model, *of_spot, *(each[rows] for each in own))

        self.by_block(fill)
        return result

    def by_block(self, work: Callable[[slice], object]) -> None:
        """On a CPU, torch gathers and scatters on one core only."""
        if self.spot.is_cpu and len(self.cuts) > 2:  # or threads would cost more than they save
            ends = pairwise([0, *self.cuts, None])
            list(thread_map(work, (slice(*each) for each in ends)))
        else:
            work(slice(None))

    def only(self, rows: Tensor) -> Edges:
        """The edges in these `rows`, which rise."""
        cuts = torch.searchsorted(rows, rows.new_tensor(self.cuts)).tolist()
        spot, model = self.spot.index_select(0, rows), self.model.index_select(0, rows)
        return Edges(spot, model, self.spots, self.real, tuple(cuts))


@dataclass(frozen=True)
class Plan:
    """The mass Q on each edge. What a spot or model spot lacks of 1 is with the outliers."""

    mass: Tensor  # (E,)
    converged: bool
    scaling: Tensor  # the state to start the next, similar problem from


class Sweep(NamedTuple):
    """The state after one iteration of a transport."""

    scaled: Tensor  # (E,) a K
    b: Tensor  # (J,)
    gap: float  # the error of the marginals
    scaling: Tensor  # as in a `Plan`


class Transport(ABC):
    @abstractmethod
    def sweeps(self, edges: Edges, L: Tensor, eps: float, start: Tensor | None) -> Iterator[Sweep]:
        """Without end, for the log likelihood L (E,) and the temperature ε, from any `scaling`."""

    def solve(
        self,
        edges: Edges,
        log_likelihood: Tensor,
        temperature: float = 1.0,
        start: Plan | None = None,
        tolerance: float = tuning.TRANSPORT_TOLERANCE,
        max_iterations: int = tuning.MAX_ROUNDS * tuning.MAX_ITERATIONS,
    ) -> Plan:
        """The E-step: maximise ⟨L, Q⟩ + ε H(Q), with H = −Σ Q (ln Q − 1), under this transport's
        constraints (equation 21). `log_likelihood` (E,) is L, and `temperature` is ε."""
        sweeps = self.sweeps(edges, log_likelihood, temperature, start.scaling if start else None)
        for last in islice(sweeps, max_iterations):
            if last.gap < tolerance:
                break
        return Plan(last.scaled.mul_(edges.from_model(last.b)), last.gap < tolerance, last.scaling)

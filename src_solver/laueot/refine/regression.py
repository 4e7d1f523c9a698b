"""One penalised regression, for the detectability and for the intensities.

The linear predictor of a row is the sum, over some factors, of a table's entry for its class. Each
table is a sum of *terms*: curves over its classes, or a value for each class. A term's values have
a Gaussian prior whose spread is learnt too, so one that does not matter shrinks away (MacKay,
Neural Computation 4, 415, 1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from laueot import tuning
from laueot.ot.plan import sum_by


class Term(NamedTuple):
    factor: str
    basis: sparse.coo_array  # (classes, values)
    spread: float  # to begin with
    bounds: tuple[float, float]  # of the spread


class Design(NamedTuple):
    """Row `row[i]` of R takes `share[i]` of the entry `entry[i]` of all tables, laid end to end.
    Without `row` and `share`, each row takes all of one entry."""

    entry: Tensor
    row: Tensor | None = None
    share: Tensor | None = None


class Regression:
    """The `terms` of one factor must follow each other.

    Attributes
    ----------
    entries : of each factor, within the `table`.
    curvature : of the log likelihood in each value, at the last step.
    parameters : how many values that step has in effect fitted.
    """

    def __init__(self, terms: Sequence[Term], like: Tensor) -> None:
        """Its tensors have the type and the device of `like`."""
        self.entries: dict[str, slice] = {}
        self._size, sizes, parts = 0, [each.basis.shape[1] for each in terms], []
        for (factor, basis, *_), first in zip(terms, np.cumsum([0, *sizes]), strict=False):
            if factor not in self.entries:
                self.entries[factor] = slice(self._size, self._size + basis.shape[0])
                self._size += basis.shape[0]
            parts.append((basis.row + self.entries[factor].start, basis.col + first, basis.data))
        entry, value, weight = map(np.concatenate, zip(*parts, strict=True))
        self._entry = like.new_tensor(entry, dtype=torch.int64)
        self._value = like.new_tensor(value, dtype=torch.int64)
        self.term = like.new_tensor(np.arange(len(terms)).repeat(sizes), dtype=torch.int64)
        self._weight = like.new_tensor(weight)
        self._spreads = like.new_tensor([each.spread for each in terms])
        self._bounds = like.new_tensor([each.bounds for each in terms]).T
        self.values, self.curvature = like.new_zeros(2, sum(sizes))
        self.parameters = 0.0

    def table(self, values: Tensor | None = None) -> Tensor:
        """Of all factors, for the present values or for these."""
        values = (self.values if values is None else values).index_select(0, self._value)
        return sum_by(values.mul_(self._weight), self._entry, self._size)

    def _by_row(self, design: Design, values: Tensor, rows: int) -> Tensor:
        """X values"""
        taken = self.table(values).index_select(0, design.entry)
        assert design.row is not None and design.share is not None
        return sum_by(taken.mul_(design.share), design.row, rows)

    def _by_value(self, design: Design, of_rows: Tensor, power: int = 1) -> Tensor:
        """Xᵀ of_rows, with each number in X raised to the `power`."""
        if design.row is not None and design.share is not None:
            of_rows = of_rows.index_select(0, design.row).mul_(design.share**power)
        of_entries = sum_by(of_rows, design.entry, self._size).index_select(0, self._entry)
        return sum_by(of_entries.mul_(self._weight**power), self._value, len(self.values))

    def _solve(self, design: Design, weight: Tensor, stiffness: Tensor, pull: Tensor) -> Tensor:
        """(Xᵀ W X + stiffness)⁻¹ pull, by preconditioned conjugate gradients."""
        diagonal = self.curvature + stiffness
        if design.row is None:  # then the matrix is diagonal
            return pull / diagonal
        solution, direction, before = torch.zeros_like(pull), torch.zeros_like(pull), 1.0
        for _ in range(tuning.MAX_ITERATIONS // 2):
            size = float(pull @ (pull / diagonal))
            direction, before = pull / diagonal + size / before * direction, size + 1e-300
            product = self._by_value(design, weight * self._by_row(design, direction, len(weight)))
            product += stiffness * direction
            length = size / (float(direction @ product) + 1e-300)
            solution, pull = solution + length * direction, pull - length * product
            if length * size < 10 * tuning.MIN_GAIN:
                break
        return solution

    def step(self, design: Design, slope: Tensor, weight: Tensor, limit: float = np.inf) -> Tensor:
        """One Newton step, and MacKay's update of the spreads. Returns the change of the values.

        Parameters
        ----------
        slope, weight : (R,) the first derivative of each row's log likelihood in its predictor,
            and minus the second.
        limit : of the change of any value.
        """
        stiffness = self._spreads[self.term] ** -2
        self.curvature = self._by_value(design, weight, power=2)
        pull = self._by_value(design, slope) - stiffness * self.values
        change = self._solve(design, weight, stiffness, pull).clamp_(-limit, limit)
        self.values += change
        fitted = sum_by(
            self.curvature / (self.curvature + stiffness), self.term, len(self._spreads)
        )
        # The present spread counts as one more value.
        squares = sum_by(self.values**2, self.term, len(fitted)) + self._spreads**2
        self._spreads = (squares / (fitted + 1)).sqrt().clamp(*self._bounds)
        self.parameters = float(fitted.sum())
        return change

"""A map in the making: each grain's share of the cells that it may fill.

Empty space takes a share too, so the grains' shares of a cell add up to 1 at most. Shares are kept
as logarithms. Across a boundary these change linearly, so they place it to a fraction of a cell.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from laueot import tuning
from laueot.ot.plan import sum_by

FLOOR = -7.0  # the lowest log share, from which a grain can still come back
SLOPE = 4.0  # of the log odds across a sharp boundary, for each cell


class Grid(NamedTuple):
    """Cubic cells along the sample's x, y and z."""

    corner_mm: np.ndarray  # (3,) the outer corner of the first cell
    cell_mm: float
    shape: tuple[int, ...]

    def centres_mm(self, index: np.ndarray) -> np.ndarray:
        return self.corner_mm + (index + 0.5) * self.cell_mm

    def halved(self) -> Grid:
        return Grid(self.corner_mm, self.cell_mm / 2, tuple(2 * each for each in self.shape))


class Box(NamedTuple):
    """The log shares of one grain, or of empty space, in each of H maps."""

    first: np.ndarray  # (3,) the index of its first cell
    log_share: Tensor  # (H, x, y, z)

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.first, self.first + self.log_share.shape[1:]))

    def halved(self) -> Box:
        finer = functional.interpolate(self.log_share[None], scale_factor=2, mode="trilinear")
        return Box(2 * self.first, finer[0])


class Cells:
    """P pairs of a cell and a grain that may fill it, grain by grain. Empty space comes last.

    Attributes
    ----------
    index : (P, 3) each pair's cell.
    grain : (P,)
    rows : of each grain's pairs, without empty space.
    start : (H, P) the log shares that it was made with.
    """

    def __init__(self, grid: Grid, boxes: Sequence[Box]) -> None:
        """A grain may fill the cells of its box where it is above the `FLOOR` in any map, and the
        cells beside those. The last of the `boxes` is of empty space, and covers the `grid`."""
        self.grid, device = grid, boxes[-1].log_share.device
        is_used, parts = np.zeros(grid.shape, bool), []
        for box in boxes[:-1]:
            highest = box.log_share.amax(0)
            is_open = functional.max_pool3d(highest[None], 3, 1, 1)[0] > FLOOR + 1
            is_open |= highest == highest.max()
            is_used[box.slices] |= (own := is_open.cpu().numpy())
            parts.append((np.argwhere(own) + box.first, box.log_share[:, is_open]))
        is_open = torch.as_tensor(is_used, device=device)
        parts.append((np.argwhere(is_used), boxes[-1].log_share[:, is_open]))
        self.index = np.concatenate([index for index, _ in parts])
        ends = np.cumsum([0, *(len(index) for index, _ in parts)])
        *self.rows, self._empty = (slice(*each) for each in pairwise(ends.tolist()))
        grain = np.arange(len(parts)).repeat(np.diff(ends))
        self.grain = torch.as_tensor(grain, device=device)
        cell = (np.cumsum(is_used) - 1)[np.ravel_multi_index(tuple(self.index.T), grid.shape)]
        self._cell, self._count = torch.as_tensor(cell, device=device), len(parts[-1][0])
        self._beside = self._neighbours(grain)
        self.start = torch.stack([*map(self.normalised, torch.cat([own for _, own in parts], 1))])

    def _neighbours(self, grain: np.ndarray) -> Tensor:
        """(6, P) the same grain's pairs across each face. Where there is none, P or, for empty
        space, P + 1."""
        wider = (len(self.rows) + 1, *np.add(self.grid.shape, 2))
        key = self.grain.new_tensor(np.ravel_multi_index((grain, *(self.index + 1).T), wider))
        steps = np.outer([1, -1], [1, wider[3], wider[3] * wider[2]]).reshape(-1, 1)
        wanted = key + key.new_tensor(steps)
        found = torch.searchsorted(key, wanted).clamp_(max=len(key) - 1)
        return found.where(key[found] == wanted, len(key) + (self.grain == len(self.rows)))

    def normalised(self, log_odds: Tensor) -> Tensor:
        """(P,) as log shares, which add up to 1 in each cell."""
        total = sum_by(log_odds.exp(), self._cell, self._count).log_()
        return (log_odds - total.index_select(0, self._cell)).clamp_(min=FLOOR)

    def per_grain(self, values: Tensor) -> Tensor:
        """Sums (N,) of values on the pairs (P,)."""
        return sum_by(values, self.grain, len(self.rows) + 1)[:-1]

    def from_grain(self, values: Tensor) -> Tensor:
        """Values on the grains (N,), copied to their pairs (P,). Empty space gets 0."""
        return functional.pad(values, (0, 1)).index_select(0, self.grain)

    def volumes(self, log_share: Tensor) -> Tensor:
        """(N,) in cells."""
        return self.per_grain(shares(log_share))

    def rims(self, log_share: Tensor) -> Tensor:
        """(N,) by how much each log volume grows with a grain's log odds."""
        share = shares(log_share)
        return self.per_grain(share * (1 - share)) / self.per_grain(share)

    def with_volumes(self, log_share: Tensor, volume: Tensor) -> Tensor:
        """One Newton step towards these volumes (N,), by a head start for each grain. This is
        Sinkhorn's scaling, between the cells and the grains."""
        change = (volume / self.volumes(log_share)).log() / (self.rims(log_share) + 1e-9)
        return self.normalised(log_share + self.from_grain(change.clamp_(-1, 1)))

    def gathering(self, log_share: Tensor) -> Tensor:
        """(P,) log odds that draw a grain together, if it is a faint cloud that fills no cell."""
        peak = log_share.new_full((len(self.rows) + 1,), FLOOR)
        peak = self.from_grain(peak.scatter_reduce_(0, self.grain, log_share, "amax")[:-1])
        return (1 - peak.exp()) * (log_share - peak)

    def smoothed(self, log_share: Tensor, strength: float) -> Tensor:
        """One step of the Allen-Cahn flow, which evens out boundaries and keeps their width."""
        padded = torch.cat([log_share, log_share.new_tensor([FLOOR, 0.0])])
        mean = torch.stack([padded.index_select(0, each) for each in self._beside]).mean(0)
        sharpening = (SLOPE / FLOOR) ** 2 / len(self._beside)
        return log_share + strength * (mean - log_share + sharpening * log_share)

    def gaps(self, log_share: Tensor) -> Tensor:
        """(P,) from 0 to 1: how far each pair is empty space with grains all around it. That is 0
        on either side of a flat surface, and in a wide pore."""
        rows, gaps = self._empty, torch.zeros_like(log_share)
        around = solid = 1 - log_share[rows].exp()
        outside, beside = solid.new_zeros(2), self._beside[:, rows] - rows.start
        for _ in range(tuning.GAP_STEPS):
            padded = torch.cat([around, outside])
            total = sum((padded.index_select(0, each) for each in beside), around)
            around = total / (len(beside) + 1)
        gaps[rows] = torch.minimum(2 * around - 1, around - solid).clamp_(min=0)
        return gaps

    def boxes(self, log_share: Tensor) -> Iterator[Box]:
        """Of log shares (H, P), with a cell to spare about each grain."""
        for rows in self.rows:
            index = self.index[rows]
            first = np.maximum(index.min(0) - 1, 0)
            shape = np.minimum(index.max(0) + 2, self.grid.shape) - first
            values = log_share.new_full((len(log_share), *shape), FLOOR)
            values[:, *torch.as_tensor(index - first).T] = log_share[:, rows]
            yield Box(first, values)
        rows, empty = self._empty, log_share.new_zeros(len(log_share), *self.grid.shape)
        empty[:, *torch.as_tensor(self.index[rows]).T] = log_share[:, rows]
        yield Box(np.zeros(3, int), empty)

    def halved(self, log_share: Tensor) -> Cells:
        """With cells of half the size, and boundaries as sharp as those allow."""
        boxes = map(Box.halved, self.boxes(log_share))
        sharp = [Box(first, (2 * values).clamp_(min=FLOOR)) for first, values in boxes]
        return Cells(self.grid.halved(), sharp)


def shares(log_share: Tensor) -> Tensor:
    """Those at the floor are none."""
    return (log_share.exp() - np.exp(FLOOR + 1)).clamp_(min=0) + 1e-9

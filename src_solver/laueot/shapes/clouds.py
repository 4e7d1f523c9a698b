"""Grains as weighted points, in tiles of equal length. A reflection and a tile of its grain are
one piece of work, so all grains go through the projector in one batch, whatever their sizes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.ot.plan import sum_by
from laueot.runtime.workers import batch_on

TILE = 512  # points


def _ranks(owner: Tensor, counts: Tensor) -> Tensor:
    """(P,) the place of each among those of its `owner` (P,), which rises. `counts` is (N,)."""
    first = counts.cumsum(0) - counts
    return torch.arange(len(owner), device=owner.device) - first.index_select(0, owner)


class Tiles(NamedTuple):
    """T tiles of L points, grain by grain. Padding has no weight."""

    points: Tensor  # (T, 7, L)
    weight: Tensor  # (T, L)
    counts: Tensor  # (N,) the tiles of each grain

    def pieces(self, grain: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For reflections of these grains (k,), in batches: each one's row (J,), once for each
        tile of its grain, and that tile (J,)."""
        counts = self.counts.index_select(0, grain)
        reflection = torch.repeat_interleave(counts)
        first = (self.counts.cumsum(0) - self.counts).index_select(0, grain)
        tile = first.index_select(0, reflection) + _ranks(reflection, counts)
        size = 2 * batch_on(grain.device) // self.weight.shape[1]
        return zip(reflection.split(size), tile.split(size), strict=True)


def tiled(points: Tensor, grain: Tensor, grains: int, length: int = TILE) -> tuple[Tiles, Tensor]:
    """The `points` (7, P) of these grains (P,), with weights of 1. Also each one's slot (P,)."""
    sizes = sum_by(torch.ones_like(grain), grain, grains)
    counts = (sizes + length - 1) // length
    slot = (length * (counts.cumsum(0) - counts)).index_select(0, grain) + _ranks(grain, sizes)
    table = points.new_zeros(7, length * int(counts.sum())).index_copy_(1, slot, points)
    table = table.view(7, -1, length).transpose(0, 1).contiguous()
    return Tiles(table, table[:, -1], counts), slot


@dataclass(frozen=True)
class Clouds:
    """P points, grain by grain. Each of the N grains has at least one."""

    points: Tensor  # (7, P) the place from its grain's centre in mm, three normal deviates, and 1
    weight: Tensor  # (P,) adding up to 1 for each grain
    grain: Tensor  # (P,)
    grains: int

    @staticmethod
    def even(offsets_mm: Sequence[np.ndarray], device: torch.device | str) -> Clouds:
        """From each grain's places (n, 3) about its centre."""
        parts, sizes = [], np.array([len(each) for each in offsets_mm])
        for offset_mm in offsets_mm:
            deviates = np.random.default_rng(0).normal(size=offset_mm.shape)
            parts.append(np.c_[offset_mm, deviates - deviates.mean(0), np.ones(len(offset_mm))])
        points = np.ascontiguousarray(np.concatenate(parts).T, np.float32)
        grain = np.arange(len(sizes)).repeat(sizes)
        weight = (1 / sizes).astype(np.float32)[grain]
        tensor = partial(torch.as_tensor, device=device)
        return Clouds(tensor(points), tensor(weight), tensor(grain), len(sizes))

    def per_grain(self, values: Tensor) -> Tensor:
        """(P,) at each point, the sum of the `values` (P,) over its grain."""
        return sum_by(values, self.grain, self.grains).index_select(0, self.grain)

    def _tiles(self, rows: Tensor, length: int) -> Tiles:
        """Of the points in these `rows`, whose weights again add up to 1."""
        grain, weight = self.grain.index_select(0, rows), self.weight.index_select(0, rows)
        weight /= sum_by(weight, grain, self.grains).index_select(0, grain)
        tiles, slot = tiled(self.points.index_select(1, rows), grain, self.grains, length)
        weights = weight.new_zeros(tiles.weight.numel()).index_copy_(0, slot, weight)
        return tiles._replace(weight=weights.view(-1, length))

    @cached_property
    def _lit_rows(self) -> Tensor:
        most = self.weight.new_zeros(self.grains).scatter_reduce_(
            0, self.grain, self.weight, "amax"
        )
        return torch.nonzero(self.weight >= most.index_select(0, self.grain) / 1000)[:, 0]

    @cached_property
    def lit(self) -> Tiles:
        """Without the points that give next to no light."""
        return self._tiles(self._lit_rows, TILE)

    @cached_property
    def sample(self) -> Tiles:
        """Those, thinned out to one tile for each grain."""
        grain, most = self.grain.index_select(0, self._lit_rows), 2 * tuning.FIT_SPOTS
        sizes = sum_by(torch.ones_like(grain), grain, self.grains)
        every = (sizes // most + 1).index_select(0, grain)
        return self._tiles(self._lit_rows[_ranks(grain, sizes) % every == 0], most)

"""The sparse graph between the model spots of N grains and the measured spots near them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from laueot.matching.neighbours import MAX_NEIGHBOURS, Places, Rays, pair_up
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles
from laueot.model.forward import Reflections, Views, batches, visible_of_many
from laueot.model.tables import Grains, normal_maps
from laueot.runtime.errors import InputError
from laueot.runtime.workers import thread_map, thread_map_batched
from laueot.transport.plan import Edges

PIN_REACH_RAD = math.radians(5)
BLOCK_SPOTS = 2**16  # a value for each, and their places, fit a core's own cache


class _Pairing(NamedTuple):
    model: np.ndarray  # (E,)
    spot: np.ndarray  # (E,)
    offset: np.ndarray  # (E, 2)
    pinned: bool


@dataclass(frozen=True)
class Graph:
    """Each grain has K slots for model spots, so that sums over a grain are batched products.
    Model spot k of grain n is number n * K + k.

    Offsets and Jacobians are those of `laueot.matching.neighbours.Pairs`, at `grains`. If there is
    a `scatter`, both have been divided by it: see `laueot.fit.shapes`.
    """

    scene: Scene
    poles: Sequence[Poles]
    grains: Grains
    edges: Edges
    offset: Tensor  # (2, E)
    jacobian: Tensor  # (2, N, 6, K)
    pinned: Tensor  # indices of the edges that the user has fixed
    view: np.ndarray  # (N, K)
    pole: np.ndarray  # (N, K)
    order: np.ndarray  # (N, K), 0 for padding
    offset_mm: np.ndarray  # (N, K, 2) from the detector's centre
    spacing_A: np.ndarray  # (N, K)
    wavelength_A: np.ndarray  # (N, K)
    scatter: Tensor | None = None  # (3, N * K): a, b and c of the matrix ((a, 0), (b, c))

    @property
    def shape(self) -> tuple[int, int]:
        return self.view.shape[0], self.view.shape[1]

    @property
    def view_index(self) -> np.ndarray:
        return self.view

    def tensor(self, array: np.ndarray, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), dtype=dtype, device=self.offset.device)

    def only(self, rows: Tensor) -> Graph:
        """With the edges in these `rows`, which rise and include the pinned ones."""
        offset = torch.stack([each.index_select(0, rows) for each in self.offset])
        pinned = torch.searchsorted(rows, self.pinned)
        return replace(self, edges=self.edges.only(rows), offset=offset, pinned=pinned)

    def per_grain(self, values: Tensor) -> Tensor:
        """Sums (N,) of values on the edges (E,)."""
        return self.edges.per_model(values).view(self.shape).sum(1)

    def from_grain(self, values: Tensor) -> Tensor:
        """Values on the grains (N,), copied to their edges (E,)."""
        return self.edges.from_model(values.repeat_interleave(self.shape[1]))

    @cached_property
    def squares(self) -> Tensor:
        """(E,) of the offsets."""
        along, out = self.offset
        return (along * along).addcmul_(out, out)

    def in_radians(self, offset: Tensor) -> Tensor:
        """Offsets or residuals (2, E) as they were before any division by the `scatter`."""
        if self.scatter is None:
            return offset
        a, b, c = map(self.edges.from_model, self.scatter)
        return torch.stack([a * offset[0], b * offset[0] + c * offset[1]])

    @cached_property
    def log_area(self) -> Tensor | float:
        """(N, K) of the `scatter`."""
        return 0.0 if self.scatter is None else self.scatter[::2].log().sum(0).view(self.shape)

    @cached_property
    def on_detector(self) -> np.ndarray:
        """(N, K) False for padding and for the margin."""
        extent_mm = self.scene.views.extent_mm.astype(np.float32)
        down, across = np.abs(self.offset_mm[..., 0]), np.abs(self.offset_mm[..., 1])
        height, width, hole = (each[self.view % len(extent_mm)] for each in extent_mm.T)
        return (
            (self.order != 0)
            & (down <= height)
            & (across <= width)
            & (down**2 + across**2 >= hole**2)
        )

    def crystal_normals(self) -> np.ndarray:
        """(N, K, 3) each model spot's plane normal in the crystal frame."""
        normals, first = _all_normals(self.poles)
        return normals[self.pole + first[self.grains.phase, None]]


def _all_normals(poles: Sequence[Poles]) -> tuple[np.ndarray, np.ndarray]:
    """The normals of all phases in one table, and each phase's first row."""
    first = np.cumsum([0, *(len(table.normal) for table in poles)])
    return np.concatenate([table.normal for table in poles]), first


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device, dtype=torch.float64).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"device {device!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None


def _in_slots(
    views: Views, poles: Sequence[Poles], phase: np.ndarray, places: Places
) -> Reflections:
    """The model spots of N grains, with (N, K) in place of (K,). Padding has order 0."""

    def trace(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Reflections]:
        matrix, position_mm = places.matrix[rows], places.position_mm[rows]
        return rows, *visible_of_many(views, poles[phase[rows[0]]], matrix, position_mm)

    traced = list(thread_map(trace, batches(views, poles, phase)))
    slots = max((int(np.diff(first).max()) for _, first, _ in traced), default=0) or 1
    view, pole, order = np.zeros((3, len(phase), slots), np.int32)
    offset_mm = np.zeros((len(phase), slots, 2), np.float32)
    spacing_A, wavelength_A = np.ones((2, len(phase), slots), np.float32)
    tables = Reflections(view, pole, order, offset_mm, spacing_A, wavelength_A)
    for rows, first, lit in traced:
        for n, (begin, end) in zip(rows.tolist(), pairwise(first.tolist()), strict=True):
            for table, column in zip(tables, lit, strict=True):
                table[n, : end - begin] = column[begin:end]
    return tables


def _blocks(scene: Scene, view: np.ndarray, real: np.ndarray) -> list[np.ndarray]:
    """The real slots, in groups of whole views. No two groups can share a spot."""
    first_spot = scene.grid.first[: -1 : scene.grid.lines * scene.grid.cells]
    slots = np.flatnonzero(real)
    block = (first_spot // BLOCK_SPOTS).astype(np.uint16)[view.ravel()[slots]]
    ends = np.bincount(block).cumsum()[:-1]
    return np.split(slots[np.argsort(block, kind="stable")], np.unique(ends))


def _pin(scene: Scene, pins: Mapping[int, int], rays: Rays, places: Places) -> list[_Pairing]:
    """Each pinned spot with the nearest of its grain's `rays`, if one is on its view."""
    places = places._replace(reach_rad=np.full(len(places.matrix), PIN_REACH_RAD))
    pairings = []
    for n in sorted(set(pins.values())):
        among, mine = np.zeros(len(scene), bool), np.flatnonzero(rays.grain == n)
        among[[spot for spot, grain in pins.items() if grain == n]] = True
        of_grain = Rays(*(column[mine] for column in rays))
        first, spot, offset, _ = pair_up(
            scene.views, scene.grid, among, of_grain, places, MAX_NEIGHBOURS
        )
        by_distance = np.argsort((offset**2).sum(1))
        nearest = by_distance[np.unique(spot[by_distance], return_index=True)[1]]
        pairings.append(
            _Pairing(mine.repeat(np.diff(first))[nearest], spot[nearest], offset[nearest], True)
        )
    return pairings


def _joined(parts: list[_Pairing]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of all `parts`. The offsets are (2, E)."""
    first = np.cumsum([0, *(len(part.spot) for part in parts)])
    model, spot = np.empty((2, first[-1]), np.int64)
    offset, is_pinned = np.empty((2, first[-1]), np.float32), np.zeros(first[-1], bool)

    def fill(n: int) -> None:
        part, rows = parts[n], slice(first[n], first[n + 1])
        model[rows], spot[rows], offset[:, rows] = part.model, part.spot, part.offset.T
        is_pinned[rows] = part.pinned

    thread_map_batched(fill, len(parts))
    return model, spot, offset, is_pinned


def link(
    scene: Scene,
    poles: Sequence[Poles],
    grains: Grains,
    reach_rad: np.ndarray | float,
    device: str = "cpu",
    pins: Mapping[int, int] | None = None,
    neighbours: int = MAX_NEIGHBOURS,
    margin: bool = False,
) -> Graph:
    """Pair every model spot with the nearest `neighbours` spots within its grain's reach.

    `pins` maps spots to grains. A pinned spot is paired with its grain's nearest model spot alone.
    `margin` adds the model spots that lie within reach of a detector's edge, outside it.
    """
    count, matrices, pins = len(grains), normal_maps(grains), pins or {}
    reaches = np.broadcast_to(reach_rad, count).astype(float)
    places = Places(
        np.array(matrices, order="C"), np.array(grains.position_mm, float, order="C"), reaches
    )
    # Noise can carry a spot onto a detector whose model spot lies just off it.
    margin_mm = 0.7 * float(np.median(reaches)) * scene.distance_mm if count and margin else 0.0
    extent_mm = np.maximum(scene.views.extent_mm + margin_mm * np.array([1, 1, -1]), 0)
    widened = scene.views._replace(extent_mm=extent_mm)
    view, pole, order, offset_mm, spacing_A, wavelength_A = _in_slots(
        widened, poles, grains.phase, places
    )
    slots = view.shape[1]
    jacobian = np.zeros((2, count, 6, slots), np.float32)
    normals, first_pole = _all_normals(poles)
    free = np.ones(len(scene), bool)
    free[list(pins)] = False

    def pair(block: np.ndarray) -> list[_Pairing]:
        grain, slot = np.divmod(block, slots)
        normal = normals.take(pole.take(block) + first_pole[grains.phase[grain]], 0)
        rays = Rays(grain.astype(np.int32), view.take(block), normal)
        pairs = pair_up(scene.views, scene.grid, free, rays, places, neighbours)
        jacobian[:, grain, :, slot] = pairs.jacobian.reshape(-1, 2, 6)
        pinned = [
            each._replace(model=block[each.model]) for each in _pin(scene, pins, rays, places)
        ]
        model = block.astype(np.int32).repeat(np.diff(pairs.first))
        return [_Pairing(model, pairs.spot.copy(), pairs.offset.copy(), False), *pinned]

    blocks = list(thread_map(pair, _blocks(scene, view, order != 0)))
    cuts = np.cumsum([sum(len(part.spot) for part in block) for block in blocks])[:-1]
    whole = _joined([part for block in blocks for part in block])
    model, spot, offset, is_pinned, real = (
        torch.as_tensor(each, device=device) for each in (*whole, order.ravel() != 0)
    )
    return Graph(
        scene,
        poles,
        grains,
        Edges(spot, model, len(scene), real, tuple(cuts.tolist())),
        offset,
        torch.as_tensor(jacobian, device=device),
        torch.nonzero(is_pinned)[:, 0],
        view,
        pole,
        order,
        offset_mm,
        spacing_A,
        wavelength_A,
    )

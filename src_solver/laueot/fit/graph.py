"""The sparse graph between the model spots of N grains and the measured spots near them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from laueot.compiled import map_normals
from laueot.crystal import Poles
from laueot.errors import InputError
from laueot.forward import Reflections, triple, visible
from laueot.neighbours import MAX_NEIGHBOURS, pair_up
from laueot.scene import Scene
from laueot.tables import Grains, normal_maps
from laueot.transport.plan import Edges
from laueot.workers import thread_map_batched

PIN_REACH_RAD = math.radians(5)


@dataclass(frozen=True)
class Graph:
    """Each grain has K slots for model spots, so that sums over a grain are batched products.
    Model spot k of grain n is number n * K + k.

    Offsets and Jacobians are those of `laueot.neighbours.Pairs`, at `grains`.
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

    @property
    def shape(self) -> tuple[int, int]:
        return self.view.shape[0], self.view.shape[1]

    def tensor(self, array: np.ndarray, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), dtype=dtype, device=self.offset.device)

    def per_grain(self, values: Tensor) -> Tensor:
        """Sums (N,) of values on the edges (E,)."""
        return self.edges.per_model(values).view(self.shape).sum(1)

    def from_grain(self, values: Tensor) -> Tensor:
        """Values on the grains (N,), copied to their edges (E,)."""
        return self.edges.from_model(values.repeat_interleave(self.shape[1]))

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
        first = np.cumsum([0, *(len(table.normal) for table in self.poles)])
        normals = np.concatenate([table.normal for table in self.poles])
        return normals[self.pole + first[self.grains.phase, None]]


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device, dtype=torch.float64).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"device {device!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None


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
    places = [triple(position_mm) for position_mm in grains.position_mm]
    # Noise can carry a spot onto a detector whose model spot lies just off it.
    margin_mm = 0.7 * float(np.median(reaches)) * scene.distance_mm if count and margin else 0.0
    extent_mm = np.maximum(scene.views.extent_mm + margin_mm * np.array([1, 1, -1]), 0)
    widened = scene.views._replace(extent_mm=extent_mm)
    lit = thread_map_batched(
        lambda n: visible(widened, poles[grains.phase[n]], matrices[n], places[n]), count
    )
    slots = max((len(of_grain.pole) for of_grain in lit), default=0) or 1
    view, pole, order = np.zeros((3, count, slots), np.int32)
    offset_mm = np.zeros((count, slots, 2), np.float32)
    spacing_A, wavelength_A = np.ones((2, count, slots), np.float32)
    jacobian = np.zeros((2, count, 6, slots), np.float32)
    free = np.ones(len(scene), bool)
    free[list(pins)] = False

    def pair(n: int, among: np.ndarray = free) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mine: Reflections = lit[n]
        normals, used = map_normals(matrices[n], poles[grains.phase[n]].normal), len(mine.pole)
        reach = reaches[n] if among is free else PIN_REACH_RAD
        pairs = pair_up(scene.views, scene.grid, among, mine, normals, places[n], reach, neighbours)
        view[n, :used], pole[n, :used], order[n, :used] = mine.view_index, mine.pole, mine.order
        offset_mm[n, :used], spacing_A[n, :used] = mine.offset_mm, mine.spacing_A
        wavelength_A[n, :used] = mine.wavelength_A
        jacobian[:, n, :, :used] = pairs.jacobian.transpose(1, 2, 0)
        model = np.arange(n * slots, n * slots + used).repeat(np.diff(pairs.first))
        return model, pairs.spot, pairs.offset

    parts = thread_map_batched(pair, count)
    loose = sum(len(part[0]) for part in parts)
    for n in sorted(set(pins.values())):
        among = np.zeros(len(scene), bool)
        among[[spot for spot, grain in pins.items() if grain == n]] = True
        model, spot, offset = pair(n, among)
        by_distance = np.argsort((offset**2).sum(1))
        nearest = by_distance[np.unique(spot[by_distance], return_index=True)[1]]
        parts.append((model[nearest], spot[nearest], offset[nearest]))

    def joined(column: int, empty: np.ndarray) -> Tensor:
        arrays = [empty, *(part[column].T for part in parts)]
        return torch.as_tensor(np.concatenate(arrays, -1, dtype=empty.dtype), device=device)

    none = np.zeros(0, np.int64)
    real = torch.as_tensor(order.ravel() != 0, device=device)
    edges = Edges(joined(1, none), joined(0, none), len(scene), real)
    return Graph(
        scene,
        poles,
        grains,
        edges,
        joined(2, np.zeros((2, 0), np.float32)),
        torch.as_tensor(jacobian, device=device),
        torch.arange(loose, len(edges.spot), device=device),
        view,
        pole,
        order,
        offset_mm,
        spacing_A,
        wavelength_A,
    )

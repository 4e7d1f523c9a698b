"""The sparse graph between the model spots of N grains and the measured spots near them.

Compiled loops look up which pairs there are. Their residuals and Jacobians are `model.rays`'.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.matching.neighbours import Places, Rays, pair_up, places_of
from laueot.matching.reflections import visible
from laueot.matching.scene import Scene
from laueot.model import rays
from laueot.model.crystal import Poles
from laueot.model.tables import Grains
from laueot.model.views import Reflections, Views, batches, is_on_detector, pole_rows
from laueot.ot.plan import Edges, room_like
from laueot.runtime.workers import BATCH, thread_map


@dataclass(frozen=True)
class Graph:
    """Each grain has K slots for model spots, so that sums over a grain are batched products.
    Model spot k of grain n is number n * K + k.

    If there is a `scatter`, the residuals and the Jacobian are `whitened` by it.
    """

    scene: Scene
    poles: Sequence[Poles]
    grains: Grains
    lit: Reflections  # with (N, K) in place of (K,). Padding has order 0.
    edges: Edges
    residual: Tensor  # (2, E)
    jacobian: Tensor  # (2, N, 6, K)
    pinned: Tensor  # indices of the edges that the user has fixed
    scatter: Tensor | None = None  # (3, N * K), from `refine.spot_shapes`

    @property
    def shape(self) -> tuple[int, int]:
        return self.lit.view.shape[0], self.lit.view.shape[1]

    def tensor(self, array: np.ndarray, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), dtype=dtype, device=self.pinned.device)

    def only(self, rows: Tensor) -> Graph:
        """With the edges in these `rows`, which rise and include the pinned ones."""
        residual = torch.stack([each.index_select(0, rows) for each in self.residual])
        pinned = torch.searchsorted(rows, self.pinned)
        return replace(self, edges=self.edges.only(rows), residual=residual, pinned=pinned)

    def per_grain(self, values: Tensor) -> Tensor:
        """Sums (N,) of values on the edges (E,)."""
        return self.edges.per_model(values).view(self.shape).sum(1)

    def from_grain(self, values: Tensor) -> Tensor:
        """Values on the grains (N,), copied to their edges (E,)."""
        return self.edges.from_model(values.repeat_interleave(self.shape[1]))

    @cached_property
    def squares(self) -> Tensor:
        """(E,) of the residuals."""
        along, out = self.residual
        return (along * along).addcmul_(out, out)

    def in_radians(self, residual: Tensor) -> Tensor:
        """Residuals (2, E) as they were before they were `whitened`."""
        if self.scatter is None:
            return residual
        a, b, c = map(self.edges.from_model, self.scatter)
        return torch.stack([a * residual[0], b * residual[0] + c * residual[1]])

    @cached_property
    def log_area(self) -> Tensor | float:
        """(N, K) of the `scatter`."""
        return 0.0 if self.scatter is None else self.scatter[::2].log().sum(0).view(self.shape)

    @cached_property
    def on_detector(self) -> np.ndarray:
        """(N, K) False for padding and for the margin."""
        extent_mm = self.scene.views.extent_mm.astype(np.float32)
        extent_mm = extent_mm.take(self.lit.view % len(extent_mm), 0)
        return (self.lit.order != 0) & is_on_detector(self.lit.offset_mm, extent_mm)


def whitened(pair: Tensor, scatter: Tensor) -> Tensor:
    """(2, ...) divided by the Cholesky factor ((a, 0), (b, c)), whose `scatter` is (3, ...)."""
    a, b, c = scatter
    return torch.stack([pair[0] / a, (pair[1] - b * pair[0] / a) / c])


def _in_slots(
    views: Views, poles: Sequence[Poles], phase: np.ndarray, places: Places
) -> Reflections:
    def trace(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Reflections]:
        matrix, position_mm = places.matrix[rows], places.position_mm[rows]
        grain, lit = visible(views, poles[phase[rows[0]]], matrix, position_mm, places.frame[rows])
        copies = Reflections(*map(np.copy, lit))  # which free the kernel's spare room
        return rows, np.bincount(grain, minlength=len(rows)), copies

    traced = list(thread_map(trace, batches(views, poles, phase)))
    shape = len(phase), max((count.max() for _, count, _ in traced), default=0) or 1
    view, pole, order = np.zeros((3, *shape), np.int32)
    offset_mm, lengths_A = np.zeros((*shape, 2), np.float32), np.ones((2, *shape), np.float32)
    tables = Reflections(view, pole, order, offset_mm, *lengths_A)
    for rows, count, lit in traced:
        for n, end, size in zip(rows, count.cumsum(), count, strict=True):
            for table, column in zip(tables, lit, strict=True):
                table[n, :size] = column[end - size : end]
    return tables


def _blocks(scene: Scene, lit: Reflections) -> list[np.ndarray]:
    """The real slots, in groups of whole views. No two groups can share a spot."""
    first_spot = scene.grid.first[: -1 : scene.grid.lines * scene.grid.cells]
    slots = np.flatnonzero(lit.order)
    block = (first_spot // BATCH).astype(np.uint16)[lit.view.ravel()[slots]]
    ends = np.bincount(block).cumsum()[:-1]
    return np.split(slots[np.argsort(block, kind="stable")], np.unique(ends))


def _pairs(
    scene: Scene, model: Rays, places: Places, pins: Mapping[int, int], neighbours: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ray (E,) and the spot (E,) of each pair. A pinned spot has its grain's nearest ray."""
    is_free = np.ones(len(scene), bool)
    is_free[list(pins)] = False
    pairs = pair_up(scene, model, places, is_free, neighbours)
    ray, spot = [pairs.ray], [pairs.spot]
    places = places._replace(reach_rad=np.full(len(places.matrix), tuning.PIN_REACH_RAD))
    for n in sorted(set(pins.values())):
        among, mine = np.zeros(len(scene), bool), np.flatnonzero(model.grain == n)
        among[[each for each, grain in pins.items() if grain == n]] = True
        pairs = pair_up(scene, Rays(*(column[mine] for column in model)), places, among)
        by_distance = np.argsort(pairs.squares)
        nearest = by_distance[np.unique(pairs.spot[by_distance], return_index=True)[1]]
        ray.append(mine[pairs.ray[nearest]])
        spot.append(pairs.spot[nearest])
    return np.concatenate(ray), np.concatenate(spot)


def columns_at(table: np.ndarray, rows: np.ndarray, device: torch.device | str) -> Tensor:
    """Some `rows` (R,) of a table (n, ...), as the components (..., R) that `model.rays` takes."""
    return torch.as_tensor(np.moveaxis(table, 0, -1).take(rows, -1), device=device)


def _residuals(
    scene: Scene, model: Rays, places: Places, ray: np.ndarray, spot: np.ndarray, device: str
) -> tuple[Tensor, Tensor]:
    """(2, E) of these pairs, and the Jacobian (2, 6, K) of the rays."""
    views = scene.views
    frame, detector = np.divmod(model.view, len(views.extent_mm))
    position_mm = columns_at(places.position_mm, model.grain, device)
    pose = columns_at(views.pose, model.view, device)
    central = columns_at(views.beam, frame, device)
    normal = torch.as_tensor(model.normal.T.copy(), device=device)
    normal = rays.normalised((columns_at(places.matrix, model.grain, device) * normal).sum(1))
    beam = rays.incident_beam(central, position_mm, views.divergence_per_mm)
    axes = rays.residual_axes(beam, normal, pose[1])
    curvature = columns_at(views.curvature_per_mm, detector, device)
    ray_direction = rays.reflected_ray(beam, normal)
    length_mm = rays.meet_detector(ray_direction, position_mm, pose, curvature)[1]
    divergence = views.divergence_per_mm
    source_per_mm = divergence / (1 + divergence * rays.dot(position_mm, central))
    jacobian = rays.ray_jacobian(axes, beam, normal, length_mm, source_per_mm)

    of_pair = torch.as_tensor(ray, device=device)
    point_mm = torch.as_tensor(scene.grid.point_mm.take(spot, 0).T.copy(), device=device)
    measured = rays.measured_ray(point_mm, position_mm.float().gather(1, of_pair.expand(3, -1)))
    axes = axes.float().view(6, -1).gather(1, of_pair.expand(6, -1)).view(2, 3, -1)
    return rays.residual_rad(axes, measured), jacobian.float()


def neighbour_graph(
    scene: Scene,
    poles: Sequence[Poles],
    grains: Grains,
    reach_rad: np.ndarray | float,
    device: str = "cpu",
    pins: Mapping[int, int] | None = None,
    neighbours: int = 0,
    margin: bool = False,
) -> Graph:
    """Pair every model spot with the nearest spots within its grain's reach, as `pair_up` does.

    Parameters
    ----------
    reach_rad : (N,), or one for all grains.
    pins : spots, and the grains that they must belong to.
    margin : adds the model spots just off a detector, which noise can carry onto it.
    """
    places, pins = places_of(grains, reach_rad), pins or {}
    margin_mm = 0.7 * float(np.median(reach_rad)) * scene.distance_mm if margin else 0.0
    extent_mm = np.maximum(scene.views.extent_mm + margin_mm * np.array([1, 1, -1]), 0)
    lit = _in_slots(scene.views._replace(extent_mm=extent_mm), poles, grains.phase, places)
    normals, (count, slots) = np.concatenate([table.normal for table in poles]), lit.view.shape
    jacobian = room_like(torch.empty(0, device=device), 2, count, 6, slots)

    def pair(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, Tensor]:
        grain, slot = np.divmod(block, slots)
        normal = normals.take(pole_rows(poles, grains.phase[grain], lit.pole.take(block)), 0)
        model = Rays(grain.astype(np.int32), lit.view.take(block), normal)
        ray, spot = _pairs(scene, model, places, pins, neighbours)
        residual, slopes = _residuals(scene, model, places, ray, spot, device)
        at = [torch.as_tensor(each, device=device) for each in (grain, slot)]
        jacobian[:, at[0], :, at[1]] = slopes.permute(2, 0, 1)
        return block.astype(np.int32)[ray], spot, residual

    models, spots, residuals = zip(*thread_map(pair, _blocks(scene, lit)), strict=True)
    model, spot = thread_map(np.concatenate, (models, spots))
    residual = torch.cat(residuals, 1, out=room_like(residuals[0], 2, len(spot)))
    cuts = np.cumsum(list(map(len, spots)))[:-1].tolist()
    pinned_rows = np.flatnonzero(np.isin(spot, list(pins))) if pins else np.zeros(0, int)
    arrays = spot, model, lit.order.ravel() != 0, pinned_rows
    of_spot, of_model, real, pinned = (torch.as_tensor(x, device=device) for x in arrays)
    edges = Edges(of_spot, of_model, len(scene), real, tuple(cuts))
    return Graph(scene, poles, grains, lit, edges, residual, jacobian, pinned)

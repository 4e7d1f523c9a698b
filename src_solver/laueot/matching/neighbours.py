"""The measured spots near each model spot, with the compiled twin of the residual in
`model.rays` and of its Jacobian."""

from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.reflections import incident_beam, meet_detector, visible
from laueot.matching.scene import Grid, Scene
from laueot.model.crystal import Poles
from laueot.model.tables import Grains, normal_maps
from laueot.model.views import Reflections, Views
from laueot.runtime.compiled import cross, dot, inner, kernel, mapped, normalised, row, shifted


class Rays(NamedTuple):
    """K model spots, of any grains."""

    grain: np.ndarray  # (K,) int32
    view: np.ndarray  # (K,) int32
    normal: np.ndarray  # (K, 3) in the crystal frame


class Places(NamedTuple):
    """N grains. They may have moved since their rays were listed."""

    matrix: np.ndarray  # (N, 3, 3) takes normals from the crystal frame to the sample's
    position_mm: np.ndarray  # (N, 3)
    reach_rad: np.ndarray  # (N,)
    frame: np.ndarray  # (N,) as in `Grains`


class Pairs(NamedTuple):
    """E pairs of a model spot and a spot, in the order of the K model spots."""

    first: np.ndarray  # (K + 1,): each model spot's first pair
    spot: np.ndarray  # (E,)
    residual: np.ndarray  # (E, 2) as from `rays.residual_rad`
    jacobian: np.ndarray  # (K, 2, 6) as from `rays.ray_jacobian`

    @property
    def ray(self) -> np.ndarray:
        """(E,) each pair's model spot."""
        return np.arange(len(self.jacobian)).repeat(np.diff(self.first))

    @property
    def squares(self) -> np.ndarray:
        """(E,) of the residuals."""
        return np.einsum("ea,ea->e", self.residual, self.residual, dtype=float)


def places_of(grains: Grains, reach_rad: np.ndarray | float) -> Places:
    columns = normal_maps(grains), grains.position_mm, np.broadcast_to(reach_rad, len(grains))
    matrix, position_mm, reach_rad = (np.array(each, float, order="C") for each in columns)
    return Places(matrix, position_mm, reach_rad, np.array(grains.frame, int))


def list_rays(views: Views, poles: Poles, places: Places) -> tuple[Rays, Reflections]:
    """The model spots of grains of one phase."""
    grain, lit = visible(views, poles, places.matrix, places.position_mm, places.frame)
    return Rays(grain, lit.view, poles.normal.take(lit.pole, 0)), lit


def pair_up(
    scene: Scene, rays: Rays, places: Places, among: np.ndarray | None = None, most: int = 0
) -> Pairs:
    """Pair each ray with the nearest spots within its grain's reach: with the `most` of those
    that are marked in `among` (I,) or, by default, with `MAX_NEIGHBOURS` of all."""
    among = scene.everything if among is None else among
    most = most or tuning.MAX_NEIGHBOURS
    return nearest_spots(scene.views, scene.grid, among, rays, places, most)


@inner
def _cell_range(at_mm: float, reach_mm: float, half_mm: float, cells: int) -> tuple[int, int]:
    per_mm, last = cells / (2 * half_mm), cells - 1.0
    low, high = (at_mm + half_mm - reach_mm) * per_mm, (at_mm + half_mm + reach_mm) * per_mm
    return int(min(low, last)) if low > 0 else 0, int(min(high, last)) if high > 0 else 0


@inner
def _aim(
    views: Views, grid: Grid, rays: Rays, places: Places
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's `residual_axes` (K, 2, 3), its Jacobian (K, 2, 6), and its window (K, 3) of the
    grid: the first cells of the top and bottom lines, and the cells on a line."""
    beams, poses, extent_mm, _, _, _, curvatures, divergence, _ = views
    (grain_of, view_of, normals), (matrices, positions_mm, reaches_rad, _) = rays, places
    count, detectors, lines, cells = len(view_of), len(extent_mm), grid.lines, grid.cells
    axes, jacobian = np.empty((count, 2, 3)), np.empty((count, 2, 6), np.float32)
    window = np.empty((count, 3), np.int64)
    for k in range(count):
        view, grain = view_of[k], grain_of[k]
        detector, pose = view % detectors, poses[view]
        position_mm, central = row(positions_mm, grain), row(beams, view // detectors)
        beam = incident_beam(central, position_mm, divergence)
        normal = mapped(matrices[grain], row(normals, k))
        cosine = dot(normal, beam)
        ray, start = shifted(beam, -2 * cosine, normal), shifted(position_mm, -1.0, row(pose, 0))
        down, across, length, incidence = meet_detector(
            ray, start, row(pose, 1), row(pose, 2), row(pose, 3), curvatures[detector]
        )

        outward = normalised(cross(beam, shifted(normal, 1e-9, row(pose, 1))))
        within, tilt = cross(outward, ray), cross(normal, outward)
        source_per_mm = divergence / (1 + divergence * dot(position_mm, central))
        mirrored = shifted(within, -2 * dot(within, normal), normal)
        for a in range(3):
            axes[k, 0, a], axes[k, 1, a] = within[a], outward[a]
            jacobian[k, 0, a], jacobian[k, 1, a] = 2 * outward[a], -2 * cosine * tilt[a]
            jacobian[k, 0, 3 + a] = within[a] / length + mirrored[a] * source_per_mm
            jacobian[k, 1, 3 + a] = outward[a] * (1 / length + source_per_mm)

        reach_mm = abs(reaches_rad[grain] * length) / max(incidence - reaches_rad[grain], 0.02)
        reach_mm += grid.slack_mm
        top, bottom = _cell_range(down, reach_mm, extent_mm[detector, 0], lines)
        left, right = _cell_range(across, reach_mm, extent_mm[detector, 1], cells)
        window[k, 0] = (view * lines + top) * cells + left
        window[k, 1] = (view * lines + bottom) * cells + left
        window[k, 2] = right - left + 1
    return axes, jacobian, window


@inner
def _replace_farthest(spot: np.ndarray, residual: np.ndarray, begin: int, end: int) -> None:
    """Put pair `end` in the place of the farthest from `begin` on, which may be itself."""
    slot, largest = end, -1.0
    for e in range(begin, end + 1):
        square = residual[e, 0] ** 2 + residual[e, 1] ** 2
        if square > largest:
            slot, largest = e, square
    spot[slot], residual[slot, 0], residual[slot, 1] = spot[end], residual[end, 0], residual[end, 1]


@kernel
def nearest_spots(
    views: Views, grid: Grid, among: np.ndarray, rays: Rays, places: Places, most: int
) -> Pairs:
    """As `pair_up`."""
    axes, jacobian, window = _aim(views, grid, rays, places)
    point_mm, cell_first, _, cells, _ = grid
    grain_of, (_, positions_mm, reaches_rad, _), count = rays.grain, places, len(window)
    first, spot = np.empty(count + 1, np.int32), np.empty(count * most + 1, np.int32)
    residual, end = np.empty((len(spot), 2), np.float32), 0
    for k in range(count):
        first[k] = own = end
        position_mm, reach_rad = row(positions_mm, grain_of[k]), reaches_rad[grain_of[k]]
        within, outward, cell = row(axes[k], 0), row(axes[k], 1), window[k, 0]
        while cell <= window[k, 1]:
            for i in range(cell_first[cell], cell_first[cell + window[k, 2]]):
                ray = normalised(shifted(row(point_mm, i), -1.0, position_mm))
                along, out = dot(ray, within), dot(ray, outward)
                # Always write, and advance only on a hit: a branch here is mispredicted too often.
                spot[end], residual[end, 0], residual[end, 1] = i, along, out
                end += int((along * along + out * out < reach_rad * reach_rad) & among[i])
                if end - own > most:
                    end -= 1
                    _replace_farthest(spot, residual, own, end)
            cell += cells
    first[count] = end
    return Pairs(first, spot[:end], residual[:end], jacobian)

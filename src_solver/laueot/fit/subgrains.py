"""Two grains so close that a fit can give each the other's spots on a part of the frames.

The two spots of a reflection fix the pair's mean, and its difference up to a sign. EM cannot flip a
group of those signs at once, so we try the difference from many starts.
"""

from __future__ import annotations

import numpy as np

from laueot.matching.echoes import Holders
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.neighbours import MAX_NEIGHBOURS, pair_up, place_of_one, rays_of_one
from laueot.matching.scene import Scene
from laueot.model.crystal import misorientation_deg
from laueot.model.forward import triple, visible
from laueot.model.geometry import rotation_matrix
from laueot.model.relations import aligned, close_pairs
from laueot.model.tables import Grains
from laueot.runtime.workers import thread_map_batched

REACH = 5.0  # in σ
MOST_APART = 40.0  # in σ: beyond this, a wrong sign fits too few spots to hold a fit
STARTS, STEPS = 16, 12
MIN_REFLECTIONS = 12  # that show twice: two for each parameter


def unclear_pairs(scene: Scene, known: Holders) -> np.ndarray:
    """(P, 2) the `close_pairs`, less those that are plainly two: their spots lie out of each
    other's reach, and most reflections show at both places. Thousands of grains make many such."""
    pairs, grains = close_pairs(scene.setup, known.grains), known.grains
    turn_deg = np.zeros(len(pairs))
    for index, phase in enumerate(scene.setup.phases):
        mine = grains.phase[pairs[:, 0]] == index
        one, other = grains.orientation[pairs[mine].T]
        turn_deg[mine] = misorientation_deg(phase, one.mT @ other, np.eye(3)[None])[:, 0]
    shift_mm = np.linalg.norm(np.subtract(*grains.position_mm[pairs.T]), axis=1)
    apart_rad = 2 * np.radians(turn_deg) - shift_mm / scene.distance_mm
    is_apart = apart_rad > REACH * known.noise_rad[pairs].sum(1)
    twice = known.seen[pairs].sum(1) - 1  # at least
    return pairs[~(is_apart & (twice > 0.5))]


def _better_pair(
    scene: Scene, known: Holders, rows: np.ndarray, theirs: np.ndarray
) -> Grains | None:
    """The two grains in these rows with their spots shared out anew, if that fits better.
    `theirs` lists those spots."""
    pair = aligned(scene.setup.phases[known.grains.phase[rows[0]]], known.grains[rows])
    poles, sigma = known.poles[pair.phase[0]], float(known.noise_rad[rows].mean())
    orientation, position_mm = pair.orientation[0].copy(), triple(pair.position_mm[0])
    turn = pair.orientation[1] @ orientation.T
    present = np.r_[(turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2, pair.position_mm[1] - position_mm]
    apart_rad = 2 * np.linalg.norm(present[:3]) + np.linalg.norm(present[3:]) / scene.distance_mm
    if apart_rad > MOST_APART * sigma:
        return None
    rays = rays_of_one(poles, visible(scene.views, poles, orientation, position_mm))
    grid = scene.grid_of(np.sort(theirs))
    place = place_of_one(orientation, position_mm, float(apart_rad) + REACH * sigma)
    pairs = pair_up(scene.views, grid, scene.everything, rays, place, MAX_NEIGHBOURS)
    twice = np.flatnonzero(np.diff(pairs.first) == 2)
    if len(twice) < MIN_REFLECTIONS:
        return None

    gap = (pairs.offset[pairs.first[twice] + 1] - pairs.offset[pairs.first[twice]]) / sigma / 2**0.5
    unit = np.array([1.0, 1.0, 1.0, *scene.spread_mm])  # so that a spread of 0 holds a position
    jacobian = pairs.jacobian[twice].reshape(-1, 2, 6) * (unit / sigma / 2**0.5)
    pull = np.einsum("kia,ki->ka", jacobian, gap)
    precision = np.einsum("kia,kib->ab", jacobian, jacobian) + np.eye(6) / 2
    starts = pull[:: len(pull) // STARTS + 1] @ np.linalg.inv(precision) * len(pull)
    apart = np.r_[[present / np.where(unit > 0, unit, 1)], starts]
    for _ in range(STEPS):
        apart = np.linalg.solve(precision, pull.T @ np.tanh(pull @ apart.T)).T
    fit = np.logaddexp(pull @ apart.T, -pull @ apart.T).sum(0)
    fit -= np.einsum("sa,ab,sb->s", apart, precision, apart) / 2
    if fit.max() < fit[0] + MIN_LOG_ODDS / 2:
        return None
    best = apart[fit.argmax()] * unit
    best *= np.sign(best[:3] @ present[:3] + 1e-30)  # each grain stays the nearer one
    change = np.outer([-0.5, 0.5], best - present)
    turned = rotation_matrix(change[:, :3]) @ known.grains.orientation[rows]
    return Grains(pair.phase, turned, pair.position_mm + change[:, 3:])


def untangled(scene: Scene, known: Holders) -> Grains | None:
    """Better grains to fit from, if any close pair has them."""
    grains = known.grains
    if not len(pairs := unclear_pairs(scene, known)):
        return None
    moved: set[int] = set()
    orientation, position_mm = grains.orientation.copy(), grains.position_mm.copy()
    by_holder = np.argsort(known.holder)
    spots_of = np.split(by_holder, np.bincount(known.holder + 1, minlength=len(grains)).cumsum())

    def tried(index: int) -> Grains | None:
        theirs = np.concatenate([spots_of[n + 1] for n in pairs[index]])
        return _better_pair(scene, known, pairs[index], theirs)

    for rows, better in zip(pairs, thread_map_batched(tried, len(pairs)), strict=True):
        if better and moved.isdisjoint(rows):
            orientation[rows], position_mm[rows] = better.orientation, better.position_mm
            moved.update(rows)
    return Grains(grains.phase, orientation, position_mm, grains.strain) if moved else None

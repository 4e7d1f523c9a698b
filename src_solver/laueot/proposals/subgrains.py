"""Two grains so close that a fit can give each the other's spots on a part of the frames.

The two spots of a reflection fix the pair's mean, and its difference up to a sign. EM cannot flip a
group of those signs at once, so we try the difference from many starts.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.compare.copies import unclear_pairs
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.matching.duplicates import Assignment
from laueot.matching.neighbours import list_rays, nearest_spots, places_of
from laueot.model.geometry import rotation_matrix, triple
from laueot.model.likelihood import normal_equations
from laueot.model.relations import aligned


def _shared_anew(
    description: Description, known: Assignment, rows: np.ndarray
) -> Iterator[Proposal]:
    scene, sigma = description.scene, float(known.noise_rad[rows].mean())
    pair = aligned(scene.setup.phases[known.grains.phase[rows[0]]], known.grains[rows])
    turn = pair.orientation[1] @ pair.orientation[0].T
    shift_mm = np.diff(pair.position_mm, axis=0)[0]
    present = np.r_[(turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2, shift_mm]
    apart_rad = 2 * np.linalg.norm(present[:3]) + np.linalg.norm(shift_mm) / scene.distance_mm
    if apart_rad > 10 * tuning.REACH_SIGMAS * sigma:  # a wrong sign would fit too few spots to hold
        return
    place = places_of(pair[:1], float(apart_rad) + tuning.REACH_SIGMAS * sigma)
    rays = list_rays(scene.views, known.poles[pair.phase[0]], place)[0]
    is_theirs = (known.holder == rows[0]) | (known.holder == rows[1])
    theirs = scene.grid.by_view(np.flatnonzero(is_theirs))
    pairs = nearest_spots(scene.views, theirs, scene.everything, rays, place, tuning.MAX_NEIGHBOURS)
    twice = np.flatnonzero(np.diff(pairs.first) == 2)
    if len(twice) < 2 * len(present):
        return

    first = pairs.first[twice]
    gap = (pairs.residual[first + 1] - pairs.residual[first]) / sigma / 2**0.5
    unit = np.array([1.0, 1.0, 1.0, *scene.spread_mm])  # so that a spread of 0 holds a position
    jacobian = pairs.jacobian[twice] * (unit / sigma / 2**0.5)
    matrices, pulls = normal_equations(jacobian.mT, 1.0, gap[:, None])
    precision, pull = matrices.sum(0) + np.eye(6) / 2, pulls[..., 0]
    starts = pull[:: len(pull) // tuning.ENOUGH_SPOTS + 1] @ np.linalg.inv(precision) * len(pull)
    apart = np.r_[[present / np.where(unit > 0, unit, 1)], starts]
    for _ in range(2 * tuning.MAX_ROUNDS):  # EM on the signs
        apart = np.linalg.solve(precision, pull.T @ np.tanh(pull @ apart.T)).T
    fit = np.logaddexp(pull @ apart.T, -pull @ apart.T).sum(0)
    fit -= np.einsum("sa,ab,sb->s", apart, precision, apart) / 2
    if (gain := fit.max() - fit[0] - tuning.DECISIVE / 2) > -tuning.TIE:
        best = apart[fit.argmax()] * unit
        best *= np.sign(best[:3] @ present[:3] + 1e-30)  # each grain stays the nearer one
        grains = {}
        for n, change in zip(rows.tolist(), np.outer([-0.5, 0.5], best - present), strict=True):
            old = description.grains[n]
            orientation = rotation_matrix(change[:3]) @ old.orientation
            position_mm = triple(old.position_mm + change[3:])
            grains[n] = replace(old, orientation=orientation, position_mm=position_mm)
        yield Proposal("Share the spots of grains {} and {} anew".format(*rows), grains, gain=gain)


def swapped_spots(description: Description, task: Task) -> Iterator[Proposal]:
    """For each pair of close grains that are not plainly two."""
    if description.fit:
        for rows in unclear_pairs(description.scene, description.fit.assignment):
            yield from _shared_anew(description, description.fit.assignment, rows)

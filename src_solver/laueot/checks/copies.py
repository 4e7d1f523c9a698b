"""Two grains that lie close together, against their rival: one grain.

One grain with doubled peaks, or smeared by strain or a misplaced detector, fits as two. But two
real grains throw two spots for one reflection, and one at each grain's place.
"""

from __future__ import annotations

import math

import numpy as np

from laueot.matching.echoes import Holders
from laueot.matching.evidence import MIN_LOG_ODDS, weigh
from laueot.matching.neighbours import MAX_NEIGHBOURS, Rays, pair_up, place_of_one
from laueot.matching.scene import Scene
from laueot.matching.visibility import as_levels, broad_log_odds
from laueot.model.forward import triple, visible
from laueot.model.relations import aligned
from laueot.model.tables import normal_maps

REACH = 4.0  # in σ
FIRST_POLES = 12


def _log_odds_of_two(
    scene: Scene, known: Holders, rows: np.ndarray, clutter: np.ndarray, most: int | None
) -> float:
    """That the second of two close grains, in these `rows`, is more than a copy of the first, by
    at `most` so many poles.

    Only the reflections that show at all count, by whether they show twice. `clutter` (I,) is the
    density of the spots that no grain holds.
    """
    pair, noise_rad = (
        aligned(scene.setup.phases[known.grains.phase[rows[0]]], known.grains[rows]),
        known.noise_rad[rows],
    )
    poles = known.poles[pair.phase[0]]
    poles = poles.strongest(most or len(poles.hkl))
    matrices, positions_mm = normal_maps(pair), [triple(each) for each in pair.position_mm]
    lit = visible(scene.views, poles, matrices[0], positions_mm[0])
    count = len(lit.pole)
    rays = Rays(np.zeros(count, np.int32), lit.view_index, poles.normal.take(lit.pole, 0))
    keys, ratios, sums, repeats = [], [], [], np.zeros(count)
    for matrix, position_mm, sigma in zip(matrices, positions_mm, noise_rad, strict=True):
        place = place_of_one(matrix, position_mm, REACH * sigma)
        pairs = pair_up(scene.views, scene.grid, scene.everything, rays, place, MAX_NEIGHBOURS)
        ray, squares = np.arange(count).repeat(np.diff(pairs.first)), np.square(pairs.offset).sum(1)
        ratio = np.exp(-0.5 * squares / sigma**2) / (2 * math.pi * sigma**2 * clutter[pairs.spot])
        holder = known.holder[pairs.spot]
        ratio *= (holder < 0) | (holder == rows[0]) | (holder == rows[1])
        keys.append(ray * len(scene) + pairs.spot)
        ratios.append(ratio)
        sums.append(np.bincount(ray, ratio, count))
        repeats += (sums[-1] ** 2 - np.bincount(ray, ratio**2, count)) / 2
    both, first, second = np.intersect1d(*keys, return_indices=True)
    same_spot = np.bincount(both // len(scene), ratios[0][first] * ratios[1][second], count)
    once, twice = (sums[0] + sums[1]) / 2, np.maximum(sums[0] * sums[1] - same_spot, 0)
    level = as_levels(broad_log_odds(scene, lit, poles.d_min_A))
    shown = once > 1
    return weigh(twice[shown] / (once + repeats)[shown], level[shown])[0]


def is_copy(scene: Scene, known: Holders, rows: np.ndarray, clutter: np.ndarray) -> bool:
    """Among thousands of grains, most close pairs are chance, and a few poles show that."""
    if _log_odds_of_two(scene, known, rows, clutter, FIRST_POLES) > 3 * MIN_LOG_ODDS:
        return False
    return _log_odds_of_two(scene, known, rows, clutter, None) < MIN_LOG_ODDS

"""Two grains that lie close together, against their rival: one grain.

One grain with doubled peaks, or smeared by strain or a misplaced detector, fits as two. But two
real grains throw two spots for one reflection, and one at each grain's place.
"""

import numpy as np

from laueot import tuning
from laueot.matching.bayes_factor import log_bayes_factor
from laueot.matching.detectability import as_ranks, prior_log_odds
from laueot.matching.duplicates import Assignment
from laueot.matching.neighbours import list_rays, pair_up, places_of
from laueot.matching.scene import Scene
from laueot.model.crystal import misorientation_deg
from laueot.model.likelihood import match_density
from laueot.model.relations import aligned, close_pairs
from laueot.runtime.workers import thread_map


def unclear_pairs(scene: Scene, known: Assignment) -> np.ndarray:
    """(P, 2) the `close_pairs`, less those that are plainly two: their spots lie out of each
    other's reach, and most reflections show at both places. Thousands of grains make many such."""
    pairs, grains = close_pairs(scene.setup, known.grains), known.grains
    angle_deg = np.zeros(len(pairs))
    for index, phase in enumerate(scene.setup.phases):
        mine = grains.phase[pairs[:, 0]] == index
        one, other = grains.orientation[pairs[mine].T]
        angle_deg[mine] = misorientation_deg(phase, one.mT @ other, np.eye(3)[None])[:, 0]
    shift_mm = np.linalg.norm(np.subtract(*grains.position_mm[pairs.T]), axis=1)
    apart_rad = 2 * np.radians(angle_deg) - shift_mm / scene.distance_mm
    is_apart = apart_rad > tuning.REACH_SIGMAS * known.noise_rad[pairs].sum(1)
    twice = known.seen[pairs].sum(1) - 1  # at least
    return pairs[~(is_apart & (twice > 0.5))]


def _log_odds_of_two(
    scene: Scene, known: Assignment, rows: np.ndarray, spurious: np.ndarray
) -> float:
    """That the second of two close grains, in these `rows`, is more than a copy of the first.
    Only the reflections that show at all count, by whether they show twice."""
    pair = aligned(scene.setup.phases[known.grains.phase[rows[0]]], known.grains[rows])
    poles = known.poles[pair.phase[0]]
    places = places_of(pair, tuning.REACH_SIGMAS * known.noise_rad[rows])
    rays, lit = list_rays(scene.views, poles, places_of(pair[:1], 0.0))
    count = len(lit.pole)
    keys, ratios, sums, repeats = [], [], [], np.zeros(count)
    for n, noise_rad in enumerate(known.noise_rad[rows]):
        pairs = pair_up(scene, rays._replace(grain=rays.grain + n), places)
        ray, holder = pairs.ray, known.holder[pairs.spot]
        ratio = match_density(pairs.squares, noise_rad) / spurious[pairs.spot]
        ratio *= (holder < 0) | (holder == rows[0]) | (holder == rows[1])
        keys.append(ray * len(scene) + pairs.spot)
        ratios.append(ratio)
        sums.append(np.bincount(ray, ratio, count))
        repeats += (sums[-1] ** 2 - np.bincount(ray, ratio**2, count)) / 2
    both, first, second = np.intersect1d(*keys, return_indices=True)
    same_spot = np.bincount(both // len(scene), ratios[0][first] * ratios[1][second], count)
    once, twice = (sums[0] + sums[1]) / 2, np.maximum(sums[0] * sums[1] - same_spot, 0)
    rank, shown = as_ranks(prior_log_odds(scene, lit, poles.d_min_A)), once > 1
    return log_bayes_factor(twice[shown] / (once + repeats)[shown], rank[shown]).log_ratio


def find_copies(
    scene: Scene, known: Assignment, spurious: np.ndarray
) -> dict[int, tuple[int, float]]:
    """For each grain that is likelier a copy of a stronger one: that one, and the gain.
    `spurious` (I,) is the density of the spots that no grain holds."""
    pairs = unclear_pairs(scene, known)
    pairs = np.take_along_axis(pairs, known.rank[pairs].argsort(1), 1)
    pairs = pairs[known.rank[pairs[:, 0]].argsort(kind="stable")]
    odds = thread_map(lambda rows: _log_odds_of_two(scene, known, rows, spurious), pairs)
    copies: dict[int, tuple[int, float]] = {}
    for (original, copy), log_odds in zip(pairs.tolist(), odds, strict=True):
        if log_odds < tuning.DECISIVE and copies.keys().isdisjoint((original, copy)):
            copies[copy] = original, tuning.DECISIVE - log_odds
    return copies

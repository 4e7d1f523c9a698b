"""Single grains against the unexplained spots: annealed Gauss-Newton on soft matches.

This is the compiled twin of `model.likelihood` and of `JointStep`, for one grain at a time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.bayes_factor import best_rates, count_ranks, occam_penalty
from laueot.matching.neighbours import Pairs, Places, Rays, nearest_spots
from laueot.matching.scene import Grid
from laueot.model.views import Views
from laueot.runtime.compiled import Triple, inner, kernel, rotate_in_place, row, solve_in_place


class Pool(NamedTuple):
    """The S spots that a grain may match. They have a grid and numbers of their own, so that a
    look-up does not wade through the spots that are explained."""

    spot: np.ndarray  # (S,) each one's number in the scene
    grid: Grid
    free: np.ndarray  # (S,) whether it is still unclaimed
    weight: np.ndarray  # (S,) the probability that no known grain has it
    density: np.ndarray  # (S,) such spots per steradian about it, over its weight
    mean_density: float
    mass: float  # the sum of the weights

    def without(self, claimed: np.ndarray) -> Pool:
        free = self.free.copy()
        free[claimed] = False
        return self._replace(free=free)


class Trials(NamedTuple):
    """The K model spots of N grains of one phase, grain by grain."""

    first: np.ndarray  # (N + 1,) each grain's first
    rays: Rays
    rank: np.ndarray  # (K,) as for `log_bayes_factor`
    pole: np.ndarray  # (K,)
    symmetry_count: int
    spread_mm: Triple


class Schedule(NamedTuple):
    """How the matches narrow. A kernel cannot read `tuning` itself, so it comes along."""

    narrowest_rad: float
    reach: float  # in widths
    steps: int  # at most
    cooling: float = tuning.COOLING
    neighbours: int = tuning.MAX_NEIGHBOURS
    rates: tuple[float, ...] = tuning.DETECTION_RATES
    fewest_strong: int = tuning.FEW_SPOTS


class Fits(NamedTuple):
    """N grains, each where its log odds were highest."""

    log_odds: np.ndarray
    is_complete: np.ndarray
    places: Places  # with the widths of the matches for their reach


class LastStep(NamedTuple):
    """Of the last grain, with K model spots and E pairs."""

    pairs: Pairs
    pair_ratio: np.ndarray  # (E,) the `match_density` over that of the pool
    moments: np.ndarray  # (K, 4) its sum: plain, and weighted by both residuals and by their square
    miss_odds: np.ndarray  # (K,) against seeing each model spot
    penalty: float  # Occam's


@inner
def _sum_pairs(
    pairs: Pairs, density: np.ndarray, change: np.ndarray, width_rad: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `pair_ratio` and the `moments`, once the grain has made the `change` (6,)."""
    first, spot, residual, jacobian = pairs
    ratios, moments = np.empty(len(spot)), np.empty((len(jacobian), 4))
    precision = 1 / (width_rad * width_rad)
    for e in range(len(spot)):  # a short loop fetches many at once
        ratios[e] = precision / (2 * math.pi * density[spot[e]])
    for k in range(len(jacobian)):
        moved_along = moved_out = total = along = out = square = 0.0
        for a in range(6):
            moved_along += jacobian[k, 0, a] * change[a]
            moved_out += jacobian[k, 1, a] * change[a]
        for e in range(first[k], first[k + 1]):
            x, y = residual[e, 0] - moved_along, residual[e, 1] - moved_out
            gap = x * x + y * y
            ratio = math.exp(-0.5 * precision * gap) * ratios[e]
            ratios[e], total, square = ratio, total + ratio, square + ratio * gap
            along, out = along + ratio * x, out + ratio * y
        moments[k, 0], moments[k, 1], moments[k, 2], moments[k, 3] = total, along, out, square
    return ratios, moments


@inner
def _miss_odds(ratio: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """(K,) by EM on this grain's own matches of each rank, after one hit and one miss."""
    odds = np.ones(count_ranks(rank))
    for _ in range(3):
        seen, missed = np.ones(len(odds)), np.ones(len(odds))
        for k in range(len(rank)):
            chance = ratio[k] / (ratio[k] + odds[rank[k]])
            seen[rank[k]], missed[rank[k]] = seen[rank[k]] + chance, missed[rank[k]] + 1 - chance
        for at in range(len(odds)):
            odds[at] = missed[at] / seen[at]
    of_spot = np.empty(len(rank))
    for k in range(len(rank)):
        of_spot[k] = odds[rank[k]]
    return of_spot


@inner
def _gauss_newton(
    jacobian: np.ndarray,
    moments: np.ndarray,
    miss_odds: np.ndarray,
    trials: Trials,
    position_mm: Triple,
    change: np.ndarray,
    width_rad: float,
) -> tuple[np.ndarray, float, float]:
    """One step for a grain that has made the `change` (6,) since it was paired at `position_mm`.

    Returns a better change, what that does to a typical ray, and the grain's Occam penalty.
    """
    matrix, step, variance = np.zeros((6, 6)), np.zeros(6), width_rad * width_rad
    matched, doubt = 1e-9, 0.0
    for k in range(len(moments)):
        total, along, out, square = moments[k, 0], moments[k, 1], moments[k, 2], moments[k, 3]
        if total == 0:
            continue
        norm = 1 / ((total + miss_odds[k]) * variance)
        matched += total * norm * variance
        doubt += 0.5 * norm * (square - (along * along + out * out) * norm * variance)
        for a in range(6):
            one, two = norm * jacobian[k, 0, a], norm * jacobian[k, 1, a]
            step[a] += one * along + two * out
            for b in range(a + 1):
                matrix[a, b] += total * (one * jacobian[k, 0, b] + two * jacobian[k, 1, b])

    # Doubt about the matches weakens their pull by a known share, which we undo up to five times.
    stretch = 1 / max(1 - doubt / matched, 1 / 5)
    # Positions are solved in units of their prior spread, so a spread of 0 fixes them exactly.
    unit, position_square, scaled = (1.0, 1.0, 1.0, *trials.spread_mm), 0.0, np.zeros((6, 6))
    for a in range(6):
        step[a] *= unit[a]
        for b in range(a + 1):
            scaled[a, b] = matrix[a, b] * unit[a] * unit[b] + (a == b)
        if a >= 3 and unit[a] > 0:
            place = (position_mm[a - 3] + change[a]) / unit[a]
            step[a] -= place
            position_square += place * place
    log_det, move_square = solve_in_place(scaled, step), 0.0
    for a in range(6):
        step[a] = change[a] + step[a] * unit[a] * stretch
        for b in range(a + 1):
            move_square += (2 - (a == b)) * step[a] * matrix[a, b] * step[b] * variance / matched
    penalty = occam_penalty(log_det, position_square, trials.symmetry_count)
    return step, math.sqrt(abs(move_square)), penalty


@inner
def _move(start: Places, n: int, change: np.ndarray, end: Places) -> None:
    """Put grain n of `end` where that of `start` would be after the `change` (6,)."""
    for a in range(3):
        end.position_mm[n, a] = start.position_mm[n, a] + change[3 + a]
        for b in range(3):
            end.matrix[n, a, b] = start.matrix[n, a, b]
    rotate_in_place(end.matrix[n], (change[0], change[1], change[2]))


@kernel
def anneal(
    views: Views, pool: Pool, trials: Trials, places: Places, fits: Fits, plan: Schedule
) -> LastStep:
    """Narrow each grain's matches while its odds rise. It starts at `places`, which it moves, with
    its width in `fits`, which are filled with the best.

    Pairing costs more than a step, so steps move the rays along their Jacobians for as long as the
    pairs hold.
    """
    grain, view, normal = trials.rays
    for n in range(len(fits.log_odds)):
        mine, width_rad = slice(trials.first[n], trials.first[n + 1]), fits.places.reach_rad[n]
        rays = Rays(grain[mine], view[mine], normal[mine])
        rank, change, stalled, must_pair = trials.rank[mine], np.zeros(6), 0, True
        # A start that shows nothing gets one step for each factor of 3 that it may yet narrow.
        trial_steps = min(math.log(width_rad / plan.narrowest_rad) / math.log(3), 4)
        for done in range(1, plan.steps + 1):
            if must_pair:
                _move(places, n, change, places)
                change, places.reach_rad[n] = np.zeros(6), plan.reach * width_rad
                pairs = nearest_spots(views, pool.grid, pool.free, rays, places, plan.neighbours)
            pair_ratio, moments = _sum_pairs(pairs, pool.density, change, width_rad)
            ratio, at_mm = moments[:, 0].copy(), row(places.position_mm, n)
            miss_odds = _miss_odds(ratio, rank)
            step, move_rad, penalty = _gauss_newton(
                pairs.jacobian, moments, miss_odds, trials, at_mm, change, width_rad
            )
            log_ratio, is_complete, _ = best_rates(ratio, rank, plan.rates, plan.fewest_strong)
            gain = log_ratio - penalty - fits.log_odds[n]
            stalled = 0 if gain > 0.02 * abs(log_ratio) else stalled + 1
            if gain > 0:
                fits.log_odds[n], fits.is_complete[n] = log_ratio - penalty, is_complete
                fits.places.reach_rad[n] = width_rad
                _move(places, n, change, fits.places)
            is_spent = log_ratio < 3 or stalled >= (2 if width_rad <= plan.narrowest_rad else 3)
            if is_spent and done >= trial_steps:
                break
            change, width_rad = step, max(width_rad * plan.cooling, plan.narrowest_rad)
            reach_left = (places.reach_rad[n] - move_rad) / width_rad / plan.reach
            must_pair = not 0.87 < reach_left < 2
    return LastStep(pairs, pair_ratio, moments, miss_odds, penalty)

"""Single grains against the unexplained spots: annealed Gauss-Newton on soft matches."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from laueot.matching.evidence import LEVELS, parameter_cost, weigh
from laueot.matching.neighbours import MAX_NEIGHBOURS, Pairs, Places, Rays, pair_up
from laueot.matching.scene import Grid
from laueot.model.forward import Views
from laueot.runtime.compiled import Triple, inner, kernel, row, solve_in_place, turn_in_place

REACH = 3.0  # in widths: takes in 99% of true matches
MIN_REACH = 2.6  # what a grain's moves may leave of it, before its rays are paired anew
CLAIM_REACH = 4.3
COOLING = 0.82
MAX_STEPS = 40
# A start that shows nothing is dropped after one step for each factor by which its matches have yet
# to narrow, and after so many steps at most.
TRIAL_FACTOR, TRIAL_STEPS = 3.0, 4
MAX_STRETCH = 5.0  # of a step


class Pool(NamedTuple):
    """The spots that a grain may match."""

    free: np.ndarray  # (I,) bool
    weight: np.ndarray  # (I,) the probability that no known grain has the spot
    density: np.ndarray  # (I,) free spots per steradian about each spot, over its weight
    mean_density: float
    mapped: int  # the spots that were free when the density was mapped

    def without(self, claimed: np.ndarray) -> Pool:
        free = self.free.copy()
        free[claimed] = False
        return self._replace(free=free)


class Score(NamedTuple):
    log_odds: float
    is_whole: bool
    width_rad: float


class Prior(NamedTuple):
    symmetry_count: int
    spread_mm: Triple


class Trials(NamedTuple):
    """The K model spots of N grains of one phase, grain by grain."""

    first: np.ndarray  # (N + 1,) each grain's first
    rays: Rays
    level: np.ndarray  # (K,)
    prior: Prior
    pole: np.ndarray  # (K,)


class Fits(NamedTuple):
    """N grains, each at its best `Score`."""

    log_odds: np.ndarray
    is_whole: np.ndarray
    width_rad: np.ndarray
    places: Places

    def score(self, n: int) -> Score:
        return Score(self.log_odds.item(n), self.is_whole.item(n), self.width_rad.item(n))


class _Step(NamedTuple):
    change: np.ndarray  # (6,) the better turn and shift, from where the rays were paired
    move_rad: float  # what that does to a typical ray
    log_ratio: float
    log_odds: float
    is_whole: bool
    ratio: np.ndarray  # (K,) as for `weigh`
    miss_odds: np.ndarray  # (LEVELS,) against seeing a model spot


def likelihood_ratios(pairs: Pairs, density: np.ndarray, width_rad: float) -> np.ndarray:
    """(E + 1,) the running sum, from 0, of each pair's likelihood over that of clutter."""
    along, out = np.square(pairs.offset.T, dtype=float)
    each = np.exp((along + out) * (-0.5 / width_rad**2)) / density.take(pairs.spot)
    return np.append(0.0, each).cumsum() / (2 * math.pi * width_rad**2)


@inner
def _moments(pairs: Pairs, density: np.ndarray, change: np.ndarray, width_rad: float) -> np.ndarray:
    """(K, 4) the sums over each model spot's pairs of the likelihood ratio times 1, the two
    offsets and their square, once the grain has made the `change`."""
    first, spot, offset, jacobian = pairs
    moments, precision = np.empty((len(jacobian), 4)), 1 / (width_rad * width_rad)
    peak = precision / (2 * math.pi)
    for k in range(len(jacobian)):
        moved_along = moved_out = total = along = out = square = 0.0
        for a in range(6):
            moved_along += jacobian[k, a] * change[a]
            moved_out += jacobian[k, 6 + a] * change[a]
        for e in range(first[k], first[k + 1]):
            x, y = offset[e, 0] - moved_along, offset[e, 1] - moved_out
            gap = x * x + y * y
            ratio = peak * (math.exp(np.float32(-0.5 * precision * gap)) / density[spot[e]])
            total, square = total + ratio, square + ratio * gap
            along, out = along + ratio * x, out + ratio * y
        moments[k, 0], moments[k, 1], moments[k, 2], moments[k, 3] = total, along, out, square
    return moments


@inner
def _miss_odds(total: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Odds against seeing a model spot, by level, learnt from this grain's own matches."""
    odds, seen, count = np.empty(LEVELS), np.empty(LEVELS), np.empty(LEVELS)
    for index in range(LEVELS):
        odds[index], seen[index], count[index] = 1, 1, 2
    for _ in range(3):
        for k in range(len(total)):
            seen[level[k]] += total[k] / (total[k] + odds[level[k]])
            count[level[k]] += 1
        for index in range(LEVELS):
            odds[index], seen[index], count[index] = count[index] / seen[index] - 1, 1, 2
    return odds


@inner
def _take_step(
    pairs: Pairs,
    level: np.ndarray,
    density: np.ndarray,
    prior: Prior,
    position_mm: Triple,
    change: np.ndarray,
    width_rad: float,
) -> _Step:
    """Score a grain that has made the `change` since it was paired at `position_mm`, and take a
    Gauss-Newton step. `density` (I,) is that of the clutter."""
    jacobian, variance = pairs.jacobian, width_rad * width_rad
    moments, total = _moments(pairs, density, change, width_rad), np.empty(len(level))
    for k in range(len(total)):
        total[k] = moments[k, 0]
    odds = _miss_odds(total, level)
    matrix, step = np.zeros((6, 6)), np.zeros(6)
    matched, doubt = 1e-9, 0.0
    for k in range(len(total)):
        if total[k] == 0:
            continue
        along, out, square = moments[k, 1], moments[k, 2], moments[k, 3]
        norm = 1 / ((total[k] + odds[level[k]]) * variance)
        matched += total[k] * norm * variance
        doubt += 0.5 * norm * (square - (along * along + out * out) * norm * variance)
        for a in range(6):
            one, two = norm * jacobian[k, a], norm * jacobian[k, 6 + a]
            step[a] += one * along + two * out
            for b in range(6):
                matrix[a, b] += total[k] * (one * jacobian[k, b] + two * jacobian[k, 6 + b])

    # Doubt about the matches weakens their pull, by a known share.
    stretch = 1 / max(1 - doubt / matched, 1 / MAX_STRETCH)
    # Positions are solved in units of their prior spread, so a spread of 0 fixes them exactly.
    unit, position_square = (1.0, 1.0, 1.0, *prior.spread_mm), 0.0
    scaled = np.empty((6, 6))
    for a in range(6):
        step[a] *= unit[a]
        for b in range(6):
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

    log_ratio, is_whole, _ = weigh(total, level)
    log_odds = log_ratio - parameter_cost(log_det, position_square, prior.symmetry_count)
    return _Step(step, math.sqrt(abs(move_square)), log_ratio, log_odds, is_whole, total, odds)


@inner
def _move(places: Places, n: int, change: np.ndarray) -> None:
    turn_in_place(places.matrix[n], (change[0], change[1], change[2]))
    for axis in range(3):
        places.position_mm[n, axis] += change[3 + axis]


@kernel
def _anneal(
    views: Views,
    grid: Grid,
    pool: Pool,
    trials: Trials,
    places: Places,
    fits: Fits,
    narrowest_rad: float,
    reach: float,
    steps: int,
) -> tuple[float, np.ndarray, np.ndarray, Pairs]:
    """Narrow each grain's matches while its odds rise. It starts at `places`, with its width in
    `fits`, which are filled with the best. Returns the last step's log ratio, ratios, odds of a
    miss, and pairs.

    Pairing costs more than a step, so steps move the rays along their Jacobians for as long as the
    pairs hold.
    """
    (grain, view, normal), position_mm, best = trials.rays, places.position_mm, fits.places
    for n in range(len(position_mm)):
        begin, end = trials.first[n], trials.first[n + 1]
        rays = Rays(grain[begin:end], view[begin:end], normal[begin:end])
        level, width_rad, stalled, index = trials.level[begin:end], fits.width_rad[n], 0, 0
        narrowings = math.log(width_rad / narrowest_rad) / math.log(TRIAL_FACTOR)
        while True:
            reach_rad = places.reach_rad[n] = reach * width_rad
            pairs = pair_up(views, grid, pool.free, rays, places, MAX_NEIGHBOURS)
            change, at_mm = np.zeros(6), row(position_mm, n)
            while True:
                step = _take_step(
                    pairs, level, pool.density, trials.prior, at_mm, change, width_rad
                )
                gained = step.log_odds > fits.log_odds[n] + 0.02 * abs(step.log_ratio)
                stalled, index = 0 if gained else stalled + 1, index + 1
                if step.log_odds > fits.log_odds[n]:
                    fits.log_odds[n], fits.is_whole[n] = step.log_odds, step.is_whole
                    fits.width_rad[n] = width_rad
                    for a in range(3):
                        best.position_mm[n, a] = position_mm[n, a]
                        for b in range(3):
                            best.matrix[n, a, b] = places.matrix[n, a, b]
                    _move(best, n, change)
                is_spent = step.log_ratio < 3 or stalled >= (2 if width_rad <= narrowest_rad else 3)
                is_tried = index >= TRIAL_STEPS or index >= narrowings
                is_done = index >= steps or (is_tried and is_spent)
                change, width_rad = step.change, max(width_rad * COOLING, narrowest_rad)
                if is_done or not MIN_REACH < (reach_rad - step.move_rad) / width_rad < 2 * REACH:
                    break
            if is_done:
                break
            _move(places, n, change)
    return step.log_ratio, step.ratio, step.miss_odds, pairs


def _unfitted(starts: Places) -> tuple[Places, Fits]:
    """Two copies: one to move, and one for the best."""
    moving, best = (Places(*(np.array(each, float, order="C") for each in starts)) for _ in "12")
    count = len(starts.matrix)
    return moving, Fits(np.full(count, -math.inf), np.zeros(count, bool), best.reach_rad, best)


def refine(
    views: Views, grid: Grid, pool: Pool, trials: Trials, starts: Places, narrowest_rad: float
) -> Fits:
    """Fit each of at least one start by itself. Its reach is the first width of its matches. The
    width at the best score estimates the noise, if `narrowest_rad` lets it."""
    places, fits = _unfitted(starts)
    np.maximum(fits.width_rad, narrowest_rad, out=fits.width_rad)
    _anneal(views, grid, pool, trials, places, fits, float(narrowest_rad), REACH, MAX_STEPS)
    return fits


def assess(
    views: Views, grid: Grid, pool: Pool, trial: Trials, start: Places
) -> tuple[Score, np.ndarray, np.ndarray, float]:
    """One grain's score as it stands, the spots that it would claim, each model spot's ratio (K,),
    and the price of its parameters."""
    (place, fit), width_rad = _unfitted(start), float(start.reach_rad[0])
    log_ratio, ratio, miss_odds, pairs = _anneal(
        views, grid, pool, trial, place, fit, width_rad, CLAIM_REACH, 1
    )
    level, score = trial.level, fit.score(0)

    # Drawn by lot. Always taking the likeliest would leave the second likeliest behind, and in a
    # crowd those look like a second grain.
    running = likelihood_ratios(pairs, pool.density, width_rad)
    before, after = running[pairs.first[:-1]], running[pairs.first[1:]]
    share = (np.arange(len(level)) * 0.6180339887 + start.matrix[0, 0, 0]) % 1
    lot = before + share * (after - before + miss_odds[level])
    claimed = pairs.spot[running.searchsorted(lot[lot < after], "right") - 1]
    return score, claimed, ratio, log_ratio - score.log_odds

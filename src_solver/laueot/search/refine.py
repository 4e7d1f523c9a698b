"""Single grains against the unexplained spots: annealed Gauss-Newton on soft matches."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from laueot.matching.evidence import LEVELS, parameter_cost, weigh
from laueot.matching.neighbours import (
    MAX_NEIGHBOURS,
    Pairs,
    Places,
    Rays,
    fill_pairs,
    filled_part,
    room_for_pairs,
)
from laueot.matching.scene import Grid
from laueot.model.forward import Views
from laueot.runtime.compiled import (
    Triple,
    inner,
    kernel,
    local_zeros,
    row,
    solve_in_place,
    turn_in_place,
)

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
    mass: float  # the sum of the weights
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
    places: Places  # with the widths of the matches for their reach

    def part(self, rows: slice) -> Fits:
        """A view."""
        places = Places(*(column[rows] for column in self.places))
        return Fits(self.log_odds[rows], self.is_whole[rows], places)


class _Room(NamedTuple):
    """To work in, for one grain's K model spots. It is left with the values of the last step."""

    pairs: Pairs
    ratio: np.ndarray  # (K,) as for `weigh`
    moments: np.ndarray  # (K, 3) the same sum, weighted by the two offsets and by their square
    miss_odds: np.ndarray  # (LEVELS,) against seeing a model spot


def likelihood_ratios(pairs: Pairs, density: np.ndarray, width_rad: float) -> np.ndarray:
    """(E + 1,) the running sum, from 0, of each pair's likelihood over that of clutter."""
    along, out = np.square(pairs.offset.T, dtype=float)
    each = np.exp((along + out) * (-0.5 / width_rad**2)) / density.take(pairs.spot)
    return np.append(0.0, each).cumsum() / (2 * math.pi * width_rad**2)


@inner
def _quick_exp(x: float) -> float:
    """exp(x), to 1e-4 of it from 0 to 5, with no call of the library."""
    t = x / 32
    root = (1 + t) + t * t * ((1 / 2 + t / 6) + t * t / 24)
    for _ in range(5):
        root *= root
    return root


@inner
def _sum_pairs(
    room: _Room, count: int, density: np.ndarray, change: np.ndarray, width_rad: float
) -> None:
    """The ratios and the moments of `count` model spots, once the grain has made the `change`."""
    (first, spot, offset, jacobian), ratios, moments, _ = room
    precision = 1 / (width_rad * width_rad)
    peak = precision / (2 * math.pi)
    for k in range(count):
        moved_along = moved_out = total = along = out = square = 0.0
        for a in range(6):
            moved_along += jacobian[k, a] * change[a]
            moved_out += jacobian[k, 6 + a] * change[a]
        for e in range(first[k], first[k + 1]):
            x, y = offset[e, 0] - moved_along, offset[e, 1] - moved_out
            gap = x * x + y * y
            ratio = peak / (_quick_exp(0.5 * precision * gap) * density[spot[e]])
            total, square = total + ratio, square + ratio * gap
            along, out = along + ratio * x, out + ratio * y
        ratios[k], moments[k, 0], moments[k, 1], moments[k, 2] = total, along, out, square


@inner
def _learn_miss_odds(ratio: np.ndarray, level: np.ndarray, odds: np.ndarray) -> None:
    """By level, from this grain's own matches. One hit and one miss are counted beforehand."""
    seen, count = local_zeros(LEVELS), local_zeros(LEVELS)
    for k in range(len(level)):
        count[level[k]] += 1
    for index in range(LEVELS):
        odds[index] = 1
    for _ in range(3):
        for k in range(len(level)):
            seen[level[k]] += ratio[k] / (ratio[k] + odds[level[k]])
        for index in range(LEVELS):
            odds[index], seen[index] = (count[index] + 2) / (seen[index] + 1) - 1, 0


@inner
def _take_step(
    room: _Room,
    level: np.ndarray,
    spread_mm: Triple,
    position_mm: Triple,
    change: np.ndarray,
    width_rad: float,
    step: np.ndarray,
) -> tuple[float, float, float]:
    """One Gauss-Newton step for a grain that has made the `change` (6,) since it was paired at
    `position_mm`. Fills the zeros in `step` (6,) with a better change.

    Returns what that does to a typical ray, and the arguments of `parameter_cost`.
    """
    (_, _, _, jacobian), total, moments, odds = room
    matrix, variance = local_zeros((6, 6)), width_rad * width_rad
    matched, doubt = 1e-9, 0.0
    for k in range(len(level)):
        if total[k] == 0:
            continue
        along, out, square = row(moments, k)
        norm = 1 / ((total[k] + odds[level[k]]) * variance)
        matched += total[k] * norm * variance
        doubt += 0.5 * norm * (square - (along * along + out * out) * norm * variance)
        for a in range(6):
            one, two = norm * jacobian[k, a], norm * jacobian[k, 6 + a]
            step[a] += one * along + two * out
            for b in range(a + 1):
                matrix[a, b] += total[k] * (one * jacobian[k, b] + two * jacobian[k, 6 + b])

    # Doubt about the matches weakens their pull, by a known share.
    stretch = 1 / max(1 - doubt / matched, 1 / MAX_STRETCH)
    # Positions are solved in units of their prior spread, so a spread of 0 fixes them exactly.
    unit, position_square = (1.0, 1.0, 1.0, *spread_mm), 0.0
    scaled = local_zeros((6, 6))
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
    return math.sqrt(abs(move_square)), log_det, position_square


@inner
def _move(matrix: np.ndarray, position_mm: np.ndarray, n: int, change: np.ndarray) -> None:
    turn_in_place(matrix[n], (change[0], change[1], change[2]))
    for axis in range(3):
        position_mm[n, axis] += change[3 + axis]


@kernel
def _anneal(
    views: Views,
    grid: Grid,
    pool: Pool,
    trials: Trials,
    places: Places,
    fits: Fits,
    room: _Room,
    narrowest_rad: float,
    reach: float,
    steps: int,
) -> float:
    """Narrow each grain's matches while its odds rise. It starts at `places`, with its width in
    `fits`, which are filled with the best. Returns the last step's log ratio.

    Pairing costs more than a step, so steps move the rays along their Jacobians for as long as the
    pairs hold.
    """
    first, (grain, view, normal), levels, (symmetry_count, spread_mm), _ = trials
    (matrix, position_mm, reaches_rad), (best_odds, best_is_whole, best) = places, fits
    best_matrix, best_position_mm, best_width_rad = best
    log_ratio = 0.0
    for n in range(len(position_mm)):
        mine = slice(first[n], first[n + 1])
        rays, level = Rays(grain[mine], view[mine], normal[mine]), levels[mine]
        ratio, width_rad, stalled, must_pair = room.ratio[: len(level)], best_width_rad[n], 0, True
        narrowings = math.log(width_rad / narrowest_rad) / math.log(TRIAL_FACTOR)
        change = local_zeros(6)
        for done in range(1, steps + 1):
            if must_pair:
                _move(matrix, position_mm, n, change)
                for a in range(6):
                    change[a] = 0
                reaches_rad[n] = reach * width_rad
                fill_pairs(views, grid, pool.free, rays, places, room.pairs)
            _sum_pairs(room, len(level), pool.density, change, width_rad)
            _learn_miss_odds(ratio, level, room.miss_odds)
            step, at_mm = local_zeros(6), row(position_mm, n)
            move_rad, log_det, position_square = _take_step(
                room, level, spread_mm, at_mm, change, width_rad, step
            )
            log_ratio, is_whole, _ = weigh(ratio, level)
            log_odds = log_ratio - parameter_cost(log_det, position_square, symmetry_count)
            stalled = 0 if log_odds > best_odds[n] + 0.02 * abs(log_ratio) else stalled + 1
            if log_odds > best_odds[n]:
                best_odds[n], best_is_whole[n], best_width_rad[n] = log_odds, is_whole, width_rad
                for a in range(3):
                    best_position_mm[n, a] = position_mm[n, a]
                    for b in range(3):
                        best_matrix[n, a, b] = matrix[n, a, b]
                _move(best_matrix, best_position_mm, n, change)
            is_spent = log_ratio < 3 or stalled >= (2 if width_rad <= narrowest_rad else 3)
            if is_spent and (done >= TRIAL_STEPS or done >= narrowings):
                break
            for a in range(6):
                change[a] = step[a]
            width_rad = max(width_rad * COOLING, narrowest_rad)
            must_pair = not MIN_REACH < (reaches_rad[n] - move_rad) / width_rad < 2 * REACH
    return log_ratio


def _copy(places: Places) -> Places:
    return Places(*(np.array(each, float, order="C") for each in places))


def unfitted(starts: Places) -> Fits:
    """Each one's reach is the first width of its matches."""
    count = len(starts.matrix)
    return Fits(np.full(count, -math.inf), np.zeros(count, bool), _copy(starts))


def _room(trials: Trials) -> _Room:
    rays = int((trials.first[1:] - trials.first[:-1]).max())
    pairs = room_for_pairs(rays, MAX_NEIGHBOURS)
    return _Room(pairs, np.empty(rays), np.empty((rays, 3)), np.empty(LEVELS))


def refine(
    views: Views, grid: Grid, pool: Pool, trials: Trials, fits: Fits, narrowest_rad: float
) -> None:
    """Fit each of at least one `unfitted` grain by itself, in place. The width at the best score
    estimates the noise, if `narrowest_rad` lets it."""
    np.maximum(fits.places.reach_rad, narrowest_rad, out=fits.places.reach_rad)
    moving, room = _copy(fits.places), _room(trials)
    _anneal(views, grid, pool, trials, moving, fits, room, float(narrowest_rad), REACH, MAX_STEPS)


def assess(
    views: Views, grid: Grid, pool: Pool, trial: Trials, start: Places
) -> tuple[Score, np.ndarray, np.ndarray, float]:
    """One grain's score as it stands, the spots that it would claim, each model spot's ratio (K,),
    and the price of its parameters."""
    fit, room, width_rad = unfitted(start), _room(trial), float(start.reach_rad[0])
    log_ratio = _anneal(
        views, grid, pool, trial, _copy(start), fit, room, width_rad, CLAIM_REACH, 1
    )
    level, score = trial.level, Score(fit.log_odds.item(), fit.is_whole.item(), width_rad)
    pairs, ratio, miss_odds = filled_part(room.pairs), room.ratio, room.miss_odds

    # Drawn by lot. Always taking the likeliest would leave the second likeliest behind, and in a
    # crowd those look like a second grain.
    running = likelihood_ratios(pairs, pool.density, width_rad)
    before, after = running[pairs.first[:-1]], running[pairs.first[1:]]
    share = (np.arange(len(level)) * 0.6180339887 + start.matrix[0, 0, 0]) % 1
    lot = before + share * (after - before + miss_odds[level])
    claimed = pairs.spot[running.searchsorted(lot[lot < after], "right") - 1]
    return score, claimed, ratio, log_ratio - score.log_odds

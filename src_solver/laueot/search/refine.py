"""One grain against the unexplained spots: annealed Gauss-Newton on soft matches."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from laueot.compiled import Triple, kernel, map_normals, solve_in_place, turned
from laueot.crystal import Poles
from laueot.evidence import LEVELS, parameter_cost, strength_levels, weigh
from laueot.forward import Views, visible
from laueot.neighbours import MAX_NEIGHBOURS, Pairs, pair_up
from laueot.scene import Grid

REACH = 3.0  # in widths: takes in 99% of true matches
CLAIM_REACH = 4.3
COOLING = 0.82
MAX_STEPS = 40
TRIAL_STEPS = 4  # a start that shows nothing by then is dropped
MAX_STRETCH = 5.0  # of a step


class Pool(NamedTuple):
    """The spots that a grain may match."""

    free: np.ndarray  # (I,) bool
    weight: np.ndarray  # (I,) the probability that no known grain has the spot
    density: np.ndarray  # (I,) free spots per steradian about each spot, over its weight
    mean_density: float


class Score(NamedTuple):
    log_odds: float
    completeness: float
    width_rad: float


@kernel
def likelihood_ratios(
    pairs: Pairs, density: np.ndarray, width_rad: float
) -> tuple[np.ndarray, np.ndarray]:
    """Likelihood over clutter for each pair (E,), and its sum for each model spot (K,)."""
    first, spot, offset, _ = pairs
    each, total = np.empty(len(spot)), np.zeros(len(first) - 1)
    precision = 1 / width_rad**2
    for e in range(len(spot)):
        square = (offset[e, 0] ** 2 + offset[e, 1] ** 2) * precision
        each[e] = math.exp(-0.5 * square) * precision / (2 * math.pi * density[spot[e]])
    for k in range(len(total)):
        for e in range(first[k], first[k + 1]):
            total[k] += each[e]
    return each, total


@kernel
def _miss_odds(total: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Odds against seeing a model spot, by level, learnt from this grain's own matches."""
    odds = np.ones(LEVELS)
    for _ in range(3):
        seen, missed = np.ones(LEVELS), np.ones(LEVELS)
        for k in range(len(total)):
            share = total[k] / (total[k] + odds[level[k]])
            seen[level[k]] += share
            missed[level[k]] += 1 - share
        for index in range(LEVELS):
            odds[index] = missed[index] / seen[index]
    return odds


@kernel
def _step(
    pairs: Pairs,
    level: np.ndarray,
    density: np.ndarray,
    position_mm: Triple,
    spread_mm: Triple,
    width_rad: float,
    symmetry_count: int,
) -> tuple[np.ndarray, float, Score]:
    """The Gauss-Newton step (turn, shift), the log likelihood ratio, and the score where we
    stand."""
    first, _, offset, jacobian = pairs
    each, total = likelihood_ratios(pairs, density, width_rad)
    odds = _miss_odds(total, level)
    matrix, step = np.zeros((6, 6)), np.zeros(6)
    matched, doubt = 1e-9, 0.0
    for k in range(len(total)):
        if total[k] == 0:
            continue
        norm = 1 / ((total[k] + odds[level[k]]) * width_rad**2)
        along, out, square = 0.0, 0.0, 0.0
        for e in range(first[k], first[k + 1]):
            along, out = along + each[e] * offset[e, 0], out + each[e] * offset[e, 1]
            square += each[e] * (offset[e, 0] ** 2 + offset[e, 1] ** 2)
        matched += total[k] * norm * width_rad**2
        doubt += 0.5 * (square * norm - (along**2 + out**2) * (norm * width_rad) ** 2)
        for a in range(6):
            one, two = norm * jacobian[k, 0, a], norm * jacobian[k, 1, a]
            step[a] += one * along + two * out
            for b in range(6):
                matrix[a, b] += total[k] * (one * jacobian[k, 0, b] + two * jacobian[k, 1, b])

    # Positions are solved in units of their prior spread, so a spread of 0 fixes them exactly.
    unit, position_square = (1.0, 1.0, 1.0, *spread_mm), 0.0
    for a in range(6):
        step[a] *= unit[a]
        for b in range(6):
            matrix[a, b] *= unit[a] * unit[b]
        matrix[a, a] += 1
        if a >= 3 and unit[a] > 0:
            step[a] -= position_mm[a - 3] / unit[a]
            position_square += (position_mm[a - 3] / unit[a]) ** 2
    log_det = solve_in_place(matrix, step)
    # Doubt about the matches weakens their pull, by a known share.
    stretch = 1 / max(1 - doubt / matched, 1 / MAX_STRETCH)
    for a in range(6):
        step[a] *= unit[a] * stretch

    log_ratio, completeness = weigh(total, level)
    log_odds = log_ratio - parameter_cost(log_det, position_square, symmetry_count)
    return step, log_ratio, Score(log_odds, completeness, width_rad)


# int() below keeps numba from compiling pair_up a second time, for the literal.
@kernel
def refine(
    views: Views,
    grid: Grid,
    pool: Pool,
    poles: Poles,
    symmetry_count: int,
    spread_mm: Triple,
    orientation: np.ndarray,
    position_mm: Triple,
    widest_rad: float,
    narrowest_rad: float,
) -> tuple[Score, np.ndarray, Triple]:
    """Narrow the matches while the odds rise. Returns the best score, orientation and position.

    The width at the best score estimates the noise, if `narrowest_rad` lets it.
    """
    lit = visible(views, poles, orientation, position_mm)
    level = strength_levels(lit.spacing_A, poles.d_min_A)
    best = Score(-math.inf, 0.0, widest_rad), orientation, position_mm
    width_rad, stalled = widest_rad, 0
    for index in range(MAX_STEPS):
        normals = map_normals(orientation, poles.normal)
        pairs = pair_up(
            views,
            grid,
            pool.free,
            lit,
            normals,
            position_mm,
            REACH * width_rad,
            int(MAX_NEIGHBOURS),
        )
        step, log_ratio, score = _step(
            pairs, level, pool.density, position_mm, spread_mm, width_rad, symmetry_count
        )
        stalled = (
            0
            if score.log_odds > best[0].log_odds + 0.02 * abs(log_ratio) or index == 0
            else stalled + 1
        )
        if score.log_odds > best[0].log_odds:
            best = score, orientation, position_mm
        cold = width_rad <= narrowest_rad
        if index + 1 >= TRIAL_STEPS and (log_ratio < 3 or stalled >= (2 if cold else 3)):
            break
        orientation = turned(orientation, (step[0], step[1], step[2]))
        x, y, z = position_mm
        position_mm = x + step[3], y + step[4], z + step[5]
        width_rad = max(width_rad * COOLING, narrowest_rad)
    return best


@kernel
def assess(
    views: Views,
    grid: Grid,
    pool: Pool,
    poles: Poles,
    symmetry_count: int,
    spread_mm: Triple,
    orientation: np.ndarray,
    position_mm: Triple,
    width_rad: float,
) -> tuple[Score, np.ndarray]:
    """A grain's score as it stands, and the spots that it would claim."""
    lit = visible(views, poles, orientation, position_mm)
    level = strength_levels(lit.spacing_A, poles.d_min_A)
    normals = map_normals(orientation, poles.normal)
    pairs = pair_up(
        views,
        grid,
        pool.free,
        lit,
        normals,
        position_mm,
        CLAIM_REACH * width_rad,
        int(MAX_NEIGHBOURS),
    )
    score = _step(pairs, level, pool.density, position_mm, spread_mm, width_rad, symmetry_count)[2]
    each, total = likelihood_ratios(pairs, pool.density, width_rad)
    odds = _miss_odds(total, level)
    claimed, count = np.empty(len(total), np.int64), 0
    for k in range(len(total)):
        # Drawn by lot. Always taking the likeliest would leave the second likeliest behind, and
        # in a crowd those look like a second grain.
        lot = (k * 0.6180339887 + orientation[0, 0]) % 1 * (total[k] + odds[level[k]])
        for e in range(pairs.first[k], pairs.first[k + 1]):
            lot -= each[e]
            if lot < 0:
                claimed[count], count = pairs.spot[e], count + 1
                break
    return score, claimed[:count]

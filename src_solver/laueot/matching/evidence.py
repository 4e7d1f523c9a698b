"""A grain's Bayes factor against clutter.

Under clutter, the spots near a grain's model spots have a known density. Under the grain, each
model spot is seen at some rate. `visibility` ranks the model spots in levels, and the rate may fall
in steps from one level to the next, down to 0: so neither a small grain nor a list of the brightest
peaks is blamed for what it lacks. Each step has its price. So have the grain's own parameters,
which is why the factor needs no correction for the number of orientations tried.
"""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel, local_zeros

MIN_LOG_ODDS = 10.0  # chance gives such odds to fewer than one search in 20,000
FINEST_NOISE_RAD = math.radians(0.001)

LEVELS = 72
SEEN_RATES = (0.95, 0.7, 0.35, 0.12, 0.04, 0.012)
RATES = len(SEEN_RATES)
ALL, A_THIRD = 0, 2  # among them: a grain's rate, and that of the ghost of a twin
LOG_MISSES = tuple(math.log(1 - rate) for rate in SEEN_RATES)
MIN_STRONG = 8  # model spots, to judge a grain's rate by


@inner
def _by_level(ratio: np.ndarray, level: np.ndarray, logs: np.ndarray, count: np.ndarray) -> None:
    """Add to zeros each level's log likelihood ratio at each rate (LEVELS, RATES), and its model
    spots (LEVELS,)."""
    products, hits = local_zeros((LEVELS, RATES)), local_zeros(LEVELS)
    for k in range(len(ratio)):
        at = level[k]
        count[at] += 1
        if ratio[k] > 0:
            for r in range(RATES):  # products, flushed before they overflow, save most of the logs
                product = products[at, r] if hits[at] else 1.0
                product *= 1 + SEEN_RATES[r] * (ratio[k] - 1)
                if not 1e-100 < product < 1e100:
                    logs[at, r] += math.log(product)
                    product = 1.0
                products[at, r] = product
            hits[at] += 1
    for at in range(LEVELS):
        for r in range(RATES if count[at] else 0):
            logs[at, r] += (count[at] - hits[at]) * LOG_MISSES[r]
            logs[at, r] += math.log(products[at, r]) if hits[at] else 0.0


@kernel
def weigh(ratio: np.ndarray, level: np.ndarray) -> tuple[float, bool, int]:
    """One grain's log likelihood ratio, whether it is whole, and its lowest strong level.

    `ratio` (K,) is, for each model spot, how much likelier its surroundings are if it is seen than
    if it is not. The strong levels are those that give the first half of the evidence. A grain is
    whole if there it more likely shows all of its model spots than a third of them.
    """
    logs, count = local_zeros((LEVELS, RATES)), local_zeros(LEVELS)
    _by_level(ratio, level, logs, count)
    used = 0
    for at in range(LEVELS):
        used += count[at] > 0
    step_price = math.log(used * RATES + 1)
    # The best sum so far that ends at each rate, and the best of all down to each level.
    path, so_far, best = local_zeros(RATES), local_zeros(LEVELS), 0.0
    for at in range(LEVELS - 1, -1, -1):
        higher = -math.inf
        for r in range(RATES if count[at] else 0):
            stay = path[r]
            path[r] = max(stay, higher - step_price) + logs[at, r]
            higher, best = max(higher, stay), max(best, path[r])
        so_far[at] = best

    strong, spots, lead = LEVELS, 0.0, 0.0
    while strong > 0 and (spots < MIN_STRONG or so_far[strong] < best / 2):
        strong -= 1
        spots, lead = spots + count[strong], lead + logs[strong, ALL] - logs[strong, A_THIRD]
    return best - step_price, lead > 0, strong


def completeness(ratio: np.ndarray, level: np.ndarray) -> float:
    """The share of its strong model spots that a grain shows, beyond chance."""
    strong, rate = ratio[level >= weigh(ratio, level)[2]], 0.5
    for _ in range(6):  # EM
        rate = min(float((strong / (strong + (1 / rate - 1))).sum()) / (len(strong) + 1e-9), 0.999)
        if rate == 0:
            break
    return rate


@inner
def parameter_cost(log_det: float, position_square: float, symmetry_count: int) -> float:
    """The Occam term: the log of the prior volume of a grain's parameters over their fitted volume.

    `log_det` is that of the 6 by 6 precision, with turns in radians and positions in units of their
    prior spread. `position_square` is the squared position in those units.
    """
    orientations = math.log(8 * math.pi**2 / symmetry_count) - 1.5 * math.log(2 * math.pi)
    return max(orientations + 0.5 * (log_det + position_square), 0.0)

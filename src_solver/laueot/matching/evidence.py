"""How sure we are that a grain exists: its Bayes factor against chance.

Under chance, the spots near a grain's model spots are clutter of a known density. Under the grain,
each model spot is seen with some probability. A small grain shows only its widest spacings, so we
try every cut in spacing and count the model spots beyond the cut neither for nor against it.
The price of the grain's six free parameters is part of the factor, so it needs no correction for
the number of orientations tried.
"""

from __future__ import annotations

import math

import numpy as np

from laueot.runtime.compiled import inner, kernel

MIN_LOG_ODDS = 10.0  # chance gives such odds to fewer than one search in 20,000
MIN_FAINT_LOG_ODDS = 20.0  # a few spots can also be what other grains have left
# Shares of its strong reflections that a grain shows. A twin's ghost shows a third to a half.
NEARLY_COMPLETE = 0.75  # claims its spots at once
CONVINCING = 0.5  # proves its phase and the geometry
FAINT = 0.1  # believed only beside a convincing grain of its phase, and if it is no grain's ghost

FINEST_NOISE_RAD = math.radians(0.001)

LEVELS = 48
LEVELS_PER_OCTAVE = 8
SEEN_RATES = (0.95, 0.7, 0.35, 0.12)
MIN_STRONG = 8  # spots to judge completeness by


def strength_levels(spacing_A: np.ndarray, d_min_A: float) -> np.ndarray:
    """0 for the faintest reflections, rising with the spacing."""
    level = LEVELS_PER_OCTAVE * np.log2(spacing_A / d_min_A)
    return np.minimum(np.maximum(level, 0), LEVELS - 1).astype(np.uint8)


@kernel
def weigh(ratio: np.ndarray, level: np.ndarray) -> tuple[float, float]:
    """The log likelihood ratio of one grain, and the share of its strong reflections that it shows.

    `ratio` (K,) is, for each model spot, how much likelier its surroundings are if it is seen than
    if it is not. `level` (K,) is from `strength_levels`. The strong reflections are those down to
    the spacing that takes in half of the grain's spots.
    """
    rates = len(SEEN_RATES)
    logs, products = np.zeros((LEVELS, rates)), np.empty((LEVELS, rates))
    for index in range(LEVELS):
        for r in range(rates):
            products[index, r] = 1
    for k in range(len(ratio)):
        for r in range(rates):  # products, flushed before they overflow, save most of the logs
            product = products[level[k], r] * (1 + SEEN_RATES[r] * (ratio[k] - 1))
            if not 1e-100 < product < 1e100:
                logs[level[k], r] += math.log(product)
                product = 1.0
            products[level[k], r] = product

    best, cut, rate, tried = 0.0, LEVELS, 0.0, 1
    for r in range(rates):
        total = 0.0
        for lowest in range(LEVELS - 1, -1, -1):
            if products[lowest, r] != 1.0 or logs[lowest, r] != 0.0:
                total += logs[lowest, r] + math.log(products[lowest, r])
                tried += 1
                if total > best:
                    best, cut, rate = total, lowest, SEEN_RATES[r]

    for _ in range(4):  # EM, so that matches by chance do not count as seen
        seen, count, half = np.zeros(LEVELS), np.zeros(LEVELS), 0.0
        for k in range(len(ratio)):
            if level[k] >= cut:
                share = rate * ratio[k] / (1 - rate + rate * ratio[k])
                seen[level[k]] += share
                half += share / 2
                count[level[k]] += 1
        shown, expected = 0.0, 1e-9
        for strong in range(LEVELS - 1, -1, -1):
            if shown < max(half, MIN_STRONG):
                shown, expected = shown + seen[strong], expected + count[strong]
        rate = min(shown / expected, 0.999)
    return best - math.log(tried), rate


@inner
def parameter_cost(log_det: float, position_square: float, symmetry_count: int) -> float:
    """The Occam term: the log of the prior volume of a grain's parameters over their fitted volume.

    `log_det` is that of the 6 by 6 precision, with turns in radians and positions in units of their
    prior spread. `position_square` is the squared position in those units.
    """
    orientations = math.log(8 * math.pi**2 / symmetry_count) - 1.5 * math.log(2 * math.pi)
    return max(orientations + 0.5 * (log_det + position_square), 0.0)

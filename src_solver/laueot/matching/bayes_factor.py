"""A grain's Bayes factor against spurious peaks. It is not in the paper."""

import math
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.runtime.compiled import inner, kernel


class BayesFactor(NamedTuple):
    """Of one grain. Its *strong* reflections are the ranks that give the first half of the sum."""

    log_ratio: float  # before the Occam penalty of the grain's own parameters
    is_complete: bool  # it more likely shows all of its strong reflections than a third of them
    strong_rank: int  # the lowest of them


def log_bayes_factor(ratio: np.ndarray, rank: np.ndarray) -> BayesFactor:
    """ln B = max over q of  Σₖ ln(1 − qₖ + qₖ rₖ)  −  the Occam penalty of q's steps.

    qₖ is the probability of detecting reflection k. It is one of `tuning.DETECTION_RATES` or 0, and
    cannot rise as the rank falls. So neither a small grain nor a list of the brightest peaks is
    blamed for what it lacks.

    Parameters
    ----------
    ratio : (K,) rₖ, the likelihood of the spots around reflection k if it is detected, over that
        if it is not.
    rank : (K,) uint8. A higher one is easier to detect.
    """
    return BayesFactor(*best_rates(ratio, rank, tuning.DETECTION_RATES, tuning.FEW_SPOTS))


@inner
def count_ranks(rank: np.ndarray) -> int:
    ranks = 1
    for at in rank:
        ranks = max(ranks, int(at) + 1)
    return ranks


@inner
def _sums_by_rank(
    ratio: np.ndarray, rank: np.ndarray, rates: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each rank's Σ ln(1 − q + q r) at each rate q (ranks, rates), and its reflections (ranks,)."""
    ranks = count_ranks(rank)
    logs, count, misses = np.zeros((ranks, len(rates))), np.zeros(ranks), np.zeros(ranks)
    products = np.ones((ranks, len(rates)))  # flushed before they overflow, they save most logs
    for k in range(len(ratio)):
        at = rank[k]
        count[at] += 1
        misses[at] += ratio[k] == 0
        for r in range(len(rates) if ratio[k] else 0):
            products[at, r] *= 1 + rates[r] * (ratio[k] - 1)
            if not 1e-100 < products[at, r] < 1e100:
                logs[at, r] += math.log(products[at, r])
                products[at, r] = 1.0
    for r in range(len(rates)):
        of_miss = math.log(1 - rates[r])
        for at in range(ranks):
            of_hits = math.log(products[at, r]) if count[at] > misses[at] else 0.0
            logs[at, r] += of_hits + misses[at] * of_miss
    return logs, count


@kernel
def best_rates(
    ratio: np.ndarray, rank: np.ndarray, rates: tuple[float, ...], fewest_strong: int
) -> tuple[float, bool, int]:
    """As `log_bayes_factor`, by dynamic programming from the highest rank down."""
    logs, count = _sums_by_rank(ratio, rank, rates)
    ranks, used = len(count), 0
    for reflections in count:
        used += int(reflections > 0)
    step_penalty = math.log(used * len(rates) + 1)
    best_at_rate, best_down_to, best = np.zeros(len(rates)), np.zeros(ranks), 0.0
    for at in range(ranks - 1, -1, -1):
        from_higher_rate = -math.inf
        for r in range(len(rates) if count[at] else 0):
            from_same_rate = best_at_rate[r]
            best_at_rate[r] = max(from_same_rate, from_higher_rate - step_penalty) + logs[at, r]
            from_higher_rate = max(from_higher_rate, from_same_rate)
            best = max(best, best_at_rate[r])
        best_down_to[at] = best

    strong, spots, all_over_a_third = ranks, 0.0, 0.0
    while strong > 0 and (spots < fewest_strong or best_down_to[strong] < best / 2):
        strong -= 1
        spots += count[strong]
        all_over_a_third += logs[strong, 0] - logs[strong, 2]
    return best - step_penalty, all_over_a_third > 0, strong


def completeness(ratio: np.ndarray, rank: np.ndarray) -> float:
    """The share of its strong reflections that a grain shows, beyond chance, by EM."""
    strong, rate = ratio[rank >= log_bayes_factor(ratio, rank).strong_rank], 0.5
    for _ in range(tuning.MAX_ROUNDS):
        seen = rate * strong / (rate * strong + 1 - rate)
        rate = min(float(seen.sum()) / (len(strong) + 1e-9), 0.999)
    return rate


@inner
def occam_penalty(log_det: float, square: float, symmetry_count: int) -> float:
    """The log of the prior volume of a grain's parameters over their fitted volume. With it, the
    Bayes factor needs no correction for the number of orientations that were tried.

    `log_det` is that of their precision, with rotations in radians and the others in units of their
    prior spread. `square` is the sum of the squares of those others.
    """
    orientations = math.log(8 * math.pi**2 / symmetry_count) - 1.5 * math.log(2 * math.pi)
    return max(orientations + 0.5 * (log_det + square), 0.0)

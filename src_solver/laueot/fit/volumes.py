"""The grains' shares of the volume, and their errors."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from laueot.fit.intensities import Intensities
from laueot.fit.tails import steps
from laueot.runtime.workers import thread_map

UNKNOWN_ERROR = 1.5  # of a log volume that nothing shows: about the spread among a metal's grains
STRETCHES = 4  # of a series' frames
MOST_MISFIT = 6.0  # in widths
PRIOR_SPOTS = 5  # a grain's scatter leans on the usual one with this weight


def _correlation(
    grain: np.ndarray, group: np.ndarray, pull: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """(N,) the variance that a log volume has because the spots of one `group` err together.

    The groups' own variance is that of the products of two pulls within one, over all grains.
    """
    _, first, cluster = np.unique(
        grain * (group.max() + 1) + group, return_index=True, return_inverse=True
    )
    grains, owner = grain.max() + 1, grain[first]
    of_cluster, total = np.bincount(cluster, weight), np.bincount(grain, weight) + 1e-30
    products = np.bincount(cluster, pull) ** 2 - np.bincount(cluster, pull**2)
    pairs = of_cluster**2 - np.bincount(cluster, weight**2)
    share = of_cluster / total[owner]
    # The fitted volume has taken up a part of it. Each grain counts alike.
    sums = (np.bincount(owner, each) / total**2 for each in (products, pairs * (1 - share)))
    above, below = (float(each.sum()) for each in sums)
    # Only the pairs add to it: what a spot errs by itself is in the scatter already.
    return max(above / (below + 1e-9), 0) * np.bincount(owner, pairs, grains) / total**2


def _unruliness(grain: np.ndarray, misfit: np.ndarray, count: int) -> np.ndarray:
    """(N,) how many times the usual variance each grain's misfits have, if more. Those of a grain
    with split spots scatter widely."""
    squares = np.minimum(misfit**2, MOST_MISFIT**2)
    sums, spots = np.bincount(grain, squares, count), np.bincount(grain, minlength=count)
    usual = np.median(sums[spots > 0] / spots[spots > 0]) + 1e-30
    return np.maximum((sums / usual + PRIOR_SPOTS) / (spots + PRIOR_SPOTS), 1)


def volume_shares(intensities: Intensities | None, probability: Tensor, count: int) -> np.ndarray:
    """(2, N) the shares, and their standard errors. Without telling intensities, the shares are
    equal and their errors wide."""
    log_volume, variance = np.zeros(count), np.full(count, UNKNOWN_ERROR**2)
    if intensities and intensities.are_telling:
        graph, matched = intensities.graph, intensities.matched(probability)
        expected = intensities.expected.take(matched.slot)
        misfit, weight = intensities.misfits(matched, expected)
        grain, pull = matched.slot // graph.shape[1], weight * misfit
        total = np.bincount(grain, weight, count) + UNKNOWN_ERROR**-2
        is_seen = np.bincount(grain, minlength=count) > 0
        log_volume = intensities.log_volume + np.bincount(grain, pull, count) / total
        log_volume[~is_seen] = log_volume[is_seen].min()
        # Weights that follow the misfits overstate what the spots tell, by a known factor.
        freedom = intensities.tails.freedom
        variance = (freedom + 3) / (freedom + 1) / total
        frame = graph.view.take(matched.slot) * STRETCHES // len(graph.scene.views.live)
        groups = graph.pole.take(matched.slot), frame
        for more in thread_map(lambda group: _correlation(grain, group, pull, weight), groups):
            variance[: len(more)] += more
        variance *= _unruliness(grain, misfit / intensities.tails.width[steps(expected)], count)
    share = np.exp(log_volume - log_volume.max())
    share /= share.sum()
    of_log = variance * (1 - 2 * share) + np.sum(share**2 * variance)
    return np.array([share, share * np.sqrt(of_log.clip(0))])

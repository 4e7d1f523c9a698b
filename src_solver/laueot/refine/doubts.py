"""What a fit has taken as exact, although the data cannot show that it is: the strain of a rigid
grain, and the parts of the set-up that it has not refined.

Each is as likely to be right as to be off, by any of a range of sizes. The data weigh those sizes.
So a fault that they would have shown adds nothing to the errors, and one that they cannot see does.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from laueot import tuning
from laueot.model.adjustments import Group, pose_units
from laueot.refine.calibrate import Equations


def _log_prior(sizes: Sequence[float]) -> np.ndarray:
    """Half for the first size, which is 0, and the other half shared by the rest."""
    return np.log([1, *[1 / (len(sizes) - 1)] * (len(sizes) - 1)]) - math.log(2)


def _by_strain(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """The log Bayes factor of each of S `STRAIN_SIZES` against no strain: (S,) of all grains with
    the motions free, and (S, N) of each grain with the motions held."""
    everything, of_motions, of_grains = np.arange(len(equations.vector)), [], []
    for size in tuning.STRAIN_SIZES:
        equations.allow_strain(size)
        of_motions.append(equations.score(everything)[0])
        of_grains.append(equations.of_grains)
    gains = np.array(of_grains) - of_grains[0]
    return gains.sum(1) + of_motions - of_motions[0], gains


def strain_log_odds(equations: Equations) -> float:
    """That the rigid grains are strained: all by about as much, or any one of them."""
    together, singly = (each[1:] for each in _by_strain(equations))
    return max(logsumexp(each) - math.log(each.size) for each in (together, singly))


def allow_likely_strain(equations: Equations) -> None:
    """With the rms of the sizes that the data leave possible."""
    if equations.rows.is_rigid.any():
        posterior = softmax(_by_strain(equations)[0] + _log_prior(tuning.STRAIN_SIZES))
        equations.allow_strain(math.sqrt(posterior @ np.square(tuning.STRAIN_SIZES)))


def _by_fault_size(precision: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(S, P) each fault's variance under each of `FAULT_SIZES`, and that size's log posterior, up
    to a constant."""
    prior = np.square(tuning.FAULT_SIZES)[:, None]
    variance = prior / (1 + prior * precision)
    log_evidence = (variance * pull**2 - np.log1p(prior * precision)) / 2
    return variance, log_evidence + _log_prior(tuning.FAULT_SIZES)[:, None]


def fault_log_odds(precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """(P,) that each fault is there, given its normal equation (P,)."""
    log_posterior = _by_fault_size(precision, pull)[1]
    return logsumexp(log_posterior[1:], 0) - log_posterior[0]


def fault_moments(precision: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(P,) the means and the mean squares of independent faults, each of one of `FAULT_SIZES`,
    given their normal equations (P,)."""
    variance, log_posterior = _by_fault_size(precision, pull)
    posterior, mean = softmax(log_posterior, 0), variance * pull
    return (posterior * mean).sum(0), (posterior * (variance + mean**2)).sum(0)


def _saved_covariance(equations: Equations) -> np.ndarray:
    """(P, P) what earlier calibrations have left open of the detectors' poses."""
    covariance = np.zeros_like(equations.matrix)
    for index, detector in enumerate(equations.rows.setup.detectors):
        if detector.pose_covariance:
            columns, units = equations.columns[Group("detector", index)], pose_units(detector)
            covariance[np.ix_(columns, columns)] = detector.pose_covariance / np.outer(units, units)
    return covariance


def setup_covariance(equations: Equations, free: Sequence[Group]) -> np.ndarray:
    """(P, P) the mean square error of all motions, of which only the `free` groups were fitted."""
    fitted = equations.of(free)
    stated = np.setdiff1d(np.arange(len(equations.vector)), fitted)
    covariance = np.zeros_like(equations.matrix)
    covariance[np.ix_(fitted, fitted)] = equations.errors(free)[0]
    # The fitted motions have taken up a part of any error of the stated ones.
    motions = (np.eye(len(covariance)) - covariance @ equations.matrix)[:, stated]
    matrix, saved = equations.matrix[stated] @ motions, _saved_covariance(equations)
    saved = saved[np.ix_(stated, stated)]
    still_open = np.linalg.solve(np.eye(len(stated)) + saved @ matrix / equations.variance, saved)
    covariance += motions @ still_open @ motions.T
    # Besides, the set-up may have changed since, or never have been calibrated.
    precision, directions = np.linalg.eigh(matrix)
    motions = (motions @ directions)[:, equations.is_seen(precision)]
    precision = precision[equations.is_seen(precision)]
    pull = equations.vector @ motions
    squares = fault_moments(precision / equations.variance, pull / equations.variance)[1]
    return covariance + motions * squares @ motions.T

"""What the spots' own shapes say of a solution: each grain's orientation spread, and the errors
that more spots do not average away."""

from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.model.solution import Solution
from laueot.model.stage import stage_settings
from laueot.model.tables import Spots
from laueot.shapes.ellipsoids import FEWEST_ANGLES, fit_ellipsoids


def with_spot_errors(solution: Solution, spots: Spots) -> Solution:
    """A spot is fitted as a Gaussian, whose centre and flux miss those of a lumpy projection. They
    do so alike in all of a grain's spots, by a share of its size."""
    setup, quality, matches = solution.setup, solution.quality, solution.matches
    if not spots.has_shape.any() or stage_settings(setup).max() + 1 < FEWEST_ANGLES:
        return solution
    grains, share = solution.grains, quality.volume_share
    ellipsoids = fit_ellipsoids(setup, grains, share, spots, matches.grain, matches.model_spot)
    if not ellipsoids:
        return solution
    is_free = np.r_[np.ones(3), np.array(setup.sample_size_mm) > 0]
    covariance = quality.covariance.copy()
    bias = tuning.CENTRE_ERROR**2 * ellipsoids.covariance * np.outer(is_free, is_free)
    covariance[:, :6, :6] += bias
    size_mm2 = ellipsoids.places_mm2.trace(0, 1, 2)
    resolved = np.sqrt(size_mm2 / (size_mm2 + ellipsoids.blur_mm**2 + 1e-30))
    of_flux = tuning.FLUX_ERROR * resolved * share * (1 - share)
    wider = replace(
        quality,
        covariance=covariance,
        own_variance=quality.own_variance + bias.diagonal(0, 1, 2),
        sigma_volume_share=np.hypot(quality.sigma_volume_share, of_flux),
        spread_deg=ellipsoids.spread_deg,
    )
    return replace(solution, quality=wider)

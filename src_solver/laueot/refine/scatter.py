"""How measured log intensities scatter about the expected ones.

Most follow Student's t, with a width that depends on the brightness. A share are outliers that say
nothing of their reflection, as blends and overloads do: they are spread like all spots.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from laueot import tuning
from laueot.matching.brightness import STEP, STEPS, intensity_steps


def _smooth_sums(step: np.ndarray, weight: np.ndarray | None, blur: float) -> np.ndarray:
    """(STEPS,) each value counts in full at its own step."""
    apart = np.arange(1 - STEPS // 2, STEPS // 2) * STEP
    return np.convolve(np.bincount(step, weight, STEPS), np.exp(-0.5 * (apart / blur) ** 2), "same")


def density_of_all(log_intensity: np.ndarray) -> np.ndarray:
    """(I,) the density of these values, at each of them. The blur is Silverman's."""
    step = intensity_steps(log_intensity)
    sums = _smooth_sums(step, None, max(log_intensity.std() * len(step) ** -0.2, STEP / 2))
    return (sums / (sums.sum() * STEP))[step]


@dataclass(frozen=True)
class Scatter:
    """The arrays are (STEPS,), by the expected log intensity.

    Attributes
    ----------
    bias
        The truncation bias, by which a spot that is seen exceeds what is expected. Near the limit
        of detection, only those are seen that happen to be bright.
    """

    width: np.ndarray
    bias: np.ndarray
    freedom: float = 5.0
    outliers: float = 0.1

    @staticmethod
    def of_width(width: float) -> Scatter:
        return Scatter(np.full(STEPS, width), np.zeros(STEPS))

    @property
    def usual_width(self) -> float:
        return float(self.width[STEPS // 2])

    @property
    def peak(self) -> float:
        """The density at 0 of those that are no outliers, for a width of 1."""
        half = self.freedom / 2
        height = math.exp(math.lgamma(half + 0.5) - math.lgamma(half))
        return (1 - self.outliers) * height / math.sqrt(math.pi * self.freedom)

    def own_ratio(self, misfit: Any, width: Any, usual: Any) -> tuple[Any, Any]:
        """The `ratio` without the outliers, and its base 1 + t² / ν. For arrays or tensors."""
        library: Any = np if isinstance(misfit, np.ndarray) else torch
        base = 1 + (misfit / width) ** 2 / self.freedom
        power = library.exp(library.log(base) * (-(self.freedom + 1) / 2))
        return self.peak * power / (width * usual), base

    def _own(
        self, misfit: np.ndarray, step: np.ndarray, usual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `own_ratio` at these steps, and the variance that goes with it."""
        width = self.width.astype(misfit.dtype).take(step)
        own, base = self.own_ratio(misfit, width, usual)
        return own, base * width**2 / (1 + 1 / self.freedom)

    def ratio(self, misfit: np.ndarray, step: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """How much likelier each misfit is than for any spot, whose density there is `usual`."""
        return self._own(misfit, step, usual)[0] + self.outliers

    def weigh(
        self, misfit: np.ndarray, step: np.ndarray, usual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each misfit's `ratio`, and the precision with which it pulls in least squares."""
        own, variance = self._own(misfit, step, usual)
        ratio = own + self.outliers
        return ratio, own / (ratio * variance)

    def learnt(
        self, misfit: np.ndarray, step: np.ndarray, usual: np.ndarray, mass: np.ndarray
    ) -> Scatter:
        """By EM, from matches with the probabilities `mass`."""
        scatter, prior = self, tuning.ENOUGH_SPOTS
        for _ in range(tuning.MAX_ROUNDS // 2):
            ratio, precision = scatter.weigh(misfit, step, usual)
            outliers = float(np.sum(mass * scatter.outliers / ratio))
            outliers += prior * tuning.PRIOR_OUTLIERS
            outliers /= float(mass.sum()) + prior
            weight = mass * precision * scatter.width.take(step) ** 2
            squares = weight * misfit**2
            pooled = squares.sum() / (weight.sum() + 1e-30)
            above, below = (_smooth_sums(step, each, 5 * STEP) for each in (squares, weight))
            width = np.sqrt((above + prior * pooled) / (below + prior))
            # With no limit, model spots that are far too faint would take any spot.
            widest = max(tuning.OUTLIER_SIGMAS * math.sqrt(pooled), tuning.NARROWEST_SCATTER)
            outliers = min(max(outliers, tuning.FEWEST_OUTLIERS), 1 - tuning.FEWEST_OUTLIERS)
            width = width.clip(tuning.NARROWEST_SCATTER, widest)
            scatter = replace(scatter, width=width, outliers=outliers)
        # Each with the same interquartile range, near enough.
        factors = {each: 1 + 0.4 / scatter.freedom - 0.4 / each for each in tuning.FREEDOMS}
        trials = (replace(scatter, freedom=n, width=scatter.width * factors[n]) for n in factors)
        return max(trials, key=lambda each: each.gain(misfit, step, usual, mass))

    def gain(
        self, misfit: np.ndarray, step: np.ndarray, usual: np.ndarray, mass: np.ndarray
    ) -> float:
        """The log odds that the intensities of these matches say something of them."""
        return float(mass @ np.log(self.ratio(misfit, step, usual)))

    def modes(
        self, misfit: np.ndarray, mass: np.ndarray, grain: np.ndarray, grains: int
    ) -> np.ndarray:
        """(N,) each grain's commonest misfit. Its mean would not do: of a small grain's matches,
        most are chance, and those are far too bright."""
        counts = np.bincount(grain * STEPS + intensity_steps(misfit), mass, grains * STEPS)
        blur = max(self.usual_width / STEP, 0.5)
        smooth = gaussian_filter1d(counts.reshape(grains, STEPS), blur, mode="constant")
        return (smooth.argmax(1) + 0.5 - STEPS / 2) * STEP * smooth.any(1)

    def with_bias(self, step: np.ndarray, seen: np.ndarray) -> Scatter:
        """Given the probability that each of some model spots is `seen`. The bias is the variance
        times the slope of the log of that (Tweedie's formula), however soft the limit is."""
        blur, prior = max(self.usual_width / 2, STEP), tuning.ENOUGH_SPOTS
        hits, tries = (_smooth_sums(step, each, blur) for each in (seen, None))
        # Across a wider blur, so that a gap between the counts makes no slope.
        around = (_smooth_sums(step, seen, 4 * blur) + 1) / (_smooth_sums(step, None, 4 * blur) + 2)
        slope = np.gradient(np.log((hits + prior * around) / (tries + prior)), STEP)
        width = self.width.clip(self.usual_width)  # the limit itself narrows those near it
        return replace(self, bias=width * (width * slope).clip(0, tuning.OUTLIER_SIGMAS))

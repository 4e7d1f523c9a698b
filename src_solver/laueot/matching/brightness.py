"""The intensity to expect of a model spot, for a grain of unit volume:

    Σ over its orders of  family · wavelength,   times   angle · blend · view · patch · beam

Each factor is a table over classes. `refine.factors` learns them. A blend is a coarse class of
wavelength and angle, for what absorption does to both at once.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.model.reflectivity import Reflectivity, list_orders

OF_ORDER = ("family", "wavelength")  # the other factors are the same for all orders on a spot
OF_PLACE = ("view", "patch", "beam")  # with the classes of `matching.detectability`
STEPS, STEP = 256, 0.1  # classes of log intensity, about that of the median spot


class Sample(NamedTuple):
    """K model spots."""

    pole: np.ndarray  # (K,) numbered through all phases
    order: np.ndarray  # (K,) the lowest within the band, above 0
    spacing_A: np.ndarray  # (K,) of that order
    wavelength_A: np.ndarray  # (K,)
    places: Mapping[str, np.ndarray]  # (K,) the class in any of `OF_PLACE`


def bins(share: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` equal parts of 0 to 1 each share is in, or is nearest to."""
    return np.minimum(np.maximum((share * count).astype(np.int32), 0), count - 1)


def within_band(band_A: tuple[float, float], wavelength_A: np.ndarray) -> np.ndarray:
    """From 0 to 1, on a logarithmic scale."""
    return np.log(wavelength_A / band_A[0]) / math.log(band_A[1] / band_A[0])


def intensity_steps(log_intensity: np.ndarray) -> np.ndarray:
    return bins(log_intensity / (STEPS * STEP) + 0.5, STEPS)


@dataclass(frozen=True)
class Brightness:
    """`factors` has the log of each factor, by class. Intensities are over the median spot's."""

    reflectivity: Reflectivity
    band_A: tuple[float, float]
    factors: Mapping[str, np.ndarray]

    def classify(self, sample: Sample) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The model spot (R,) of each order, and the classes: (R,) for `OF_ORDER`, else (K,)."""
        lowest = sample.pole, sample.order, sample.wavelength_A
        orders = list_orders(self.reflectivity, *lowest, self.band_A[0])
        in_band = within_band(self.band_A, orders.wavelength_A)
        angle = np.sqrt(sample.wavelength_A / (2 * sample.spacing_A))  # the root of sin θ
        fine, coarse = tuning.FINE_CLASSES, tuning.COARSE_CLASSES
        return orders.spot, {
            "family": orders.family,
            "wavelength": bins(in_band, fine),
            "angle": bins(angle, fine),
            "blend": bins(in_band[: len(angle)], coarse) * coarse + bins(angle, coarse),
            **sample.places,
        }

    def evaluate(
        self, spot: np.ndarray, classes: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log intensity (K,), and each order's share of it (R,), given `classify`'s output."""
        family, wavelength = (np.exp(self.factors[name]).take(classes[name]) for name in OF_ORDER)
        power = family * wavelength
        total = np.bincount(spot, power)
        log_intensity = np.log(total)
        for name in list(classes)[len(OF_ORDER) :]:
            log_intensity += self.factors[name].take(classes[name])
        return log_intensity, power / total[spot]

    def log_intensity(self, sample: Sample) -> np.ndarray:
        """(K,)"""
        return self.evaluate(*self.classify(sample))[0]

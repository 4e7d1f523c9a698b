"""The factors of a `Brightness`, as a regression of log intensities."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy import sparse

from laueot import tuning
from laueot.matching.brightness import OF_ORDER, Brightness
from laueot.model.reflectivity import Reflectivity
from laueot.refine.regression import Design, Regression, Term


def curve(values: np.ndarray, knots: int) -> sparse.coo_array:
    """(classes, knots) straight lines between knots over the range of the `values`, without NaN."""
    known = values[np.isfinite(values)]
    share = (values - known.min()) / (np.ptp(known) + 1e-9) if len(known) else values
    distance = np.abs(np.subtract.outer(share * (knots - 1), np.arange(knots)))
    return sparse.coo_array(np.nan_to_num(1 - distance).clip(0))


class Factors:
    """The log of each factor is what is known beforehand, plus the regression's terms.

    Parameters
    ----------
    counts : the classes of the place's factors, and then of "grain".
    has_extinction : allows any curve over the structure factors.
    """

    def __init__(
        self,
        table: Reflectivity,
        band_A: tuple[float, float],
        counts: Mapping[str, int],
        has_extinction: bool,
        device: torch.device,
    ) -> None:
        self.table, self._band_A, is_known = table, band_A, np.isfinite(table.log_strength)
        middles = (np.arange(tuning.FINE_CLASSES) + 0.5) / tuning.FINE_CLASSES
        self.wavelengths_A = band_A[0] * (band_A[1] / band_A[0]) ** middles  # of the classes
        knots, wide, narrow = tuning.CURVE_KNOTS, tuning.WIDE_SPREAD, tuning.NARROW_SPREAD
        bounds = narrow / 20, wide
        strength = table.log_strength * (1 if has_extinction else np.nan)
        *places, grains = {"blend": tuning.COARSE_CLASSES**2, **counts}.items()
        terms = [
            Term("family", curve(1 / table.spacing_A, knots), 1.0, bounds),
            Term("family", curve(strength, knots), narrow, bounds),
            Term("family", sparse.diags_array(1.0 * ~is_known).tocoo(), 1.0, bounds),
            Term("wavelength", curve(middles, knots), wide, bounds),
            Term("wavelength", curve(middles, tuning.LINE_KNOTS), narrow, bounds),
            Term("angle", curve(middles, 2 * knots), narrow, bounds),
            *(Term(name, sparse.eye_array(n, format="coo"), narrow, bounds) for name, n in places),
            # Nearly free, because the volumes also hold the scale.
            Term("grain", sparse.eye_array(grains[1], format="coo"), 10 * wide, (10 * wide,) * 2),
        ]
        self.regression = Regression(terms, torch.as_tensor(middles, device=device))

        # A Laue spot has λ⁴ |F|² / sin² θ of the beam's spectrum, which is 4 λ² d² |F|².
        usual = table.log_strength[is_known].mean() if is_known.any() else 0.0
        self._known = {
            "family": np.nan_to_num(table.log_strength - usual) + 2 * np.log(table.spacing_A),
            "wavelength": 2 * np.log(self.wavelengths_A),
        }

    def tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, device=self.regression.values.device)

    def learnt(self) -> dict[str, np.ndarray]:
        """The sum of each factor's terms, by class."""
        table = self.regression.table().cpu().numpy()
        return {name: table[rows] for name, rows in self.regression.entries.items()}

    @property
    def brightness(self) -> Brightness:
        factors = {name: each + self._known.get(name, 0.0) for name, each in self.learnt().items()}
        return Brightness(self.table, self._band_A, factors)

    def set_log_volumes(self, log_volume: np.ndarray) -> None:
        self.regression.values[-len(log_volume) :] = self.tensor(log_volume)

    def design(
        self, spot: np.ndarray, classes: Mapping[str, np.ndarray], share: np.ndarray
    ) -> Design:
        """The slope of each log intensity, given what `Brightness` returns."""
        count = len(classes["grain"])
        of_order, of_spot = (spot, share), (np.arange(count), np.ones(count))
        parts = [
            (classes[name].astype(int) + rows.start, *(of_order if name in OF_ORDER else of_spot))
            for name, rows in self.regression.entries.items()
        ]
        columns = map(np.concatenate, zip(*parts, strict=True))
        return Design(*map(self.tensor, columns))

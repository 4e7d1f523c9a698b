"""The chance of seeing a model spot: one model for the search, the fit and the evidence.

    log odds = slope · log₂(spacing) + the grain's term + the terms of its classes

Its classes are those of `classify`, and the bin of its expected intensity. The terms start at 0,
which says only that wide spacings are likelier. The fit learns them: so it finds the true band,
empty families, weak frames, shadows, and the part of the sample that is lit.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from laueot import tuning
from laueot.matching.brightness import STEPS, Brightness, Sample, bins, intensity_steps, within_band
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles
from laueot.model.reflectivity import reflectivity
from laueot.model.views import Reflections

RANKS_PER_OCTAVE = 8  # of spacing
OCTAVES = 8  # that have classes, from the smallest spacing that the band allows
MERGED = 4  # neighbouring classes, along each axis, that make a broader one


def class_counts(scene: Scene) -> dict[str, int]:
    """How many classes each term has."""
    families = len(scene.setup.phases) * tuning.FINE_CLASSES
    patches = len(scene.setup.detectors) * tuning.COARSE_CLASSES**2
    return {
        "spacing": families // MERGED**2,
        "wavelength": 2 * tuning.COARSE_CLASSES,
        "family": families,
        "view": len(scene.views.live),
        "region": patches // MERGED**2,
        "patch": patches,
        "beam": tuning.COARSE_CLASSES,
        "intensity": STEPS // MERGED,
    }


def intensity_bins(log_intensity: np.ndarray) -> np.ndarray:
    return intensity_steps(log_intensity) // MERGED


def _wavelength_bins(scene: Scene, wavelength_A: np.ndarray) -> np.ndarray:
    return bins(within_band(scene.setup.wavelength_A, wavelength_A), 2 * tuning.COARSE_CLASSES)


def _of_reflection(
    scene: Scene, spacing_A: np.ndarray, wavelength_A: np.ndarray, phase: np.ndarray
) -> dict[str, np.ndarray]:
    octave = np.log2(spacing_A * (2 / scene.setup.wavelength_A[0]))
    family = bins(octave / OCTAVES, tuning.FINE_CLASSES) + phase.astype("i4") * tuning.FINE_CLASSES
    wavelength = _wavelength_bins(scene, wavelength_A)
    return {"spacing": family // MERGED**2, "wavelength": wavelength, "family": family}


def _of_place(
    scene: Scene, lit: Reflections, grain: np.ndarray, position_mm: np.ndarray
) -> dict[str, np.ndarray]:
    """Where each spot falls on its detector, and where its grain is across the beam."""
    count = tuning.COARSE_CLASSES
    frame, detector = np.divmod(lit.view, len(scene.setup.detectors))
    per_mm = (0.5 / scene.views.extent_mm[:, :2]).astype(np.float32)
    place = bins(lit.offset_mm * per_mm.take(detector, 0) + 0.5, count)
    line, cell = detector * count + place[..., 0], place[..., 1]
    width_mm = math.hypot(*scene.setup.sample_size_mm) + 1e-9
    strips = bins(position_mm @ scene.sideways.T / width_mm + 0.5, count)
    return {
        "view": lit.view,
        "region": line // MERGED * (count // MERGED) + cell // MERGED,
        "patch": line * count + cell,
        "beam": strips[grain, frame],
    }


def classify(
    scene: Scene, lit: Reflections, phase: np.ndarray, position_mm: np.ndarray
) -> dict[str, np.ndarray]:
    """The classes (N, K) of the K model spots of each of N grains, apart from their intensity."""
    of_place = _of_place(scene, lit, np.arange(len(phase))[:, None], position_mm)
    return _of_reflection(scene, lit.spacing_A, lit.wavelength_A, phase[:, None]) | of_place


def prior_log_odds(scene: Scene, lit: Reflections, d_min_A: float | np.ndarray) -> np.ndarray:
    """Before any grain is known: 0 at the smallest spacing, on a frame that is not weak."""
    return tuning.SPACING_SLOPE * (np.log2(lit.spacing_A / d_min_A) + scene.log_flux.take(lit.view))


def as_ranks(log_odds: np.ndarray) -> np.ndarray:
    """The ranks of `log_bayes_factor`. Two octaves are left below the smallest spacing."""
    octave = np.minimum(np.maximum(log_odds / tuning.SPACING_SLOPE + 2, 0), OCTAVES + 1)
    return (octave * RANKS_PER_OCTAVE).astype(np.uint8)


class Detectability:
    """The learnt terms, for a search to look up.

    Parameters
    ----------
    terms : the log odds of each class of each term.
    brightness, log_volume : give the expected intensities, if any are known.
    """

    def __init__(
        self,
        scene: Scene,
        poles: Sequence[Poles],
        terms: Mapping[str, np.ndarray],
        brightness: Brightness | None = None,
        log_volume: float = 0.0,
    ) -> None:
        self.terms, band_A = terms, scene.setup.wavelength_A
        self._table = table = reflectivity(scene.setup.phases, poles, None)
        count = len(terms["wavelength"])
        family, step = np.indices((len(table.pole), count))
        wavelength_A = band_A[0] * (band_A[1] / band_A[0]) ** ((step.ravel() + 0.5) / count)
        pole, spacing_A = table.pole.repeat(count), table.spacing_A.repeat(count)
        phase = np.searchsorted(table.first_pole, pole, "right") - 1
        total = self._sum(_of_reflection(scene, spacing_A, wavelength_A, phase))
        if brightness:
            sample = Sample(pole, table.order.repeat(count), spacing_A, wavelength_A, {})
            expected = brightness.log_intensity(sample) + log_volume
            # Known grains show all that is bright enough. A far smaller one shows only its best.
            total += terms["intensity"][intensity_bins(expected)]
            total += tuning.INTENSITY_SLOPE * expected
        self._by_reflection = total.reshape(family.shape)

    def _sum(self, classes: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.sum([self.terms[name].take(each) for name, each in classes.items()], 0)

    def log_odds(
        self, scene: Scene, lit: Reflections, phase: int, grain: np.ndarray, position_mm: np.ndarray
    ) -> np.ndarray:
        """(K,) the sum of the terms, for model spots of the `grain` (K,) among N of one phase, at
        `position_mm` (N, 3)."""
        table, pole = self._table, lit.pole + self._table.first_pole[phase]
        family = table.first_family[pole] + table.rank[pole, np.abs(lit.order)]
        of_reflection = self._by_reflection[family, _wavelength_bins(scene, lit.wavelength_A)]
        return of_reflection + self._sum(_of_place(scene, lit, grain, position_mm))

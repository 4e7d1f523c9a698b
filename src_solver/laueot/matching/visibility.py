"""The chance of seeing a model spot: one model for the search, the fit and the verdict.

    log odds = slope · log₂(spacing) + the grain's term + the terms of its classes

Its classes are those of `classify`, and its *shade*, which is its expected intensity.

The terms start at 0, which says only that wide spacings are likelier. The fit learns them: so it
finds the true band, empty families, weak frames, shadows, and the part of the sample that is lit.
What is masked or dead gives no model spot at all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from laueot.matching.brightness import SHADES, Brightness, Sample, bins, shades, within_band
from laueot.matching.evidence import LEVELS
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles
from laueot.model.forward import Reflections
from laueot.model.reflectivity import reflectivity

SLOPE = 3.0  # log odds per octave of spacing, before any spot is seen
BRIGHT_SLOPE = 1.5  # log odds for each e-fold of intensity, for a grain of unknown volume
LEVELS_PER_OCTAVE = 8
LEVELS_BELOW = 16  # that of the smallest spacing, before any term lowers it
OCTAVES = 8  # of spacing, from the smallest that the band allows
FAMILIES_PER_OCTAVE, SPACINGS_PER_OCTAVE = 64, 4
WAVELENGTHS = 24
REGIONS, PATCHES = 3, 12  # per detector side
BEAM_STRIPS = 16


class Lit(Protocol):
    """Model spots, in arrays of any one shape."""

    @property
    def view_index(self) -> np.ndarray: ...
    @property
    def offset_mm(self) -> np.ndarray: ...
    @property
    def spacing_A(self) -> np.ndarray: ...
    @property
    def wavelength_A(self) -> np.ndarray: ...


def class_counts(scene: Scene) -> dict[str, int]:
    """How many classes each term has."""
    octaves, detectors = len(scene.setup.phases) * OCTAVES, len(scene.setup.detectors)
    return {
        "spacing": octaves * SPACINGS_PER_OCTAVE,
        "wavelength": WAVELENGTHS,
        "family": octaves * FAMILIES_PER_OCTAVE,
        "view": len(scene.views.live),
        "region": detectors * REGIONS**2,
        "patch": detectors * PATCHES**2,
        "beam": BEAM_STRIPS,
        "shade": SHADES,
    }


def _beam_strips(scene: Scene, position_mm: np.ndarray) -> np.ndarray:
    """(N, T) where the stage carries each grain, sideways across the beam."""
    width_mm = math.hypot(*scene.setup.sample_size_mm) + 1e-9
    return bins((position_mm[:, None] * scene.sideways).sum(2) / width_mm + 0.5, BEAM_STRIPS)


def _of_reflection(
    band_A: tuple[float, float], spacing_A: np.ndarray, wavelength_A: np.ndarray, phase: np.ndarray
) -> dict[str, np.ndarray]:
    families = OCTAVES * FAMILIES_PER_OCTAVE
    octave = np.log2(spacing_A * (2 / band_A[0]))
    family = bins(octave / OCTAVES, families) + phase.astype(np.int32) * families
    return {
        "spacing": family // (FAMILIES_PER_OCTAVE // SPACINGS_PER_OCTAVE),
        "wavelength": bins(within_band(band_A, wavelength_A), WAVELENGTHS),
        "family": family,
    }


def _patches(scene: Scene, offset_mm: np.ndarray, detector: np.ndarray) -> np.ndarray:
    per_mm = (0.5 / scene.views.extent_mm[:, :2]).astype(np.float32)
    place = bins(offset_mm * per_mm.take(detector, 0) + 0.5, PATCHES)
    return (detector * PATCHES + place[..., 0]) * PATCHES + place[..., 1]


def _regions(scene: Scene) -> np.ndarray:
    """The region of each patch."""
    detector, line, cell = np.indices((len(scene.setup.detectors), PATCHES, PATCHES), np.int32)
    merged = PATCHES // REGIONS
    return ((detector * REGIONS + line // merged) * REGIONS + cell // merged).ravel()


def classify(
    scene: Scene, lit: Lit, phase: np.ndarray, position_mm: np.ndarray
) -> dict[str, np.ndarray]:
    """The classes (N, K) of the K model spots of each of N grains, apart from their shades."""
    frame, detector = np.divmod(lit.view_index, len(scene.setup.detectors))
    patch, band_A = _patches(scene, lit.offset_mm, detector), scene.setup.wavelength_A
    return _of_reflection(band_A, lit.spacing_A, lit.wavelength_A, phase[:, None]) | {
        "view": lit.view_index,
        "region": _regions(scene).take(patch),
        "patch": patch,
        "beam": np.take_along_axis(_beam_strips(scene, position_mm), frame, 1),
    }


def broad_log_odds(scene: Scene, lit: Lit, d_min_A: float | np.ndarray) -> np.ndarray:
    """Before any grain is known: 0 at the smallest spacing, on a frame that is not weak."""
    return SLOPE * (np.log2(lit.spacing_A / d_min_A) + scene.log_flux.take(lit.view_index))


def as_levels(log_odds: np.ndarray) -> np.ndarray:
    """Model spots of one level are alike to the evidence, and a higher one is no less likely."""
    level = log_odds * (LEVELS_PER_OCTAVE / SLOPE) + LEVELS_BELOW
    return np.minimum(np.maximum(level, 0), LEVELS - 1).astype(np.uint8)


class Visibility:
    """The learnt terms, summed into few tables: a search looks up thousands of grains a second.

    Parameters
    ----------
    terms
        The log odds of each class of each term.
    brightness, log_volume
        Give the shades, if any intensities are known.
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
        family, step = np.indices((len(table.pole), WAVELENGTHS)).reshape(2, -1)
        wavelength_A = band_A[0] * (band_A[1] / band_A[0]) ** ((step + 0.5) / WAVELENGTHS)
        pole, spacing_A = table.pole[family], table.spacing_A[family]
        phase = np.searchsorted(table.first_pole, pole, "right") - 1
        classes = _of_reflection(band_A, spacing_A, wavelength_A, phase)
        self._by_reflection = np.sum([terms[name][each] for name, each in classes.items()], 0)
        if brightness:
            sample = Sample(pole, table.order[family], spacing_A, wavelength_A, {})
            expected = brightness.log_intensity(sample) + log_volume
            # Known grains show all that is bright enough. A far smaller one shows only its best.
            self._by_reflection += terms["shade"][shades(expected)] + BRIGHT_SLOPE * expected
        self._by_patch = terms["patch"] + terms["region"][_regions(scene)]

    def log_odds(
        self, scene: Scene, lit: Reflections, phase: int, grain: np.ndarray, position_mm: np.ndarray
    ) -> np.ndarray:
        """(K,) the sum of the terms, for model spots of the `grain` (K,) among N of one phase, at
        `position_mm` (N, 3)."""
        table, pole = self._table, lit.pole + self._table.first_pole[phase]
        family = table.first_family[pole] + table.rank[pole, np.abs(lit.order)]
        step = bins(within_band(scene.setup.wavelength_A, lit.wavelength_A), WAVELENGTHS)
        frame, detector = np.divmod(lit.view_index, len(scene.setup.detectors))
        return (
            self._by_reflection[family * WAVELENGTHS + step]
            + self._by_patch[_patches(scene, lit.offset_mm, detector)]
            + self.terms["view"][lit.view_index]
            + self.terms["beam"][_beam_strips(scene, position_mm)[grain, frame]]
        )

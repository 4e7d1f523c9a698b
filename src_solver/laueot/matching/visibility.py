"""The chance of seeing a model spot: one model for the search, the fit and the verdict.

    log odds = slope · log₂(spacing) + the grain's term + the terms of its classes

Its classes are those of `classify`, and its *shade*, which is its expected intensity.

The terms start at 0, which says only that wide spacings are likelier. The fit learns them: so it
finds the true band, empty families, weak frames, shadows, and the part of the sample that is lit.
What is masked or dead gives no model spot at all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from laueot.matching.brightness import OF_PLACE, SHADES, Brightness, Sample, bins, shades
from laueot.matching.evidence import LEVELS
from laueot.matching.scene import Scene
from laueot.model.forward import Reflections

SLOPE = 3.0  # log odds per octave of spacing, before any spot is seen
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
    return bins(np.einsum("na,ta->nt", position_mm, scene.sideways) / width_mm + 0.5, BEAM_STRIPS)


def classify(
    scene: Scene, lit: Lit, phase: np.ndarray, position_mm: np.ndarray
) -> dict[str, np.ndarray]:
    """The classes (N, K) of the K model spots of each of N grains, apart from their shades."""
    shortest_A, longest_A = scene.setup.wavelength_A
    frame, detector = np.divmod(lit.view_index, len(scene.setup.detectors))
    octave = np.log2(lit.spacing_A * (2 / shortest_A))
    families = OCTAVES * FAMILIES_PER_OCTAVE
    family = bins(octave / OCTAVES, families) + phase[:, None].astype(np.int32) * families
    in_band = np.log(lit.wavelength_A / shortest_A) / math.log(longest_A / shortest_A)
    per_mm = (0.5 / scene.views.extent_mm[:, :2]).astype(np.float32)
    line, cell = np.moveaxis(bins(lit.offset_mm * per_mm.take(detector, 0) + 0.5, PATCHES), -1, 0)
    merged = PATCHES // REGIONS
    return {
        "spacing": family // (FAMILIES_PER_OCTAVE // SPACINGS_PER_OCTAVE),
        "wavelength": bins(in_band, WAVELENGTHS),
        "family": family,
        "view": lit.view_index,
        "region": (detector * REGIONS + line // merged) * REGIONS + cell // merged,
        "patch": (detector * PATCHES + line) * PATCHES + cell,
        "beam": np.take_along_axis(_beam_strips(scene, position_mm), frame, 1),
    }


def broad_log_odds(scene: Scene, lit: Lit, d_min_A: float | np.ndarray) -> np.ndarray:
    """Before any grain is known: 0 at the smallest spacing, on a frame that is not weak."""
    return SLOPE * (np.log2(lit.spacing_A / d_min_A) + scene.log_flux.take(lit.view_index))


def as_levels(log_odds: np.ndarray) -> np.ndarray:
    """Model spots of one level are alike to the evidence, and a higher one is no less likely."""
    level = log_odds * (LEVELS_PER_OCTAVE / SLOPE) + LEVELS_BELOW
    return np.minimum(np.maximum(level, 0), LEVELS - 1).astype(np.uint8)


@dataclass(frozen=True)
class _OneGrain:
    view_index: np.ndarray
    offset_mm: np.ndarray
    spacing_A: np.ndarray
    wavelength_A: np.ndarray


@dataclass(frozen=True)
class Visibility:
    """`terms` has the log odds of each class of each term, or nothing before a fit. With a
    `brightness`, a grain is taken to have this `log_volume`."""

    terms: Mapping[str, np.ndarray] = field(default_factory=dict)
    brightness: Brightness | None = None
    log_volume: float = 0.0

    def levels(
        self,
        scene: Scene,
        lit: Reflections,
        phase: int,
        position_mm: tuple[float, ...],
        d_min_A: float,
    ) -> np.ndarray:
        """(K,) for the model spots of one grain."""
        log_odds = broad_log_odds(scene, lit, d_min_A)
        if self.terms:
            columns = lit.view_index, lit.offset_mm, lit.spacing_A, lit.wavelength_A
            one = _OneGrain(*(column[None] for column in columns))
            rows = classify(scene, one, np.array([phase]), np.array([position_mm]))
            classes = {name: index[0] for name, index in rows.items()}
            if self.brightness:
                pole = lit.pole + self.brightness.reflectivity.first_pole[phase]
                places = {name: classes[name] for name in OF_PLACE}
                sample = Sample(pole, np.abs(lit.order), lit.spacing_A, lit.wavelength_A, places)
                classes["shade"] = shades(self.brightness.log_intensity(sample) + self.log_volume)
            for name, index in classes.items():
                log_odds += self.terms[name].take(index)
        return as_levels(log_odds)

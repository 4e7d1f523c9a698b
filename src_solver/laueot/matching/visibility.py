"""The chance of seeing a model spot: one model for the search, the fit and the verdict.

    log odds = slope · log₂(spacing) + the grain's term + one term from each of `TERMS`

The terms start at 0, which says only that wide spacings are likelier. The fit learns them: so it
finds the true band, empty families, weak frames, shadows, and the part of the sample that is lit.
What is masked or dead gives no model spot at all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from laueot.matching.evidence import LEVELS
from laueot.matching.scene import Scene

TERMS = ("spacing", "wavelength", "family", "view", "region", "patch", "beam")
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


def class_counts(scene: Scene) -> list[int]:
    """How many classes each of `TERMS` has."""
    octaves, detectors = len(scene.setup.phases) * OCTAVES, len(scene.setup.detectors)
    return [
        octaves * SPACINGS_PER_OCTAVE,
        WAVELENGTHS,
        octaves * FAMILIES_PER_OCTAVE,
        len(scene.views.live),
        detectors * REGIONS**2,
        detectors * PATCHES**2,
        BEAM_STRIPS,
    ]


def _bins(share: np.ndarray, count: int) -> np.ndarray:
    return np.minimum(np.maximum((share * count).astype(np.int32), 0), count - 1)


def _beam_strips(scene: Scene, position_mm: np.ndarray) -> np.ndarray:
    """(N, T) where the stage carries each grain, sideways across the beam."""
    width_mm = math.hypot(*scene.setup.sample_size_mm) + 1e-9
    return _bins(np.einsum("na,ta->nt", position_mm, scene.sideways) / width_mm + 0.5, BEAM_STRIPS)


def classify(
    scene: Scene, lit: Lit, phase: np.ndarray, position_mm: np.ndarray
) -> list[np.ndarray]:
    """Each model spot's class (N, K) in each of `TERMS`, for N grains with K model spots each."""
    shortest_A, longest_A = scene.setup.wavelength_A
    frame, detector = np.divmod(lit.view_index, len(scene.setup.detectors))
    octave = np.log2(lit.spacing_A * (2 / shortest_A))
    families = OCTAVES * FAMILIES_PER_OCTAVE
    family = _bins(octave / OCTAVES, families) + phase[:, None].astype(np.int32) * families
    in_band = np.log(lit.wavelength_A / shortest_A) / math.log(longest_A / shortest_A)
    per_mm = (0.5 / scene.views.extent_mm[:, :2]).astype(np.float32)
    line, cell = np.moveaxis(_bins(lit.offset_mm * per_mm.take(detector, 0) + 0.5, PATCHES), -1, 0)
    merged = PATCHES // REGIONS
    return [
        family // (FAMILIES_PER_OCTAVE // SPACINGS_PER_OCTAVE),
        _bins(in_band, WAVELENGTHS),
        family,
        lit.view_index,
        (detector * REGIONS + line // merged) * REGIONS + cell // merged,
        (detector * PATCHES + line) * PATCHES + cell,
        np.take_along_axis(_beam_strips(scene, position_mm), frame, 1),
    ]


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
    """`terms` has the log odds of each class of each of `TERMS`, or nothing before a fit."""

    terms: tuple[np.ndarray, ...] = ()

    def levels(
        self, scene: Scene, lit: Lit, phase: int, position_mm: tuple[float, ...], d_min_A: float
    ) -> np.ndarray:
        """(K,) for the model spots of one grain."""
        log_odds = broad_log_odds(scene, lit, d_min_A)
        if self.terms:
            columns = lit.view_index, lit.offset_mm, lit.spacing_A, lit.wavelength_A
            one = _OneGrain(*(column[None] for column in columns))
            classes = classify(scene, one, np.array([phase]), np.array([position_mm]))
            for term, index in zip(self.terms, classes, strict=True):
                log_odds += term.take(index[0])
        return as_levels(log_odds)

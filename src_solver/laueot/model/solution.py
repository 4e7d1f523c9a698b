"""What the solver returns."""

from dataclasses import dataclass, field

import numpy as np

from laueot.model.geometry import Setup
from laueot.model.notes import Note
from laueot.model.tables import Grains, join_grains


@dataclass(frozen=True)
class ModelSpots:
    """J predicted spots, grain by grain."""

    grain: np.ndarray  # (J,) index into the grains
    detector: np.ndarray  # (J,)
    frame: np.ndarray  # (J,)
    pixel: np.ndarray  # (J, 2) row and column
    hkl: np.ndarray  # (J, 3), of the lowest order within the band
    spacing_A: np.ndarray  # (J,)
    wavelength_A: np.ndarray  # (J,)
    chance: np.ndarray  # (J,) of being seen, as a fit has learnt it; otherwise NaN
    intensity: np.ndarray  # (J,) that is expected; likewise


@dataclass(frozen=True)
class GainCurve:
    """C candidates in the order of LaueSpotGreedy, and what each adds to those before it."""

    candidates: Grains = field(default_factory=lambda: join_grains([]))
    gain: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (C,)


@dataclass(frozen=True)
class Quality:
    """How well each of N grains is established."""

    log_odds: np.ndarray  # (N,) natural log of its Bayes factor against chance
    completeness: np.ndarray  # (N,) the share of its strong reflections that it shows
    noise_deg: np.ndarray  # (N,)
    # (N, 6 or 11, same): turn in the sample frame (radians), position (mm), then the five strains
    covariance: np.ndarray
    strained: np.ndarray  # (N,) whether the strain was refined
    volume_share: np.ndarray  # (N,) summing to 1
    sigma_volume_share: np.ndarray  # (N,)
    # (N,) by the intensities, over the next orientation with the same spot positions; else NaN
    setting_log_odds: np.ndarray
    own_variance: np.ndarray  # (N, 6) of the turn and the position, without what all grains share
    phase_probability: np.ndarray  # (N,) over the other phases and any other lattice; else NaN
    spread_deg: np.ndarray  # (N,) the rms turn within each grain, if its spots show one; else NaN


@dataclass(frozen=True)
class Matches:
    """What became of each of I spots, in the caller's order."""

    grain: np.ndarray  # (I,) index into the grains; -1 for an outlier
    model_spot: np.ndarray  # (I,) index into the model spots; -1 for an outlier
    probability: np.ndarray  # (I,) that `grain` is right, be it a grain or -1
    residual_deg: np.ndarray  # (I,) between the measured and the model ray; NaN for an outlier
    shared: np.ndarray  # (I,) whether a second reflection falls on the spot
    reason: np.ndarray  # (I,) of `Reason`: why it is an outlier


@dataclass(frozen=True)
class Solution:
    """The grains, and what became of each spot.

    Attributes
    ----------
    setup
        As given, or as calibrated.
    d_min_A
        The smallest spacing used, for each phase.
    tries
        Single-grain fits that the search made.
    twins
        Pairs of grains in a twin relation, and its name.
    spectrum
        (2, S) wavelengths in Å, and the beam's relative intensity there as the spots show it.
    notes, findings
        Warnings and hints, the gravest first: in words for the user, and as data.
    """

    setup: Setup
    grains: Grains
    quality: Quality
    matches: Matches
    model_spots: ModelSpots
    d_min_A: tuple[float, ...]
    converged: bool
    gain_curve: GainCurve = field(default_factory=GainCurve)
    tries: int = 0
    twins: tuple[tuple[int, int, str], ...] = ()
    notes: tuple[str, ...] = ()
    findings: tuple[Note, ...] = ()
    spectrum: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))

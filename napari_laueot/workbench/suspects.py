"""The spots that deserve a look. Each function gives their rows, the most deserving first."""

from __future__ import annotations

import math

import numpy as np

from laueot.model.notes import Reason
from napari_laueot.store.snapshot import Snapshot, rows_of

SURE = 0.9  # the probability from which a label needs no look
PARAMETERS = 6  # of a grain
NEWS = (Reason.UNEXPLAINED, Reason.DISPLACED, Reason.UNLISTED)  # the others echo known spots


def _by(score: np.ndarray, wanted: np.ndarray, snapshot: Snapshot) -> np.ndarray:
    """Without those that the user has decided on."""
    curated = snapshot.state.curated
    rows = np.flatnonzero(wanted & ~curated.marked & (curated.pinned < 0) & ~curated.kept)
    return rows[np.argsort(-score[rows], kind="stable")]


def doubtful(snapshot: Snapshot) -> np.ndarray:
    probability = snapshot.spots.probability.values
    return _by(-probability, probability < SURE, snapshot)


def misfit_sigmas(snapshot: Snapshot) -> np.ndarray:
    """(I,) each residual over its grain's noise. NaN for an outlier."""
    noise_deg = np.append(snapshot.grain_columns["noise_deg"], np.nan)
    return (
        snapshot.spots.residual_deg.values / noise_deg[rows_of(snapshot.ids, snapshot.labels.grain)]
    )


def pull_sigmas(snapshot: Snapshot) -> np.ndarray:
    """(I,) about how many standard errors each spot moves its grain: Cook's distance, with the
    mean leverage of that grain's spots."""
    matched = np.append(snapshot.grain_columns["n_matched"], 1)
    leverage = PARAMETERS / (2 * matched[rows_of(snapshot.ids, snapshot.labels.grain)].clip(1))
    return misfit_sigmas(snapshot) * np.sqrt(leverage.clip(max=1))


def pulling(snapshot: Snapshot) -> np.ndarray:
    """Those with a residual that noise gives to no more than one of a grain's spots."""
    spots_per_grain = np.sum(snapshot.labels.grain >= 0) / max(len(snapshot.ids), 1)
    is_far = misfit_sigmas(snapshot) > math.sqrt(2 * math.log(max(spots_per_grain, 2)))
    return _by(pull_sigmas(snapshot), is_far, snapshot)


def bright_outliers(snapshot: Snapshot) -> np.ndarray:
    """Brighter than the usual matched spot. Without intensities, all."""
    intensity = np.nan_to_num(snapshot.state.curated.spots.intensity)
    of_matched = intensity[snapshot.labels.grain >= 0]
    is_bright = intensity >= (np.median(of_matched) if len(of_matched) else -np.inf)
    return _by(intensity, is_bright & np.isin(snapshot.reasons, NEWS), snapshot)

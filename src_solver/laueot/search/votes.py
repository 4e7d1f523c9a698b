"""Trial orientations from single spots, for too few frames to make piles.

A bright spot is taken as a strong pole. Every other spot at the right angle from it to be another
pole votes for the turn about the seed that would make it so.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from laueot.model.forward import triple
from laueot.runtime.compiled import kernel
from laueot.search.families import Families, frame_about

SEEDS = 150  # per sweep
SHARES = (1 / 9, 1 / 3, 1.0)  # of the poles: a weak grain stands out on the strongest alone
TRIALS = 2  # per share and phase


def most_voted_turns(
    spot_polar: np.ndarray,
    spot_azimuth: np.ndarray,
    pole_polar: np.ndarray,
    pole_azimuth: np.ndarray,
    tolerance: float,
    nearest: int = 20,
) -> tuple[np.ndarray, np.ndarray]:
    """For each of SHARES and each family: the most votes for one turn, and that turn.

    Angles are in radians about the seed, with the spots sorted by polar angle. A pole within
    `nearest` tolerances of the seed cannot tell one turn from another, and has no vote.
    """
    bins = int(4 * math.pi / tolerance)
    first = np.searchsorted(spot_polar, np.arange(bins // 4 + 8) / (bins / (2 * math.pi)))
    votes = np.empty(bins, np.float32)
    most, turn = np.empty((2, len(SHARES), len(pole_polar)))
    angles = spot_polar, spot_azimuth, pole_polar, pole_azimuth
    _vote(*angles, tolerance, nearest, first, votes, most, turn)
    return most, turn


@kernel
def _vote(
    spot_polar: np.ndarray,
    spot_azimuth: np.ndarray,
    pole_polar: np.ndarray,
    pole_azimuth: np.ndarray,
    tolerance: float,
    nearest: int,
    first: np.ndarray,
    votes: np.ndarray,
    most: np.ndarray,
    turn: np.ndarray,
) -> None:
    """Fill `most` and `turn`. `first` is the first spot of each ring, which is one bin of `votes`
    wide. The arrays come from numpy, because making them here is slow to compile."""
    bins, (families, poles) = len(votes), pole_polar.shape
    per_rad = bins / (2 * math.pi)
    for family in range(families):
        for slot in range(bins):
            votes[slot] = 0
        done, best = 0, 0
        for stage in range(len(SHARES)):
            for m in range(done, int(SHARES[stage] * poles)):
                polar = pole_polar[family, m]
                if polar < nearest * tolerance:
                    continue
                ring, half_width = int(polar * per_rad), 2 / math.sin(polar)
                for i in range(first[ring - 2], first[ring + 3]):
                    gap = (spot_polar[i] - polar) / tolerance
                    height = 1 - gap * gap
                    if height <= 0:
                        continue
                    centre = (spot_azimuth[i] - pole_azimuth[family, m]) * per_rad + 2 * bins
                    for at in range(int(centre - half_width) + 1, int(centre + half_width) + 1):
                        slot = at % bins
                        aside = (at - centre) / half_width
                        if aside * aside < height:
                            votes[slot] += height - aside * aside
                        if votes[slot] > votes[best]:
                            best = slot
            done = int(SHARES[stage] * poles)
            most[stage, family], turn[stage, family] = votes[best], best / per_rad


class SpotSeeds:
    """Single spots, in the given order, each as a `frame_about` its plane normal."""

    patience = SEEDS
    # On one frame a grain's low orders also fit its twins, so all finds compete before any claims.
    claims = False

    def __init__(
        self, normals: np.ndarray, spots: np.ndarray, families: Sequence[Families], blur_rad: float
    ) -> None:
        self._normals, self._spots, self._families = normals.astype(float), spots, families
        self._tolerance_rad = 2 * blur_rad
        self._explained: set[int] = set()

    def __iter__(self) -> Iterator[np.ndarray]:
        for normal, spot in zip(self._normals[:SEEDS], self._spots, strict=False):
            if spot not in self._explained:
                yield frame_about(triple(normal / np.linalg.norm(normal)))

    def trials(self, seed_frame: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The phases and orientations to try for one seed."""
        local = self._normals @ seed_frame
        local *= np.where(local[:, 2:] < 0, -1, 1)
        local = local[np.argsort(-local[:, 2])]
        polar = np.arccos(np.minimum(local[:, 2], 1))
        azimuth = np.arctan2(local[:, 1], local[:, 0])
        for phase, families in enumerate(self._families):
            most, turn = most_voted_turns(
                polar, azimuth, families.polar_rad, families.azimuth_rad, self._tolerance_rad
            )
            tried = set()
            for stage in reversed(range(len(SHARES))):
                for family in np.argsort(-most[stage])[:TRIALS]:
                    key = family, round(turn[stage, family] / self._tolerance_rad)
                    if most[stage, family] > 1 and key not in tried:
                        tried.add(key)
                        yield phase, families.orientation(family, seed_frame, turn[stage, family])

    def explain(self, poles: np.ndarray, spots: np.ndarray) -> None:
        """Pass over the seeds that a grain with these poles (sample frame) and spots accounts
        for."""
        self._explained.update(spots.tolist())

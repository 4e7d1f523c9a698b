"""Trial orientations from single spots, for too few frames to give the pole figure peaks.

A bright spot is taken as a strong pole. Every other spot at the right angle from it to be another
pole votes for the rotation about the seed that would make it so.
"""

import math
from typing import NamedTuple

import numpy as np

from laueot.runtime.compiled import Triple, dot, inner, kernel, row
from laueot.search.families import Families, frames_about

SHARES = (1 / 9, 1 / 3, 1.0)  # of the poles: a weak grain stands out on the strongest alone


class Votes(NamedTuple):
    """For S seeds, each of SHARES, and F families."""

    frame: np.ndarray  # (S, 3, 3) `frames_about` each seed
    most: np.ndarray  # (S, 3, F) the most votes for one rotation
    angle_rad: np.ndarray  # (S, 3, F) of that rotation


@inner
def _in_rings(normals: np.ndarray, axes: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """(I, 2) the polar angles and the azimuths of the `normals` (I, 3) about the last of the `axes`
    (3, 3), in bins and ring by ring. Also each ring's first row."""
    angles, first = np.empty((len(normals), 2)), np.zeros(bins // 4 + 8, np.int32)
    for i in range(len(normals)):
        normal = row(normals, i)
        x, y, z = dot(normal, row(axes, 0)), dot(normal, row(axes, 1)), dot(normal, row(axes, 2))
        angles[i, 0] = math.acos(min(abs(z), 1.0)) * bins / (2 * math.pi)
        angles[i, 1] = math.atan2(y * z, x * z) * bins / (2 * math.pi)  # of the nearer end
        first[int(angles[i, 0])] += 1
    for ring in range(1, len(first)):
        first[ring] += first[ring - 1]
    in_rings = np.empty((len(normals), 2))
    for i in range(len(normals)):
        first[int(angles[i, 0])] -= 1
        place = first[int(angles[i, 0])]
        in_rings[place, 0], in_rings[place, 1] = angles[i, 0], angles[i, 1]
    return in_rings, first


@inner
def _vote_for_pole(
    angles: np.ndarray, first: np.ndarray, pole: Triple, votes: np.ndarray, best: int
) -> int:
    """Add a parabola for each spot on one pole's ring. Returns the bin with the most votes."""
    (radius, start, half_width), bins, record = pole, len(votes), votes[best]
    for i in range(first[int(radius) - 2], first[int(radius) + 3]):
        height, centre = 1 - (angles[i, 0] - radius) ** 2 / 4, angles[i, 1] - start + 2 * bins
        reach = half_width * math.sqrt(max(height, 0.0))
        for at in range(int(centre - reach) + 1, int(centre + reach) + 1):
            slot = at - bins * (int(at >= bins) + int(at >= 2 * bins))
            votes[slot] += height - ((at - centre) / half_width) ** 2
            if votes[slot] > record:
                best, record = slot, votes[slot]
    return best


@kernel
def _vote(
    normals: np.ndarray, axes: np.ndarray, poles: np.ndarray, nearest: float, bins: int
) -> np.ndarray:
    """(2, S, 3, F) the most votes, and their bin. `poles` (F, M, 3) has each one's polar angle, its
    azimuth, and the half width of its vote. Angles are in bins, two to a tolerance."""
    winners = np.empty((2, len(axes), len(SHARES), len(poles)))
    for seed in range(len(axes)):
        angles, first = _in_rings(normals, axes[seed], bins)
        for family in range(len(poles)):
            votes, done, best, own = np.zeros(bins, np.float32), 0, 0, poles[family]
            for stage in range(len(SHARES)):
                end = int(SHARES[stage] * len(own))
                for m in range(done, end):
                    if own[m, 0] >= nearest:
                        best = _vote_for_pole(angles, first, row(own, m), votes, best)
                winners[0, seed, stage, family], winners[1, seed, stage, family] = votes[best], best
                done = end
    return winners


def count_votes(
    normals: np.ndarray,
    seeds: np.ndarray,
    families: Families,
    tolerance_rad: float,
    nearest: int = 20,
) -> Votes:
    """Of the plane normals (I, 3) of the spots, for each of the `seeds` (S,) among them. A pole
    within `nearest` tolerances of the seed cannot tell rotations apart, and has no vote."""
    bins = int(4 * math.pi / tolerance_rad)
    per_rad, polar_rad = bins / (2 * math.pi), families.polar_rad
    half_width = 2 / np.maximum(np.sin(polar_rad), 1e-9)
    poles = np.stack([polar_rad * per_rad, families.azimuth_rad * per_rad, half_width], -1)
    frames, normals = frames_about(normals[seeds]), np.array(normals, float, order="C")
    most, best_bin = _vote(normals, frames.mT.copy(), poles, 2.0 * nearest, bins)
    return Votes(frames, most, best_bin / per_rad)


def best_trials(
    votes: Votes, families: Families, tolerance_rad: float
) -> tuple[np.ndarray, np.ndarray]:
    """The orientations (N, 3, 3) of the two best families for each seed and share, without repeats.
    Also the seed (N,) of each."""
    family = np.argsort(-votes.most)[..., :2]
    most, angle_rad = (np.take_along_axis(each, family, 2) for each in votes[1:])
    seed = np.broadcast_to(np.arange(len(most))[:, None, None], most.shape)
    seed, family, angle_rad = (each[most > 1] for each in (seed, family, angle_rad))
    step = (angle_rad / tolerance_rad).round().astype(int)
    rows = np.unique((seed * 2**20 + family) * 2**20 + step, return_index=True)[1]
    return families.orientation(family[rows], votes.frame[seed[rows]], angle_rad[rows]), seed[rows]

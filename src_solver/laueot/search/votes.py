"""Trial orientations from single spots, for too few frames to make piles.

A bright spot is taken as a strong pole. Every other spot at the right angle from it to be another
pole votes for the turn about the seed that would make it so.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from laueot.runtime.compiled import Triple, inner, kernel, row, rows_of
from laueot.search.families import Families, frames_about

SHARES = (1 / 9, 1 / 3, 1.0)  # of the poles: a weak grain stands out on the strongest alone
TRIALS = 2  # per seed, share and phase
NEAREST = 20  # tolerances: a pole so near to the seed cannot tell one turn from another
WINDOW = 32  # bins, that one vote is added to at once
# arctan(t) / t in powers of t², highest first, to 1e-5 rad (Abramowitz and Stegun, 4.4.47).
ARCTAN = (0.0208351, -0.0851330, 0.1801410, -0.3302995, 0.9998660)

Single = np.float32


class Votes(NamedTuple):
    """For S seeds, each of SHARES, and F families."""

    frame: np.ndarray  # (S, 3, 3) `frames_about` each seed
    most: np.ndarray  # (S, 3, F) the most votes for one turn
    turn_rad: np.ndarray  # (S, 3, F) that turn


@inner
def _arctan2(y: float, x: float) -> float:
    """Unlike the library's, this can be vectorised."""
    ratio, series = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + 1e-30), 0.0
    for index in range(len(ARCTAN)):
        series = series * ratio * ratio + ARCTAN[index]
    angle = math.pi / 2 - series * ratio if abs(y) > abs(x) else series * ratio
    return math.copysign(math.pi - angle if x < 0 else angle, y)


@inner
def _sort_into_rings(
    normals: np.ndarray, frame: np.ndarray, per_rad: float, first: np.ndarray, angles: np.ndarray
) -> None:
    """Fill `angles` (4, I) with the polar angles and the azimuths of the `normals` (3, I) about a
    seed, in bins: first as they come, and then ring by ring. Ring r begins at `first[r]`."""
    xs, ys, zs, polar, azimuth = normals[0], normals[1], normals[2], angles[0], angles[1]
    (ax, bx, cx), (ay, by, cy), (az, bz, cz) = rows_of(frame)
    for i in range(len(xs)):
        x = xs[i] * ax + ys[i] * ay + zs[i] * az
        y = xs[i] * bx + ys[i] * by + zs[i] * bz
        z = xs[i] * cx + ys[i] * cy + zs[i] * cz
        polar[i] = _arctan2(math.sqrt(x * x + y * y), abs(z)) * per_rad
        azimuth[i] = _arctan2(y * z, x * z) * per_rad  # of the end that is nearer to the seed
    for ring in range(len(first)):
        first[ring] = 0
    for i in range(len(xs)):
        first[int(polar[i])] += 1
    for ring in range(1, len(first)):
        first[ring] += first[ring - 1]
    for i in range(len(xs)):
        first[int(polar[i])] -= 1
        place = first[int(polar[i])]
        angles[2, place], angles[3, place] = polar[i], azimuth[i]


@inner
def _add_vote(
    votes: np.ndarray, slot: int, aside: Single, height: Single, bend: Single, record: Single
) -> bool:
    """Add a parabola where it is above 0, from the `slot` on, which is so far `aside` of its top.
    Returns whether a bin then exceeds the `record`. Without a branch, this is vectorised."""
    is_record = False
    for k in range(WINDOW):
        gap, at = aside + np.float32(k), np.uint64(slot + k)
        vote = height - bend * gap * gap
        votes[at] += vote if vote > 0 else np.float32(0)
        is_record |= votes[at] > record
    return is_record


@inner
def _vote_for_pole(
    angles: np.ndarray,
    first: np.ndarray,
    pole: Triple,
    votes: np.ndarray,
    best: int,
    record: Single,
) -> tuple[int, Single]:
    """Add the votes of the spots on one pole's ring. Returns the best bin and its votes."""
    (radius, start, half_width), bins = pole, len(votes) - WINDOW
    bend = np.float32(1 / (half_width * half_width))
    for i in range(first[int(radius) - 2], first[int(radius) + 3]):
        off_ring, centre = angles[2, i] - radius, angles[3, i] - start + 2 * bins  # above 0
        height, at = np.float32(1 - off_ring * off_ring / 4), int(centre - half_width) + 1
        while at < centre + half_width:  # once, unless the vote is wide or wraps round
            slot = at - bins * ((at >= bins) + (at >= 2 * bins))
            is_record = _add_vote(votes, slot, np.float32(at - centre), height, bend, record)
            for k in range(slot, slot + WINDOW * is_record):
                if votes[k] > record:
                    best, record = k, votes[k]
            at += min(WINDOW, bins - slot)
    return best, record


@kernel
def _vote(
    normals: np.ndarray,
    frames: np.ndarray,
    poles: np.ndarray,
    nearest: float,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    most: np.ndarray,
    turn: np.ndarray,
) -> None:
    """Fill `most` and `turn` (S, 3, F). `poles` (F, M, 3) has each one's polar angle, its azimuth,
    and the half width of its vote. Angles are in bins of the votes, two to a tolerance."""
    angles, first, votes = room
    bins = len(votes) - WINDOW  # a window may run on beyond the last
    for seed in range(len(frames)):
        _sort_into_rings(normals, frames[seed], bins / (2 * math.pi), first, angles)
        for family in range(len(poles)):
            for at in range(len(votes)):
                votes[at] = 0
            done, best, record = 0, 0, np.float32(0)
            for stage in range(len(SHARES)):
                end = int(SHARES[stage] * poles.shape[1])
                for m in range(done, end):
                    pole = row(poles[family], m)
                    if pole[0] >= nearest:
                        best, record = _vote_for_pole(angles, first, pole, votes, best, record)
                most[seed, stage, family], turn[seed, stage, family] = record, best % bins
                done = end


def count_votes(
    normals: np.ndarray,
    seeds: np.ndarray,
    families: Families,
    tolerance_rad: float,
    nearest: int = NEAREST,
) -> Votes:
    """Of the plane normals (I, 3) of the spots, for each of the `seeds` (S,) among them."""
    bins = int(4 * math.pi / tolerance_rad)
    per_rad, polar_rad = bins / (2 * math.pi), families.polar_rad
    half_width = 2 / np.maximum(np.sin(polar_rad), 1e-9)
    poles = np.stack([polar_rad * per_rad, families.azimuth_rad * per_rad, half_width], -1)
    frames = frames_about(normals[seeds])
    columns, angles = np.array(normals.T, float, order="C"), np.empty((4, len(normals)))
    first, votes = np.empty(bins // 4 + 8, np.int32), np.empty(bins + WINDOW, np.float32)
    most, turn = np.empty((2, len(seeds), len(SHARES), len(poles)))
    _vote(columns, frames, poles, 2.0 * nearest, (angles, first, votes), most, turn)
    return Votes(frames, most, turn / per_rad)


def best_trials(
    votes: Votes, families: Families, tolerance_rad: float
) -> tuple[np.ndarray, np.ndarray]:
    """The orientations (N, 3, 3) that are worth a fit, and the seed (N,) of each."""
    family = np.argsort(-votes.most)[..., :TRIALS]
    most, turn_rad = (np.take_along_axis(each, family, 2) for each in votes[1:])
    seed = np.broadcast_to(np.arange(len(most))[:, None, None], most.shape)
    seed, family, turn_rad = (each[most > 1] for each in (seed, family, turn_rad))
    step = (turn_rad / tolerance_rad).round().astype(int)
    rows = np.unique((seed * 2**20 + family) * 2**20 + step, return_index=True)[1]
    return families.orientation(family[rows], votes.frame[seed[rows]], turn_rad[rows]), seed[rows]

"""Trial orientations from the piles of a pole map, for a rotation series."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from laueot.runtime.compiled import inner, kernel
from laueot.search.families import Families, frames_about
from laueot.search.polemap import Part, map_radius, near_any, survey

MIN_EXCESS = -0.4  # standard deviations: a lower peak of the scan is seldom worth a fit
# A small grain stands out on the first few poles, a large one on many.
SCAN_POLES = (32, 128)
MOST_WEIGHT = 256  # of all poles together, so that a weighted sum of bytes fits 16 bits
LIKE_POLES = 8  # so many ranks apart, poles have about as many spots


class _Rings(NamedTuple):
    """R circles about a seed, of P steps each, and where on them each family has its M poles."""

    polar_rad: np.ndarray  # (R,)
    cos: np.ndarray  # (P,)
    sin: np.ndarray  # (P,)
    ring_of: np.ndarray  # (F, M), or -1
    shift: np.ndarray  # (F, M) in steps
    turns: np.ndarray  # (F,) the steps that give different orientations
    weight: np.ndarray  # (M,) of each pole's evidence


@inner
def _read_rings(
    flat: np.ndarray,
    size: int,
    seed_frame: np.ndarray,
    rings: _Rings,
    circle: np.ndarray,
    index: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill `values` (R, 2 P) from the flattened map along each circle, twice to spare a modulo."""
    polar_rad, cos, sin = rings.polar_rad, rings.cos, rings.sin
    steps, side = len(cos), np.int32(size)
    radius, middle, one = np.float32(map_radius(size)), np.float32(size / 2), np.float32(1)
    for axis in range(3):
        for p in range(steps):
            circle[axis, p] = seed_frame[axis, 0] * cos[p] + seed_frame[axis, 1] * sin[p]
    xs, ys, zs = circle[0], circle[1], circle[2]
    for r in range(len(polar_rad)):
        wide, high, ring = np.float32(math.sin(polar_rad[r])), math.cos(polar_rad[r]), values[r]
        x, y = np.float32(high * seed_frame[0, 2]), np.float32(high * seed_frame[1, 2])
        z = np.float32(high * seed_frame[2, 2])
        for p in range(steps):
            height = z + wide * zs[p]
            scale = radius / (height + math.copysign(one, height))
            down = np.int32(middle + scale * (x + wide * xs[p]))
            index[p] = down * side + np.int32(middle + scale * (y + wide * ys[p]))
        for p in range(steps):
            ring[p] = flat[index[p]]
        again = ring[steps:]
        for p in range(steps):
            again[p] = ring[p]


@kernel
def _best_turns(
    flat: np.ndarray,
    size: int,
    frames: np.ndarray,
    rings: _Rings,
    room: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    peaks: np.ndarray,
) -> None:
    """For each seed and each of SCAN_POLES, add to the zeros in `peaks` (S, 2, 5): the family and
    the step with the highest sum of evidence, that sum, and the sums of all sums and their squares.
    """
    (circle, index, values, total), (ring_of, shift, turns, weights) = room, rings[3:]
    for seed in range(len(frames)):
        _read_rings(flat, size, frames[seed], rings, circle, index, values)
        for family in range(len(turns)):
            done, count = 0, turns[family]
            for p in range(count):
                total[p] = 0
            for stage in range(len(SCAN_POLES)):
                for m in range(done, min(SCAN_POLES[stage], ring_of.shape[1])):
                    if ring_of[family, m] >= 0:
                        ring = values[ring_of[family, m], shift[family, m] :]
                        weight = weights[m]
                        for p in range(count):
                            total[p] += weight * ring[p]
                done, first, second, above = SCAN_POLES[stage], np.float32(0), np.float32(0), 0
                peak = peaks[seed, stage]
                record = np.float32(peak[2])
                for p in range(count):
                    value = np.float32(total[p])
                    first, second = first + value, second + value * value
                    above += 1 if value > record else 0
                peak[3], peak[4] = peak[3] + first, peak[4] + second
                for p in range(count if above else 0):
                    if total[p] > peak[2]:
                        peak[0], peak[1], peak[2] = family, p, total[p]


def _weights(spots: np.ndarray) -> np.ndarray:
    """(M,) whole numbers from 1 up, in proportion to the `spots` (M,) of like poles."""
    smooth = gaussian_filter1d(spots + 1e-9, LIKE_POLES, mode="nearest")
    return np.ceil(smooth / smooth.sum() * (MOST_WEIGHT - len(spots))).astype(np.int16)


class TurnScan:
    """All turns of one phase about a seed. Poles at one angle from the seed share a ring."""

    def __init__(self, families: Families, spots: np.ndarray, step_rad: float) -> None:
        """Each pole counts by the `spots` that it usually has, as in a matched filter."""
        self.families = families
        steps = 12 * math.ceil(2 * math.pi / step_rad / 12)
        self.step_rad = 2 * math.pi / steps
        polar_rad = families.polar_rad[:, : SCAN_POLES[-1]]
        _, ring_of = np.unique((polar_rad / self.step_rad).round(), return_inverse=True)
        ring_of = ring_of.reshape(polar_rad.shape)
        radius_rad = np.bincount(ring_of.ravel(), polar_rad.ravel()) / np.bincount(ring_of.ravel())
        ring_of[polar_rad < 2 * step_rad] = -1  # the seed says nothing new
        azimuth_rad = families.azimuth_rad[:, : SCAN_POLES[-1]]
        shift = (azimuth_rad / self.step_rad).round().astype(int) % steps
        angle = np.arange(steps, dtype=np.float32) * np.float32(self.step_rad)
        turns = steps // families.fold
        weight = _weights(spots[: polar_rad.shape[1]])
        self._rings = _Rings(
            radius_rad, np.cos(angle), np.sin(angle), ring_of, shift, turns, weight
        )

    def trials(self, evidence: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the `frames_about` S seeds: two orientations each (S, 2, 3, 3) in the order to
        try them, and which of them (S, 2) are worth a fit."""
        rings, steps = self._rings, len(self._rings.cos)
        circle, index = np.empty((3, steps), np.float32), np.empty(steps, np.uint32)
        values = np.empty((len(rings.polar_rad), 2 * steps), np.int8)
        peaks = np.zeros((len(frames), len(SCAN_POLES), 5))
        room = circle, index, values, np.empty(steps, np.int16)
        _best_turns(evidence.ravel(), len(evidence), frames, rings, room, peaks)
        family, step, highest, first, second = np.moveaxis(peaks[:, ::-1], 2, 0)
        count = rings.turns.sum()
        spread = np.sqrt(np.maximum(second / count - (first / count) ** 2, 1e-12))
        excess = (highest - first / count) / spread - math.sqrt(2 * math.log(count))
        is_worth = excess > MIN_EXCESS
        is_same = (family[:, 0] == family[:, 1]) & (np.abs(step[:, 0] - step[:, 1]) <= 2)
        is_worth[:, 1] &= ~(is_same & is_worth[:, 0])
        turn_rad = step * self.step_rad
        return self.families.orientation(family.astype(int), frames[:, None], turn_rad), is_worth


class PileSeeds:
    """The `count` highest peaks of one pole map, highest first, as the `frames_about` them.

    Unless `for_small` grains, a seed has only the trial that rests on all poles: in a crowd, the
    other one costs as much and finds a tenth as many.
    """

    def __init__(
        self,
        parts: Iterable[Part],
        scans: Sequence[TurnScan],
        blur_rad: float,
        count: int,
        for_small: bool,
    ) -> None:
        self._scans, self._blur_rad = scans, blur_rad
        self._turns = len(SCAN_POLES) if for_small else 1
        self._evidence, seeds = survey(parts, blur_rad, count)
        self._frames = frames_about(seeds)

    def __len__(self) -> int:
        return len(self._frames)

    def pop(self, count: int) -> np.ndarray:
        """(S, 3, 3) the next `count`, or those that are left."""
        frames, self._frames = self._frames[:count], self._frames[count:]
        return frames

    def trials(self, frames: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """What to try for these seeds, turn by turn: a phase, an orientation for each (S, 3, 3),
        and whether it is worth a fit (S,)."""
        for phase, scan in enumerate(self._scans):
            orientations, is_worth = scan.trials(self._evidence, frames)
            for turn in range(self._turns):
                yield phase, orientations[:, turn], is_worth[:, turn]

    def explain(self, poles: np.ndarray) -> None:
        """Pass over the seeds that a grain with these poles (sample frame) accounts for."""
        is_near = near_any(self._frames[..., 2].copy(), poles, 2 * self._blur_rad)
        self._frames = self._frames[~is_near]

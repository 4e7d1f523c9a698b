"""Trial orientations from a peak of the pole figure: all rotations about it are scored at once."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from laueot import tuning
from laueot.runtime.compiled import inner, kernel
from laueot.search.families import Families
from laueot.search.pole_figure import figure_radius


class _Rings(NamedTuple):
    """R circles about a seed, of P steps each, and where on them each family has its M poles."""

    polar_rad: np.ndarray  # (R,)
    cos: np.ndarray  # (P,)
    sin: np.ndarray  # (P,)
    ring_of: np.ndarray  # (F, M), or -1
    shift: np.ndarray  # (F, M) in steps
    steps: np.ndarray  # (F,) that give different orientations
    weight: np.ndarray  # (M,) of each pole's evidence


@inner
def _read_rings(flat: np.ndarray, size: int, seed_frame: np.ndarray, rings: _Rings) -> np.ndarray:
    """(R, 2 P) the flattened figure along each circle, twice over to spare a modulo."""
    polar_rad, cos, sin = rings.polar_rad, rings.cos, rings.sin
    steps, side = len(cos), np.int32(size)
    radius, middle, one = np.float32(figure_radius(size)), np.float32(size / 2), np.float32(1)
    circle, index = np.empty((3, steps), np.float32), np.empty(steps, np.uint32)
    values = np.empty((len(polar_rad), 2 * steps), np.int8)
    for axis in range(3):
        for p in range(steps):
            circle[axis, p] = seed_frame[axis, 0] * cos[p] + seed_frame[axis, 1] * sin[p]
    xs, ys, zs = circle[0], circle[1], circle[2]
    for r in range(len(polar_rad)):
        wide, high = np.float32(math.sin(polar_rad[r])), math.cos(polar_rad[r])
        x, y = np.float32(high * seed_frame[0, 2]), np.float32(high * seed_frame[1, 2])
        z, ring, again = np.float32(high * seed_frame[2, 2]), values[r], values[r, steps:]
        for p in range(steps):
            height = z + wide * zs[p]
            scale = radius / (height + math.copysign(one, height))
            down = np.int32(middle + scale * (x + wide * xs[p]))
            index[p] = down * side + np.int32(middle + scale * (y + wide * ys[p]))
        for p in range(steps):
            ring[p] = again[p] = flat[index[p]]
    return values


@kernel
def _best_rotations(
    flat: np.ndarray, size: int, frames: np.ndarray, rings: _Rings, counts: tuple[int, int]
) -> np.ndarray:
    """(S, 2, 5) for each seed, with each of the `counts` of poles: the family and the step with the
    highest sum of evidence, that sum, and the sums of all sums and of their squares."""
    ring_of, shift, steps, weights = rings[3:]
    peaks = np.zeros((len(frames), len(counts), 5))
    for seed in range(len(frames)):
        values = _read_rings(flat, size, frames[seed], rings)
        for family in range(len(steps)):
            done, total = 0, np.zeros(steps[family], np.int16)
            for stage in range(len(counts)):
                for m in range(done, min(counts[stage], ring_of.shape[1])):
                    if ring_of[family, m] >= 0:
                        ring, weight = values[ring_of[family, m], shift[family, m] :], weights[m]
                        for p in range(len(total)):
                            total[p] += weight * ring[p]
                done, peak = counts[stage], peaks[seed, stage]
                first, second, record, above = np.float32(0), np.float32(0), np.float32(peak[2]), 0
                for p in range(len(total)):
                    value = np.float32(total[p])
                    first, second = first + value, second + value * value
                    above += 1 if value > record else 0
                peak[3], peak[4] = peak[3] + first, peak[4] + second
                for p in range(len(total) if above else 0):
                    if total[p] > peak[2]:
                        peak[0], peak[1], peak[2] = family, p, total[p]
    return peaks


def _weights(spots: np.ndarray) -> np.ndarray:
    """(M,) whole numbers from 1 up, in proportion to the `spots` (M,) of poles of like rank. They
    add up to at most 2⁸, so that a weighted sum of bytes fits 16 bits."""
    smooth = gaussian_filter1d(spots + 1e-9, tuning.SEED_POLES / 4, mode="nearest")
    return np.ceil(smooth / smooth.sum() * (2**8 - len(spots))).astype(np.int16)


class RotationScan:
    """All rotations of one phase about a seed. Poles at one angle from the seed share a ring, and
    each counts by the `spots` (M,) that it usually has, as in a matched filter.

    A large grain stands out on many poles. A scan `for_small` ones also tries the first few alone.
    """

    def __init__(
        self, families: Families, spots: np.ndarray, step_rad: float, for_small: bool
    ) -> None:
        self._families, self._for_small = families, for_small
        self._counts = tuning.SEED_POLES, 4 * tuning.SEED_POLES
        steps = 12 * math.ceil(2 * math.pi / step_rad / 12)  # a multiple of every axis' order
        self._step_rad = 2 * math.pi / steps
        polar_rad = families.polar_rad[:, : self._counts[-1]]
        _, ring_of = np.unique((polar_rad / self._step_rad).round(), return_inverse=True)
        ring_of = ring_of.reshape(polar_rad.shape)
        radius_rad = np.bincount(ring_of.ravel(), polar_rad.ravel()) / np.bincount(ring_of.ravel())
        ring_of[polar_rad < 2 * step_rad] = -1  # the seed says nothing new
        azimuth_rad = families.azimuth_rad[:, : self._counts[-1]]
        shift = (azimuth_rad / self._step_rad).round().astype(int) % steps
        angle = np.arange(steps, dtype=np.float32) * np.float32(self._step_rad)
        of_poles = ring_of, shift, steps // families.fold, _weights(spots[: polar_rad.shape[1]])
        self._rings = _Rings(radius_rad, np.cos(angle), np.sin(angle), *of_poles)

    def trials(
        self, figure: np.ndarray, frames: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For the `frames_about` S seeds, in the order to try them: an orientation for each
        (S, 3, 3), and whether it is worth a fit (S,)."""
        peaks = _best_rotations(figure.ravel(), len(figure), frames, self._rings, self._counts)
        family, step, highest, first, second = peaks.T
        count = self._rings.steps.sum()
        spread = np.sqrt(np.maximum(second / count - (first / count) ** 2, 1e-12))
        by_chance = math.sqrt(2 * math.log(count))  # the highest of so many normal draws
        is_worth = (highest - first / count) / spread - by_chance > tuning.MIN_EXCESS
        is_worth[0] &= ~(is_worth[1] & (family[0] == family[1]) & (np.abs(step[0] - step[1]) <= 2))
        orientations = self._families.orientation(family.astype(int), frames, step * self._step_rad)
        yield orientations[1], is_worth[1]
        if self._for_small:
            yield orientations[0], is_worth[0]

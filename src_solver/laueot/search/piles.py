"""Trial orientations from the piles of a pole map, for a rotation series."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from laueot.model.forward import triple
from laueot.runtime.compiled import kernel
from laueot.search.families import Families, frame_about
from laueot.search.polemap import map_radius, near_any, survey

MIN_EXCESS = -0.4  # standard deviations: a lower peak of the scan is seldom worth a fit
SEEDS = 600  # per sweep
MIN_PATIENCE = 16
SPOTS_PER_SEED = 60_000  # mapping this many takes about as long as trying one seed
# A small grain stands out on the first few poles, a large one on many. The sums fit 16 bits.
SCAN_POLES = (32, 128)


@kernel
def _read_rings(
    evidence: np.ndarray,
    seed_frame: np.ndarray,
    polar_rad: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
) -> np.ndarray:
    """The map along each circle about the seed, (R, 2 * steps): twice round, to spare a modulo."""
    steps, size, flat = len(cos), np.int32(len(evidence)), evidence.ravel()
    radius, middle, one = np.float32(map_radius(len(evidence))), np.float32(size / 2), np.float32(1)
    circle = np.empty((3, steps), np.float32)
    for axis in range(3):
        for p in range(steps):
            circle[axis, p] = seed_frame[axis, 0] * cos[p] + seed_frame[axis, 1] * sin[p]
    xs, ys, zs = circle[0], circle[1], circle[2]
    rings, index = np.empty((len(polar_rad), 2 * steps), np.int8), np.empty(steps, np.uint32)
    for r in range(len(polar_rad)):
        wide, high, ring = np.float32(math.sin(polar_rad[r])), math.cos(polar_rad[r]), rings[r]
        x, y = np.float32(high * seed_frame[0, 2]), np.float32(high * seed_frame[1, 2])
        z = np.float32(high * seed_frame[2, 2])
        for p in range(steps):
            height = z + wide * zs[p]
            scale = radius / (height + math.copysign(one, height))
            down = np.int32(middle + scale * (x + wide * xs[p]))
            index[p] = down * size + np.int32(middle + scale * (y + wide * ys[p]))
        for p in range(steps):
            ring[p] = flat[index[p]]
        again = ring[steps:]
        for p in range(steps):
            again[p] = ring[p]
    return rings


@kernel
def best_turns(
    rings: np.ndarray, ring_of: np.ndarray, shift: np.ndarray, fold: np.ndarray
) -> np.ndarray:
    """For each of SCAN_POLES, the family and the step with the highest sum of evidence, and by how
    many standard deviations that exceeds the highest that chance would give."""
    families, poles = ring_of.shape
    best, moments = np.empty((len(SCAN_POLES), 3)), np.zeros((len(SCAN_POLES), 3))
    for stage in range(len(SCAN_POLES)):
        best[stage, 2] = -math.inf
    for family in range(families):
        total, done = np.zeros(rings.shape[1] // 2 // fold[family] + 1, np.int16), 0
        for stage in range(len(SCAN_POLES)):
            for m in range(done, min(SCAN_POLES[stage], poles)):
                if ring_of[family, m] >= 0:
                    ring = rings[ring_of[family, m], shift[family, m] :]
                    for p in range(len(total)):
                        total[p] += ring[p]
            done, first, second, above = SCAN_POLES[stage], np.float32(0), np.float32(0), 0
            record = np.float32(best[stage, 2])
            for p in range(len(total)):
                value = np.float32(total[p])
                first, second = first + value, second + value * value
                above += int(value > record)
            moments[stage, 0] += len(total)
            moments[stage, 1] += first
            moments[stage, 2] += second
            for p in range(len(total) if above else 0):
                if total[p] > best[stage, 2]:
                    best[stage, 0], best[stage, 1], best[stage, 2] = family, p, total[p]
    for stage in range(len(SCAN_POLES)):
        count = moments[stage, 0]
        mean = moments[stage, 1] / count
        spread = math.sqrt(max(moments[stage, 2] / count - mean**2, 1e-12))
        best[stage, 2] = (best[stage, 2] - mean) / spread - math.sqrt(2 * math.log(count))
    return best


class TurnScan:
    """All turns of one phase about a seed. Poles at one angle from the seed share a ring."""

    def __init__(self, families: Families, step_rad: float) -> None:
        self.families = families
        steps = 12 * math.ceil(2 * math.pi / step_rad / 12)
        self.step_rad = 2 * math.pi / steps
        polar_rad = families.polar_rad[:, : SCAN_POLES[-1]]
        _, ring_of = np.unique((polar_rad / self.step_rad).round(), return_inverse=True)
        ring_of = ring_of.reshape(polar_rad.shape)
        self.polar_rad = np.bincount(ring_of.ravel(), polar_rad.ravel()) / np.bincount(
            ring_of.ravel()
        )
        self.ring_of = np.where(polar_rad < 2 * step_rad, -1, ring_of)  # the seed says nothing new
        self.shift = (families.azimuth_rad[:, : SCAN_POLES[-1]] / self.step_rad).round().astype(
            int
        ) % steps
        angle = np.arange(steps, dtype=np.float32) * np.float32(self.step_rad)
        self.cos, self.sin = np.cos(angle), np.sin(angle)

    def orientations(self, evidence: np.ndarray, seed_frame: np.ndarray) -> Iterator[np.ndarray]:
        rings = _read_rings(evidence, seed_frame, self.polar_rad, self.cos, self.sin)
        tried: list[tuple[int, int]] = []
        for family, step, excess in best_turns(rings, self.ring_of, self.shift, self.families.fold)[
            ::-1
        ]:
            if excess > MIN_EXCESS and not any(
                family == f and abs(step - s) <= 2 for f, s in tried
            ):
                tried.append((family, step))
                yield self.families.orientation(int(family), seed_frame, step * self.step_rad)


class PileSeeds:
    """The peaks of one pole map, highest first, each as a `frame_about` it."""

    def __init__(
        self, normals: np.ndarray, weight: np.ndarray, families: Sequence[Families], blur_rad: float
    ) -> None:
        self._blur_rad = blur_rad
        # Seeds that may fail in a row: the more that a new map would cost, the more.
        self.patience = max(MIN_PATIENCE, int(np.count_nonzero(weight)) // SPOTS_PER_SEED)
        self._evidence, self._seeds = survey(normals, weight, blur_rad, SEEDS)
        self._scans = [TurnScan(of_phase, 1.2 * blur_rad) for of_phase in families]

    def __iter__(self) -> Iterator[np.ndarray]:
        while len(self._seeds):
            seed, self._seeds = self._seeds[0], self._seeds[1:]
            yield frame_about(triple(seed))

    def trials(self, seed_frame: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The phases and orientations to try for one seed."""
        for phase, scan in enumerate(self._scans):
            for orientation in scan.orientations(self._evidence, seed_frame):
                yield phase, orientation

    def explain(self, poles: np.ndarray) -> None:
        """Pass over the seeds that a grain with these poles (sample frame) accounts for."""
        self._seeds = self._seeds[~near_any(self._seeds, poles, 2 * self._blur_rad)]

"""One sweep of seeds, from the pole figure's peaks or from single spots, and what comes of each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.neighbours import Places
from laueot.model.crystal import Poles
from laueot.model.geometry import Vector
from laueot.runtime.workers import BATCH, MAX_THREADS, Workers, thread_map
from laueot.search.candidates import Candidate, Claim, Matcher
from laueot.search.families import Families, frames_about
from laueot.search.pole_figure import plane_normals, survey
from laueot.search.rotation_scan import RotationScan
from laueot.search.single_grain import Pool
from laueot.search.votes import best_trials, count_votes


class Outcome(NamedTuple):
    """Of one seed."""

    fits: int
    claim: Claim | None = None


@dataclass(frozen=True)
class Sweep:
    """The spots as seen from one trial position in the sample, the *anchor*."""

    matcher: Matcher
    families: Sequence[Families]
    anchor_mm: Vector
    blur_rad: float
    poles: list[Poles]  # to refine with
    complete_only: bool  # other finds are of no use to the search

    def normals(self, pool: Pool, spots: np.ndarray) -> np.ndarray:
        """(3, S) of the planes that would send these `spots`, which rise, from the anchor."""
        beams = self.matcher.scene.beams_at(np.array(self.anchor_mm))
        return plane_normals(pool.grid.by_view(spots), beams, self.anchor_mm)

    def fits(self, pool: Pool, phase: int, orientations: np.ndarray) -> list[Candidate]:
        """From N `orientations` (N, 3, 3) at the anchor."""
        count = len(orientations)
        width_rad = np.full(count, tuning.FIRST_WIDTH * self.blur_rad)
        starts = Places(
            orientations, np.full((count, 3), self.anchor_mm), width_rad, np.full(count, -1)
        )
        return self.matcher.refine_many(pool, self.poles[phase], phase, starts)

    def outcome(self, pool: Pool, fits: Sequence[Candidate]) -> Outcome:
        """Of one seed, given the `fits` of its trials."""
        if not fits:
            return Outcome(0)
        best = max(fits, key=lambda fit: fit.log_odds)
        width_rad = tuning.FIRST_WIDTH * self.blur_rad
        if best.log_odds <= tuning.DECISIVE:
            return Outcome(len(fits), Claim(best, np.zeros(0, int), False))
        best = self.matcher.best_relative(pool, self.poles[best.phase], best, width_rad)
        is_wanted = best.is_complete or not self.complete_only
        return Outcome(len(fits), self.matcher.assess(pool, best) if is_wanted else None)


def _try_peaks(
    sweep: Sweep,
    scans: Sequence[RotationScan],
    figure: np.ndarray,
    pool: Pool,
    job: tuple[np.ndarray, np.ndarray],
) -> list[Outcome]:
    """`job` has the spots that are still free, and the frames of some seeds. Each seed's trials
    take turns, until one is a complete grain."""
    free, frames = job
    pool, is_open = pool._replace(free=free), np.ones(len(frames), bool)
    fits: list[list[Candidate]] = [[] for _ in frames]
    for phase, scan in enumerate(scans):
        for orientations, is_worth in scan.trials(figure, frames):
            rows = np.flatnonzero(is_worth & is_open)
            for n, fit in zip(rows, sweep.fits(pool, phase, orientations[rows]), strict=True):
                fits[n].append(fit)
                is_open[n] = not (fit.log_odds > tuning.DECISIVE and fit.is_complete)
    return [sweep.outcome(pool, of_seed) for of_seed in fits]


class PeakSweep:
    """The peaks of one pole figure, highest first. A complete grain takes its spots at once, so the
    rest of the sweep has fewer to mislead it.

    Attributes
    ----------
    pool : what is left.
    patience : the seeds that may fail in a row.
    """

    def __init__(self, sweep: Sweep, pool: Pool) -> None:
        self._sweep, self.pool = sweep, pool

        def mapped(first: int) -> tuple[np.ndarray, np.ndarray]:
            spots = first + np.flatnonzero(pool.free[first : first + 4 * BATCH])
            return sweep.normals(pool, spots), pool.weight.take(spots)

        # To map a batch of spots takes about as long as to try a seed.
        self.patience = max(tuning.PEAK_SEEDS, int(np.count_nonzero(pool.free)) // BATCH)
        parts = thread_map(mapped, range(0, len(pool.free), 4 * BATCH))
        self._figure, seeds = survey(parts, sweep.blur_rad, tuning.PEAK_SEEDS * self.patience)
        self._frames = frames_about(seeds)
        phases = zip(sweep.families, sweep.matcher.pole_spots, strict=True)
        for_small = not sweep.complete_only
        self._scans = [RotationScan(*each, 1.2 * sweep.blur_rad, for_small) for each in phases]

    def _jobs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each sees the spots as they were a fixed number of jobs before, whatever the workers."""
        while len(self._frames):
            frames, self._frames = np.split(self._frames, [tuning.PEAK_SEEDS // 4])
            yield self.pool.free, frames

    def outcomes(self, workers: Workers) -> Iterator[Outcome]:
        work = partial(_try_peaks, self._sweep, self._scans, self._figure, self.pool)
        for batch in workers(work, self._jobs(), MAX_THREADS):
            yield from batch

    def take(self, claim: Claim) -> bool:
        """Pass over the seeds that a grain accounts for. Returns whether it has taken its spots."""
        grain, sweep = claim.candidate, self._sweep
        poles = sweep.matcher.strong[grain.phase].normal @ grain.orientation.T
        cosine = np.abs(poles @ self._frames[..., 2].T.copy()).max(0)
        self._frames = self._frames[cosine < math.cos(2 * sweep.blur_rad)]
        if grain.is_complete:
            self.pool = self.pool.without(claim.spots)
        return grain.is_complete


def _try_spots(
    sweep: Sweep, pool: Pool, normals: np.ndarray, seeds: np.ndarray
) -> dict[int, list[Candidate]]:
    """The fits of each of the `seeds`, which are rows of `normals` (I, 3)."""
    fits: dict[int, list[Candidate]] = {seed: [] for seed in seeds.tolist()}
    for phase, families in enumerate(sweep.families):
        votes = count_votes(normals, seeds, families, 2 * sweep.blur_rad)
        orientations, of_seed = best_trials(votes, families, 2 * sweep.blur_rad)
        for seed, fit in zip(seeds[of_seed], sweep.fits(pool, phase, orientations), strict=True):
            fits[seed].append(fit)
    return fits


class SpotSweep:
    """As a `PeakSweep`, from single spots. But on one frame a grain's low orders also fit its
    twins, so all finds compete before any takes its spots."""

    def __init__(self, sweep: Sweep, pool: Pool, rng: np.random.Generator, patience: int) -> None:
        self._sweep, self.pool, self.patience = sweep, pool, patience
        scene, spots = sweep.matcher.scene, np.flatnonzero(pool.free)
        # Brightest first, but shuffled enough for each sweep to try other seeds.
        jitter = rng.random(len(spots))
        intensity = scene.spots.intensity[scene.source[pool.spot[spots]]]
        rank = np.lexsort((jitter, -np.nan_to_num(intensity))).argsort()
        order = np.argsort((rank + 1) * (0.1 + jitter))
        self._normals, self._spots = sweep.normals(pool, spots).T[order], spots[order]
        self._explained = np.zeros(len(pool.free), bool)

    def _batches(self) -> Iterator[np.ndarray]:
        seeds = np.arange(min(tuning.SPOT_SEEDS, len(self._spots)))
        while len(seeds := seeds[~self._explained[self._spots[seeds]]]):
            batch, seeds = np.split(seeds, [self.patience // MAX_THREADS + 3])
            yield batch

    def outcomes(self, workers: Workers) -> Iterator[Outcome]:
        work = partial(_try_spots, self._sweep, self.pool, self._normals)
        for batch in workers(work, self._batches(), MAX_THREADS // 2):
            for seed, fits in batch.items():
                if not self._explained[self._spots[seed]]:
                    yield self._sweep.outcome(self.pool, fits)

    def take(self, claim: Claim) -> bool:
        self._explained[claim.spots] = True
        return False

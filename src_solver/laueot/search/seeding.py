"""One sweep of seeds, from piles or from single spots, and what comes of each seed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from laueot.matching.neighbours import Places
from laueot.model.crystal import Poles
from laueot.model.stage import beams_at
from laueot.runtime.compiled import Triple
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import Candidate, Claim, Matcher
from laueot.search.families import Families
from laueot.search.piles import PileSeeds, TurnScan
from laueot.search.polemap import plane_normals
from laueot.search.precedents import Precedents
from laueot.search.refine import Pool
from laueot.search.votes import best_trials, count_votes

FIRST_WIDTH = 2.5  # of the matches, in blurs
SPOT_SEEDS, PILE_SEEDS = 150, 600  # per sweep
SCAN_STEP = 1.2  # in blurs
MIN_PATIENCE = 16
SPOTS_PER_SEED = 60_000  # mapping this many takes about as long as trying one seed
SPOTS_PER_PART = 2**18  # of a map, that one thread prepares
# These are fixed, so that the result does not depend on the workers.
PILES_PER_BATCH, PILES_AHEAD = 8, 8  # one seed is too little work for a thread
SPOTS_PER_BATCH, BATCHES_AHEAD = 25, 4


class Outcome(NamedTuple):
    """Of one seed."""

    fits: int
    best: Candidate | None = None  # if it beats clutter, and had no precedent
    claim: Claim | None = None


@dataclass(frozen=True)
class Sweep:
    matcher: Matcher
    families: Sequence[Families]
    anchor_mm: Triple
    blur_rad: float
    poles: list[Poles]  # to refine with

    def normals(self, spots: np.ndarray) -> np.ndarray:
        """(3, S) of the planes that would send these `spots`, which rise, from the anchor."""
        scene = self.matcher.scene
        beams = beams_at(scene.setup, np.array(self.anchor_mm), scene.views.beam)
        return plane_normals(scene.grid_of(spots), beams, self.anchor_mm)

    def scans(self) -> list[TurnScan]:
        """Of each phase."""
        phases = zip(self.families, self.matcher.pole_spots, strict=True)
        return [TurnScan(families, spots, SCAN_STEP * self.blur_rad) for families, spots in phases]

    def fits(
        self, pool: Pool, phase: int, orientations: np.ndarray, seed: np.ndarray
    ) -> dict[int, Candidate]:
        """The best for each `seed` (N,), from N `orientations` (N, 3, 3) at the anchor."""
        width_rad = np.full(len(orientations), FIRST_WIDTH * self.blur_rad)
        starts = Places(orientations, np.full((len(orientations), 3), self.anchor_mm), width_rad)
        return self.matcher.best_of_each(pool, self.poles[phase], phase, starts, seed)

    def outcome(
        self, pool: Pool, tries: int, fits: Sequence[Candidate], earlier: Precedents
    ) -> Outcome:
        """Of one seed, given the best `fits` of its tries."""
        if not fits:
            return Outcome(0)
        matcher, best = self.matcher, max(fits, key=lambda fit: fit.score.log_odds)
        if not best.beats_clutter:
            return Outcome(tries, None, Claim(best, np.zeros(0, int), False))
        if claim := earlier.claim_of(best, matcher.scene.setup.phases[best.phase]):
            return Outcome(tries, None, claim)
        turned = matcher.best_setting(pool, self.poles, best, FIRST_WIDTH * self.blur_rad)
        return Outcome(tries, best, matcher.assess(pool, turned))


def with_outcome(earlier: Precedents, outcome: Outcome) -> Precedents:
    return earlier.plus(outcome.best, outcome.claim) if outcome.best and outcome.claim else earlier


def _try_piles(
    sweep: Sweep, seeds: PileSeeds, pool: Pool, job: tuple[np.ndarray, Precedents, np.ndarray]
) -> list[Outcome]:
    """`job` has the spots that are still free, and the frames of some seeds. Each seed's trials
    take turns, until one is a whole grain."""
    free, earlier, frames = job
    pool, is_open = pool._replace(free=free), np.ones(len(frames), bool)
    fits: list[list[Candidate]] = [[] for _ in frames]
    for phase, orientations, is_worth in seeds.trials(frames) if len(frames) else ():
        rows = np.flatnonzero(is_worth & is_open)
        for n, fit in sweep.fits(pool, phase, orientations[rows], rows).items():
            fits[n].append(fit)
            is_open[n] = not (fit.beats_clutter and fit.score.is_whole)
    outcomes = []
    for of_seed in fits:
        outcomes.append(sweep.outcome(pool, len(of_seed), of_seed, earlier))
        earlier = with_outcome(earlier, outcomes[-1])
    return outcomes


class PileSweep:
    """A whole grain takes its spots at once, so the rest of the sweep has less clutter.

    Attributes
    ----------
    pool
        What is left.
    patience
        Seeds that may fail in a row.
    wanted
        How many seeds the caller will look at, unless one of them gives a grain.
    earlier
        The caller keeps them up to date.
    """

    def __init__(self, sweep: Sweep, pool: Pool, for_small: bool) -> None:
        self._sweep, self.pool, self.earlier = sweep, pool, Precedents()
        self._is_lent = True  # others see the pool, so it must be copied before it changes

        def mapped(first: int) -> tuple[np.ndarray, np.ndarray]:
            spots = first + np.flatnonzero(pool.free[first : first + SPOTS_PER_PART])
            return sweep.normals(spots), pool.weight.take(spots)

        # The more that a new map would cost, the more seeds may fail, and the more are listed.
        self.patience = max(MIN_PATIENCE, int(np.count_nonzero(pool.free)) // SPOTS_PER_SEED)
        self.wanted, count = self.patience, PILE_SEEDS * self.patience // MIN_PATIENCE
        parts = thread_map(mapped, range(0, len(pool.free), SPOTS_PER_PART))
        self._seeds = PileSeeds(parts, sweep.scans(), sweep.blur_rad, count, for_small)

    def _jobs(self) -> Iterator[tuple[np.ndarray, Precedents, np.ndarray]]:
        """Each sees the spots as they were a fixed number of jobs before. One may be empty."""
        begun = 0
        while len(self._seeds):
            # Once a sweep has given a grain, it will likely go on, and no thread should wait.
            spare = PILES_PER_BATCH * (self.wanted > self.patience)
            frames = self._seeds.pop(PILES_PER_BATCH * (begun < self.wanted + spare))
            begun, self._is_lent = begun + len(frames), True
            yield self.pool.free, self.earlier, frames

    def outcomes(self, workers: Workers) -> Iterator[Outcome]:
        work = partial(_try_piles, self._sweep, self._seeds, self.pool)
        for batch in workers(work, self._jobs(), PILES_AHEAD):
            yield from batch

    def take(self, claim: Claim) -> bool:
        """Pass over the seeds that a grain accounts for. Returns whether it has taken its spots."""
        grain = claim.candidate
        self._seeds.explain(self._sweep.matcher.strong[grain.phase].normal @ grain.orientation.T)
        if not grain.score.is_whole or self._sweep.matcher.is_vague(self.pool, grain):
            return False
        if self._is_lent:
            self.pool, self._is_lent = self.pool.without(claim.spots), False
        else:
            self.pool.free[claim.spots] = False
        return True


def _try_spots(
    sweep: Sweep, pool: Pool, normals: np.ndarray, seeds: np.ndarray
) -> list[tuple[int, int, list[Candidate]]]:
    """Each of the `seeds`, which are rows of `normals` (I, 3), with the count of its tries
    and its best fit of each phase."""
    fits: list[list[Candidate]] = [[] for _ in seeds]
    tolerance_rad, tries = 2 * sweep.blur_rad, np.zeros(len(seeds), int)
    for phase, families in enumerate(sweep.families):
        votes = count_votes(normals, seeds, families, tolerance_rad)
        orientations, of_seed = best_trials(votes, families, tolerance_rad)
        tries += np.bincount(of_seed, minlength=len(seeds))
        for seed, fit in sweep.fits(pool, phase, orientations, of_seed).items():
            fits[seed].append(fit)
    return list(zip(seeds.tolist(), tries.tolist(), fits, strict=True))


class SpotSweep:
    """As a `PileSweep`, from the free spots in this `order`. But on one frame a grain's low orders
    also fit its twins, so all finds compete before any takes its spots."""

    def __init__(self, sweep: Sweep, pool: Pool, order: np.ndarray, most: float) -> None:
        """Only `most` seeds may fail in a row."""
        self._sweep, self.pool, self.earlier = sweep, pool, Precedents()
        spots = np.flatnonzero(pool.free)
        self._normals, self._spots = sweep.normals(spots).T[order], spots[order]
        self.patience = self.wanted = SPOT_SEEDS
        self._batch = int(min(SPOTS_PER_BATCH, most / BATCHES_AHEAD + 1))
        self._explained = np.zeros(len(pool.free), bool)

    def _batches(self) -> Iterator[np.ndarray]:
        seeds = np.arange(min(SPOT_SEEDS, len(self._spots)))
        while len(seeds := seeds[~self._explained[self._spots[seeds]]]):
            batch, seeds = seeds[: self._batch], seeds[self._batch :]
            yield batch

    def outcomes(self, workers: Workers) -> Iterator[Outcome]:
        work = partial(_try_spots, self._sweep, self.pool, self._normals)
        for batch in workers(work, self._batches(), BATCHES_AHEAD):
            for seed, tries, fits in batch:
                if not self._explained[self._spots[seed]]:
                    yield self._sweep.outcome(self.pool, tries, fits, self.earlier)

    def take(self, claim: Claim) -> bool:
        self._explained[claim.spots] = True
        return False

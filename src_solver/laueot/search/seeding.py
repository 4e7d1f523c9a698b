"""One sweep of seeds, from piles or from single spots, and what comes of each seed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from laueot.matching.neighbours import Places
from laueot.model.crystal import Poles
from laueot.runtime.compiled import Triple
from laueot.runtime.workers import Workers
from laueot.search.candidates import Candidate, Claim, Matcher
from laueot.search.families import Families
from laueot.search.piles import PileSeeds
from laueot.search.refine import Pool
from laueot.search.votes import best_trials, count_votes

FIRST_WIDTH = 2.5  # of the matches, in blurs
SPOT_SEEDS = 150  # per sweep
# These are fixed, so that the result does not depend on the workers.
PILES_AHEAD = 6  # seeds that are tried at once
LEAN_PILES, LEAN_AHEAD = 8, 3  # in batches, where few would find the same grain
SPOTS_PER_BATCH, BATCHES_AHEAD = 25, 4  # one seed is too little work for a thread


class Outcome(NamedTuple):
    claim: Claim | None  # of a seed's best fit
    fits: int


@dataclass(frozen=True)
class Sweep:
    matcher: Matcher
    families: Sequence[Families]
    anchor_mm: Triple
    blur_rad: float
    poles: list[Poles]  # to refine with
    is_lean: bool  # few of its seeds will give a grain

    def fits(self, pool: Pool, phase: int, orientations: np.ndarray) -> list[Candidate]:
        """From N `orientations` (N, 3, 3), at the anchor."""
        width_rad = np.full(len(orientations), FIRST_WIDTH * self.blur_rad)
        starts = Places(orientations, np.full((len(orientations), 3), self.anchor_mm), width_rad)
        return self.matcher.refine_many(pool, self.poles[phase], phase, starts)

    def outcome(self, pool: Pool, fits: Sequence[Candidate]) -> Outcome:
        """Of one seed's fits."""
        if not fits:
            return Outcome(None, 0)
        best = max(fits, key=lambda fit: fit.score.log_odds)
        if not best.beats_clutter:
            return Outcome(Claim(best, np.zeros(0, int), False), len(fits))
        best = self.matcher.best_setting(pool, self.poles, best, FIRST_WIDTH * self.blur_rad)
        return Outcome(self.matcher.assess(pool, best), len(fits))


def _try_piles(
    sweep: Sweep, seeds: PileSeeds, pool: Pool, job: tuple[np.ndarray, list[np.ndarray]]
) -> list[Outcome]:
    """`job` has the spots that are still free, and the frames of some seeds. Each seed's trials
    take turns, until one is a whole grain."""
    pool, queues = pool._replace(free=job[0]), dict(enumerate(map(seeds.trials, job[1])))
    fits: list[list[Candidate]] = [[] for _ in queues]
    while trials := {n: trial for n, queue in queues.items() if (trial := next(queue, None))}:
        for phase in sorted({phase for phase, _ in trials.values()}):
            rows = [n for n in trials if trials[n][0] == phase]
            found = sweep.fits(pool, phase, np.array([trials[n][1] for n in rows]))
            for n, fit in zip(rows, found, strict=True):
                fits[n].append(fit)
                if fit.beats_clutter and fit.score.is_whole:
                    del queues[n]
    return [sweep.outcome(pool, each) for each in fits]


class PileSweep:
    """A whole grain takes its spots at once, so the rest of the sweep has less clutter.

    Attributes
    ----------
    pool
        What is left.
    patience
        Seeds that may fail in a row.
    """

    def __init__(self, sweep: Sweep, pool: Pool, normals: np.ndarray) -> None:
        self._sweep, self.pool = sweep, pool
        self._seeds = PileSeeds(normals, pool.weight * pool.free, sweep.families, sweep.blur_rad)
        self.patience = self._seeds.patience

    def outcomes(self, workers: Workers) -> Iterator[Outcome]:
        work, frames = partial(_try_piles, self._sweep, self._seeds, self.pool), iter(self._seeds)
        size, ahead = (LEAN_PILES, LEAN_AHEAD) if self._sweep.is_lean else (1, PILES_AHEAD)
        # Each seed sees the spots as they were a fixed number of seeds before.
        jobs = ((self.pool.free, [first, *islice(frames, size - 1)]) for first in frames)
        for claim, fits in chain.from_iterable(workers(work, jobs, ahead)):
            yield Outcome(claim and self._sweep.matcher.up_to_date(self.pool, claim), fits)

    def take(self, claim: Claim) -> bool:
        """Pass over the seeds that a grain accounts for. Returns whether it has taken its spots."""
        grain = claim.candidate
        self._seeds.explain(self._sweep.matcher.strong[grain.phase].normal @ grain.orientation.T)
        if grain.score.is_whole:
            self.pool = self.pool.without(claim.spots)
        return grain.score.is_whole


def _try_spots(
    sweep: Sweep, pool: Pool, normals: np.ndarray, seeds: np.ndarray
) -> list[tuple[int, list[Candidate]]]:
    """Each of the `seeds`, which are rows of `normals` (I, 3), with its fits."""
    fits: list[list[Candidate]] = [[] for _ in seeds]
    tolerance_rad = 2 * sweep.blur_rad
    for phase, families in enumerate(sweep.families):
        votes = count_votes(normals, seeds, families, tolerance_rad)
        orientations, of_seed = best_trials(votes, families, tolerance_rad)
        for seed, fit in zip(of_seed.tolist(), sweep.fits(pool, phase, orientations), strict=True):
            fits[seed].append(fit)
    return list(zip(seeds.tolist(), fits, strict=True))


class SpotSweep:
    """As a `PileSweep`, from the first of the `spots`. But on one frame a grain's low orders also
    fit its twins, so all finds compete before any takes its spots."""

    def __init__(
        self, sweep: Sweep, pool: Pool, normals: np.ndarray, spots: np.ndarray, most: float
    ) -> None:
        """Only `most` seeds may fail in a row."""
        self._sweep, self.pool, self.patience = sweep, pool, SPOT_SEEDS
        self._normals, self._spots = normals.T[spots], spots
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
            for seed, fits in batch:
                if not self._explained[self._spots[seed]]:
                    yield self._sweep.outcome(self.pool, fits)

    def take(self, claim: Claim) -> bool:
        self._explained[claim.spots] = True
        return False

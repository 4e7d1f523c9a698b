"""The pole search: sweeps of seeds from trial positions in the sample, until none pays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from laueot.matching.rivals import find_tails
from laueot.model.crystal import symmetry
from laueot.model.forward import triple
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import Candidate, Matcher, as_grains, crowding
from laueot.search.families import SEED_POLES, list_families
from laueot.search.precedents import Precedents
from laueot.search.refine import Pool
from laueot.search.seeding import FIRST_WIDTH, PileSweep, SpotSweep, Sweep, with_outcome

BLUR_FACTORS = (1.0, 0.7, 1.4, 0.5)  # tried in turn while sweeps find nothing
MIN_MATCH_SPOTS = 150  # model spots that a single-grain fit works with
MAX_DRY_SWEEPS = 64
MAX_FAILED_SEEDS = 48
PROBE_SEEDS = 12  # may fail in a row, in a quick look
PERSISTENCE = 3  # times the longest wait for a grain so far
TRICKLE = 0.005  # of the grains found, in one sweep
PILOT_GRAINS = 8  # enough to estimate the noise from
DEEP_SEED_FAMILIES = 50
DEEP_SWEEPS = 2
DEEP_RAYS = 200_000  # poles times views, that one fit may trace
DEEP_PAIRS = 1_000_000  # of a spot and a pole, that one family's vote may cost
MAX_BLUR_RAD = math.radians(0.5)
MIN_BLUR_RAD = math.radians(0.02)


@dataclass(frozen=True)
class Effort:
    """What the searches of one indexing have cost. A last search gives up only after failing for
    longer than any grain has taken to turn up."""

    tries: int = 0  # single-grain fits
    failed_seeds: int = 0  # the most in a row before a find
    failed_sweeps: int = 0


@dataclass(frozen=True)
class Finds:
    """`runners_up` are the best fits of the last sweep that did not beat clutter, and `beaten` is
    the best of all that lost to another rival."""

    found: list[Candidate]
    runners_up: list[Candidate]
    effort: Effort
    beaten: Candidate | None = None


class PoleSearch:
    """One search for candidate grains among the free spots.

    A `deep` one is for a few frames that show a small share of very many reflections, as the
    brightest peaks of a large cell are. It tries more poles as seeds, against far more others.
    """

    def __init__(
        self,
        matcher: Matcher,
        rng: np.random.Generator,
        effort: Effort,
        workers: Workers = thread_map,
        deep: bool = False,
    ) -> None:
        self._workers, self._effort, self._thorough = workers, effort, False
        self._matcher, self._scene, self._rng, self._deep = matcher, matcher.scene, rng, deep
        self._scanned, phases = matcher.strong, self._scene.setup.phases
        seed_poles = [SEED_POLES] * len(phases)
        if deep:
            most = min(DEEP_PAIRS // len(self._scene), DEEP_RAYS // len(self._scene.views.live))
            self._scanned = [
                table.strongest(max(most, len(strong.hkl)))
                for table, strong in zip(matcher.poles, matcher.strong, strict=True)
            ]
            seed_poles = [DEEP_SEED_FAMILIES * len(symmetry(phase)) for phase in phases]
        self._families = list(map(list_families, phases, self._scanned, seed_poles))
        self._sweeps, self._most_failures = 0, math.inf
        self._origin = rng.random(3)
        self._runners_up: list[Candidate] = []
        self._beaten: list[Candidate] = []
        self._earlier = Precedents()

    def run(
        self,
        pool: Pool,
        progress: Progress,
        first_only: bool = False,
        known: Sequence[Candidate] = (),
    ) -> Finds:
        """Candidates that stand on the spots of `pool`. `first_only` ends with the first that do.

        Whole grains claim their spots at once. The others wait for a sweep that finds no such
        grain, so that a ghost finds its spots taken. With `known` grains fitted, the pool is much
        clearer, and worth a thorough search.
        """
        matcher, spots = self._matcher, np.count_nonzero(pool.free)
        found: list[Candidate] = []
        waiting: list[Candidate] = []
        dry, self._thorough = 0, bool(known)
        while dry < self._patience(pool, bool(found)) and not (found and first_only):
            taken = 1 - np.count_nonzero(pool.free) / spots
            progress(f"Searching: {len(known) + len(found)} grains", taken)
            sweep = self._next_sweep(pool, dry)
            new, partial_ones, left = self._sweep(pool, sweep, first_only, found)
            waiting += partial_ones
            if not new:
                waiting.sort(key=lambda candidate: -candidate.score.log_odds)
                admitted, left = matcher.admit(left, waiting)
                new, waiting = self._without_tails([*known, *found], admitted), []
                if admitted:  # the next are as weak, and each step in the density tells
                    left = matcher.pool(left.weight * left.free)
            found += new
            if new:
                failed = max(self._effort.failed_sweeps, dry)
                self._effort = replace(self._effort, failed_sweeps=failed)
            pool = matcher.thinned(left)
            # A trickle is found faster once a fit has cleared the pool.
            dry = 0 if len(new) > TRICKLE * len(found) else dry + 1
        beaten = max(self._beaten, key=lambda each: each.score.log_odds, default=None)
        return Finds(found, self._runners_up, self._effort, beaten)

    def _without_tails(self, known: list[Candidate], new: list[Candidate]) -> list[Candidate]:
        """The verdict would drop them, but only after they had prolonged the search. They keep
        their spots, which would otherwise fit a ghost."""
        if not (known and new):
            return new
        everyone = known + new
        is_whole = np.array([each.score.is_whole for each in everyone])
        rank = np.minimum(np.arange(len(everyone)), len(known))  # the new ones are alike
        is_tail = find_tails(self._scene, as_grains(everyone), is_whole, rank)
        return list(compress(new, ~is_tail[len(known) :]))

    def probe(self, pool: Pool, sweeps: int) -> list[Candidate]:
        """A quick look for any grains at all."""
        self._most_failures = PROBE_SEEDS
        for dry in range(sweeps if pool.free.any() else 0):
            whole, others, left = self._sweep(pool, self._next_sweep(pool, dry), first_only=True)
            others.sort(key=lambda candidate: -candidate.score.log_odds)
            if found := whole + self._matcher.admit(left, others)[0]:
                return found
        return []

    def _blur_rad(self, pool: Pool, factor: float = 1.0) -> float:
        """As wide as parallax asks and the crowding of the map allows, and no finer than the
        noise."""
        matcher = self._matcher
        if matcher.has_piles:  # clutter under a pile is half its height
            crowding_rad = math.sqrt(0.25 * matcher.pile / pool.mass)
        else:  # one pole in ten meets a spot by chance; normals are about 3 times denser than rays
            per_sr = 3 * pool.mean_density * len(self._scene.views.beam)
            crowding_rad = math.sqrt(0.1 / (4 * math.pi * per_sr))
        if self._deep:  # and one spot in ten meets a pole
            poles = max(len(table.hkl) for table in self._scanned)
            crowding_rad = min(crowding_rad, math.sqrt(0.05 / poles))
        if matcher.noise_rad is None:
            return float(np.clip(factor**2 * min(crowding_rad, MAX_BLUR_RAD), MIN_BLUR_RAD, None))
        finest_rad = max(0.7 * matcher.noise_rad, MIN_BLUR_RAD)
        wanted_rad = min(
            crowding_rad, math.hypot(2 * finest_rad, self._scene.parallax_rad()), MAX_BLUR_RAD
        )
        return max(factor * wanted_rad, finest_rad)

    def _patience(self, pool: Pool, has_found: bool) -> int:
        """Sweeps that may fail in a row: more where one anchor sees only a part of the sample."""
        if not pool.free.any():
            return 0
        if self._deep:
            return DEEP_SWEEPS
        places = (self._scene.parallax_rad() / self._blur_rad(pool)) ** 3
        most = 2 * len(BLUR_FACTORS)
        if self._matcher.has_piles:  # by then, each blur has been tried all over the sample
            most = min(MAX_DRY_SWEEPS, PERSISTENCE * len(BLUR_FACTORS) * math.ceil(max(places, 1)))
        if has_found and not self._thorough:  # the thorough search is still to come
            most = min(most, MAX_DRY_SWEEPS // 6)
        wanted = max(places, self._thorough * PERSISTENCE * (self._effort.failed_sweeps + 1))
        # The last grains of a crowd show from few anchors, and there is no search after this one.
        is_last = self._thorough and self._matcher.has_piles
        return int(np.clip(math.ceil(wanted), len(BLUR_FACTORS) * (1 + is_last), most))

    def _next_sweep(self, pool: Pool, dry: int) -> Sweep:
        # Steps by powers of this root of x⁴ = x + 1 fill a cube evenly, however many are taken.
        place = (self._origin + self._sweeps / 1.2207440846 ** np.arange(1, 4)) % 1 - 0.5
        anchor_mm = 0.85 * place * self._scene.setup.sample_size_mm * (self._sweeps > 0)
        self._sweeps += 1
        blur_rad = self._blur_rad(pool, BLUR_FACTORS[dry % len(BLUR_FACTORS)])
        # The more crowded the frames, the less one match says, and the more of them a fit needs.
        by_chance = crowding(pool, FIRST_WIDTH * blur_rad)
        spots = max(MIN_MATCH_SPOTS, MIN_MATCH_SPOTS / math.log1p(1 / by_chance))
        poles = self._scanned if self._deep else self._matcher.strongest(spots)
        return Sweep(self._matcher, self._families, triple(anchor_mm), blur_rad, poles)

    def _seeds(self, pool: Pool, sweep: Sweep, whole_only: bool) -> PileSweep | SpotSweep:
        if self._matcher.has_piles:
            return PileSweep(sweep, pool, for_small=not whole_only)
        scene, spots = self._scene, np.flatnonzero(pool.free)
        # Brightest first, but shuffled enough for each sweep to try other seeds.
        jitter = self._rng.random(len(spots))
        intensity = scene.spots.intensity[scene.source[spots]]
        rank = np.lexsort((jitter, -np.nan_to_num(intensity))).argsort()
        order = np.argsort((rank + 1) * (0.1 + jitter))
        return SpotSweep(sweep, pool, order, self._most_failures)

    def _sweep(
        self, pool: Pool, sweep: Sweep, first_only: bool, earlier: Sequence[Candidate] = ()
    ) -> tuple[list[Candidate], list[Candidate], Pool]:
        """From one anchor: the whole grains, the other finds, and the spots that are left."""
        # What whole grains leave of a crowd can look like a partial one, until a fit clears it.
        is_unfitted = not self._thorough and self._matcher.has_piles
        whole_only = is_unfitted and any(each.score.is_whole for each in earlier)
        seeds, effort = self._seeds(pool, sweep, whole_only), self._effort
        found: list[Candidate] = []
        waiting: list[Candidate] = []
        failures, longest, tries, self._runners_up = 0, effort.failed_seeds, effort.tries, []
        patience = max(
            seeds.patience, self._thorough * min(PERSISTENCE * longest, MAX_FAILED_SEEDS)
        )
        patience = int(min(patience, self._most_failures))
        seeds.patience, seeds.wanted, seeds.earlier = patience, patience, self._earlier
        for tried, outcome in enumerate(seeds.outcomes(self._workers), 1):
            tries += outcome.fits
            claim = outcome.claim and self._matcher.up_to_date(seeds.pool, outcome.claim)
            standing = claim if claim and claim.stands else None
            if standing and seeds.take(standing):
                found.append(standing.candidate)
                whole_only = is_unfitted
            else:
                seeds.earlier = self._earlier = with_outcome(self._earlier, outcome)
                if claim and not standing:
                    (self._beaten if len(claim.spots) else self._runners_up).append(claim.candidate)
                if whole_only or not standing:
                    failures += 1
                    if failures >= patience:
                        break
                    continue
                waiting.append(standing.candidate)
            longest, failures, seeds.wanted = max(longest, failures), 0, tried + patience
            if first_only and len(found) >= PILOT_GRAINS:
                break
        self._effort = replace(effort, tries=tries, failed_seeds=longest)
        return found, [] if whole_only else waiting, seeds.pool

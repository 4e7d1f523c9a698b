"""The pole search: sweeps of seeds from trial positions in the sample, until it gives up."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laueot import tuning
from laueot.matching.rivals import is_beside
from laueot.model.geometry import triple
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import Candidate, Matcher, as_grains, best_first
from laueot.search.families import list_families
from laueot.search.rough import even_points
from laueot.search.single_grain import Pool
from laueot.search.sweeps import PeakSweep, SpotSweep, Sweep

log = logging.getLogger(__name__)


@dataclass
class Effort:
    """What the searches of one indexing have been through so far."""

    tries: int = 0  # single-grain fits
    longest_wait: int = 0  # the most sweeps that failed in a row before a find
    best_loser: Candidate | None = None  # that was better than chance, but lost to another rival


class PoleSearch:
    """One search for candidate grains among the free spots.

    A `deep` one is for a few frames that show a small share of very many reflections, as the
    brightest peaks of a large cell are. It tries more poles as seeds, against far more others.

    Attributes
    ----------
    runners_up : the best fits of the last sweep that were no better than chance.
    """

    def __init__(
        self,
        matcher: Matcher,
        rng: np.random.Generator | None = None,
        effort: Effort | None = None,
        workers: Workers = thread_map,
        deep: bool = False,
    ) -> None:
        self._matcher = matcher
        self._scene = matcher.scene
        self._workers = workers
        self._deep = deep
        self._rng, self._effort = rng or np.random.default_rng(0), effort or Effort()
        self._scanned, phases = matcher.strong, self._scene.setup.phases
        seed_poles = [tuning.SEED_POLES] * len(phases)
        if deep:  # as many poles as a vote over all spots, and a fit over all views, can afford
            most = 2 * tuning.MAX_RAYS // max(len(self._scene), 5 * len(self._scene.views.live))
            tables = zip(matcher.poles, matcher.strong, strict=True)
            self._scanned = [table.strongest(max(most, len(few.hkl))) for table, few in tables]
            seed_poles = [tuning.DEEP_FAMILIES * len(phase.symmetry) for phase in phases]
        self._families = list(map(list_families, phases, self._scanned, seed_poles))
        self._sweeps, self._origin = 0, self._rng.random(3)
        self.runners_up: list[Candidate] = []

    def _patience(self, pool: Pool) -> float:
        """The one rule for giving up: the sweeps that may fail in a row.

        The search fails for several times as long as any grain has taken to turn up, or as it takes
        to try each blur at each part of the sample that needs an anchor of its own, if that is
        less. It tries each blur and each such part at least once.
        """
        if not pool.free.any():
            return 0
        blurs, is_series = len(tuning.BLUR_FACTORS), self._matcher.is_series
        anchors = max((self._scene.parallax_rad() / self._blur_rad(pool)) ** 3, 1)
        wanted = tuning.PERSISTENCE * min(self._effort.longest_wait + 1, blurs * anchors)
        fewest = max(blurs * (1 + is_series), anchors)  # peaks vary more than single spots do
        seeds = tuning.PEAK_SEEDS if is_series else tuning.SPOT_SEEDS
        return min(max(wanted, fewest), tuning.MAX_FAILED_SEEDS / seeds)

    def run(
        self, pool: Pool, progress: Progress, known: Sequence[Candidate] = (), pilot: bool = False
    ) -> list[Candidate]:
        """The candidates that are accepted on the spots of `pool`, beside the `known` grains.

        Complete grains claim their spots at once. The others are deferred until a sweep finds no
        such grain, so that a ghost finds its spots taken. A `pilot` ends with its first finds.
        """
        matcher, spots, failed = self._matcher, np.count_nonzero(pool.free), 0
        found: list[Candidate] = []
        deferred: list[Candidate] = []
        while failed < self._patience(pool):
            if found and not known and (pilot or failed == len(tuning.BLUR_FACTORS)):
                break  # the rest will show far better once a fit has cleared the pool
            if self._deep and failed == 2:  # each of its sweeps costs as much as a whole search
                break
            taken = 1 - np.count_nonzero(pool.free) / spots
            progress(f"Searching: {len(known) + len(found)} grains", taken)
            # Until that fit, what complete grains leave of a crowd can look like a partial one.
            is_choosy = matcher.is_series and not known
            has_complete = any(each.is_complete for each in found)
            new, partial, pool = self._sweep(pool, failed, pilot, is_choosy, has_complete)
            deferred += partial
            if not new and deferred:
                new, pool = matcher.admit(pool, best_first(deferred))
                deferred, pool = [], matcher.thinned(pool, stale_share=1)
                new = self._without_tails([*known, *found], new)
            if new:
                self._effort.longest_wait = max(self._effort.longest_wait, failed)
            is_trickle = not known and len(new) < tuning.TRICKLE * len(found)
            failed = failed + 1 if is_trickle or not new else 0
            found += new
            pool = matcher.thinned(pool)
        words = "The search found %d candidates in %d sweeps, of which the last %d failed"
        log.info(words, len(found), self._sweeps, failed)
        return found

    def _without_tails(self, known: list[Candidate], new: list[Candidate]) -> list[Candidate]:
        """The verdict would drop them, and each round find them again. They keep their spots."""
        rank = np.minimum(np.arange(len(known) + len(new)), len(known))  # the new ones are alike
        beside = is_beside(self._scene, as_grains(known + new), rank)[len(known) :]
        return [each for n, each in enumerate(new) if each.is_complete or not beside[n]]

    def probe(self, sweeps: int = 2) -> list[Candidate]:
        """A quick look for any grains at all."""
        pool, patience = self._matcher.pool(), tuning.PEAK_SEEDS // 2
        for failed in range(sweeps if pool.free.any() else 0):
            complete, partial, left = self._sweep(pool, failed, True, patience=patience)
            if found := complete + self._matcher.admit(left, best_first(partial))[0]:
                return found
        return []

    def _blur_rad(self, pool: Pool, factor: float = 1.0) -> float:
        """As wide as parallax asks and the crowding allows, and no finer than the noise."""
        matcher = self._matcher
        finest_rad, widest_rad = np.radians(tuning.BLUR_RANGE_DEG).tolist()
        if matcher.is_series:  # the background under a peak is half its height
            crowding_rad = math.sqrt(0.25 * matcher.peak / pool.mass)
        else:  # few poles meet a spot by chance. Normals are about 3 times denser than rays.
            per_sr = 3 * pool.mean_density * len(self._scene.views.beam)
            crowding_rad = math.sqrt(tuning.CHANCE / (4 * math.pi * per_sr))
        if self._deep:  # and few spots meet a pole
            poles = max(len(table.hkl) for table in self._scanned)
            crowding_rad = min(crowding_rad, math.sqrt(tuning.CHANCE / (2 * poles)))
        if matcher.noise_rad is None:
            return max(factor**2 * min(crowding_rad, widest_rad), finest_rad)
        finest_rad = max(0.7 * matcher.noise_rad, finest_rad)
        needed_rad = math.hypot(2 * finest_rad, self._scene.parallax_rad())
        return max(factor * min(crowding_rad, needed_rad, widest_rad), finest_rad)

    def _next_sweep(self, pool: Pool, failed: int, complete_only: bool) -> Sweep:
        place = even_points(self._origin, self._sweeps) - 0.5
        # Most grains are best seen from well inside the box, but the last ones lie on its edges.
        spread = 1.1 if failed else 0.85
        anchor_mm = spread * place * self._scene.setup.sample_size_mm * (self._sweeps > 0)
        self._sweeps += 1
        blur_rad = self._blur_rad(pool, tuning.BLUR_FACTORS[failed % len(tuning.BLUR_FACTORS)])
        # The more crowded the frames, the less one match says, and the more of them a fit needs.
        by_chance = 4 * math.pi * (tuning.FIRST_WIDTH * blur_rad) ** 2 * pool.mean_density
        spots = tuning.FIT_SPOTS / min(math.log1p(1 / by_chance), 1)
        poles = self._scanned if self._deep else self._matcher.strongest(spots)
        anchor = triple(anchor_mm)
        return Sweep(self._matcher, self._families, anchor, blur_rad, poles, complete_only)

    def _sweep(
        self,
        pool: Pool,
        failed: int,
        pilot: bool,
        is_choosy: bool = False,
        has_complete: bool = False,
        patience: int = tuning.SPOT_SEEDS,
    ) -> tuple[list[Candidate], list[Candidate], Pool]:
        """From one anchor: the complete grains, the other finds, and the spots that are left. One
        that `is_choosy` takes no other finds once it `has_complete` ones."""
        sweep = self._next_sweep(pool, failed, is_choosy and has_complete)
        effort = self._effort
        failures = 0
        if self._matcher.is_series:
            seeds: PeakSweep | SpotSweep = PeakSweep(sweep, pool)
        else:
            seeds = SpotSweep(sweep, pool, self._rng, patience)
        complete: list[Candidate] = []
        partial: list[Candidate] = []
        self.runners_up = []
        for fits, claim in seeds.outcomes(self._workers):
            effort.tries, failures = effort.tries + fits, failures + 1
            claim = claim and self._matcher.up_to_date(seeds.pool, claim)
            if claim and not len(claim.spots):
                self.runners_up.append(claim.candidate)
            elif claim and not claim.is_accepted:
                losers = filter(None, [effort.best_loser, claim.candidate])
                effort.best_loser = best_first(losers)[0]
            elif claim and seeds.take(claim):
                complete.append(claim.candidate)
                has_complete, failures = True, 0
            elif claim and not (is_choosy and has_complete):
                partial.append(claim.candidate)
                failures = 0
            if failures >= seeds.patience or (pilot and len(complete) > tuning.WITNESSES):
                break
        return complete, [] if is_choosy and has_complete else partial, seeds.pool

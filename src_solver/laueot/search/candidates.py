"""Candidate grains, and how one claims its spots."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.detectability import Detectability, as_ranks, prior_log_odds
from laueot.matching.neighbours import Places, list_rays
from laueot.matching.reflections import visible
from laueot.matching.rivals import Sightings, winning_rival
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles, misorientation_deg, pseudo_symmetry
from laueot.model.geometry import Vector, rotation_matrix, triple
from laueot.model.relations import sharing_turns
from laueot.model.tables import Grains
from laueot.model.views import batches
from laueot.search.single_grain import Fits, LastStep, Pool, Schedule, Trials, anneal


@dataclass(frozen=True)
class Candidate:
    """A grain, with the σ of its matches and, once it is fitted, its score. The search ignores its
    strain."""

    phase: int
    orientation: np.ndarray
    position_mm: Vector
    width_rad: float
    log_odds: float = 0.0
    is_complete: bool = False
    strain: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))
    frame: int = -1

    @property
    def is_rough(self) -> bool:
        """Whether its matches are so wide that a wrong geometry could hide in them."""
        return tuning.OUTLIER_SIGMAS * math.degrees(self.width_rad) > tuning.ROUGH_DEG


class Claim(NamedTuple):
    """A candidate as scored on all its poles, its spots in the pool, and whether it beats all its
    rivals."""

    candidate: Candidate
    spots: np.ndarray
    is_accepted: bool


def as_candidates(
    grains: Grains, width_rad: np.ndarray | float, log_odds: np.ndarray | float = 0.0
) -> list[Candidate]:
    scores = (np.broadcast_to(each, len(grains)).tolist() for each in (width_rad, log_odds))
    positions_mm = map(triple, grains.position_mm)
    columns = grains.phase.tolist(), grains.orientation, positions_mm, *scores
    return list(
        map(Candidate, *columns, [False] * len(grains), grains.strain, grains.frame.tolist())
    )


def widths_rad(candidates: Sequence[Candidate]) -> np.ndarray:
    return np.array([each.width_rad for each in candidates], float)


def as_places(candidates: Sequence[Candidate]) -> Places:
    """With the widths of their matches for their reach."""
    orientation = np.array([each.orientation for each in candidates], float).reshape(-1, 3, 3)
    position_mm = np.array([each.position_mm for each in candidates], float).reshape(-1, 3)
    frame = np.array([each.frame for each in candidates], int)
    return Places(orientation, position_mm, widths_rad(candidates), frame)


def as_grains(candidates: Sequence[Candidate]) -> Grains:
    phase = np.array([each.phase for each in candidates], int)
    strain = np.array([each.strain for each in candidates]).reshape(-1, 3, 3)
    orientation, position_mm, _, frame = as_places(candidates)
    return Grains(phase, orientation, position_mm, strain, frame)


def best_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda each: -each.log_odds)


def _spots_per_pole(scene: Scene, poles: Poles) -> np.ndarray:
    """(M,) how many model spots each pole gives over the whole measurement, on average."""
    trials = 64 if scene.views.is_scan else max(2, 64 // len(scene.views.beam))
    frame = scene.views.live.argmax() // len(scene.setup.detectors)
    orientations = rotation_matrix(np.random.default_rng(0).normal(0, 2, (trials, 3)))
    lit = visible(scene.views, poles, orientations, np.zeros((trials, 3)), int(frame))[1]
    return np.bincount(lit.pole, minlength=len(poles.normal)) / trials


class Matcher:
    """Fits and scores single grains in one scene.

    Attributes
    ----------
    poles, strong : each phase's poles: all of them, and the few that seeds are tested against.
    pole_spots : how many model spots each of those poles gives, on average.
    peak : the mean number of spots on one strong pole.
    is_series : whether that is enough for the pole figure to have peaks.
    duplicates : (I,) what known grains add to the density of spurious peaks about each spot.
    """

    def __init__(
        self,
        scene: Scene,
        poles: Sequence[Poles],
        noise_rad: float | None,
        detectability: Detectability | None = None,
        duplicates: np.ndarray | float = 0.0,
    ) -> None:
        self.scene, self.poles, self.noise_rad = scene, poles, noise_rad
        self._detectability = detectability
        self.duplicates = duplicates
        self.pole_spots = [_spots_per_pole(scene, table) for table in poles]
        self.strong = self.strongest(0.8 * tuning.FIT_SPOTS, tuning.STRONG_POLES)
        self.peak = float(np.mean([each[: tuning.STRONG_POLES].mean() for each in self.pole_spots]))
        self.is_series = self.peak >= tuning.MIN_PEAK

    def strongest(self, spots: float, at_least: int = 3 * tuning.FEW_SPOTS) -> list[Poles]:
        """Of each phase, as many of the strongest poles as give a grain about so many `spots`."""
        counts = (max(at_least, int(each.cumsum().searchsorted(spots))) for each in self.pole_spots)
        return list(map(Poles.strongest, self.poles, counts))

    def pool(self, weight: np.ndarray | None = None) -> Pool:
        """The spots, each as far as it is unexplained. In a crowd, known grains hold a share of a
        missing grain's spots, so that a hard cut would hide it."""
        weight = np.ones(len(self.scene)) if weight is None else weight
        is_open = weight > tuning.NEGLIGIBLE
        spot, density = np.flatnonzero(is_open), self.scene.density(weight * is_open)
        own, mass = weight.take(spot), float(weight @ is_open)
        mean = float(density.take(spot) @ own) / (mass + 1e-9)
        density = ((density + self.duplicates).take(spot) / own).astype(np.float32)
        free = np.ones(len(spot), bool)
        return Pool(spot, self.scene.grid.only(is_open), free, own, density, mean, mass)

    def thinned(self, pool: Pool, stale_share: float = tuning.STALE_SHARE) -> Pool:
        """Without the claimed spots, if less than this share is still free. The fewer are left, the
        more a match says."""
        if np.count_nonzero(pool.free) >= stale_share * len(pool.free):
            return pool
        return self.pool(np.bincount(pool.spot, pool.weight * pool.free, len(self.scene)))

    def _anneal(
        self, pool: Pool, poles: Poles, phase: int, starts: Places, holds: bool = False
    ) -> tuple[Fits, Trials, LastStep]:
        """At least one grain. One that it `holds` is only scored."""
        scene, count = self.scene, len(starts.matrix)
        rays, lit = list_rays(scene.views, poles, starts)
        log_odds = prior_log_odds(scene, lit, poles.d_min_A)
        if learnt := self._detectability:
            log_odds += learnt.log_odds(scene, lit, phase, rays.grain, starts.position_mm)
        first = rays.grain.searchsorted(range(count + 1))
        copies = len(scene.setup.phases[phase].symmetry)
        trials = Trials(first, rays, as_ranks(log_odds), lit.pole, copies, scene.spread_mm)

        narrowest_rad = float(self.noise_rad or tuning.FINEST_NOISE_RAD)
        plan = Schedule(narrowest_rad, tuning.OUTLIER_SIGMAS, tuning.MAX_ITERATIONS)
        if holds:
            plan = Schedule(float(starts.reach_rad[0]), tuning.REACH_SIGMAS, steps=1)
        moving, best = (Places(*(np.array(each, order="C") for each in starts)) for _ in range(2))
        np.maximum(best.reach_rad, plan.narrowest_rad, out=best.reach_rad)
        fits = Fits(np.full(count, -math.inf), np.zeros(count, bool), best)
        return fits, trials, anneal(scene.views, pool, trials, moving, fits, plan)

    def refine_many(self, pool: Pool, poles: Poles, phase: int, starts: Places) -> list[Candidate]:
        """Fit each of N grains of one phase by itself, narrowing its matches from its reach. The
        width at its best score estimates the noise, if that is not known."""
        found: list[Candidate] = []
        for rows in batches(self.scene.views, [poles], np.zeros(len(starts.matrix), int)):
            fits = self._anneal(pool, poles, phase, Places(*(each[rows] for each in starts)))[0]
            matrix, position_mm, width_rad, frame = fits.places
            scores = (each.tolist() for each in (width_rad, fits.log_odds, fits.is_complete))
            columns: tuple[Iterable[Any], ...] = (
                matrix,
                map(triple, position_mm),
                *scores,
                np.zeros_like(matrix),
                frame.tolist(),
            )
            found += map(partial(Candidate, phase), *columns)
        return found

    def refine(self, pool: Pool, start: Candidate) -> Candidate:
        """One grain, with its strong poles."""
        return self.refine_many(pool, self.strong[start.phase], start.phase, as_places([start]))[0]

    def best_relative(
        self, pool: Pool, poles: Poles, candidate: Candidate, width_rad: float
    ) -> Candidate:
        """The best of a candidate, the orientations that pseudo-symmetry confuses with it, and
        those that it could be the ghost of, and so on from that one."""
        index, phase = candidate.phase, self.scene.setup.phases[candidate.phase]
        for _ in range(tuning.PERSISTENCE):
            rotations, before = list(pseudo_symmetry(phase)), candidate.orientation
            if not (candidate.is_complete and phase.laue_class == "m-3m"):  # no such ghost is
                rotations += list(sharing_turns(phase))
            if not rotations:
                break
            starts = (
                replace(candidate, orientation=before @ R, width_rad=width_rad) for R in rotations
            )
            fits = self.refine_many(pool, poles, index, as_places([candidate, *starts]))
            best = max(fit.log_odds for fit in fits)
            close = [fit for fit in fits if fit.log_odds >= min(best / 2, best)]
            if len(close) > 1:  # only the weak reflections may tell these apart
                close = self.refine_many(pool, self.poles[index], index, as_places(close))
            # Of those that tie, the nearest to the sample's axes: the same whatever the seed.
            bar = max(fit.log_odds for fit in close) - tuning.TIE
            tied = [fit for fit in close if fit.log_odds >= bar]
            references = np.array([np.eye(3), before])
            angles_deg = misorientation_deg(phase, as_places(tied).matrix, references)
            candidate = tied[angles_deg[:, 0].argmin()]
            moved_deg = angles_deg[angles_deg[:, 0].argmin(), 1]
            if moved_deg < tuning.CLOSE_DEG:
                break
        return candidate

    def assess(self, pool: Pool, candidate: Candidate) -> Claim:
        """Score a candidate where it stands, on all its poles and against its rivals."""
        scene, poles = self.scene, self.poles[candidate.phase]
        fits, trial, last = self._anneal(pool, poles, candidate.phase, as_places([candidate]), True)
        log_odds, is_complete = fits.log_odds.item(), fits.is_complete.item()
        scored = replace(candidate, log_odds=log_odds, is_complete=is_complete)
        columns = trial.pole, scene.angle[trial.rays.view], last.moments[:, 0].copy(), trial.rank
        phase = scene.setup.phases[candidate.phase]
        seen = Sightings(phase, poles, *columns, last.penalty)
        rival = winning_rival(seen, scored.log_odds, scored.is_complete)[0]

        # Its spots are drawn by lot. Always taking the likeliest would leave the second likeliest
        # behind, and in a crowd those look like a second grain.
        running = np.append(0.0, last.pair_ratio).cumsum()
        before, after = running[last.pairs.first[:-1]], running[last.pairs.first[1:]]
        share = (np.arange(len(before)) * (1 + math.sqrt(5)) / 2 + candidate.orientation[0, 0]) % 1
        lot = before + share * (after - before + last.miss_odds)
        spots = last.pairs.spot[running.searchsorted(lot[lot < after], "right") - 1]
        return Claim(scored, spots, not rival)

    def admit(self, pool: Pool, queue: Iterable[Candidate]) -> tuple[list[Candidate], Pool]:
        """Let each candidate in turn claim its spots, if it is accepted on those left. Returns
        those that are, and what they leave."""
        admitted = []
        for candidate in queue:
            pool = self.thinned(pool)
            claim = self.assess(pool, candidate)
            if claim.is_accepted:
                admitted.append(claim.candidate)
                pool = pool.without(claim.spots)
        return admitted, pool

    def up_to_date(self, pool: Pool, claim: Claim) -> Claim:
        """A claim on an earlier pool, made again if others have since taken much of it."""
        stale = len(claim.spots) and pool.free[claim.spots].mean() < tuning.STALE_SHARE
        return self.assess(pool, claim.candidate) if stale else claim

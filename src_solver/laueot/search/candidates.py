"""Candidate grains, and how one claims its spots."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from laueot.matching.evidence import FINEST_NOISE_RAD, MIN_LOG_ODDS
from laueot.matching.neighbours import Places, Rays
from laueot.matching.rivals import Sightings, winning_rival
from laueot.matching.scene import Scene
from laueot.matching.visibility import Visibility, as_levels, broad_log_odds
from laueot.model.crystal import Poles, misorientation_deg, pseudo_symmetry, symmetry
from laueot.model.forward import batch_size, triple, visible_of_many
from laueot.model.geometry import rotation_matrix
from laueot.model.relations import CLOSE_DEG, sharing_turns
from laueot.model.tables import Grains
from laueot.runtime.compiled import Triple
from laueot.search.refine import COOLING, Fits, Pool, Prior, Score, Trials, assess, refine, unfitted

MIN_WEIGHT = 0.05
MIN_PILE = 1.5  # spots per pole, for a pole map to be of use
STALE_SHARE = 0.9  # of the spots: with fewer still free, what rests on them is worked out again
CUBIC_ROTATIONS = 24
MAX_TURNS = 3
MANY_SPOTS = 100
TIE_LOG_ODDS = 2.0
SCAN_POLES = 100  # the strongest, which seeds are tested against
SCAN_SPOTS = 120  # on few frames, more poles, so as to have this many model spots


@dataclass(frozen=True)
class Candidate:
    phase: int
    orientation: np.ndarray
    position_mm: Triple
    score: Score

    @property
    def beats_clutter(self) -> bool:
        return self.score.log_odds > MIN_LOG_ODDS


class Claim(NamedTuple):
    """A candidate as scored on all its poles, its spots, and whether it beats all its rivals."""

    candidate: Candidate
    spots: np.ndarray
    stands: bool


def untried(
    phase: int, orientation: np.ndarray, position_mm: Triple, width_rad: float
) -> Candidate:
    return Candidate(int(phase), orientation, position_mm, Score(0.0, False, float(width_rad)))


def as_candidates(
    grains: Grains, width_rad: np.ndarray | float, log_odds: np.ndarray | float = 0.0
) -> list[Candidate]:
    widths, odds = (np.broadcast_to(each, len(grains)).tolist() for each in (width_rad, log_odds))
    return [
        Candidate(
            int(grains.phase[n]),
            np.array(grains.orientation[n], float, order="C"),
            triple(grains.position_mm[n]),
            Score(odds[n], False, float(widths[n])),
        )
        for n in range(len(grains))
    ]


def widths_rad(candidates: Sequence[Candidate]) -> np.ndarray:
    return np.array([candidate.score.width_rad for candidate in candidates])


def as_grains(candidates: Sequence[Candidate]) -> Grains:
    return Grains(
        np.array([c.phase for c in candidates], int),
        np.array([c.orientation for c in candidates]).reshape(-1, 3, 3),
        np.array([c.position_mm for c in candidates]).reshape(-1, 3),
    )


def as_places(candidates: Sequence[Candidate]) -> Places:
    """With the widths of their matches for their reach."""
    return Places(
        np.array([c.orientation for c in candidates], float),
        np.array([c.position_mm for c in candidates], float),
        widths_rad(candidates),
    )


def _candidates(phase: int, fits: Fits, rows: np.ndarray) -> Iterator[Candidate]:
    log_odds, is_whole, (matrix, position_mm, width_rad) = fits
    scores = map(Score, *(column[rows].tolist() for column in (log_odds, is_whole, width_rad)))
    for turn, place_mm, score in zip(matrix[rows], position_mm[rows].tolist(), scores, strict=True):
        yield Candidate(phase, turn, tuple(place_mm), score)


def crowding(pool: Pool, width_rad: float) -> float:
    """How many spots a match of this width takes in by chance."""
    return 4 * math.pi * width_rad**2 * pool.mean_density


def spots_per_pole(scene: Scene, poles: Poles) -> np.ndarray:
    """How many model spots each pole gives over the whole measurement, on average, (M,)."""
    trials = max(2, 64 // len(scene.views.beam))
    turns = rotation_matrix(np.random.default_rng(0).normal(0, 2, (trials, 3)))
    lit = visible_of_many(scene.views, poles, turns, np.zeros((trials, 3)))[1]
    return np.bincount(lit.pole, minlength=len(poles.normal)) / trials


class Matcher:
    """Fits and scores single grains in one scene.

    Attributes
    ----------
    poles, strong
        Each phase's poles: all of them, and the few that seeds are tested against.
    pole_spots
        Each phase's `spots_per_pole`.
    pile
        The mean number of spots on one strong pole.
    model_spots
        The mean number of them that a grain has, for the phase with the most.
    echo_density
        (I,) what the echoes of known grains add to the clutter about each spot.
    """

    def __init__(
        self,
        scene: Scene,
        poles: Sequence[Poles],
        noise_rad: float | None,
        visibility: Visibility | None = None,
        echo_density: np.ndarray | float = 0.0,
        pile_up: float = math.inf,
    ) -> None:
        self.scene, self.poles, self.noise_rad = scene, poles, noise_rad
        self._visibility, self.echo_density = visibility, echo_density
        self._pile_up = pile_up
        self.pole_spots = [spots_per_pole(scene, table) for table in poles]
        self._spots = [spots.cumsum() for spots in self.pole_spots]
        self.strong = self.strongest(SCAN_SPOTS, SCAN_POLES)
        self.model_spots = max(float(spots[-1]) for spots in self._spots)
        heads = [spots[:SCAN_POLES] for spots in self._spots]
        self.pile = float(np.mean([head[-1] / len(head) for head in heads]))
        self._priors = [
            Prior(len(symmetry(phase)), scene.spread_mm) for phase in scene.setup.phases
        ]
        self._lookalikes = [pseudo_symmetry(phase) for phase in scene.setup.phases]

    @property
    def has_piles(self) -> bool:
        """Whether there are frames enough for a pole map."""
        return self.pile >= MIN_PILE

    def strongest(self, spots: float, at_least: int = 24) -> list[Poles]:
        """Of each phase, as many of the strongest poles as give a grain about `spots` model
        spots."""
        return [
            table.strongest(max(at_least, int(np.searchsorted(counts, spots))))
            for table, counts in zip(self.poles, self._spots, strict=True)
        ]

    def pool(self, weight: np.ndarray | None = None) -> Pool:
        """The spots, each as far as it is unexplained. In a crowd, known grains hold a share of a
        missing grain's spots, so that a hard cut would hide it."""
        weight = np.ones(len(self.scene)) if weight is None else weight * (weight > MIN_WEIGHT)
        density, mass = self.scene.density(weight), float(weight.sum())
        # Not a dot product: BLAS would leave its threads spinning on the cores that we need.
        mean = float(np.einsum("i,i", density, weight)) / (mass + 1e-9)
        density += self.echo_density
        density /= np.maximum(weight, MIN_WEIGHT)
        free = weight > 0
        mapped = int(np.count_nonzero(free))
        return Pool(free, weight, density.astype(np.float32), mean, mass, mapped)

    def thinned(self, pool: Pool) -> Pool:
        """With its density mapped anew, if many of its spots have been taken. Thinner clutter makes
        a match say more."""
        is_thinner = np.count_nonzero(pool.free) < STALE_SHARE * pool.mapped
        return self.pool(pool.weight * pool.free) if is_thinner else pool

    def _trials(self, poles: Poles, phase: int, starts: Places) -> Trials:
        scene, position_mm = self.scene, starts.position_mm
        first, lit = visible_of_many(scene.views, poles, starts.matrix, position_mm)
        grain = np.arange(len(position_mm), dtype=np.int32).repeat(first[1:] - first[:-1])
        log_odds = broad_log_odds(scene, lit, poles.d_min_A)
        if self._visibility:
            log_odds += self._visibility.log_odds(scene, lit, phase, grain, position_mm)
        rays = Rays(grain, lit.view_index, poles.normal.take(lit.pole, 0))
        return Trials(first, rays, as_levels(log_odds), self._priors[phase], lit.pole)

    def _fits(self, pool: Pool, poles: Poles, phase: int, starts: Places) -> Fits:
        scene, narrowest_rad = self.scene, self.noise_rad or FINEST_NOISE_RAD
        size, fits = batch_size(scene.views, poles), unfitted(starts)
        for begin in range(0, len(starts.matrix), size):
            batch = fits.part(slice(begin, begin + size))
            trials = self._trials(poles, phase, batch.places)
            refine(scene.views, scene.grid, pool, trials, batch, narrowest_rad)
        return fits

    def refine_many(self, pool: Pool, poles: Poles, phase: int, starts: Places) -> list[Candidate]:
        """Fit each of N grains of one phase by itself, narrowing its matches from its reach."""
        fits = self._fits(pool, poles, phase, starts)
        return list(_candidates(phase, fits, np.arange(len(fits.log_odds))))

    def best_of_each(
        self, pool: Pool, poles: Poles, phase: int, starts: Places, group: np.ndarray
    ) -> dict[int, Candidate]:
        """As `refine_many`, but only the best fit of each `group` (N,)."""
        fits = self._fits(pool, poles, phase, starts)
        best_first = np.argsort(-fits.log_odds, kind="stable")
        groups, first = np.unique(group[best_first], return_index=True)
        return dict(zip(groups.tolist(), _candidates(phase, fits, best_first[first]), strict=True))

    def refine(self, pool: Pool, poles: Sequence[Poles], start: Candidate) -> Candidate:
        """Fit a grain with the given poles, narrowing the matches from the width in its score."""
        return self.refine_many(pool, poles[start.phase], start.phase, as_places([start]))[0]

    def best_setting(
        self, pool: Pool, poles: Sequence[Poles], candidate: Candidate, width_rad: float
    ) -> Candidate:
        """The candidate, turned for as long as a related orientation does better."""
        for _ in range(MAX_TURNS):
            before, candidate = candidate, self._best_relative(pool, poles, candidate, width_rad)
            phase = self.scene.setup.phases[candidate.phase]
            pair = before.orientation[None], candidate.orientation[None]
            if candidate is before or misorientation_deg(phase, *pair) < CLOSE_DEG:
                break
        return candidate

    def _best_relative(
        self, pool: Pool, poles: Sequence[Poles], candidate: Candidate, width_rad: float
    ) -> Candidate:
        """The best of a candidate, the orientations that pseudo-symmetry confuses with it, and
        those that it could be the ghost of. A ghost can look whole, except in a cubic lattice."""
        turns = list(self._lookalikes[candidate.phase])
        is_cubic = self._priors[candidate.phase].symmetry_count == CUBIC_ROTATIONS
        if not (is_cubic and candidate.score.is_whole):
            turns += list(sharing_turns(self.scene.setup.phases[candidate.phase]))
        starts = [
            untried(candidate.phase, candidate.orientation @ turn, candidate.position_mm, width_rad)
            for turn in turns
        ]
        if not turns:
            return candidate
        index = candidate.phase
        fits = self.refine_many(pool, poles[index], index, as_places([candidate, *starts]))
        best = max(fit.score.log_odds for fit in fits)
        close = [fit for fit in fits if fit.score.log_odds >= min(best / 2, best)]
        if len(close) > 1:  # only the weak reflections may tell these apart
            close = self.refine_many(pool, self.poles[index], index, as_places(close))
        # Of settings that tie, the one nearest to the sample's axes: the same whatever the seed.
        bar = max(fit.score.log_odds for fit in close) - TIE_LOG_ODDS
        tied = [fit for fit in close if fit.score.log_odds >= bar]
        phase = self.scene.setup.phases[candidate.phase]
        orientations = np.array([fit.orientation for fit in tied])
        return tied[int(misorientation_deg(phase, orientations, np.eye(3)[None]).argmin())]

    def assess(self, pool: Pool, candidate: Candidate) -> Claim:
        scene, phase, poles = self.scene, candidate.phase, self.poles[candidate.phase]
        place = as_places([candidate])
        trial = self._trials(poles, phase, place)
        score, claimed, ratio, price = assess(scene.views, scene.grid, pool, trial, place)
        columns = trial.pole, scene.angle[trial.rays.view], ratio, trial.level
        seen = Sightings(scene.setup.phases[phase], poles, *columns, price, self._pile_up)
        # A crowd has thousands with many spots and low odds. The verdict will try them in full.
        in_haste = bool(np.count_nonzero(ratio > 1) >= MANY_SPOTS)
        stands = not winning_rival(seen, score.log_odds, score.is_whole, in_haste)
        return Claim(replace(candidate, score=score), claimed, stands)

    def is_vague(self, pool: Pool, candidate: Candidate) -> bool:
        """Whether its matches have stayed wider than the noise, and so wide that each takes in a
        spot by chance. It then looks whole, even if it is right on a few frames only."""
        width_rad = candidate.score.width_rad
        return COOLING * width_rad > (self.noise_rad or math.inf) and crowding(pool, width_rad) > 1

    def admit(self, pool: Pool, queue: Iterable[Candidate]) -> tuple[list[Candidate], Pool]:
        """Let each candidate in turn claim its spots, if it stands on those left. Returns those
        that do, and what they leave."""
        admitted = []
        for candidate in queue:
            pool = self.thinned(pool)
            claim = self.assess(pool, candidate)
            if claim.stands:
                admitted.append(claim.candidate)
                pool = pool.without(claim.spots)
        return admitted, pool

    def up_to_date(self, pool: Pool, claim: Claim) -> Claim:
        """A claim on an earlier pool, made again if others have since taken much of it."""
        stale = len(claim.spots) and pool.free[claim.spots].mean() < STALE_SHARE
        return self.assess(pool, claim.candidate) if stale else claim

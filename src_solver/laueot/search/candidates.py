"""Candidate grains, and the test that one must pass to claim its spots."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from laueot.matching.evidence import (
    CONVINCING,
    FAINT,
    FINEST_NOISE_RAD,
    MIN_LOG_ODDS,
    NEARLY_COMPLETE,
)
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles, pseudo_symmetry, symmetry
from laueot.model.forward import triple, visible
from laueot.model.geometry import rotation_matrix
from laueot.model.relations import twin_laws
from laueot.model.tables import Grains
from laueot.runtime.compiled import Triple
from laueot.search.refine import Pool, Prior, Score, assess, refine

MAX_FAINT_CROWDING = 0.1
MIN_WEIGHT = 0.05
SCAN_POLES = 100  # the strongest, which seeds are tested against
SCAN_SPOTS = 120  # on few frames, more poles, so as to have this many model spots


@dataclass(frozen=True)
class Candidate:
    phase: int
    orientation: np.ndarray
    position_mm: Triple
    score: Score

    def passes(self, completeness: float) -> bool:
        return self.score.log_odds > MIN_LOG_ODDS and self.score.completeness >= completeness


def untried(
    phase: int, orientation: np.ndarray, position_mm: Triple, width_rad: float
) -> Candidate:
    return Candidate(int(phase), orientation, position_mm, Score(0.0, 0.0, float(width_rad)))


def as_candidates(
    grains: Grains, width_rad: np.ndarray | float, log_odds: np.ndarray | float = 0.0
) -> list[Candidate]:
    widths, odds = (np.broadcast_to(each, len(grains)).tolist() for each in (width_rad, log_odds))
    return [
        Candidate(
            int(grains.phase[n]),
            np.array(grains.orientation[n], float, order="C"),
            triple(grains.position_mm[n]),
            Score(odds[n], 0.0, float(widths[n])),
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


def crowding(pool: Pool, width_rad: float) -> float:
    """How many spots a match of this width takes in by chance."""
    return 4 * math.pi * width_rad**2 * pool.mean_density


def spots_per_pole(scene: Scene, poles: Poles) -> np.ndarray:
    """How many model spots each pole gives over the whole measurement, on average, (M,)."""
    trials = max(2, 64 // len(scene.views.beam))
    turns = rotation_matrix(np.random.default_rng(0).normal(0, 2, (trials, 3)))
    lit = [visible(scene.views, poles, turn, (0.0, 0.0, 0.0)).pole for turn in turns]
    return np.bincount(np.concatenate(lit), minlength=len(poles.normal)) / trials


class Matcher:
    """Fits and scores single grains in one scene.

    Attributes
    ----------
    poles, strong
        Each phase's poles: all of them, and the few that seeds are tested against.
    pile
        The mean number of spots on one strong pole.
    proven
        The phases that have a convincing grain.
    """

    def __init__(self, scene: Scene, poles: Sequence[Poles], noise_rad: float | None) -> None:
        self.scene, self.poles, self.noise_rad = scene, poles, noise_rad
        # What a weak frame lacks must not count against a grain.
        self._views = scene.views._replace(live=scene.views.live & ~scene.weak_views())
        self.proven: set[int] = set()
        self._spots = [spots_per_pole(scene, table).cumsum() for table in poles]
        self.strong = self.strongest(SCAN_SPOTS, SCAN_POLES)
        heads = [spots[:SCAN_POLES] for spots in self._spots]
        self.pile = float(np.mean([head[-1] / len(head) for head in heads]))
        self._priors = [
            Prior(len(symmetry(phase)), scene.spread_mm) for phase in scene.setup.phases
        ]
        self._lookalikes = [pseudo_symmetry(phase) for phase in scene.setup.phases]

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
        weight *= self._views.live[self.scene.view]
        density = self.scene.density(weight)
        # Not a dot product: BLAS would leave its threads spinning on the cores that we need.
        mean = float(np.einsum("i,i", density, weight) / (weight.sum() + 1e-9))
        density /= np.maximum(weight, MIN_WEIGHT)
        return Pool(weight > 0, weight, density.astype(np.float32), mean)

    def refine(self, pool: Pool, poles: Sequence[Poles], start: Candidate) -> Candidate:
        """Fit a grain with the given poles, narrowing the matches from the width in its score."""
        scene, narrowest_rad = self.scene, self.noise_rad or FINEST_NOISE_RAD
        score, orientation, position_mm = refine(
            self._views,
            scene.grid,
            pool,
            poles[start.phase],
            self._priors[start.phase],
            np.ascontiguousarray(start.orientation),
            start.position_mm,
            max(start.score.width_rad, narrowest_rad),
            narrowest_rad,
        )
        return Candidate(start.phase, orientation, position_mm, score)

    def best_setting(
        self, pool: Pool, poles: Sequence[Poles], candidate: Candidate, width_rad: float
    ) -> Candidate:
        """The best of a candidate, the orientations that pseudo-symmetry confuses with it and, if
        it is incomplete, those that it could be the ghost of."""
        fits = [candidate]
        turns = list(self._lookalikes[candidate.phase])
        if not candidate.passes(NEARLY_COMPLETE):
            turns += list(twin_laws(self.scene.setup.phases[candidate.phase]).get("Σ3", ()))
        for turn in turns:
            start = untried(
                candidate.phase, candidate.orientation @ turn, candidate.position_mm, width_rad
            )
            fits.append(self.refine(pool, poles, start))
        return max(fits, key=lambda fit: fit.score.log_odds)

    def assess(self, pool: Pool, candidate: Candidate) -> tuple[Candidate, np.ndarray]:
        """The candidate, scored on all its poles, and the spots that it would claim."""
        scene, phase = self.scene, candidate.phase
        score, claimed = assess(
            self._views,
            scene.grid,
            pool,
            self.poles[phase],
            self._priors[phase],
            candidate.orientation,
            candidate.position_mm,
            candidate.score.width_rad,
        )
        return replace(candidate, score=score), claimed

    def believes(self, pool: Pool, candidate: Candidate) -> bool:
        """In a crowd, a fit that is half right looks just like a faint grain."""
        sparse = crowding(pool, candidate.score.width_rad) < MAX_FAINT_CROWDING
        return candidate.passes(FAINT if sparse and candidate.phase in self.proven else CONVINCING)

    def admit(self, pool: Pool, queue: Iterable[Candidate]) -> list[Candidate]:
        """Let each candidate in turn claim its spots from `pool`, if it passes on those left."""
        admitted, spots = [], np.count_nonzero(pool.free)
        for candidate in queue:
            if np.count_nonzero(pool.free) < 0.9 * spots:  # thinner clutter makes a match say more
                spots = np.count_nonzero(pool.free)
                pool = self.pool(pool.weight * pool.free)._replace(free=pool.free)
            candidate, claimed = self.assess(pool, candidate)
            if self.believes(pool, candidate):
                self.claim(pool, candidate, claimed)
                admitted.append(candidate)
        return admitted

    def up_to_date(
        self, pool: Pool, candidate: Candidate, claimed: np.ndarray
    ) -> tuple[Candidate, np.ndarray]:
        """An assessment made on an earlier pool, made again if others have since taken much of
        it."""
        stale = len(claimed) and pool.free[claimed].mean() < 0.9
        return self.assess(pool, candidate) if stale else (candidate, claimed)

    def claim(self, pool: Pool, candidate: Candidate, claimed: np.ndarray) -> None:
        pool.free[claimed] = False
        if candidate.passes(CONVINCING):
            self.proven.add(candidate.phase)

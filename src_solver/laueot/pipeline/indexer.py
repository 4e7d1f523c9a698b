"""Search, select, fit and prune, in rounds, each on the spots that the last left unexplained."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from laueot.checks.advice import advise
from laueot.checks.prune import worth_keeping
from laueot.fit.em import Fit, fit_grains, unexplained
from laueot.fit.graph import check_device, link
from laueot.fit.outcome import empty_solution, quality_of, solution_of
from laueot.matching.scene import Scene
from laueot.model.crystal import misorientation_deg
from laueot.model.relations import find_twins
from laueot.model.settings import Settings
from laueot.model.solution import GainCurve, Quality, Solution
from laueot.model.tables import Grains, join_grains
from laueot.runtime.progress import Progress, silent
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import Candidate, Matcher, as_candidates, as_grains, widths_rad
from laueot.search.estimate import first_poles, useful_poles
from laueot.search.poles import Effort, PoleSearch
from laueot.search.prototypes import OUTLIER_SIGMAS, elbow, laue_spot_greedy
from laueot.search.sobol import sobol_search

MAX_ROUNDS = 8
MIN_ROUND_SHARE = 0.0009  # of the grains, that a round must add to earn another
MAX_UNDERSTATED = 1.6  # the noise that the search finds, over the stated one
MIN_GAIN = OUTLIER_SIGMAS**2  # that of two perfect matches
NEIGHBOUR_WIDTH_RAD = math.radians(0.3)  # how far a grain may turn between two points of a scan
SAME_GRAIN_DEG = 0.25


class Indexer:
    """
    Attributes
    ----------
    pins
        Spots of the scene, and the grains that they must belong to.
    protected
        So many of the first grains stay, whatever their worth.
    banned
        Grains that the search must not bring back.
    """

    def __init__(
        self,
        scene: Scene,
        settings: Settings,
        progress: Progress = silent,
        workers: Workers = thread_map,
    ) -> None:
        check_device(settings.device)
        self.scene, self.settings, self.progress, self.workers = scene, settings, progress, workers
        self.poles = first_poles(scene.setup)
        self.noise_rad = scene.setup.noise_deg and math.radians(scene.setup.noise_deg)
        self.rng = np.random.default_rng(settings.seed)
        self.pins: dict[int, int] = {}
        self.protected, self.banned = 0, join_grains([])
        self.fit: Fit | None = None
        self.quality: Quality | None = None
        self.grains: list[Candidate] = []
        self._kept = np.ones(0, bool)  # of the grains of the fit
        self.curve, self.effort = GainCurve(), Effort()

    def search(self) -> None:
        """Add grains until a round no longer pays."""
        if len(self.scene) and (self.fit or self._pilot()):
            for _ in range(MAX_ROUNDS if self.settings.search == "poles" else 1):
                before = len(self.grains)
                self._add(self._prototypes())
                if len(self.grains) <= before * (1 + MIN_ROUND_SHARE):
                    break
        while not self._kept.all():
            self.refit(self.grains)
            self._prune()
        count = self.settings.grain_count
        if count != "auto" and not self.protected:
            chosen = self.curve.candidates[: elbow(self.curve.gain) if count == "elbow" else count]
            self.refit(as_candidates(chosen, self.noise_rad or 0), final=True)
        elif self.settings.strain:
            self.refit(self.grains, final=True)

    def try_first(self, grains: Grains) -> None:
        """Begin with those of `grains` that are here too, give or take a small turn."""
        if len(self.scene):
            matcher = Matcher(self.scene, self.poles, self.noise_rad)
            pool, starts = matcher.pool(), as_candidates(grains, NEIGHBOUR_WIDTH_RAD)
            fits = [matcher.refine(pool, matcher.strong, start) for start in starts]
            self.effort.tries += len(fits)
            self._add(matcher.admit(pool, sorted(fits, key=lambda fit: -fit.score.log_odds)))

    def _pilot(self) -> bool:
        """Estimate what the set-up leaves out from the first few grains. False if there are
        none."""
        if self.noise_rad and all(phase.d_min_A for phase in self.scene.setup.phases):
            return True
        matcher = Matcher(self.scene, self.poles, self.noise_rad)
        search = PoleSearch(matcher, self.rng, self.effort, self.workers)
        found = search.run(matcher.pool(), self.progress, first_only=True)
        if found:
            self.noise_rad = self.noise_rad or float(np.median(widths_rad(found)))
            self.poles = useful_poles(self.scene, self.poles, found)
        return bool(found)

    def _prototypes(self) -> list[Candidate]:
        """Search, and keep in the order of LaueSpotGreedy what is significant beside the others."""
        matcher = Matcher(self.scene, self.poles, self.noise_rad)
        matcher.proven = {grain.phase for grain in self.grains}
        pool = matcher.pool(unexplained(self.fit, self._kept) if self.fit else None)
        if self.settings.search == "sobol":
            self.effort.tries += self.settings.starts * len(self.poles)
            found = sobol_search(matcher, self.settings, self.progress, self.workers)
            return matcher.admit(pool, self._ranked(found, [], pool.weight))
        # The pole search has put each find to that test already, on the spots left at the time.
        search = PoleSearch(matcher, self.rng, self.effort, self.workers)
        found = search.run(pool, self.progress, known=len(self.grains))
        return self._ranked(found, search.runners_up, pool.weight)

    def _is_banned(self, candidate: Candidate) -> bool:
        banned = self.banned.orientation[self.banned.phase == candidate.phase]
        if not len(banned):
            return False
        phase = self.scene.setup.phases[candidate.phase]
        return bool(
            misorientation_deg(phase, candidate.orientation[None], banned).min() < SAME_GRAIN_DEG
        )

    def _ranked(
        self, found: Sequence[Candidate], runners_up: Sequence[Candidate], weight: np.ndarray
    ) -> list[Candidate]:
        """Those of `found` that gain anything. The runners-up only lengthen the gain curve.

        Later rounds join the curve by what they gain on the spots' unexplained `weight`.
        """
        new = [candidate for candidate in found if not self._is_banned(candidate)]
        if not new:
            return []
        self.progress("Selecting prototypes", 0)
        is_first = not len(self.curve.gain)
        known = self.grains if is_first else []
        everyone = [*known, *new, *runners_up]
        grains, width_rad = as_grains(everyone), widths_rad(everyone)
        graph = link(
            self.scene, self.poles, grains, OUTLIER_SIGMAS * width_rad, self.settings.device
        )
        order, gain = laue_spot_greedy(graph, width_rad, None if is_first else weight)
        gains = np.r_[self.curve.gain, gain]
        falling = np.argsort(-gains, kind="stable")
        self.curve = GainCurve(
            join_grains([self.curve.candidates, grains[order]])[falling], gains[falling]
        )
        return [everyone[n] for n in order[gain > MIN_GAIN] if 0 <= n - len(known) < len(new)]

    def _add(self, new: list[Candidate]) -> None:
        """Fit the known grains with the new, and drop any that the joint fit shows up."""
        if not new:
            return
        self.poles = useful_poles(self.scene, self.poles, self.grains + new)
        self.refit(self.grains + new)
        self._prune()

    def _prune(self) -> None:
        """The fit still holds those that are dropped, until the next one."""
        if self.fit and self.quality:
            self._kept = worth_keeping(self.fit, self.quality)
            self._kept[: self.protected] = True
            self.grains = [
                grain for grain, kept in zip(self.grains, self._kept, strict=True) if kept
            ]

    def refit(self, grains: Sequence[Candidate], final: bool = False) -> None:
        """Strain is left to the final fit: five more parameters would flatter a doubtful grain."""
        self.fit, self.quality, self.grains, self._kept = None, None, [], np.ones(len(grains), bool)
        if not grains:
            return
        # A misplaced detector adds to the stated noise. To hold that then would lose every grain.
        stated_rad, noise_rad = math.radians(self.scene.setup.noise_deg or 0), widths_rad(grains)
        held = not self.settings.calibrate and np.median(noise_rad) < MAX_UNDERSTATED * stated_rad
        if held:
            noise_rad[:] = stated_rad
        settings = self.settings if final else replace(self.settings, strain=False)
        self.fit = fit_grains(
            self.scene,
            self.poles,
            as_grains(grains),
            noise_rad,
            settings,
            self.progress,
            self.pins,
            not held,
        )
        self.scene, self.quality = self.fit.graph.scene, quality_of(self.fit)
        noise_rad = np.radians(self.quality.noise_deg)
        self.noise_rad = float(np.median(noise_rad))
        self.grains = as_candidates(self.fit.graph.grains, noise_rad, self.quality.log_odds)

    def solution(self, with_advice: bool = True) -> Solution:
        if self.fit and self.quality:
            solution = solution_of(self.fit, self.quality)
        else:
            solution = empty_solution(self.scene, self.poles)
        if with_advice:
            notes = advise(self.scene, self.poles, solution, self.fit, self.settings, self.progress)
            solution = replace(solution, notes=notes)
        twins = tuple(find_twins(solution.setup, solution.grains))
        return replace(solution, gain_curve=self.curve, tries=self.effort.tries, twins=twins)

"""The two things that the solver does: index spots, and refit given grains."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from laueot.advice import advise
from laueot.crystal import Poles, list_poles
from laueot.errors import InputError
from laueot.estimate import first_poles, likeliest_noise_rad, useful_poles
from laueot.fit.em import Fit, fit_grains, unexplained
from laueot.fit.graph import check_device, link
from laueot.fit.outcome import empty_solution, quality_of, solution_of
from laueot.fit.prune import worth_keeping
from laueot.geometry import Setup
from laueot.progress import Progress, silent
from laueot.prototypes import OUTLIER_SIGMAS, elbow, laue_spot_greedy
from laueot.relations import find_twins
from laueot.scene import Scene
from laueot.search.candidates import Candidate, Matcher, as_candidates, as_grains, widths_rad
from laueot.search.poles import PoleSearch
from laueot.search.sobol import SobolSearch
from laueot.settings import Settings
from laueot.solution import GainCurve, Quality, Solution
from laueot.tables import Grains, Spots

MAX_ROUNDS = 6


class _Indexer:
    """Search, select, fit and prune, in rounds, each on the spots that the last left unexplained."""

    def __init__(self, scene: Scene, settings: Settings, progress: Progress) -> None:
        self.scene, self.settings, self.progress = scene, settings, progress
        self.poles = first_poles(scene.setup)
        self.noise_rad = None if scene.setup.noise_deg is None else math.radians(scene.setup.noise_deg)
        self.rng = np.random.default_rng(settings.seed)
        self.pins: dict[int, int] = {}
        self.fit: Fit | None = None
        self.quality: Quality | None = None
        self.grains: list[Candidate] = []
        self.curve, self.tries = GainCurve(), 0

    def pilot(self) -> bool:
        """Estimate what the set-up leaves out from the first few grains. False if there are none."""
        if self.noise_rad and all(phase.d_min_A for phase in self.scene.setup.phases):
            return True
        matcher = Matcher(self.scene, self.poles, self.noise_rad)
        search = PoleSearch(matcher, self.rng)
        found = search.run(matcher.pool(), self.progress, first_only=True)
        self.tries += search.tries
        if found:
            self.noise_rad = self.noise_rad or float(np.median(widths_rad(found)))
            self.poles = useful_poles(self.scene, self.poles, found)
        return bool(found)

    def round(self, protected: int = 0) -> bool:
        """One round. The first `protected` grains stay whatever their worth. True if it paid."""
        matcher, before = Matcher(self.scene, self.poles, self.noise_rad), len(self.grains)
        matcher.proven = {grain.phase for grain in self.grains}
        pool = matcher.pool(unexplained(self.fit) if self.fit else None)
        if self.settings.search == "sobol":
            sobol = SobolSearch(matcher, self.settings)
            new, runners_up, tries = sobol.run(self.progress), [], sobol.tries
        else:
            search = PoleSearch(matcher, self.rng)
            new = search.run(pool._replace(free=pool.free.copy()), self.progress)
            runners_up, tries = search.runners_up, search.tries
        self.tries += tries
        if not new:
            return False
        self.progress("Selecting prototypes", 0)
        ranked = self._rank([*self.grains, *new, *runners_up])
        known = set(map(id, self.grains))
        queue = (candidate for candidate in ranked if id(candidate) not in known)
        admitted = matcher.admit(pool, queue)
        if not admitted:
            return False
        self.poles = useful_poles(self.scene, self.poles, self.grains + admitted)
        self.refit(self.grains + admitted)
        self._prune(protected)
        return len(self.grains) > before and self.settings.search == "poles"

    def _rank(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        grains, width_rad = as_grains(candidates), widths_rad(candidates)
        graph = link(self.scene, self.poles, grains, OUTLIER_SIGMAS * width_rad, self.settings.device)
        order, gain = laue_spot_greedy(graph, width_rad)
        self.curve = GainCurve(grains[order], gain)
        return [candidates[n] for n in order]

    def refit(self, grains: Sequence[Candidate], final: bool = False) -> None:
        """Strain is left to the final fit: five more parameters would flatter a doubtful grain."""
        if not grains:
            self.fit, self.quality, self.grains = None, None, []
            return
        stated_deg, noise_rad = self.scene.setup.noise_deg, widths_rad(grains)
        if stated_deg and not self.settings.calibrate:
            noise_rad[:] = math.radians(stated_deg)
        settings = self.settings if final else replace(self.settings, strain=False)
        self.fit = fit_grains(
            self.scene, self.poles, as_grains(grains), noise_rad, settings, self.progress, self.pins
        )
        self.scene, self.quality = self.fit.graph.scene, quality_of(self.fit)
        noise_rad = np.radians(self.quality.noise_deg)
        self.noise_rad = float(np.median(noise_rad))
        self.grains = as_candidates(self.fit.graph.grains, noise_rad, self.quality.log_odds)

    def _prune(self, protected: int) -> None:
        while self.fit and self.quality:
            keep = worth_keeping(self.fit, self.quality)
            keep[:protected] = True
            if keep.all():
                return
            self.refit([grain for grain, kept in zip(self.grains, keep, strict=True) if kept])

    def solution(self) -> Solution:
        if self.fit and self.quality:
            solution = solution_of(self.fit, self.quality)
        else:
            solution = empty_solution(self.scene, self.poles)
        notes = advise(self.scene, self.poles, solution, self.fit, self.settings, self.progress)
        twins = tuple(find_twins(solution.setup, solution.grains))
        return replace(solution, gain_curve=self.curve, tries=self.tries, twins=twins, notes=notes)


def index(
    setup: Setup,
    spots: Spots,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
) -> Solution:
    """Find the grains that explain `spots`, apart from those marked in `excluded` (I,)."""
    settings = settings or Settings()
    check_device(settings.device)
    indexer = _Indexer(Scene(setup, spots, excluded), settings, progress)
    if len(indexer.scene) and indexer.pilot():
        for _ in range(MAX_ROUNDS):
            if not indexer.round():
                break
    if settings.grain_count != "auto":
        count = elbow(indexer.curve.gain) if settings.grain_count == "elbow" else settings.grain_count
        indexer.refit(as_candidates(indexer.curve.candidates[:count], indexer.noise_rad or 0), True)
    elif settings.strain:
        indexer.refit(indexer.grains, final=True)
    return indexer.solution()


def refit(
    setup: Setup,
    spots: Spots,
    grains: Grains,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    pins: Mapping[int, int] | None = None,
    noise_deg: np.ndarray | None = None,
    d_min_A: Sequence[float] | None = None,
    search: bool = False,
    progress: Progress = silent,
) -> Solution:
    """Fit given grains. They all stay, in their order, however little speaks for them.

    Parameters
    ----------
    pins
        Spots (rows of `spots`) and the grains (rows of `grains`) that they must belong to.
    noise_deg, d_min_A
        Each grain's noise and each phase's smallest spacing, from an earlier solution.
    search
        Also search the unexplained spots. New grains follow the given ones.
    """
    settings = settings or Settings()
    check_device(settings.device)
    if ((grains.phase < 0) | (grains.phase >= len(setup.phases))).any():
        raise InputError(f"a grain's phase is not one of the set-up's {len(setup.phases)}")
    indexer = _Indexer(Scene(setup, spots, excluded), settings, progress)
    scene = indexer.scene
    if not len(scene):
        raise InputError("there are no spots left to fit")
    if d_min_A is not None:
        indexer.poles = _poles_to(setup, d_min_A)
    if len(grains):
        place = np.full(len(spots), -1)
        place[scene.source] = np.arange(len(scene))
        indexer.pins = {int(place[i]): n for i, n in (pins or {}).items() if place[i] >= 0}
        noise_rad = likeliest_noise_rad(scene, indexer.poles, grains) if noise_deg is None else np.radians(noise_deg)
        given = as_candidates(grains, noise_rad)
        if d_min_A is None:
            indexer.poles = useful_poles(scene, indexer.poles, given)
        indexer.refit(given, final=not search)
    if search and (len(grains) or indexer.pilot()):
        for _ in range(MAX_ROUNDS):
            if not indexer.round(protected=len(grains)):
                break
        if settings.strain:
            indexer.refit(indexer.grains, final=True)
    return indexer.solution()


def _poles_to(setup: Setup, d_min_A: Sequence[float]) -> list[Poles]:
    return [
        list_poles(phase, setup.wavelength_A, spacing_A)
        for phase, spacing_A in zip(setup.phases, d_min_A, strict=True)
    ]

"""The paper's three stages, and the verdict. Each takes what is known, and returns more."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from laueot.checks.verdict import Verdict, judge
from laueot.fit.calibrate import ROWS_TO_TEST, demanded
from laueot.fit.em import Fit, fit_grains, sensitivity, unexplained
from laueot.fit.graph import link
from laueot.fit.rates import NO_LESSONS, Lessons
from laueot.fit.shapes import EVEN, Mix
from laueot.matching.scene import Scene
from laueot.model.adjustments import Part
from laueot.model.crystal import Poles, misorientation_deg
from laueot.model.settings import Settings
from laueot.model.solution import GainCurve
from laueot.model.tables import Grains, join_grains
from laueot.runtime.progress import Progress, silent
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import Candidate, Matcher, as_candidates, as_grains, widths_rad
from laueot.search.estimate import MOST_REFLECTIONS, first_poles, useful_poles
from laueot.search.poles import Effort, Finds, PoleSearch
from laueot.search.prototypes import OUTLIER_SIGMAS, laue_spot_greedy
from laueot.search.refine import Pool
from laueot.search.sobol import sobol_search

MAX_UNDERSTATED = 1.6  # the noise that the search finds, over the stated one
MIN_GAIN = OUTLIER_SIGMAS**2  # that of two perfect matches
SAME_GRAIN_DEG = 0.25
MOST_DEMANDS = 8  # after one fit


@dataclass(frozen=True)
class Task:
    """What stays the same throughout.

    Attributes
    ----------
    pins
        Spots of the scene, and the grains that they must belong to.
    protected
        So many of the first grains stay, whatever their rivals.
    banned
        Grains that must not come back.
    """

    settings: Settings
    progress: Progress = silent
    workers: Workers = thread_map
    pins: Mapping[int, int] = field(default_factory=dict)
    protected: int = 0
    banned: Grains = field(default_factory=lambda: join_grains([]))


@dataclass(frozen=True)
class Known:
    """What has been found out so far. The fit may still hold grains that have been dropped: `kept`
    (N,) marks those of its grains that are in `grains`."""

    scene: Scene
    poles: Sequence[Poles]
    noise_rad: float | None
    grains: Sequence[Candidate] = ()
    fit: Fit | None = None
    verdict: Verdict | None = None
    kept: np.ndarray = field(default_factory=lambda: np.ones(0, bool))
    curve: GainCurve = field(default_factory=GainCurve)
    effort: Effort = field(default_factory=Effort)
    beaten: Candidate | None = None  # the search's best that lost to a rival other than clutter
    free: tuple[Part, ...] = ()  # the parts of the set-up that each fit refines
    has_rival_geometry: bool = False  # another one explains the spots about as well
    mix: Mix = EVEN  # of the last fit
    may_be_strain: bool = False  # with their strains free, the grains would demand no other set-up
    lessons: Lessons = NO_LESSONS  # for the next fit, which begins with `grains`

    def without_fit(self) -> Known:
        """With only its lessons. A crowd's fit takes gigabytes, which the next one needs."""
        lessons = self.fit.rates.lessons(self.kept) if self.fit and self.grains else self.lessons
        return replace(self, fit=None, verdict=None, lessons=lessons)


def nothing_known(scene: Scene, free: tuple[Part, ...] = ()) -> Known:
    noise_deg = scene.setup.noise_deg
    return Known(scene, first_poles(scene.setup), noise_deg and math.radians(noise_deg), free=free)


def pilot(
    known: Known, task: Task, rng: np.random.Generator
) -> tuple[Known, list[Candidate] | None]:
    """Estimate what the set-up leaves out from the first few grains, and return those of them that
    an ordinary search would miss. None if there are no grains at all."""
    scene = known.scene
    matcher = Matcher(scene, known.poles, known.noise_rad)
    is_series = matcher.has_piles
    is_stated = known.noise_rad and all(phase.d_min_A for phase in scene.setup.phases)
    if is_stated and (is_series or task.settings.search == "sobol"):
        return known, []
    for deep in (False,) if is_series else (False, True):
        if deep:
            matcher = Matcher(scene, first_poles(scene.setup, MOST_REFLECTIONS), known.noise_rad)
            if matcher.model_spots < len(scene):  # then the spots are no small share of them
                break
        search = PoleSearch(matcher, rng, known.effort, task.workers, deep)
        finds = search.run(matcher.pool(), task.progress, first_only=True)
        known = replace(known, effort=finds.effort, beaten=known.beaten or finds.beaten)
        if finds.found:
            noise_rad = known.noise_rad or float(np.median(widths_rad(finds.found)))
            poles = useful_poles(scene, known.poles, finds.found)
            return replace(known, noise_rad=noise_rad, poles=poles), finds.found if deep else []
    return known, None


def leftovers(known: Known, task: Task) -> tuple[Matcher, Pool]:
    """The spots that neither a known grain nor a banned one explains, and a matcher for them."""
    scene, fit, verdict = known.scene, known.fit, known.verdict
    if fit and verdict:
        weight = unexplained(fit, known.kept)
        if verdict.echoes.has_repeats:  # the doubt is only about which of its spots is the echo
            weight[np.append(known.kept, False)[fit.holders.holder]] = 0
        matcher = Matcher(
            scene,
            known.poles,
            known.noise_rad,
            fit.rates.visibility(),
            verdict.echoes.per_spot(len(scene), known.kept),
            scene.pile_up(weight > 0.5, known.noise_rad or 0),
        )
        pool = matcher.pool(weight)
    else:
        matcher = Matcher(scene, known.poles, known.noise_rad)
        pool = matcher.pool()
    for grain in as_candidates(task.banned, known.noise_rad or 0) if known.noise_rad else ():
        pool = pool.without(matcher.assess(pool, grain).spots)
    return matcher, pool


def search(
    known: Known, task: Task, matcher: Matcher, pool: Pool, rng: np.random.Generator
) -> Finds:
    """Stage 1: candidate grains, each fitted by itself."""
    if task.settings.search == "poles":
        pole_search = PoleSearch(matcher, rng, known.effort, task.workers)
        return pole_search.run(pool, task.progress, known=known.grains)
    tries = known.effort.tries + task.settings.starts * len(known.poles)
    found = sobol_search(matcher, task.settings, task.progress, task.workers)
    return Finds(found, [], replace(known.effort, tries=tries))


def select(known: Known, task: Task, finds: Finds, pool: Pool) -> tuple[Known, list[Candidate]]:
    """Stage 2: the prototypes, which are the finds that gain anything, in LaueSpotGreedy's order.

    The runners-up only lengthen the gain curve. Later rounds join the curve by what they gain on
    the spots that were still unexplained.
    """
    known = replace(known, effort=finds.effort, beaten=known.beaten or finds.beaten)
    if not finds.found:
        return known, []
    task.progress("Selecting prototypes", 0)
    is_first = not len(known.curve.gain)
    before = known.grains if is_first else []
    everyone = [*before, *finds.found, *finds.runners_up]
    grains, width_rad = as_grains(everyone), widths_rad(everyone)
    graph = link(known.scene, known.poles, grains, OUTLIER_SIGMAS * width_rad, task.settings.device)
    order, gain = laue_spot_greedy(graph, width_rad, None if is_first else pool.weight)
    gains = np.r_[known.curve.gain, gain]
    falling = np.argsort(-gains, kind="stable")
    curve = GainCurve(join_grains([known.curve.candidates, grains[order]])[falling], gains[falling])
    is_wanted = gain > MIN_GAIN
    if task.settings.search == "poles":
        # Two close grains may both be found at their mean. Each has had a whole set of spots.
        is_wanted |= np.array([everyone[n].score.is_whole for n in order])
    new = [everyone[n] for n in order[is_wanted] if 0 <= n - len(before) < len(finds.found)]
    return replace(known, curve=curve), new


def fit_jointly(
    known: Known,
    task: Task,
    grains: Sequence[Candidate],
    final: bool = False,
    patience: float = math.inf,
) -> Known:
    """Stage 3: Sinkhorn-EM on these grains, and the verdict on each. None is dropped yet.

    Strain is left to the `final` fit: five more parameters would flatter a doubtful grain.
    """
    if not grains:
        return replace(known, grains=(), fit=None, verdict=None, kept=np.ones(0, bool))
    # A misplaced detector adds to the stated noise. To hold that then would lose every grain.
    stated_rad, noise_rad = math.radians(known.scene.setup.noise_deg or 0), widths_rad(grains)
    held = not known.free and np.median(noise_rad) < MAX_UNDERSTATED * stated_rad
    if held:
        noise_rad[:] = stated_rad
    settings = task.settings if final else replace(task.settings, strain=False)

    fit = fit_grains(
        known.scene,
        known.poles,
        as_grains(grains),
        noise_rad,
        settings,
        task.progress,
        task.pins,
        learn_noise=not held,
        free=known.free,
        with_intensities=True,
        patience=patience,
        mix=known.mix,
        with_untangling=True,
        lessons=known.lessons,
    )
    verdict = judge(fit)
    noise_rad = np.radians(verdict.quality.noise_deg)
    return replace(
        known,
        scene=fit.graph.scene,
        poles=fit.graph.poles,
        noise_rad=float(np.median(noise_rad)),
        grains=as_candidates(fit.graph.grains, noise_rad, verdict.quality.log_odds),
        fit=fit,
        mix=fit.mix,
        lessons=NO_LESSONS,
        verdict=verdict,
        kept=np.ones(len(grains), bool),
    )


def calibrated(known: Known, task: Task, final: bool = False) -> Known:
    """Fitted again with more of the set-up free, for as long as the data demand that. A grain must
    stand without it first, so that chance gains nothing by it."""
    for _ in range(0 if task.settings.calibrate is False else MOST_DEMANDS):
        if not (known.fit and known.verdict and known.verdict.stands.any()):
            break
        rows = sensitivity(known.fit, ROWS_TO_TEST, with_strain=task.settings.strain)
        if not (parts := demanded(rows, known.free)[0]):
            break
        if not (known.free or task.settings.strain):
            strained = sensitivity(known.fit, ROWS_TO_TEST, with_strain=True)
            known = replace(known, may_be_strain=not demanded(strained, ())[0])
        known = replace(known.without_fit(), free=(*known.free, *parts))
        known = fit_jointly(known, task, known.grains, final)
        poles = useful_poles(known.scene, known.poles, known.grains)
        if [len(each.hkl) for each in poles] != [len(each.hkl) for each in known.poles]:
            known = fit_jointly(replace(known, poles=poles), task, known.grains, final)
    return known


def _is_banned(known: Known, task: Task) -> np.ndarray:
    """(N,) for the grains as they have been fitted."""
    grains, banned = as_grains(known.grains), np.zeros(len(known.grains), bool)
    for index in np.unique(task.banned.phase):
        phase, mine = known.scene.setup.phases[index], grains.phase == index
        theirs = task.banned.orientation[task.banned.phase == index]
        banned[mine] = (
            misorientation_deg(phase, grains.orientation[mine], theirs).min(1) < SAME_GRAIN_DEG
        )
    return banned


def keep(known: Known, task: Task, wanted: np.ndarray) -> Known:
    """The protected grains of a fresh fit, and those marked in `wanted` (N,)."""
    kept = wanted | (np.arange(len(wanted)) < task.protected)
    return replace(
        known, kept=kept, grains=[known.grains[n] for n in np.flatnonzero(kept).tolist()]
    )


def drop_beaten(known: Known, task: Task) -> Known:
    """Without the grains of a fresh fit that lose to a rival, or that have become a banned one."""
    if known.verdict is None:
        return known
    wanted = known.verdict.stands & ~_is_banned(known, task)
    for original, copy in known.verdict.copies:
        wanted[original] &= (
            copy >= task.protected
        )  # of the two, the user's grain is the one to stay
    return keep(known, task, wanted)

"""The paper's three stages, which are search, select and fit, in rounds on what is left."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task, fit_jointly
from laueot.compare.loop import decide, improve
from laueot.model.geometry import first_poles
from laueot.model.likelihood import log_likelihood
from laueot.model.solution import GainCurve
from laueot.model.tables import join_grains
from laueot.ot.prototypes import laue_spot_greedy
from laueot.proposals.parameters import free_parameters
from laueot.proposals.phases import other_phases
from laueot.proposals.removal import removals
from laueot.proposals.subgrains import swapped_spots
from laueot.refine.graph import neighbour_graph
from laueot.search.candidates import (
    Candidate,
    Matcher,
    as_candidates,
    as_grains,
    as_places,
    best_first,
    widths_rad,
)
from laueot.search.estimate import useful_poles
from laueot.search.poles import PoleSearch
from laueot.search.single_grain import Pool
from laueot.search.sobol import sobol_search

log = logging.getLogger(__name__)


def _pilot(
    description: Description, task: Task, rng: np.random.Generator
) -> tuple[Description, bool]:
    """With the noise and the spacings that the first few grains show, where the set-up leaves them
    out. It keeps those grains if an ordinary search would miss them. Also whether there are any."""
    scene, noise_rad = description.scene, description.noise_rad
    matcher = Matcher(scene, description.poles, noise_rad)
    is_stated = noise_rad and all(phase.d_min_A for phase in scene.setup.phases)
    if is_stated and (matcher.is_series or task.settings.search == "sobol"):
        return description, True
    for deep in (False,) if matcher.is_series else (False, True):
        if deep:
            first_spots = max(map(sum, matcher.pole_spots))
            matcher = Matcher(scene, first_poles(scene.setup, tuning.MOST_REFLECTIONS), noise_rad)
            # It helps if only a small share of the reflections is seen, if most were not listed, or
            # if spots are so few that none may be on a strong pole, as for an aligned crystal.
            is_listed = max(map(sum, matcher.pole_spots)) < min(len(scene), 5 * first_spots)
            if is_listed and len(scene) > tuning.STRONG_POLES:
                break
        search = PoleSearch(matcher, rng, description.effort, task.workers, deep)
        if found := search.run(matcher.pool(), task.progress, pilot=True):
            noise_rad = noise_rad or float(np.median(widths_rad(found)))
            poles = useful_poles(scene, description.poles, found)
            estimated = replace(description, noise_rad=noise_rad, poles=poles)
            return with_more(estimated, task, found if deep else []), True
    return description, False


def leftovers(
    description: Description, survivors: Sequence[Candidate], task: Task
) -> tuple[Matcher, Pool]:
    """The spots that neither one of the description's `survivors` nor a banned grain explains, and
    a matcher for them."""
    scene, poles, noise_rad = description.scene, description.poles, description.noise_rad
    if (fit := description.fit) and description.verdict:
        kept = np.isin([*map(id, description.grains)], [*map(id, survivors)])
        weight, duplicates = fit.unexplained(kept), description.verdict.duplicates
        if duplicates.has_repeats:  # the doubt is only about which of its spots is the repeat
            weight[np.append(kept, False)[fit.assignment.holder]] = 0
        learnt = fit.model.detectability(), duplicates.per_spot(len(scene), kept)
        matcher = Matcher(scene, poles, noise_rad, *learnt)
        pool = matcher.pool(weight)
    else:
        matcher = Matcher(scene, poles, noise_rad)
        pool = matcher.pool()
    for grain in as_candidates(task.banned, noise_rad) if noise_rad else ():
        pool = pool.without(matcher.assess(pool, grain).spots)
    return matcher, pool


def _select(
    description: Description,
    task: Task,
    found: list[Candidate],
    others: list[Candidate],
    pool: Pool,
) -> tuple[GainCurve, list[Candidate]]:
    """The gain curve, and the prototypes: the finds that gain anything, in LaueSpotGreedy's order.

    The `others` only lengthen the curve. Later rounds join it by what they gain on the spots that
    were still unexplained. A grain's model spots lie far apart, so equation 40 has one term.
    """
    task.progress("Selecting prototypes", 0)
    scene, curve, sigmas = description.scene, description.curve, tuning.OUTLIER_SIGMAS
    before = [] if len(curve.gain) else description.grains
    everyone = [*before, *found, *others]
    grains, width_rad = as_grains(everyone), widths_rad(everyone)
    reach_rad = sigmas * width_rad
    graph = neighbour_graph(scene, description.poles, grains, reach_rad, task.settings.device)
    likelihood = log_likelihood(graph.squares, graph.from_grain(graph.tensor(width_rad)))
    ends = graph.edges.model // graph.shape[1], graph.edges.spot, likelihood.add_(sigmas**2 / 2)
    candidate, spot, similarity = (each.cpu().numpy() for each in ends)
    if len(curve.gain):
        similarity *= np.bincount(pool.spot, pool.weight, len(scene)).take(spot)
    order, gain = laue_spot_greedy(candidate, spot, similarity, len(grains))

    gains = np.r_[curve.gain, gain]
    falling = np.argsort(-gains, kind="stable")
    curve = GainCurve(join_grains([curve.candidates, grains[order]])[falling], gains[falling])
    # Two perfect matches gain sigmas². Two close grains may both be found at their mean, where one
    # gains nothing, but each has had a complete set of spots.
    wanted = order[(gain > sigmas**2) | [everyone[n].is_complete for n in order]] - len(before)
    return curve, [found[n] for n in wanted if 0 <= n < len(found)]


def search_once(
    description: Description, task: Task, matcher: Matcher, pool: Pool, rng: np.random.Generator
) -> tuple[GainCurve, list[Candidate]]:
    """The first two stages."""
    if task.settings.search == "sobol":
        description.effort.tries += task.settings.starts * len(description.poles)
        found, others = sobol_search(matcher, task.settings, task.progress, task.workers), []
    else:
        search = PoleSearch(matcher, rng, description.effort, task.workers)
        found, others = search.run(pool, task.progress, description.grains), search.runners_up
    if not found:
        return description.curve, []
    curve, prototypes = _select(description, task, found, others, pool)
    is_tested = task.settings.search == "poles"
    return curve, prototypes if is_tested else matcher.admit(pool, prototypes)[0]


def with_more(description: Description, task: Task, new: Sequence[Candidate]) -> Description:
    if not new:
        return description
    log.info("Fitting %d grains, of which %d are new", len(description.grains) + len(new), len(new))
    # Thousands of grains take a second round, so their first fit only has to clear the pool.
    once = len(description.scene) > tuning.HUGE_SCENE and not (
        description.grains or description.free
    )
    description = description.with_grains([*description.grains, *new]).with_useful_poles()
    description = fit_jointly(description, task, once)
    return improve(description, task, [free_parameters, other_phases, swapped_spots])


def with_hints(description: Description, task: Task, *starts: Sequence[Candidate]) -> Description:
    """With those of some grains that are accepted once they are fitted. Each of the `starts` lists
    the same grains, and each grain's best fit counts."""
    matcher, pool = leftovers(description, description.grains, task)
    fits: list[Candidate] = []
    for phase, poles in enumerate(matcher.strong):
        places = (as_places([each for each in grains if each.phase == phase]) for grains in starts)
        tries = [matcher.refine_many(pool, poles, phase, each) for each in places]
        fits += (best_first(of_grain)[0] for of_grain in zip(*tries, strict=True))
    description.effort.tries += len(fits)
    return with_more(description, task, matcher.admit(pool, best_first(fits))[0])


def find_grains(description: Description, task: Task) -> Description:
    """Rounds of search and fit, until one adds no grain."""
    rng = np.random.default_rng(task.settings.seed)
    if not description.fit:
        description, has_grains = _pilot(description, task, rng)
        if not has_grains:
            return description
    count, searched = -1, math.inf  # the spots that a series' last thorough search had
    for _ in range(tuning.MAX_ROUNDS if task.settings.search == "poles" else 1):
        # The next joint fit follows the search, so the losers' removal needs none of its own.
        survivors = decide(description, removals, task)
        matcher, pool = leftovers(description, survivors.grains, task)
        description = survivors
        has_grown, count = len(description.grains) > count, len(description.grains)
        # That search has tried every peak in vain, so another needs a clearer pool to do better.
        # Seeds from single spots are drawn by lot, and another search draws others.
        if not has_grown or searched - pool.mass < math.sqrt(pool.mass):
            break
        searched = pool.mass if count and matcher.is_series else math.inf
        curve, prototypes = search_once(description, task, matcher, pool, rng)
        description = replace(description, curve=curve)
        if not prototypes:
            break
        description = survivors = description.with_grains(description.grains)  # frees the last fit
        description = with_more(description, task, prototypes)
    return improve(description, task, [removals])

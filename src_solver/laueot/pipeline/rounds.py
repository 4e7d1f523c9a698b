"""The loop over the paper's three stages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from laueot.fit.em import MANY_EDGES
from laueot.pipeline.stages import (
    Known,
    Task,
    calibrated,
    drop_beaten,
    fit_jointly,
    leftovers,
    pilot,
    search,
    select,
)
from laueot.search.candidates import Candidate, as_places
from laueot.search.estimate import useful_poles

MAX_ROUNDS = 8
NEWS_SHARE = 0.2  # of the grains: fewer new ones will demand no other geometry


def find_grains(known: Known, task: Task) -> Known:
    """Search, select, fit and judge, in rounds, each on the spots that the last left."""
    return settled(_rounds(known, task), task)


def _rounds(known: Known, task: Task) -> Known:
    rng = np.random.default_rng(task.settings.seed)
    if known.fit is None:
        known, first = pilot(known, task, rng)
        if first is None:
            return known
        known = _with_more(known, task, first)
    searched = math.inf  # the spots that the last thorough search of piles had
    for _ in range(MAX_ROUNDS if task.settings.search == "poles" else 1):
        before = len(known.grains)
        matcher, pool = leftovers(known, task)
        # That search has tried every pile in vain, so another needs a clearer pool to do better.
        # Seeds from single spots are drawn by lot, and another search draws others.
        if searched - (left := pool.mass) < math.sqrt(left):
            break
        searched = left if known.grains and matcher.has_piles else math.inf
        finds = search(known, task, matcher, pool, rng)
        known, prototypes = select(known, task, finds, pool)
        if task.settings.search == "sobol":  # the pole search has tested its finds already
            prototypes = matcher.admit(pool, prototypes)[0]
        if not prototypes:
            break
        # A crowd's fit is too large to keep, here or in any other frame.
        earlier = known if known.fit and len(known.fit.graph.squares) < MANY_EDGES else None
        known = known.without_fit()
        known = _with_more(known, task, prototypes)
        if earlier and len(known.grains) == before and known.kept[:before].all():
            return earlier  # all the new ones have lost, and this spares a fit without them
        if len(known.grains) <= before:
            break
    return known


def _with_more(known: Known, task: Task, new: Sequence[Candidate]) -> Known:
    if not new:
        return known
    everyone = [*known.grains, *new]
    known = replace(known.without_fit(), poles=useful_poles(known.scene, known.poles, everyone))
    # The first fit of a crowd only has to clear the way for the next search.
    known = fit_jointly(known, task, everyone, patience=2 if known.grains else 1)
    if len(new) > NEWS_SHARE * len(everyone):
        known = calibrated(known, task)
    return drop_beaten(known, task)


def settled(known: Known, task: Task) -> Known:
    """Fitted again until the fit holds no grain that has been dropped, and is complete."""
    while not known.kept.all() or (known.fit and known.fit.is_short):
        known = known.without_fit()
        known = drop_beaten(fit_jointly(known, task, known.grains), task)
    return known


def with_hints(known: Known, task: Task, *starts: Sequence[Candidate]) -> Known:
    """With those of some grains that stand once they are fitted. Each of the `starts` lists the
    same grains, and each grain's best fit counts."""
    matcher, pool = leftovers(known, task)
    fits: list[Candidate] = []
    for phase, poles in enumerate(matcher.strong):
        tries = [
            matcher.refine_many(pool, poles, phase, as_places(mine))
            for grains in starts
            if (mine := [each for each in grains if each.phase == phase])
        ]
        fits += (max(each, key=lambda fit: fit.score.log_odds) for each in zip(*tries, strict=True))
    fits.sort(key=lambda fit: -fit.score.log_odds)
    known = replace(known, effort=replace(known.effort, tries=known.effort.tries + len(fits)))
    return _with_more(known, task, matcher.admit(pool, fits)[0])

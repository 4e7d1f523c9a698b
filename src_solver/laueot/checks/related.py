"""A grain against the related orientations that explain much the same spots.

Where most reflections are shared, a detector that is a little out of place can tip the balance. So
a close contest is settled with the detectors free to move, for each orientation by itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from laueot.checks.verdict import Verdict, judge
from laueot.fit.em import Fit, fit_grains, holders
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.scene import Scene
from laueot.model.crystal import ambiguous_settings, pseudo_symmetry
from laueot.model.relations import sharing_turns
from laueot.model.settings import Settings
from laueot.search.candidates import Candidate, Matcher, as_candidates, as_grains, untried
from laueot.search.estimate import first_poles, useful_poles

CONTESTANTS = 4  # the strongest grains: weaker ones cannot place a detector


@dataclass(frozen=True)
class Contest:
    """The best orientation for the spots of one grain, and its log odds over the next best."""

    row: int
    winner: Candidate
    is_new: bool
    lead: float


def _with_free_detectors(scene: Scene, grain: Candidate, device: str) -> float:
    poles = useful_poles(scene, first_poles(scene.setup), [grain])
    noise_rad, settings = np.array([grain.score.width_rad]), Settings(calibrate=True, device=device)
    return float(
        judge(fit_grains(scene, poles, as_grains([grain]), noise_rad, settings)).quality.log_odds[0]
    )


def contests(fit: Fit, verdict: Verdict, first_row: int, device: str) -> list[Contest]:
    """For the strongest grains from `first_row` on that are not whole, and have a close rival."""
    scene, log_odds, found = fit.graph.scene, verdict.quality.log_odds, []
    for n in np.argsort(-log_odds)[:CONTESTANTS].tolist():
        if n < first_row or verdict.is_whole[n]:
            continue
        holder, others = holders(fit).holder, np.ones(len(scene.spots), bool)
        others[scene.source] = (holder >= 0) & (holder != n)
        own = Scene(scene.setup, scene.spots, others, scene.views.blind)
        matcher = Matcher(own, first_poles(scene.setup), None)
        pool, width_rad = matcher.pool(), 2 * float(fit.rates.noise_rad[n])
        (grain,) = as_candidates(fit.graph.grains[n : n + 1], width_rad)
        phase = scene.setup.phases[grain.phase]
        turns = [np.eye(3), *sharing_turns(phase)]
        if (
            ambiguous_settings(phase, matcher.poles[grain.phase]) == 1
        ):  # or they tie, and a note says so
            turns += list(pseudo_symmetry(phase))
        starts = (
            untried(grain.phase, grain.orientation @ turn, grain.position_mm, width_rad)
            for turn in turns
        )
        fits = [matcher.refine(pool, matcher.poles, start) for start in starts]
        close = [
            each
            for each in fits
            if 2 * each.score.log_odds > max(fits[0].score.log_odds, MIN_LOG_ODDS)
        ]
        if len(close) > 1:
            odds = np.array([_with_free_detectors(own, each, device) for each in close])
            second, best = np.argsort(odds)[-2:]
            found.append(
                Contest(n, close[best], close[best] is not fits[0], odds[best] - odds[second])
            )
    return found

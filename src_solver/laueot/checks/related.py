"""A grain against the related orientations that explain much the same spots.

Where most reflections are shared, a detector that is a little out of place can tip the balance. So
a close contest is settled with the detectors free to move, for each orientation by itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from laueot.checks.verdict import Verdict, judge
from laueot.fit.em import Fit, fit_grains
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.scene import Scene
from laueot.model.adjustments import detector_parts
from laueot.model.crystal import ambiguous_settings, pseudo_symmetry
from laueot.model.relations import sharing_turns
from laueot.model.settings import Settings
from laueot.search.candidates import Candidate, Matcher, as_candidates, as_grains, as_places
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
    noise_rad, settings = np.array([grain.score.width_rad]), Settings(device=device)
    free = detector_parts(scene.setup)
    fit = fit_grains(scene, poles, as_grains([grain]), noise_rad, settings, free=free)
    return float(judge(fit).quality.log_odds[0])


def _contest(fit: Fit, holder: np.ndarray, n: int, device: str) -> Contest | None:
    """For grain n, if it has a close rival. `holder` (I,) is each spot's grain."""
    scene = fit.graph.scene
    others = np.ones(len(scene.spots), bool)
    others[scene.source] = (holder >= 0) & (holder != n)
    own = Scene(scene.setup, scene.spots, others, scene.views.blind)
    matcher = Matcher(own, first_poles(scene.setup), None)
    pool, width_rad = matcher.pool(), 2 * float(fit.rates.noise_rad[n])
    (grain,) = as_candidates(fit.graph.grains[n : n + 1], width_rad)
    phase = scene.setup.phases[grain.phase]
    turns = [np.eye(3), *sharing_turns(phase)]
    # Settings that give the same spots would tie, and a note says so.
    if ambiguous_settings(phase, matcher.poles[grain.phase]) == 1:
        turns += list(pseudo_symmetry(phase))
    starts = [replace(grain, orientation=grain.orientation @ turn) for turn in turns]
    fits = matcher.refine_many(pool, matcher.poles[grain.phase], grain.phase, as_places(starts))
    bar = max(fits[0].score.log_odds, MIN_LOG_ODDS) / 2
    close = [each for each in fits if each.score.log_odds > bar]
    if len(close) < 2:
        return None
    odds = np.array([_with_free_detectors(own, each, device) for each in close])
    second, best = np.argsort(odds)[-2:]
    return Contest(n, close[best], close[best] is not fits[0], odds[best] - odds[second])


def _worst_fitted(fit: Fit) -> list[int]:
    """The grains of pseudo-symmetric phases that fit worse than most, the worst first. One in a
    wrong setting can look whole, but it misses its spots by the lattice's distortion."""
    noise_rad = fit.rates.noise_rad.cpu().numpy()
    has_settings = np.array(
        [len(pseudo_symmetry(each)) > 0 for each in fit.graph.scene.setup.phases]
    )
    matched = fit.graph.per_grain(fit.belief.probability).cpu().numpy()
    error_rad = noise_rad / (2 * np.sqrt(matched + 1))
    stands_out = noise_rad > np.quantile(noise_rad, 0.5, method="lower") + 3 * error_rad
    rows = np.flatnonzero(stands_out & has_settings[fit.graph.grains.phase])
    return rows[np.argsort(-noise_rad[rows])].tolist()


def contests(fit: Fit, verdict: Verdict, first_row: int, device: str) -> list[Contest]:
    """Of the grains from `first_row` on that have a close rival: the strongest that are not whole,
    and the worst fitted for as long as that turns any."""
    strongest = np.argsort(-verdict.quality.log_odds)[:CONTESTANTS].tolist()
    holder = fit.holders.holder
    held = {
        n: _contest(fit, holder, n, device)
        for n in strongest
        if n >= first_row and not verdict.is_whole[n]
    }
    in_vain = 0
    for n in _worst_fitted(fit):
        if n >= first_row and n not in held and in_vain < CONTESTANTS:
            held[n] = contest = _contest(fit, holder, n, device)
            in_vain += not (contest and contest.is_new)
    return [contest for contest in held.values() if contest]

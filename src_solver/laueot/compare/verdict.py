"""Each grain's part in the evidence, given all the others, and the rival that does better."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.compare.copies import find_copies
from laueot.compare.evidence import likelihood_ratios, occam_penalties
from laueot.matching.bayes_factor import completeness, log_bayes_factor
from laueot.matching.detectability import as_ranks
from laueot.matching.duplicates import Duplicates, find_duplicates
from laueot.matching.rivals import Sightings, is_beside, winning_rival
from laueot.refine.gauss_newton import JointStep
from laueot.refine.joint_fit import Fit


class Standing(NamedTuple):
    """Of one grain."""

    seen: Sightings
    log_odds: float  # what the evidence would lose without it, before its prior
    is_complete: bool
    rival: str = ""  # the name of what explains its spots better, if anything does
    gain: float = 0.0  # of that rival

    @property
    def completeness(self) -> float:
        return completeness(self.seen.ratio, self.seen.rank)


@dataclass(frozen=True)
class Verdict:
    grains: list[Standing]
    copies: list[tuple[int, int]]  # a grain, and its weaker copy
    covariance: np.ndarray  # (N, P, P) in radians, mm and strain
    duplicates: Duplicates
    spurious: np.ndarray  # (I,) the density of the spots that no grain holds, without those


def _standing(seen: Sightings, handicap: float = 0.0) -> Standing:
    log_ratio, is_complete, _ = log_bayes_factor(seen.ratio, seen.rank)
    return Standing(seen, log_ratio - seen.penalty - handicap, is_complete)


def _against_rivals(grain: Standing) -> Standing:
    return Standing(*grain[:3], *winning_rival(*grain[:3]))


def _standings(fit: Fit, ratios: np.ndarray, penalties: list[float]) -> list[Standing]:
    """With the model spots ranked by their spacing or, unless that settles it, by what the other
    grains have taught."""
    graph, scene, ranks, grains = fit.graph, fit.graph.scene, as_ranks(fit.model.prior), []
    for n, (on, phase) in enumerate(zip(graph.on_detector, graph.grains.phase, strict=True)):
        crystal = scene.setup.phases[phase], graph.poles[phase]
        where = graph.lit.pole[n, on], scene.angle[graph.lit.view[n, on]]
        grain = _standing(Sightings(*crystal, *where, ratios[n, on], ranks[n, on], penalties[n]))
        grains.append(_against_rivals(grain) if grain.is_complete else grain)
    rows = np.flatnonzero([bool(each.rival) or not each.is_complete for each in grains])
    ranks = as_ranks(fit.model.prior[rows] + fit.model.learnt_from_others(rows))
    for n, rank in zip(rows.tolist(), ranks, strict=True):
        seen = grains[n].seen._replace(rank=rank[graph.on_detector[n]])
        second = _standing(seen, handicap=math.log(2))  # for the second try
        grains[n] = _against_rivals(max(grains[n], second, key=lambda each: each.log_odds))
    return grains


def judge(fit: Fit) -> Verdict:
    """Score each grain on the spots that the others leave it, and try its rivals there."""
    scene, step = fit.graph.scene, JointStep(fit.graph, fit.strained)
    precision = step.information(fit.belief, fit.model.noise_rad)
    duplicates, left = find_duplicates(scene, fit.assignment), fit.unexplained()
    # Without a grain, its own spots would be spurious too.
    sharing = np.bincount(fit.graph.grains.frame + 1)[fit.graph.grains.frame + 1]
    spurious = scene.density(left + (1 - left) / sharing[fit.assignment.holder])
    of_all = duplicates.per_spot(len(scene), np.ones(fit.graph.shape[0]))
    ratios = likelihood_ratios(
        fit.graph, fit.model.noise_rad, fit.belief.available, spurious + of_all
    )
    # The strains are the whole sample's choice, which must not cost a weak grain its place.
    grains = _standings(fit, ratios, occam_penalties(step, precision[:, :6, :6]))
    may_be_tail = np.array([not (each.is_complete or each.rival) for each in grains])
    for n in np.flatnonzero(may_be_tail & is_beside(scene, fit.graph.grains, fit.assignment.rank)):
        grains[n] = grains[n]._replace(rival="tail", gain=tuning.DECISIVE)  # a grain's prior
    copies = find_copies(scene, fit.assignment, spurious)
    for copy, (original, gain) in copies.items():
        # Each makes the other look worthless, so one gets another fit.
        grains[original] = grains[original]._replace(rival="", gain=0.0)
        grains[copy] = grains[copy]._replace(rival="copy", gain=gain)
    covariance = precision.inverse() * step.unit[:, :, None] * step.unit[:, None]
    pairs = [(original, copy) for copy, (original, _) in copies.items()]
    return Verdict(grains, pairs, covariance.cpu().numpy(), duplicates, spurious)

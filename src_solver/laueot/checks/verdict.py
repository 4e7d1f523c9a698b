"""Which fitted grains stand: those that beat all their rivals, given all the other grains."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laueot.checks.copies import is_copy
from laueot.fit.em import Fit
from laueot.fit.gauss_newton import JointStep
from laueot.fit.subgrains import unclear_pairs
from laueot.fit.trust import covariance, information, parameter_prices, unrivalled_ratios
from laueot.matching.echoes import Echoes, Holders, find_echoes
from laueot.matching.evidence import completeness, weigh
from laueot.matching.rivals import Sightings, find_tails, winning_rival
from laueot.matching.visibility import as_levels
from laueot.model.solution import Quality
from laueot.runtime.workers import thread_map_batched


@dataclass(frozen=True)
class Verdict:
    """
    Attributes
    ----------
    rival
        (N,) the name of the rival that each grain loses to. Empty for one that stands.
    is_whole
        (N,) whether it shows all of its strong reflections.
    copies
        Pairs of a grain and its weaker copy.
    clutter
        (I,) the density of the spots that no grain holds, without the echoes.
    """

    quality: Quality
    rival: np.ndarray
    is_whole: np.ndarray
    copies: tuple[tuple[int, int], ...]
    echoes: Echoes
    clutter: np.ndarray

    @property
    def stands(self) -> np.ndarray:
        return self.rival == ""


def _copies(fit: Fit, known: Holders, clutter: np.ndarray) -> Iterator[tuple[int, int]]:
    scene = fit.graph.scene
    gone: set[int] = set()
    pairs = unclear_pairs(scene, known)
    pairs = np.take_along_axis(pairs, known.rank[pairs].argsort(1), 1)
    pairs = pairs[known.rank[pairs[:, 0]].argsort(kind="stable")]
    verdicts = thread_map_batched(lambda n: is_copy(scene, known, pairs[n], clutter), len(pairs))
    for pair in pairs[np.array(verdicts, bool)]:
        if gone.isdisjoint(pair):
            gone.add(pair[1])
            yield int(pair[0]), int(pair[1])


class _Trial(NamedTuple):
    """One grain, as one ranking of its model spots shows it."""

    seen: Sightings
    log_odds: float
    is_whole: bool


def _trial(seen: Sightings, handicap: float = 0.0) -> _Trial:
    evidence, is_whole, _ = weigh(seen.ratio, seen.level)
    return _Trial(seen, evidence - seen.price - handicap, is_whole)


def _sightings(fit: Fit, n: int, ratio: np.ndarray, price: float) -> Sightings:
    """Of grain n, ranked by the broad visibility."""
    graph, used, phase = fit.graph, fit.graph.on_detector[n], fit.graph.grains.phase[n]
    return Sightings(
        graph.scene.setup.phases[phase],
        graph.poles[phase],
        graph.pole[n, used],
        graph.scene.angle[graph.view[n, used]],
        ratio[used],
        as_levels(fit.rates.broad[n, used]),
        price,
    )


def _best_trials(
    fit: Fit, ratios: np.ndarray, prices: list[float]
) -> tuple[list[_Trial], np.ndarray]:
    """Of each grain: by the broad visibility or, unless that settles it, by what the other grains
    have taught. Also the rival (N,) that it loses to."""
    trials = [_trial(_sightings(fit, n, ratios[n], price)) for n, price in enumerate(prices)]
    rival = np.array([winning_rival(*each) if each.is_whole else "" for each in trials], object)
    rows = np.flatnonzero((rival != "") | ~np.array([each.is_whole for each in trials]))
    levels = as_levels(fit.rates.broad[rows] + fit.rates.taught_by_others(rows))
    for n, level in zip(rows, levels, strict=True):
        seen = trials[n].seen._replace(level=level[fit.graph.on_detector[n]])
        second = _trial(seen, handicap=math.log(2))  # for the second try
        trials[n] = max(trials[n], second, key=lambda trial: trial.log_odds)
        rival[n] = winning_rival(*trials[n])
    return trials, rival


def judge(fit: Fit) -> Verdict:
    graph, noise_rad = fit.graph, fit.rates.noise_rad
    scene, count = graph.scene, graph.shape[0]
    step = JointStep(graph, fit.strained)
    precision = information(step, fit.belief, noise_rad)
    known = fit.holders
    echoes = find_echoes(scene, known)
    matched = graph.edges.per_spot(fit.belief.probability).clamp_(max=1).cpu().numpy()
    # Without a grain, its own spots would be clutter too.
    clutter = scene.density(1 - matched + matched / count)
    copies = tuple(_copies(fit, known, clutter))
    with_echoes = clutter + echoes.per_spot(len(scene), np.ones(count))
    ratios = unrivalled_ratios(graph, fit.belief, noise_rad, with_echoes)

    trials, rival = _best_trials(fit, ratios, parameter_prices(step, precision))
    # So far, all that is left was taken to be from crystals. It may be mere noise.
    if len(beaten := np.flatnonzero(rival != "")):
        left = np.isin(known.holder, [-1, *beaten])
        pile_up = scene.pile_up(left, float(np.median(known.noise_rad)))
        for n in beaten:
            seen = trials[n].seen._replace(pile_up=pile_up)
            rival[n] = winning_rival(seen, trials[n].log_odds, trials[n].is_whole)
    is_whole = np.array([trial.is_whole for trial in trials])
    rival[find_tails(scene, known.grains, is_whole, known.rank) & (rival == "")] = "tail"
    for original, copy in copies:  # each makes the other look worthless, so one gets another fit
        rival[original], rival[copy] = "", "copy"
    quality = Quality(
        np.array([trial.log_odds for trial in trials]),
        np.array([completeness(trial.seen.ratio, trial.seen.level) for trial in trials]),
        noise_deg=np.degrees(known.noise_rad),
        covariance=covariance(step, precision),
        strained=np.zeros(count, bool) if fit.strained is None else fit.strained,
        volume_share=np.full(count, np.nan),  # these are left to the last fit
        sigma_volume_share=np.full(count, np.nan),
        setting_log_odds=np.full(count, np.nan),
    )
    return Verdict(quality, rival, is_whole, copies, echoes, clutter)

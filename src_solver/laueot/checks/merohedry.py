"""Orientations that put every spot in the same place, as quartz's Dauphiné twins do. Where the
structure factors are known, the intensities choose among them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from laueot.fit.em import Fit
from laueot.fit.intensities import Intensities, Matched
from laueot.fit.tails import steps
from laueot.model.crystal import Poles, lattice_turns
from laueot.model.reflectivity import has_structure_factors
from laueot.transport.belief import match_probability

SAME_POLE_RAD = math.radians(0.05)
MOST_MISFIT = 3.0  # in widths
MIN_CORRELATION = 0.1  # so that no family counts as more than ten observations


class Choice(NamedTuple):
    """For each of N grains."""

    turn: np.ndarray  # (N, 3, 3) in the crystal frame, to its best setting
    is_turned: np.ndarray  # (N,) whether that is another than its present one
    # (N,) of the present setting over the next, or over a twin of both. NaN if there is no other.
    log_odds: np.ndarray


def _partners(poles: Poles, turn: np.ndarray) -> np.ndarray:
    """(M,) what each pole is called after the grain's turn, or -1 if its orders differ."""
    gap, row = KDTree(np.r_[poles.normal, -poles.normal]).query(poles.normal @ turn)
    row %= len(poles.normal)
    same_orders = (poles.next_order == poles.next_order[row]).all(1)
    return np.where(same_orders & (gap < SAME_POLE_RAD), row, -1)


def _log_likelihoods(
    intensities: Intensities, matched: Matched, share: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """(N,) of the `expected` log intensities (E,), with each grain's volume free. A match counts
    for its `share` (E,) of an observation."""
    grains, slots = intensities.graph.shape
    grain = matched.slot // slots
    expected = expected + intensities.volume_changes(matched, expected, from_afar=True)[grain]
    return np.bincount(grain, share * intensities.log_ratios_of(matched, expected), grains)


def _shares(intensities: Intensities, matched: Matched, family: np.ndarray) -> np.ndarray:
    """(E,) how much of an observation each match is. A structure factor is wrong for all of its
    spots at once, so those of one grain and `family` (M,) of poles repeat each other."""
    graph, expected = intensities.graph, intensities.expected.take(matched.slot)
    key = family.take(graph.pole, mode="clip") * graph.shape[0] + np.arange(graph.shape[0])[:, None]
    group = np.unique(key.ravel(), return_inverse=True)[1]
    listed, group = np.bincount(group, graph.on_detector.ravel()), group[matched.slot]
    seen = np.bincount(group)[group]
    misfit = intensities.misfits(matched, expected)[0] / intensities.tails.width[steps(expected)]
    misfit = misfit.clip(-MOST_MISFIT, MOST_MISFIT)
    products = np.sum(misfit * (np.bincount(group, misfit)[group] - misfit))
    correlation = np.clip(products / (np.sum(misfit**2 * (seen - 1)) + 1e-9), MIN_CORRELATION, 1)
    # The few matches of a family that is mostly unseen may be chance.
    return seen / np.maximum(listed[group], seen) / (1 + (seen - 1) * correlation)


def _contest(
    intensities: Intensities, matched: Matched, index: int, turns: np.ndarray
) -> np.ndarray:
    """(2 T - 1, N) the log likelihood of each grain of one phase after each of the `turns`
    (T, 3, 3), of which the first is none, and then as a twin of the first and each other."""
    assert intensities.factors
    graph, brightness = intensities.graph, intensities.factors.brightness
    table = brightness.reflectivity
    first_pole = table.first_pole[index]
    partners = np.array([_partners(graph.poles[index], turn) for turn in turns])
    matched = matched.at(graph.grains.phase[matched.slot // graph.shape[1]] == index)
    matched = matched.at(partners[:, graph.pole.take(matched.slot)].min(0) >= 0)
    sample, grain = intensities.sample(matched.slot), matched.slot // graph.shape[1]
    others = partners[:, sample.pole - first_pole] + first_pole
    expected = np.array([brightness.log_intensity(sample._replace(pole=row)) for row in others])
    expected += intensities.log_volume[grain]
    twins = np.logaddexp(expected[0], expected[1:]) - math.log(2)
    share = _shares(intensities, matched, table.first_family[first_pole:])
    rivals = (*expected, *twins)
    return np.array([_log_likelihoods(intensities, matched, share, each) for each in rivals])


def choose_settings(fit: Fit) -> Choice:
    graph, setup, count = fit.graph, fit.graph.scene.setup, fit.graph.shape[0]
    no_turn = np.eye(3)[None]
    choice = Choice(no_turn.repeat(count, 0), np.zeros(count, bool), np.full(count, np.nan))
    turns_of = {
        index: np.concatenate([no_turn, turns])
        for index in np.unique(graph.grains.phase).tolist()
        if has_structure_factors(setup.phases[index], setup.radiation)
        and len(turns := lattice_turns(setup.phases[index], graph.poles[index]))
    }
    if not turns_of:
        return choice
    # The present settings must not choose their own spots, nor bend the structure factors.
    probability = match_probability(graph.edges, fit.rates.odds_by_position())
    intensities = Intensities(graph, has_extinction=False)
    intensities.attach(graph)
    intensities.learn(probability)
    matched = intensities.matched(probability)
    for index, turns in turns_of.items() if intensities.factors else ():
        mine = graph.grains.phase == index
        fits = _contest(intensities, matched.at(matched.mass > 0.5), index, turns)[:, mine]
        best = fits[: len(turns)].argmax(0)
        if not (intensities.are_telling or best.any()):  # all grains may be in a wrong setting
            best = 1 + fits[1 : len(turns)].argmax(0)
        choice.turn[mine], choice.is_turned[mine] = turns[best], best > 0
        if intensities.are_telling:
            choice.log_odds[mine] = fits[0] - fits[1:].max(0)
    return choice

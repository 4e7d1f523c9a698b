"""Orientations that put every spot in the same place, as quartz's Dauphiné twins do. Where the
structure factors are known, the intensities choose among them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from laueot.fit.em import Fit
from laueot.fit.intensities import Intensities, Matched
from laueot.model.crystal import Poles, lattice_turns
from laueot.transport.belief import match_probability

SAME_POLE_RAD = math.radians(0.05)
MOST_MISFIT = 3.0  # in the log: one overload must not decide


class Choice(NamedTuple):
    """For each of N grains."""

    turn: np.ndarray  # (N, 3, 3) in the crystal frame, to its best setting
    is_turned: np.ndarray  # (N,) whether that is another than its present one
    # (N,) of the present setting over the next, or over a twin of both. NaN where there is no other.
    log_odds: np.ndarray


def _partners(poles: Poles, turn: np.ndarray) -> np.ndarray:
    """(M,) what each pole is called once the grain has made the turn, or -1 if its orders differ."""
    gap, row = KDTree(np.r_[poles.normal, -poles.normal]).query(poles.normal @ turn)
    row %= len(poles.normal)
    same_orders = (poles.next_order == poles.next_order[row]).all(1)
    return np.where(same_orders & (gap < SAME_POLE_RAD), row, -1)


def _log_likelihoods(
    intensities: Intensities, matched: Matched, family: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """(N,) of the `expected` log intensities (E,). A structure factor is wrong for all of its spots
    at once, so each `family` (E,) of a grain is one observation, of unknown variance."""
    grains, slots = intensities.graph.shape
    grain = matched.slot // slots
    misfit = intensities.misfits(matched, expected)[0].clip(-MOST_MISFIT, MOST_MISFIT)
    _, first, group = np.unique(family * grains + grain, return_index=True, return_inverse=True)
    mean, owner = np.bincount(group, misfit) / np.bincount(group), grain[first]
    count = np.bincount(owner, minlength=grains)
    mean -= (np.bincount(owner, mean, grains) / count.clip(1))[owner]  # the volume is free
    return -(count - 1).clip(0) / 2 * np.log(np.bincount(owner, mean**2, grains) + 1e-12)


def choose_settings(fit: Fit) -> Choice:
    graph, intensities, count = fit.graph, fit.intensities, fit.graph.shape[0]
    choice = Choice(np.tile(np.eye(3), (count, 1, 1)), np.zeros(count, bool), np.full(count, np.nan))
    if not (intensities and intensities.are_telling and intensities.factors):
        return choice
    brightness = intensities.factors.brightness
    table = brightness.reflectivity
    for index, (phase, poles) in enumerate(zip(graph.scene.setup.phases, graph.poles, strict=True)):
        first_pole, mine = table.first_pole[index], graph.grains.phase == index
        has_factors = np.isfinite(table.log_strength[table.first_family[first_pole]])
        if not (has_factors and mine.any() and len(turns := lattice_turns(phase, poles))):
            continue
        turns = np.concatenate([np.eye(3)[None], turns])
        partners = np.array([_partners(poles, turn) for turn in turns])
        # By position alone, or the present setting would choose its own spots.
        matched = intensities.matched(match_probability(graph.edges, fit.rates.odds_by_position()))
        matched = matched.at(mine[matched.slot // graph.shape[1]] & (matched.mass > 0.5))
        matched = matched.at((partners[:, graph.pole.take(matched.slot)] >= 0).all(0))
        sample, grain = intensities.sample(matched.slot), matched.slot // graph.shape[1]
        others = partners[:, sample.pole - first_pole] + first_pole
        expected = np.array([brightness.log_intensity(sample._replace(pole=row)) for row in others])
        expected += intensities.log_volume[grain]
        twins = np.logaddexp(expected[0], expected[1:]) - math.log(2)
        family = table.first_family[sample.pole]
        fits = np.array(
            [_log_likelihoods(intensities, matched, family, each) for each in (*expected, *twins)]
        )[:, mine]
        best = fits[: len(turns)].argmax(0)
        choice.turn[mine], choice.is_turned[mine] = turns[best], best > 0
        choice.log_odds[mine] = fits[0] - fits[1:].max(0)
    return choice

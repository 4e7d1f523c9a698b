"""An indexing ambiguity: orientations that put every spot in the same place, as quartz's Dauphiné
twins do. The positions' evidence is the same for all, so the gain is that of the intensities."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from laueot import tuning
from laueot.compare.description import Description, Task, fit_jointly
from laueot.compare.loop import Proposal
from laueot.matching.brightness import intensity_steps
from laueot.model.crystal import Poles, lattice_turns
from laueot.model.reflectivity import has_structure_factors
from laueot.refine.belief import match_probability
from laueot.refine.intensities import Intensities, Matched
from laueot.refine.joint_fit import Fit


def _partners(poles: Poles, turn: np.ndarray) -> np.ndarray:
    """(M,) what each pole is called after the grain's turn, or -1 if its orders differ."""
    gap, row = KDTree(np.r_[poles.normal, -poles.normal]).query(poles.normal @ turn)
    row %= len(poles.normal)
    same_orders = (poles.next_order == poles.next_order[row]).all(1)
    return np.where(same_orders & (np.degrees(gap) < 2 * tuning.SAME_DIRECTION_DEG), row, -1)


def _log_likelihoods(
    intensities: Intensities, matched: Matched, share: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """(N,) of the `expected` log intensities (E,), with each grain's volume free. A match counts
    for its `share` (E,) of an observation."""
    grain, grains = matched.grain, intensities.graph.shape[0]
    expected = expected + intensities.volume_changes(matched, expected, from_afar=True)[grain]
    return np.bincount(grain, share * intensities.log_ratios_of(matched, expected), grains)


def _shares(intensities: Intensities, matched: Matched, family: np.ndarray) -> np.ndarray:
    """(E,) how much of an observation each match is. A structure factor is wrong for all of its
    spots at once, so those of one grain and `family` (M,) of poles repeat each other."""
    graph, expected = intensities.graph, intensities.expected.take(matched.slot)
    grain = np.arange(graph.shape[0])[:, None]
    key = family.take(graph.lit.pole, mode="clip") * graph.shape[0] + grain
    group = np.unique(key.ravel(), return_inverse=True)[1]
    listed, group = np.bincount(group, graph.on_detector.ravel()), group[matched.slot]
    seen = np.bincount(group)[group]
    width = intensities.scatter.width[intensity_steps(expected)]
    misfit = intensities.misfits(matched, expected)[0] / width
    misfit = misfit.clip(-tuning.OUTLIER_SIGMAS, tuning.OUTLIER_SIGMAS)
    products = np.sum(misfit * (np.bincount(group, misfit)[group] - misfit))
    correlation = products / (np.sum(misfit**2 * (seen - 1)) + 1e-9)
    correlation = np.clip(correlation, tuning.MIN_FAMILY_CORRELATION, 1)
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
    matched = matched.at(graph.grains.phase[matched.grain] == index)
    matched = matched.at(partners[:, graph.lit.pole.take(matched.slot)].min(0) >= 0)
    sample, grain = intensities.sample(matched.slot), matched.grain
    others = partners[:, sample.pole - first_pole] + first_pole
    expected = np.array([brightness.log_intensity(sample._replace(pole=row)) for row in others])
    expected += intensities.log_volume[grain]
    twins = np.logaddexp(expected[0], expected[1:]) - math.log(2)
    share = _shares(intensities, matched, table.first_family[first_pole:])
    rivals = (*expected, *twins)
    return np.array([_log_likelihoods(intensities, matched, share, each) for each in rivals])


def _learnt_by_position(fit: Fit) -> tuple[Intensities, Matched]:
    """The present settings must not choose their own spots, nor bend the structure factors."""
    probability = match_probability(fit.graph.edges, fit.model.odds_by_position())
    intensities = Intensities(fit.graph, has_extinction=False)
    intensities.attach(fit.graph)
    intensities.learn(probability)
    matched = intensities.matched(probability)
    return intensities, matched.at(matched.mass > 0.5)


def _contests(fit: Fit) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, bool]]:
    """For each phase that is ambiguous and has structure factors: its grains' rows (n,), the turns
    and their `_contest` (2 T - 1, n), and whether the intensities tell anything as they are."""
    graph, setup, learnt = fit.graph, fit.graph.scene.setup, cache(lambda: _learnt_by_position(fit))
    for index in np.unique(graph.grains.phase).tolist():
        phase, rows = setup.phases[index], np.flatnonzero(graph.grains.phase == index)
        if has_structure_factors(phase, setup.radiation):
            turns = np.r_[[np.eye(3)], lattice_turns(phase, graph.poles[index])]
            if len(turns) > 1 and (intensities := learnt()[0]).factors:
                fits = _contest(*learnt(), index, turns)[:, rows]
                yield rows, turns, fits, intensities.are_telling


def setting_log_odds(fit: Fit) -> np.ndarray:
    """(N,) of each grain's setting over the next, or over a twin of both. NaN if nothing tells."""
    log_odds = np.full(fit.graph.shape[0], np.nan)
    for rows, _, fits, are_telling in _contests(fit):
        log_odds[rows] = fits[0] - fits[1:].max(0) if are_telling else np.nan
    return log_odds


def other_settings(description: Description, task: Task) -> Iterator[Proposal]:
    """Each grain in the setting that its intensities favour, or all of them at once."""
    for rows, turns, fits, are_telling in _contests(description.fit) if description.fit else ():
        # Intensities that tell nothing may have all grains in a wrong setting.
        first = 0 if are_telling or fits[: len(turns)].argmax(0).any() else 1
        best = first + fits[first : len(turns)].argmax(0)
        gains, turned = fits[best, range(len(rows))] - fits[0], {}
        for n, setting, gain in zip(rows.tolist(), best, gains, strict=True):
            if setting and n >= task.protected:
                old, turn = description.grains[n], turns[setting]
                strain = turn.T @ old.strain @ turn
                turned[n] = replace(old, orientation=old.orientation @ turn, strain=strain)
                if are_telling:
                    yield Proposal(f"Turn grain {n} to another setting", {n: turned[n]}, gain=gain)
        if turned and not are_telling:
            grains = [turned.get(n, each) for n, each in enumerate(description.grains)]
            fit = fit_jointly(description.with_grains(grains), task).fit
            assert fit
            gain = _learnt_by_position(fit)[0].gain - tuning.DECISIVE
            yield Proposal(f"Turn {len(turned)} grains to other settings", turned, gain=gain)

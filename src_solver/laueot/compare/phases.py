"""The listed phases compete for each grain: by positions and absences if their patterns differ, and
by the band and the intensities if only their cells' sizes do."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from laueot import tuning
from laueot.compare.evidence import likelihood_ratios
from laueot.compare.sizes import by_size
from laueot.matching.bayes_factor import log_bayes_factor
from laueot.matching.detectability import as_ranks, prior_log_odds
from laueot.model.crystal import Poles
from laueot.model.reflectivity import reflectivity
from laueot.model.relations import have_one_pattern, shape_difference, variants
from laueot.model.tables import Grains
from laueot.model.views import pole_rows
from laueot.refine.graph import Graph
from laueot.refine.joint_fit import Fit
from laueot.search.candidates import Matcher, as_candidates, as_grains, as_places, best_first


def _faintness(graph: Graph) -> np.ndarray:
    """(N, K) what a weak structure factor takes from the log odds of seeing each model spot."""
    setup, lit = graph.scene.setup, graph.lit
    table = reflectivity(setup.phases, graph.poles, setup.radiation)
    pole = pole_rows(graph.poles, graph.grains.phase[:, None], lit.pole)
    strength = table.log_strength[table.first_family[pole] + table.rank[pole, np.abs(lit.order)]]
    strength = np.nan_to_num(strength - strength.max(1, keepdims=True))
    return tuning.INTENSITY_SLOPE * strength


def _log_factors(fit: Fit, rows: np.ndarray, grains: Grains, poles: Sequence[Poles]) -> np.ndarray:
    """(R,) the log Bayes factors of `grains`, on the spots left to those in these `rows`."""
    graph, slot, is_free = fit.relisted(rows, grains, poles)
    scene, noise_rad = graph.scene, graph.tensor(fit.assignment.noise_rad[rows])
    spurious = scene.density(np.ones(len(scene)))
    ratios = likelihood_ratios(graph, noise_rad, graph.tensor(is_free), spurious)
    is_hidden = np.bincount(slot, ~is_free, ratios.size).reshape(graph.shape) > ratios
    d_min_A = np.array([each.d_min_A for each in poles])[grains.phase, None]
    ranks = as_ranks(prior_log_odds(scene, graph.lit, d_min_A) + _faintness(graph))
    columns = zip(ratios, ranks, graph.on_detector & ~is_hidden, strict=True)
    return np.array(
        [log_bayes_factor(ratio[on], rank[on]).log_ratio for ratio, rank, on in columns]
    )


def as_phase(fit: Fit, rows: np.ndarray, index: int) -> Grains:
    """The grains in these `rows`, which share a phase, as grains of another with a similar cell."""
    scene, grains = fit.graph.scene, fit.graph.grains[rows]
    old, new = scene.setup.phases[grains.phase[0]], scene.setup.phases[index]
    grains = replace(grains, phase=np.full(len(rows), index))
    difference = shape_difference(old, new)
    if difference < math.radians(tuning.SAME_DIRECTION_DEG) or have_one_pattern(old, new):
        return grains
    matcher, best = Matcher(scene, fit.graph.poles, None), []
    pool, strong = matcher.pool(), matcher.strong[index]
    for grain in as_candidates(grains, fit.assignment.noise_rad[rows] + difference):
        starts = [replace(grain, orientation=grain.orientation @ R) for R in variants(old, new)]
        best.append(best_first(matcher.refine_many(pool, strong, index, as_places(starts)))[0])
    return as_grains(best)


def _by_pattern(fit: Fit, rows: np.ndarray, others: Sequence[int]) -> np.ndarray:
    """(R, others) the log odds of each of the `others` over the phase of the grains in `rows`."""
    graph, own = fit.graph, fit.graph.grains.phase[rows[0]]
    poles = list(graph.poles)
    for index in others:  # one without grains has a long list
        poles[index] = poles[index].strongest(3 * len(poles[own].hkl))
    present = _log_factors(fit, rows, graph.grains[rows], poles)
    rivals = [_log_factors(fit, rows, as_phase(fit, rows, index), poles) for index in others]
    return (np.array(rivals) - present).T / tuning.TIE  # the factors vary by that much


def phase_probabilities(fit: Fit) -> np.ndarray:
    """(N, phases) for each grain. A phase with a cell of another shape has lost in the search."""
    phases, present = fit.graph.scene.setup.phases, fit.graph.grains.phase
    probability = np.eye(len(phases))[present]
    first_alike = [[have_one_pattern(a, b) for b in phases].index(True) for a in phases]
    shortest_A, longest_A = fit.graph.scene.setup.wavelength_A
    if longest_A < 2 * shortest_A:  # a narrow band excites other reflections in another cell
        first_alike = list(range(len(phases)))
    for first in set(first_alike):
        alike = np.flatnonzero(np.equal(first_alike, first))
        if len(alike) > 1 and len(rows := np.flatnonzero(np.isin(present, alike))):
            probability[np.ix_(rows, alike)] = by_size(fit, rows, alike.tolist())
    for own in np.unique(present):
        is_near = [shape_difference(phases[own], each) < tuning.MAX_STRAIN for each in phases]
        others = np.flatnonzero(is_near & np.not_equal(first_alike, first_alike[own]))
        if len(others):
            rows = np.flatnonzero(present == own)
            shares = softmax(np.c_[np.zeros(len(rows)), _by_pattern(fit, rows, others.tolist())], 1)
            probability[rows] *= shares[:, :1]
            probability[np.ix_(rows, others)] = shares[:, 1:]
    return probability

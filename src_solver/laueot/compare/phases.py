"""The listed phases compete for each grain: by positions and absences if their patterns differ, and
by the band and the intensities if only their cells' sizes do."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from laueot import tuning
from laueot.matching.bayes_factor import log_bayes_factor
from laueot.matching.detectability import as_ranks, prior_log_odds
from laueot.model.crystal import Poles, list_poles
from laueot.model.likelihood import match_density
from laueot.model.reflectivity import reflectivity
from laueot.model.relations import have_one_pattern, shape_difference, variants
from laueot.model.tables import Grains
from laueot.model.views import pole_rows
from laueot.refine.cell_sizes import Directions, pooled, shift_likelihoods
from laueot.refine.graph import Graph, neighbour_graph
from laueot.refine.joint_fit import Fit
from laueot.search.candidates import Matcher, as_candidates, as_grains, as_places, best_first


def _relisted(
    fit: Fit, rows: np.ndarray, grains: Grains, poles: Sequence[Poles]
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """The graph of `grains`, which stand in for those in these `rows`. Also, for each edge (E,),
    its slot, and whether its spot is free of other grains."""
    known = fit.assignment
    reach_rad = tuning.OUTLIER_SIGMAS * known.noise_rad[rows]
    graph = neighbour_graph(fit.graph.scene, poles, grains, reach_rad)
    slot, holder = graph.edges.model.numpy(), known.holder[graph.edges.spot.numpy()]
    return graph, slot, (holder < 0) | (holder == rows[slot // graph.shape[1]])


def _faintness(graph: Graph) -> np.ndarray:
    """(N, K) what a weak structure factor takes from the log odds of seeing each model spot."""
    setup, lit = graph.scene.setup, graph.lit
    table = reflectivity(setup.phases, graph.poles, setup.radiation)
    pole = pole_rows(graph.poles, graph.grains.phase[:, None], lit.pole)
    strength = table.log_strength[table.first_family[pole] + table.rank[pole, np.abs(lit.order)]]
    strength = np.nan_to_num(strength - strength.max(1, keepdims=True))
    return tuning.INTENSITY_SLOPE * strength


def log_factors(fit: Fit, rows: np.ndarray, grains: Grains, poles: Sequence[Poles]) -> np.ndarray:
    """(R,) the log Bayes factors of `grains`, on the spots left to those in these `rows`."""
    graph, slot, is_free = _relisted(fit, rows, grains, poles)
    scene, noise_rad = graph.scene, fit.assignment.noise_rad[rows[slot // graph.shape[1]]]
    spurious = scene.density(np.ones(len(scene)))[graph.edges.spot.numpy()]
    of_pairs = is_free * match_density(graph.squares.numpy(), noise_rad) / spurious
    ratios = np.bincount(slot, of_pairs, math.prod(graph.shape)).reshape(graph.shape)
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
    grains, difference = (
        replace(grains, phase=np.full(len(rows), index)),
        shape_difference(old, new),
    )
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
    present = log_factors(fit, rows, graph.grains[rows], poles)
    rivals = [log_factors(fit, rows, as_phase(fit, rows, index), poles) for index in others]
    return (np.array(rivals) - present).T / tuning.TIE  # the factors vary by that much


def _directions(fit: Fit, rows: np.ndarray, alike: Sequence[int]) -> list[Directions]:
    """Of the grains in these `rows`, with the wavelengths that they would have as the first of the
    `alike` phases. They reach beyond the band and the spacings, to show where the spots end."""
    scene, poles, grains = fit.graph.scene, list(fit.graph.poles), fit.graph.grains[rows]
    phases, index = scene.setup.phases, alike[0]
    sizes_A = np.cbrt([each.unit_cell.volume for each in phases])
    finest = min(poles[n].d_min_A / sizes_A[n] for n in np.unique(grains.phase))
    margin = sizes_A[alike].min() / sizes_A[alike].max() * (1 - tuning.BAND_ERROR)
    band_A = margin**2 * scene.setup.wavelength_A[0], 1e9
    poles[index] = list_poles(phases[index], band_A, margin * finest * sizes_A[index])
    graph, slot, is_free = _relisted(fit, rows, replace(grains, phase=0 * rows + index), poles)
    intensity = scene.spots.intensity[scene.source[graph.edges.spot.numpy()]]
    is_seen, is_hidden = (
        np.bincount(slot, x, graph.lit.pole.size) > 0 for x in (is_free, ~is_free)
    )
    log_intensity = np.full(len(is_seen), np.nan)
    np.fmax.at(log_intensity, slot, np.log(np.where(is_free & (intensity > 0), intensity, np.nan)))
    logs = np.log([graph.lit.wavelength_A, graph.lit.spacing_A], dtype=float)
    family = np.unique(logs[1].round(4), return_inverse=True)[1] % tuning.FINE_CLASSES
    is_seen, log_intensity = is_seen.reshape(graph.shape), log_intensity.reshape(graph.shape)
    log_intensity -= np.nanmedian(log_intensity) if np.isfinite(log_intensity).any() else 0
    reach_sr = math.pi * (tuning.OUTLIER_SIGMAS * fit.assignment.noise_rad[rows, None]) ** 2
    per_sr = np.quantile(scene.density(1.0 * (fit.assignment.holder < 0)), 0.75)
    stranger = np.broadcast_to(1 - np.exp(-reach_sr * per_sr - tuning.FEWEST_OUTLIERS), graph.shape)
    table = Directions(*logs, logs[0] - logs[1], family, stranger, is_seen, log_intensity)
    counts = graph.on_detector & (is_seen | ~is_hidden.reshape(graph.shape))
    counts &= graph.lit.wavelength_A < scene.setup.wavelength_A[1] * margin  # or higher orders show
    counts &= table.log_spacing >= table.at(counts).lowest_seen(table.log_spacing[counts])
    slots = (np.flatnonzero(each) for each in counts)
    slots = (each[:: len(each) // tuning.SIZE_SPOTS + 1] for each in slots)
    return [table.at((n, on)) for n, on in enumerate(slots)]


def _by_size(fit: Fit, rows: np.ndarray, alike: Sequence[int]) -> np.ndarray:
    """(R, alike) the probability of each of some phases with one pattern, for all their grains.

    The grains' shifts are known only beside each other. Their common offset is summed over, and
    only the stated band tells anything of it. So one phase alone often stays undecided.
    """
    setup, grains = fit.graph.scene.setup, _directions(fit, rows, alike)
    sizes = np.log([setup.phases[index].unit_cell.volume for index in alike]) / 3
    step = tuning.SIZE_ERROR / 2
    steps = math.ceil(np.ptp(sizes) / step) + 6
    shifts, offsets = step * np.arange(-steps, steps + 1), step * np.arange(-2 * steps, 2 * steps)
    logs = shift_likelihoods(grains, shifts)

    wanted = (sizes - sizes[0])[:, None] - offsets  # (alike, offsets) the shift of such a grain
    blur = np.exp(-0.5 * (np.subtract.outer(shifts, wanted) / tuning.SIZE_ERROR) ** 2)
    likelihood = np.tensordot(softmax(logs, 1), blur, 1) + math.exp(-tuning.DECISIVE)
    in_line = pooled(map(Directions.shifted, grains, shifts[logs.argmax(1)]))
    edge = in_line.lowest_seen(in_line.log_wavelength)
    below = math.log(setup.wavelength_A[0]) - edge - offsets
    log_prior = -np.maximum(below / tuning.BAND_ERROR, -below)
    # The sample is nearly all of one phase, or has as much of each.
    shares = np.r_[np.eye(len(alike)) + 1 / (len(rows) + 1) / 10, np.ones((1, len(alike)))]
    joint = (shares / shares.sum(1, keepdims=True))[:, None, :, None] * likelihood
    total = joint.sum(2, keepdims=True)  # (shares, R, 1, offsets)
    log_weight = np.log(total).sum(1, keepdims=True) + log_prior
    return (np.exp(log_weight - logsumexp(log_weight)) * joint / total).sum((0, 3))


def phase_probabilities(fit: Fit) -> np.ndarray:
    """(N, phases) for each grain. A phase with a cell of another shape has lost in the search."""
    phases, present = fit.graph.scene.setup.phases, fit.graph.grains.phase
    probability = np.eye(len(phases))[present]
    first_alike = [[have_one_pattern(a, b) for b in phases].index(True) for a in phases]
    for first in set(first_alike):
        alike = np.flatnonzero(np.equal(first_alike, first))
        if len(alike) > 1 and len(rows := np.flatnonzero(np.isin(present, alike))):
            probability[np.ix_(rows, alike)] = _by_size(fit, rows, alike.tolist())
    for own in np.unique(present):
        is_near = [shape_difference(phases[own], each) < tuning.MAX_STRAIN for each in phases]
        others = np.flatnonzero(is_near & np.not_equal(first_alike, first_alike[own]))
        if len(others):
            rows = np.flatnonzero(present == own)
            shares = softmax(np.c_[np.zeros(len(rows)), _by_pattern(fit, rows, others.tolist())], 1)
            probability[rows] *= shares[:, :1]
            probability[np.ix_(rows, others)] = shares[:, 1:]
    return probability

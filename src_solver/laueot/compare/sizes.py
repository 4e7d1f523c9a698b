"""Phases with one pattern compete by their cells' sizes, as the band and intensities show them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from laueot import tuning
from laueot.model.crystal import list_poles
from laueot.refine.cell_sizes import Directions, pooled, shift_likelihoods
from laueot.refine.joint_fit import Fit


def _sightings(
    fit: Fit, rows: np.ndarray, index: int, shortest_A: float, d_min_A: float
) -> tuple[Directions, np.ndarray]:
    """With (R, K) in place of (K,), for the grains in these `rows` as this phase, and without a
    longest wavelength. Also which of them count: those that no other grain's spot hides."""
    scene, poles = fit.graph.scene, list(fit.graph.poles)
    poles[index] = list_poles(scene.setup.phases[index], (shortest_A, 1e9), d_min_A)
    grains = replace(fit.graph.grains[rows], phase=np.full(len(rows), index))
    graph, slot, is_free = fit.relisted(rows, grains, poles)
    is_seen, is_taken = np.zeros((2, *graph.shape), bool)
    is_seen.put(slot[is_free], True)
    is_taken.put(slot[~is_free], True)

    intensity = scene.spots.intensity[scene.source[graph.edges.spot.numpy()]]
    has_one = is_free & (intensity > 0) & (intensity < np.inf)
    log_intensity = np.full(graph.shape, np.nan)
    if has_one.any():
        logs = np.log(intensity[has_one], dtype=float)
        np.fmax.at(log_intensity.ravel(), slot[has_one], logs - np.median(logs))

    reach_sr = math.pi * (tuning.OUTLIER_SIGMAS * fit.assignment.noise_rad[rows, None]) ** 2
    per_sr = np.quantile(scene.density(1.0 * (fit.assignment.holder < 0)), 0.75)
    stranger = np.broadcast_to(1 - np.exp(-reach_sr * per_sr - tuning.FEWEST_OUTLIERS), graph.shape)
    wavelength, spacing = np.log([graph.lit.wavelength_A, graph.lit.spacing_A], dtype=float)
    family = np.unique(spacing.round(4), return_inverse=True)[1] % tuning.FINE_CLASSES
    table = Directions(
        wavelength, spacing, wavelength - spacing, family, stranger, is_seen, log_intensity
    )
    return table, graph.on_detector & (is_seen | ~is_taken)


def _directions(fit: Fit, rows: np.ndarray, alike: Sequence[int]) -> list[Directions]:
    """Of the grains in these `rows`, with the wavelengths that they would have as the first of the
    `alike` phases. They reach beyond the band and the spacings, to show where the spots end."""
    setup, first = fit.graph.scene.setup, alike[0]
    sizes_A = np.cbrt([each.unit_cell.volume for each in setup.phases])
    margin = sizes_A[alike].min() / sizes_A[alike].max() * (1 - tuning.BAND_ERROR)
    present = np.unique(fit.graph.grains.phase[rows])
    d_min_A = (
        margin * sizes_A[first] * min(fit.graph.poles[n].d_min_A / sizes_A[n] for n in present)
    )
    d_min_A = max(d_min_A, setup.phases[first].spacing_for_count(tuning.MOST_REFLECTIONS))
    shortest_A, longest_A = setup.wavelength_A
    table, counts = _sightings(fit, rows, first, margin**2 * shortest_A, d_min_A)
    # Beyond the band's long end, a higher order shows in place of the lowest.
    counts &= table.log_wavelength < math.log(longest_A * max(margin, 1 / 2))
    counts &= table.log_spacing >= table.at(counts).lowest_seen(table.log_spacing[counts])
    slots = (np.flatnonzero(each) for each in counts)
    slots = (each[:: len(each) // tuning.SIZE_SPOTS + 1] for each in slots)
    return [table.at((n, on)) for n, on in enumerate(slots)]


def by_size(fit: Fit, rows: np.ndarray, alike: Sequence[int]) -> np.ndarray:
    """(R, alike) the probability of each of some phases with one pattern, for all their grains.

    The grains' shifts are known only beside each other. Their common offset is summed over, and
    only the stated band tells anything of it. So one phase alone often stays undecided.
    """
    setup, grains = fit.graph.scene.setup, _directions(fit, rows, alike)
    sizes = np.log([setup.phases[index].unit_cell.volume for index in alike]) / 3
    step = tuning.SIZE_ERRORS[0]
    steps = math.ceil(np.ptp(sizes) / step) + 5
    shifts, offsets = step * np.arange(-steps, steps + 1), step * np.arange(-2 * steps, 2 * steps)
    logs = shift_likelihoods(grains, shifts)

    in_line = pooled(map(Directions.shifted, grains, shifts[(logs - np.abs(shifts)).argmax(1)]))
    edge = in_line.lowest_seen(in_line.log_wavelength)
    below = math.log(setup.wavelength_A[0]) - min(edge, math.log(setup.wavelength_A[1])) - offsets
    log_prior = -np.maximum(below / tuning.BAND_ERROR, -below)
    wanted = (sizes - sizes[0])[:, None] - offsets  # (alike, offsets) the shift of such a grain
    # The sample is nearly all of one phase, or has as much of each.
    mixes = np.r_[np.eye(len(alike)) + 1 / (len(rows) + 1) / 10, np.ones((1, len(alike)))]
    log_weights, probabilities = [], []
    for error, chance in zip(tuning.SIZE_ERRORS, tuning.SIZE_ERROR_CHANCES, strict=True):
        blur = step / error * np.exp(-0.5 * (np.subtract.outer(shifts, wanted) / error) ** 2)
        likelihood = np.tensordot(softmax(logs, 1), blur, 1) + math.exp(-tuning.DECISIVE)
        for shares in mixes:
            joint = shares[:, None] / shares.sum() * likelihood  # (R, alike, offsets)
            log_weight = np.log(joint.sum(1)).sum(0) + log_prior + math.log(chance)
            log_weights.append(logsumexp(log_weight))
            probabilities.append(joint / joint.sum(1, keepdims=True) @ softmax(log_weight))
    return np.tensordot(softmax(log_weights), probabilities, 1)

"""From the state of a fit to its `Solution`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from laueot.fit.blends import blend_probability
from laueot.fit.em import Fit, assign
from laueot.fit.volumes import volume_shares
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles
from laueot.model.forward import Reflections, describe, predict
from laueot.model.notes import Reason
from laueot.model.solution import Matches, Quality, Solution
from laueot.model.tables import join_grains
from laueot.transport.belief import match_probability


def _all_outliers(count: int) -> Matches:
    none = np.full(count, -1)
    return Matches(
        none,
        none.copy(),
        np.ones(count),
        np.full(count, np.nan),
        np.zeros(count, bool),
        np.full(count, Reason.UNEXPLAINED, np.uint8),
    )


def empty_solution(scene: Scene, poles: Sequence[Poles]) -> Solution:
    grains, none = join_grains([]), np.zeros(0)
    return Solution(
        scene.setup,
        grains,
        Quality(none, none, none, np.zeros((0, 6, 6)), np.zeros(0, bool), none, none, none),
        _all_outliers(len(scene.spots)),
        predict(scene.setup, poles, grains),
        tuple(table.d_min_A for table in poles),
        converged=True,
    )


def solution_of(fit: Fit, quality: Quality, has_repeats: bool) -> Solution:
    graph, edges, scene = fit.graph, fit.graph.edges, fit.graph.scene
    squares = graph.squares
    probability = match_probability(edges, fit.rates.odds(squares))
    chosen, converged = assign(fit, has_repeats)
    spot, slot = edges.spot[chosen].cpu().numpy(), edges.model[chosen].cpu().numpy()
    listed = graph.on_detector.flatten()
    listed[slot] = True
    real = np.flatnonzero(listed)
    lit = Reflections(
        graph.view.ravel()[real],
        graph.pole.ravel()[real],
        graph.order.ravel()[real],
        graph.offset_mm.reshape(-1, 2)[real],
        graph.spacing_A.ravel()[real],
        graph.wavelength_A.ravel()[real],
    )
    model_spots = describe(scene.setup, graph.poles, graph.grains, real // graph.shape[1], lit)
    model_spots.chance[:] = fit.rates.seen_log_odds.sigmoid().cpu().numpy()[real]
    spectrum = np.zeros((2, 0))
    if (intensities := fit.intensities) and intensities.are_telling:
        model_spots.intensity[:] = intensities.scale * np.exp(intensities.expected[real])
        spectrum = intensities.spectrum(slot)
    share, error = volume_shares(intensities, fit.belief.probability, graph.shape[0])
    quality = replace(quality, volume_share=share, sigma_volume_share=error)

    matches, rows = _all_outliers(len(scene.spots)), scene.source[spot]
    matches.probability[scene.source] = (1 - edges.per_spot(probability)).clamp_(0, 1).cpu().numpy()
    matches.probability[rows] = probability[chosen].cpu().numpy()
    matches.grain[rows] = slot // graph.shape[1]
    matches.reason[rows] = Reason.NONE
    matches.model_spot[rows] = (np.cumsum(listed) - 1)[slot]
    residual_rad = graph.in_radians(graph.offset)[:, chosen].square().sum(0).sqrt()
    matches.residual_deg[rows] = residual_rad.rad2deg().cpu().numpy()
    matches.shared[rows] = (
        blend_probability(fit.rates, fit.belief, squares).cpu().numpy()[spot] > 0.25
    )
    d_min_A = tuple(table.d_min_A for table in graph.poles)
    return Solution(
        scene.setup,
        graph.grains,
        quality,
        matches,
        model_spots,
        d_min_A,
        fit.converged and converged,
        spectrum=spectrum,
    )

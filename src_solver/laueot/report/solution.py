"""From a description to its `Solution`."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.compare.description import Description
from laueot.compare.phases import phase_probabilities
from laueot.compare.verdict import Verdict
from laueot.model.forward import predict
from laueot.model.notes import Reason
from laueot.model.relations import find_twins
from laueot.model.solution import Matches, Quality, Solution
from laueot.model.tables import join_grains
from laueot.model.views import Reflections, model_spots
from laueot.ot.transports import OutlierOT
from laueot.proposals.ambiguity import setting_log_odds
from laueot.proposals.strain import log_odds_by_strain
from laueot.refine.belief import match_probability
from laueot.refine.joint_fit import Fit
from laueot.refine.volumes import volume_shares


def _labels(fit: Fit, has_repeats: bool) -> tuple[Tensor, bool]:
    """The edges that are matches, one at most for each spot, and whether their plan converged."""
    graph, edges = fit.graph, fit.graph.edges
    if isinstance(fit.transport, OutlierOT):
        mass, converged = fit.belief.probability, True
        likely = mass > edges.from_spot(1 - edges.per_spot(mass))
        if has_repeats:
            likely |= fit.likeliest_of_seen
    else:  # these plans have no probability of an outlier: the paper cuts at L_out
        log_likelihood = graph.squares * fit.model.precision()
        plan = fit.transport.solve(edges, log_likelihood)
        mass, converged = plan.mass, plan.converged
        likely = log_likelihood > -(tuning.OUTLIER_SIGMAS**2) / 2
        likely &= (mass > 0.5) | edges.best_per_model(mass)
    chosen = likely & edges.best_per_spot(mass)
    chosen[graph.pinned] = True
    return torch.nonzero(chosen)[:, 0], converged


def _quality(fit: Fit, verdict: Verdict) -> Quality:
    count = len(verdict.grains)
    share, error = volume_shares(fit.graph, fit.intensities, fit.belief)
    return Quality(
        log_odds=np.array([each.log_odds for each in verdict.grains]),
        completeness=np.array([each.completeness for each in verdict.grains]),
        noise_deg=np.degrees(fit.assignment.noise_rad),
        covariance=verdict.covariance,
        strained=np.zeros(count, bool) if fit.strained is None else fit.strained,
        volume_share=share,
        sigma_volume_share=error,
        setting_log_odds=setting_log_odds(fit),
        own_variance=verdict.covariance.diagonal(0, 1, 2)[:, :6],
        phase_probability=phase_probabilities(fit)[range(count), fit.graph.grains.phase],
        spread_deg=np.full(count, np.nan),
    )


def _with_fit(empty: Solution, fit: Fit, verdict: Verdict) -> Solution:
    """Fills in the matches of `empty`."""
    graph, edges, scene = fit.graph, fit.graph.edges, fit.graph.scene
    chosen, converged = _labels(fit, verdict.duplicates.has_repeats)
    spot, slot = edges.spot[chosen].cpu().numpy(), edges.model[chosen].cpu().numpy()
    listed = graph.on_detector.flatten()
    listed[slot] = True
    real = np.flatnonzero(listed)
    lit = Reflections(*(each.reshape(-1, *each.shape[2:])[real] for each in graph.lit))
    models = model_spots(scene.setup, graph.poles, graph.grains, real // graph.shape[1], lit)
    models.chance[:] = fit.model.seen_log_odds.sigmoid().cpu().numpy()[real]
    if (intensities := fit.intensities) and intensities.are_telling:
        models.intensity[:] = intensities.scale * np.exp(intensities.expected[real])
        empty = replace(empty, spectrum=intensities.spectrum(slot))

    probability = match_probability(edges, fit.model.odds(graph.squares))
    matches, rows = empty.matches, scene.source[spot]
    matches.probability[scene.source] = (1 - edges.per_spot(probability)).clamp_(0, 1).cpu().numpy()
    matches.probability[rows] = probability[chosen].cpu().numpy()
    matches.grain[rows] = slot // graph.shape[1]
    matches.reason[scene.source] = verdict.duplicates.reasons(verdict.spurious)
    matches.reason[rows] = Reason.NONE
    matches.model_spot[rows] = (np.cumsum(listed) - 1)[slot]
    residual_rad = graph.in_radians(graph.residual)[:, chosen].square().sum(0).sqrt()
    matches.residual_deg[rows] = residual_rad.rad2deg().cpu().numpy()
    blended = fit.model.blend_probability(fit.belief, graph.squares)
    matches.shared[rows] = blended.cpu().numpy()[spot] > 0.25
    return replace(
        empty,
        grains=graph.grains,
        quality=_quality(fit, verdict),
        model_spots=models,
        converged=fit.converged and converged,
        twins=tuple(find_twins(scene.setup, graph.grains)),
    )


def solution_of(description: Description, left_out: np.ndarray) -> Solution:
    """Without notes. `left_out` (I,) is the `Reason` of each spot that is not in the scene."""
    setup = description.scene.setup
    count = len(left_out)
    grains = join_grains([])
    none = np.zeros(0)
    reason = np.where(left_out > 0, left_out, Reason.UNEXPLAINED).astype(np.uint8)
    grain, model_spot = np.full((2, count), -1)
    unknown, no = np.full(count, np.nan), np.zeros(count, bool)
    matches = Matches(grain, model_spot, np.ones(count), unknown, no, reason)
    covariance, strained, variance = np.zeros((0, 6, 6)), np.zeros(0, bool), np.zeros((0, 6))
    quality = Quality(
        none, none, none, covariance, strained, none, none, none, variance, none, none
    )
    models = predict(setup, description.poles, grains)
    d_min_A = tuple(table.d_min_A for table in description.poles)
    empty = Solution(setup, grains, quality, matches, models, d_min_A, converged=True)
    empty = replace(empty, gain_curve=description.curve, tries=description.effort.tries)
    fit, verdict = description.fit, description.verdict
    if not (fit and verdict):
        return empty
    solution = _with_fit(empty, fit, verdict)
    log_odds = solution.quality.setting_log_odds
    np.fmin(log_odds, log_odds_by_strain(description), out=log_odds)
    return solution

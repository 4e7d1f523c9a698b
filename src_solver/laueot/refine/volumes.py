"""The grains' shares of the volume, and their errors."""

import math

import numpy as np
from scipy.special import expit, logsumexp, softmax

from laueot import tuning
from laueot.matching.brightness import intensity_steps
from laueot.model.geometry import unit
from laueot.model.reflectivity import has_structure_factors
from laueot.refine.belief import Belief
from laueot.refine.doubts import fault_log_odds, fault_moments
from laueot.refine.graph import Graph
from laueot.refine.intensities import Intensities, Matched


def _correlation(
    grain: np.ndarray, group: np.ndarray, pull: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """(N,) the variance that a log volume has because the spots of one `group` err together.

    The groups' own variance is that of the products of two pulls within one, over all grains.
    """
    key = grain * (group.max() + 1) + group
    _, first, cluster = np.unique(key, return_index=True, return_inverse=True)
    grains, owner = grain.max() + 1, grain[first]
    of_cluster, total = np.bincount(cluster, weight), np.bincount(grain, weight) + 1e-30
    products = np.bincount(cluster, pull) ** 2 - np.bincount(cluster, pull**2)
    pairs = of_cluster**2 - np.bincount(cluster, weight**2)
    share = of_cluster / total[owner]
    # The fitted volume has taken up a part of it. Each grain counts alike.
    sums = (np.bincount(owner, each) / total**2 for each in (products, pairs * (1 - share)))
    above, below = (float(each.sum()) for each in sums)
    # Only the pairs add to it: what a spot errs by itself is in the scatter already.
    # Where each grain has one group only, as on one frame, nothing shows it.
    return (
        max(above / (below + tuning.NEGLIGIBLE), 0) * np.bincount(owner, pairs, grains) / total**2
    )


def _overdispersion(grain: np.ndarray, misfit: np.ndarray, count: int) -> np.ndarray:
    """(N,) how many times the usual variance each grain's misfits have, if more. Those of a grain
    with split spots scatter widely."""
    squares = np.minimum(misfit**2, (2 * tuning.OUTLIER_SIGMAS) ** 2)
    sums, spots = np.bincount(grain, squares, count), np.bincount(grain, minlength=count)
    usual = np.median(sums[spots > 0] / spots[spots > 0]) + 1e-30
    return np.maximum((sums / usual + tuning.FEW_SPOTS) / (spots + tuning.FEW_SPOTS), 1)


def _absorption(
    graph: Graph, matched: Matched, misfit: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(N,) what absorption has added to each log volume, and the variance of that.

    To first order, the path through any sample is shorter by x · (ray − beam) for a grain at x. So
    the differences between one grain's spots give the coefficient μ. The next order depends on the
    sample's shape, which is not known, and is about half as large.
    """
    scene, position_mm, grain = graph.scene, graph.grains.position_mm, matched.grain
    if not np.ptp(position_mm, axis=0).any():
        return np.zeros(len(position_mm)), np.zeros(len(position_mm))
    spot = graph.edges.spot.cpu().numpy()[matched.edge]
    beam = scene.views.beam[scene.view[spot] // len(scene.setup.detectors)]
    offset_mm = position_mm - position_mm.mean(0)
    ray = unit(scene.grid.point_mm[spot] - position_mm[grain])
    saved_mm = (offset_mm[grain] * (ray - beam)).sum(1)
    total = np.bincount(grain, weight, len(offset_mm)) + 1e-9
    mean_mm = np.bincount(grain, weight * saved_mm, len(offset_mm)) / total
    size_mm = math.sqrt(np.mean(np.square(offset_mm).sum(1)))
    slope = (saved_mm - mean_mm[grain]) / size_mm
    precision, pull = np.sum(weight * slope**2), np.sum(weight * slope * misfit)
    mean, square = (each.item() for each in fault_moments(precision[None], pull[None]))
    return mean * mean_mm / size_mm, square / 4 + (square - mean**2) * (mean_mm / size_mm) ** 2


def _between_phases(graph: Graph, share: np.ndarray) -> np.ndarray:
    """(N,) the variance of each log share, because a phase without structure factors has a scale of
    its own."""
    setup, point = graph.scene.setup, graph.grains.frame + 1
    variance = np.zeros(len(share))
    for index, phase in enumerate(setup.phases):
        if not has_structure_factors(phase, setup.radiation):
            is_own = graph.grains.phase == index
            variance += (
                tuning.VOLUME_SPREAD * (is_own - np.bincount(point, share * is_own)[point])
            ) ** 2
    return variance


def _by_beam_edge(graph: Graph, log_volume: np.ndarray) -> np.ndarray:
    """(N,) the mean square of what a fading beam may have done to each log share.

    Along a direction that the stage keeps across the beam, such as its axis, a grain is always lit
    alike. Only the volumes themselves then show a fading, by falling towards either end. It counts
    if it is likelier than not. Since the grains there may really be smaller, it is not corrected.
    """
    beam, squares = graph.scene.views.beam, np.zeros(len(log_volume))
    along_beam, directions = np.linalg.eigh(beam.T @ beam / len(beam))
    offset_mm = graph.grains.position_mm @ directions[:, along_beam < tuning.CHANCE]
    misfit = log_volume - log_volume.mean()
    scatter = (misfit @ misfit + tuning.VOLUME_SPREAD**2) / len(misfit)
    for place_mm in offset_mm.T[np.ptp(offset_mm, axis=0) > 1e-6]:
        across = 2 * (place_mm - place_mm.min()) / np.ptp(place_mm) - 1
        # A Gaussian beam, and a flat one with a soft edge at one end or the other.
        losses = np.array([across**2, np.maximum(across, 0) ** 6, np.minimum(across, 0) ** 6])
        slopes = losses - losses.mean(1, keepdims=True)
        pull = np.maximum(-slopes @ misfit, 0) / scatter  # a beam is not brightest at its edge
        precision = np.square(slopes).sum(1) / scatter
        log_odds = fault_log_odds(precision, pull)
        if logsumexp(log_odds, b=1 / len(losses)) > 0:  # the shapes are rivals, and share one prior
            of_share = losses - (losses @ softmax(log_volume))[:, None]
            squares += softmax(log_odds) * fault_moments(precision, pull)[1] @ of_share**2
    return squares


def _log_volumes(intensities: Intensities, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
    """(N,) each: the log volumes and their variances."""
    graph, count = intensities.graph, intensities.graph.shape[0]
    matched = intensities.matched(belief.probability)
    leap, gain = intensities.other_modes(matched, belief.available)
    taken, grain = leap * (gain > 0), matched.grain
    # A spot that another grain could have thrown, as a twin could, tells nothing of this one.
    matched = matched._replace(mass=matched.mass * belief.available.cpu().numpy()[matched.edge])
    expected = intensities.expected.take(matched.slot) + taken.astype(np.float32).take(grain)
    misfit, weight = intensities.misfits(matched, expected)
    pull, total = weight * misfit, np.bincount(grain, weight, count) + tuning.VOLUME_SPREAD**-2
    log_volume = intensities.log_volume + taken + np.bincount(grain, pull, count) / total
    is_seen = np.bincount(grain, minlength=count) > 0
    log_volume[~is_seen] = log_volume[is_seen].min()

    # Weights that follow the misfits overstate what the spots tell, by a known factor.
    scatter, step = intensities.scatter, intensity_steps(expected)
    variance = (scatter.freedom + 3) / (scatter.freedom + 1) / total
    variance /= (1 - intensities.leverage) ** 2  # the factors have used up that part of them
    quarter = graph.lit.view.take(matched.slot) * 4 // len(graph.scene.views.live)
    for group in (graph.lit.pole.take(matched.slot), quarter):
        shared = _correlation(grain, group, pull, weight)
        variance[: len(shared)] += shared
    variance *= _overdispersion(grain, misfit / scatter.width[step], count)
    variance += leap**2 * expit(-np.abs(gain))  # the other mode may be the true one
    # What the limit of detection adds to a grain's faint spots is known only roughly.
    variance += (np.bincount(grain, weight * scatter.bias[step], count) / total / 2) ** 2
    absorbed, of_absorption = _absorption(graph, matched, misfit, weight)
    return log_volume - absorbed, variance + of_absorption


def volume_shares(graph: Graph, intensities: Intensities | None, belief: Belief) -> np.ndarray:
    """(2, N) the shares, and their standard errors. In a raster scan they are shares of one point.
    Without telling intensities, the shares are equal and their errors wide."""
    point = graph.grains.frame + 1
    log_volume, variance = np.zeros(len(point)), np.full(len(point), tuning.VOLUME_SPREAD**2)
    if intensities and intensities.are_telling:
        log_volume, variance = _log_volumes(intensities, belief)
    volume = np.exp(log_volume - log_volume.max())
    share = volume / np.bincount(point, volume)[point]
    of_log = variance * (1 - 2 * share) + np.bincount(point, share**2 * variance)[point]
    of_log += _between_phases(graph, share)
    if not graph.scene.views.is_scan:
        of_log += _by_beam_edge(graph, log_volume)
    return np.array([share, share * np.sqrt(of_log.clip(0))])

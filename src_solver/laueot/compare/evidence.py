"""The evidence for a description: the log of its posterior odds against no grain at all.

    ln E = Σₙ (ln Bₙ − Occamₙ − D)  +  thinning  −  Occam of the free groups  −  D for each kind

Bₙ is the `log_bayes_factor` of grain n on the spots that it holds, and D is `tuning.DECISIVE`.
Bₙ is taken against the density of *all* spots, and its ranks come from the spacings alone. So
every description has the same reference, and nothing depends on how far EM has learnt.
"""

import math

import numpy as np
from scipy.special import xlogy
from torch import Tensor

from laueot import tuning
from laueot.matching.bayes_factor import log_bayes_factor, occam_penalty
from laueot.matching.detectability import as_ranks
from laueot.model.likelihood import match_density
from laueot.refine.calibrate import Equations
from laueot.refine.gauss_newton import JointStep
from laueot.refine.graph import Graph
from laueot.refine.joint_fit import Fit


def likelihood_ratios(
    graph: Graph, noise_rad: Tensor, available: Tensor, spurious: np.ndarray
) -> np.ndarray:
    """(N, K) rₖ = Σᵢ f(i | k) aᵢ / ρᵢ: how much likelier the spots around each model spot are if it
    is seen than if it is not.

    Parameters
    ----------
    noise_rad : (N,) each grain's σ.
    available : (E,) a, the chance that no other grain takes the spot.
    spurious : (I,) ρ, the density of spurious peaks per steradian.
    """
    edges = graph.edges

    def formula(noise_rad: Tensor, density: Tensor, squares: Tensor, available: Tensor) -> Tensor:
        return match_density(squares, noise_rad) * available / density

    noise_rad = noise_rad.float().repeat_interleave(graph.shape[1])
    of_pairs = edges.map(formula, [noise_rad], [graph.tensor(spurious)], graph.squares, available)
    ratio = edges.per_model(of_pairs)
    return (ratio.view(graph.shape) * math.e**-graph.log_area).double().cpu().numpy()


def occam_penalties(step: JointStep, precision: Tensor) -> list[float]:
    """Of each grain's first P parameters, given their `JointStep.information` (N, P, P)."""
    copies = np.array([len(phase.symmetry) for phase in step.graph.scene.setup.phases])
    squares = step.start[:, : precision.shape[1]].square().sum(1)
    columns = precision.logdet(), squares, copies[step.graph.grains.phase]
    return list(map(occam_penalty, *(each.tolist() for each in columns)))


def log_evidence(fit: Fit) -> float:
    """ln E, as above. It repeats from fit to fit to well within `tuning.DECISIVE`."""
    graph, scene, holder = fit.graph, fit.graph.scene, fit.assignment.holder
    of_edge = graph.edges.from_spot(graph.tensor(holder, graph.edges.model.dtype))
    is_own = (of_edge < 0) | (of_edge == graph.edges.model // graph.shape[1])
    ratios = likelihood_ratios(
        graph, fit.model.noise_rad, is_own, scene.density(np.ones(len(scene)))
    )
    grains = zip(ratios, as_ranks(fit.model.prior), graph.on_detector, strict=True)
    total = sum(log_bayes_factor(ratio[on], rank[on]).log_ratio for ratio, rank, on in grains)

    # The fewer spots are left, the lower is their density, and the likelier each of them is.
    left = float(fit.unexplained().sum())
    total += len(scene) - left + xlogy(left, left / len(scene))

    step = JointStep(graph, fit.strained)
    total -= sum(occam_penalties(step, step.information(fit.belief, fit.model.noise_rad)))
    if fit.free:
        equations = Equations(fit.sensitivity(tuning.SMALL_SAMPLE), fit.free)
        total -= equations.occam_penalty(equations.of(fit.free))
    kinds = {group.kind for group in fit.free}  # detectors, for one, are often all off together
    return float(total - tuning.DECISIVE * (graph.shape[0] + len(kinds)))

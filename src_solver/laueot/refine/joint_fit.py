"""LaueOT on all grains at once, with the graph, the match model and the set-up renewed in turn."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.matching.duplicates import Assignment
from laueot.matching.scene import Scene
from laueot.model.adjustments import Group
from laueot.model.crystal import Poles, list_poles
from laueot.model.settings import Settings
from laueot.model.tables import Grains
from laueot.ot.em import laue_ot
from laueot.ot.plan import Transport
from laueot.ot.transports import FixedOutlierOT, OutlierOT, PartialOT, UnbalancedOT
from laueot.refine.belief import Belief, match_probability, propagate
from laueot.refine.calibrate import calibration_step
from laueot.refine.gauss_newton import AlternatingStep, JointStep, determines_strain
from laueot.refine.graph import Graph, neighbour_graph
from laueot.refine.intensities import Intensities
from laueot.refine.match_model import MatchModel
from laueot.refine.sensitivity import Sensitivity
from laueot.refine.spot_shapes import EVEN, Mix, learn_mix, weighted
from laueot.runtime.progress import Progress, silent


@dataclass(frozen=True)
class Fit:
    """The state at the end of a fit. The graph's grains and set-up are the fitted ones."""

    graph: Graph
    model: MatchModel
    belief: Belief
    transport: Transport
    strained: np.ndarray | None  # (N,) whose strain was refined
    converged: bool
    free: tuple[Group, ...]  # of the set-up's parameters, that were refined
    intensities: Intensities | None
    mix: Mix

    @cached_property
    def likeliest_of_seen(self) -> Tensor:
        """(E,) the best edge of each model spot that is seen. Where a reflection has several spots,
        none is likely to be *the* match, but one of them stands for it."""
        edges, mass = self.graph.edges, self.belief.probability
        return edges.best_per_model(mass) & (edges.from_model(edges.per_model(mass)) > 0.5)

    @cached_property
    def assignment(self) -> Assignment:
        """Each spot's likeliest grain, if it more likely has one than not. The more spots a grain
        holds, the stronger it is."""
        graph, edges, probability = self.graph, self.graph.edges, self.belief.probability
        is_taken = edges.from_spot(edges.per_spot(probability)) > 0.5
        held = edges.best_per_spot(probability) & (is_taken | self.likeliest_of_seen)
        holder = np.full(len(graph.scene), -1)
        holder[edges.spot[held].cpu().numpy()] = edges.model[held].cpu().numpy() // graph.shape[1]
        spots, noise_rad = graph.per_grain(probability).cpu().numpy(), self.model.noise_rad.cpu()
        rank = np.argsort(-spots, kind="stable").argsort()
        seen = spots / np.maximum(graph.on_detector.sum(1), 1)
        return Assignment(graph.poles, graph.grains, noise_rad.numpy(), rank, seen, holder)

    def unexplained(self, kept: np.ndarray | None = None) -> np.ndarray:
        """(I,) the probability that each spot is from no grain, or from none marked in `kept`
        (N,). Those take back what they shared with the others."""
        graph, belief = self.graph, self.belief
        if kept is not None and not kept.all():
            odds = self.model.odds(graph.squares).mul_(graph.from_grain(graph.tensor(kept)))
            belief = propagate(graph.edges, odds, 2, belief)
        matched = graph.edges.per_spot(belief.probability)
        return (1 - matched).clamp_(0, 1).double().cpu().numpy()

    def counts(self, group: np.ndarray, groups: int, weight: np.ndarray | float = 1) -> np.ndarray:
        """(2, N, groups) each grain's matches, and the sum of its model spots' `weight` (N, K), by
        their `group` (N, K)."""
        graph, count = self.graph, self.graph.shape[0]
        cell = (np.arange(count)[:, None] * groups + group).ravel()
        seen = graph.edges.per_model(self.belief.probability).cpu().numpy()
        columns = seen, graph.on_detector * weight
        sums = [np.bincount(cell, each.ravel(), count * groups) for each in columns]
        return np.reshape(sums, (2, count, groups))

    def relisted(
        self, rows: np.ndarray, grains: Grains, poles: Sequence[Poles]
    ) -> tuple[Graph, np.ndarray, np.ndarray]:
        """On the CPU, the graph of `grains` that stand in for those in these `rows`. Also each
        edge's slot (E,), and whether its spot is free of the other grains (E,)."""
        known = self.assignment
        reach_rad = tuning.OUTLIER_SIGMAS * known.noise_rad[rows]
        graph = neighbour_graph(self.graph.scene, poles, grains, reach_rad)
        slot, holder = graph.edges.model.numpy(), known.holder[graph.edges.spot.numpy()]
        return graph, slot, (holder < 0) | (holder == rows[slot // graph.shape[1]])

    def sensitivity(self, most_rows: int) -> Sensitivity:
        step = JointStep(self.graph, self.strained)
        return Sensitivity(step, self.belief, self.model.noise_rad, most_rows)


def choose_transport(settings: Settings, model: MatchModel, belief: Belief) -> Transport:
    """The E-step that the settings ask for, with what it takes from the present matches."""
    parameter = settings.transport_parameter
    if settings.transport == "fixed":
        return FixedOutlierOT(parameter) if parameter else FixedOutlierOT()
    if settings.transport == "unbalanced":
        return UnbalancedOT(parameter, parameter) if parameter else UnbalancedOT()
    if settings.transport == "partial":
        # A little below the expected matches: at the graph's capacity, the scalings diverge.
        most = 0.98 * float(belief.probability.sum())
        return PartialOT(parameter * int(model.graph.edges.real.sum()) if parameter else most)
    return OutlierOT(model.log_odds())


def _reach_sigmas(scene: Scene, noise_rad: np.ndarray) -> float:
    """A match lies beyond r σ with the probability exp(−r² / 2)."""
    per_sr = float(np.median(scene.density(np.ones(len(scene)))))
    rivals = min(math.pi * float(np.median(noise_rad)) ** 2 * per_sr, 1)  # within one σ
    return min(math.sqrt(-2 * math.log(tuning.LOST_PER_RIVAL * rivals)), tuning.REACH_SIGMAS)


def _learn(model: MatchModel, squares: Tensor, belief: Belief | None = None) -> Belief:
    """Update the matches' probabilities, and then the model, with the grains held."""
    belief = propagate(model.graph.edges, model.odds(squares), 2 if belief else 4, belief)
    model.learn(belief, squares)
    return belief


def _certainty(belief: Belief) -> float:
    """The mean probability that a match is right."""
    return float(belief.probability @ belief.probability + 1) / float(belief.probability.sum() + 1)


def _without_lost_edges(model: MatchModel, belief: Belief, spare_free: bool = True) -> Belief:
    """In a crowd, most edges have lost to a rival. The next graph lists them again.

    With `spare_free`, those to a spot that nothing takes stay, since the verdict counts them.
    """
    is_open = belief.probability > tuning.LOST_PER_RIVAL / 2
    if spare_free:
        is_open |= belief.available > 0.5
    is_open[model.graph.pinned] = True
    if int(is_open.count_nonzero()) > len(is_open) / 2:
        return belief
    rows = torch.nonzero(is_open)[:, 0]
    model.keep_edges(rows)
    return Belief(belief.probability.index_select(0, rows), belief.available.index_select(0, rows))


def _learn_intensities(model: MatchModel, belief: Belief) -> Belief:
    """In a crowd, the intensities put matches right, which then teach them better."""
    for _ in range(tuning.MAX_ROUNDS):
        if not model.learn_intensities(belief):
            break
        belief, before = _learn(model, model.graph.squares, belief), _certainty(belief)
        if _certainty(belief) < before + tuning.NEGLIGIBLE:
            break
    return belief


def _fit_on_graph(
    step: JointStep | AlternatingStep,
    model: MatchModel,
    belief: Belief,
    settings: Settings,
    first_temperature: float,
) -> tuple[Belief, bool]:
    """EM to convergence. Also says whether all moved so little that the graph still holds."""
    graph, first_squares, first_noise_rad = step.graph, step.squares(), model.noise_rad
    blended = graph.edges.from_spot(model.blend_probability(belief, first_squares))
    weight = blended.mul_(tuning.BLEND_WEIGHT - 1).add_(1)
    temperatures = [first_temperature, *[1.0] * tuning.MAX_ITERATIONS]
    # EM covers only the share of the way that doubt about the matches leaves.
    overshoot = min(1 / _certainty(belief), tuning.MAX_OVERSHOOT)
    transport = choose_transport(settings, model, belief)
    iterations = laue_ot(
        step, transport, model.noise_rad, model.precision(), temperatures, weight, overshoot
    )
    converged = any(
        temperature == 1 and gain < tuning.MIN_GAIN * graph.shape[0]
        for temperature, (_, gain) in zip(temperatures, iterations, strict=True)
    )
    squares = step.squares()
    belief = _learn(model, squares, _learn(model, squares, belief))
    if settings.transport == "outlier":
        # Where matches are in doubt, a plan is more blurred than their probabilities are.
        step.improve(match_probability(graph.edges, model.odds(squares)) * weight, model.noise_rad)
    shift = graph.per_grain(belief.probability * (first_squares - squares))
    shift /= (graph.per_grain(belief.probability) + 1) * model.noise_rad**2  # in σ²
    drift = (model.noise_rad / first_noise_rad).log().abs()
    still_holds = shift.quantile(0.99) < 0.5 and shift.max() < 2 and drift.median() < 0.03
    return belief, converged and bool(still_holds)


def fit_grains(
    scene: Scene,
    poles: Sequence[Poles],
    grains: Grains,
    noise_rad: np.ndarray,
    settings: Settings,
    progress: Progress = silent,
    pins: Mapping[int, int] | None = None,
    learn_noise: bool = True,
    free: tuple[Group, ...] = (),
    with_intensities: bool = False,
    mix: Mix = EVEN,
    once: bool = False,
) -> Fit:
    """Fit at least one grain. The graph is listed anew until the grains have stopped moving.

    Parameters
    ----------
    noise_rad : (N,) each grain's, to start from.
    pins : spots, and the grains that they must belong to.
    free : the groups of the set-up's parameters that are refined too.
    mix : of the spots' shapes, to start from.
    once : ends on the first graph, as not converged. Its residuals then follow the grains, but its
        model spots do not.
    """
    reach, strained = _reach_sigmas(scene, noise_rad), None
    graph = neighbour_graph(scene, poles, grains, reach * noise_rad, settings.device, pins, 0, True)
    graph = weighted(graph, mix)
    intensities = Intensities(graph) if with_intensities else None
    is_as_printed = settings.transport != "outlier"  # then intensities only give the volumes
    model = MatchModel(graph, noise_rad, learn_noise, None if is_as_printed else intensities)
    belief: Belief | None = _learn(model, graph.squares)
    for done in range(tuning.MAX_ROUNDS * (3 if free else 2)):
        progress(f"Fitting {len(grains)} grains", 1 - 0.5**done)
        belief = _learn_intensities(model, _learn(model, graph.squares, belief))
        belief, graph = _without_lost_edges(model, belief, spare_free=False), model.graph
        if settings.strain:
            strained = determines_strain(graph, belief, model.noise_rad)
            model.parameters = model.rigid_parameters + 5 * graph.tensor(strained)
        step = JointStep(graph, strained) if settings.m_step == "joint" else AlternatingStep(graph)
        temperature = 1.0 if done else tuning.FIRST_TEMPERATURE
        belief, settled = _fit_on_graph(step, model, belief, settings, temperature)
        if isinstance(step, JointStep):
            mix, before = learn_mix(step, belief, mix), mix
            settled &= mix == before
        if free:
            step = JointStep(graph, strained)
            setup, shift_sigmas = calibration_step(step, belief, model.noise_rad, free)
            settled &= shift_sigmas < tuning.MIN_EFFECT / 2
            phases, scene = zip(setup.phases, poles, strict=True), scene.moved(setup)
            poles = [list_poles(phase, old.band_A, old.d_min_A) for phase, old in phases]
        grains, reach_rad = step.grains(), reach * model.noise_rad.cpu().numpy()
        if once and isinstance(step, JointStep):
            graph, settled = replace(graph, grains=grains, residual=step.residuals()), False
            model.attach(graph)
            break
        graph = neighbour_graph(scene, poles, grains, reach_rad, settings.device, pins, 0, True)
        graph, belief = weighted(graph, mix), None
        model.attach(graph)
        if settled:
            break
    belief = propagate(graph.edges, model.odds(graph.squares), tuning.MAX_ROUNDS // 2)
    belief, graph = _without_lost_edges(model, belief), model.graph
    belief = propagate(graph.edges, model.odds(graph.squares), tuning.MAX_ROUNDS // 2, belief)
    if intensities and is_as_printed:
        intensities.attach(graph)
        intensities.learn(belief.probability, belief.available)
    transport = choose_transport(settings, model, belief)
    return Fit(graph, model, belief, transport, strained, settled, free, intensities, mix)

"""LaueOT: annealed Sinkhorn-EM over all grains at once."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, repeat

import numpy as np
import torch
from torch import Tensor

from laueot.fit.alternating import AlternatingStep
from laueot.fit.blends import blend_probability
from laueot.fit.calibrate import calibration_step
from laueot.fit.gauss_newton import JointStep
from laueot.fit.graph import Graph, link
from laueot.fit.intensities import Intensities
from laueot.fit.rates import NO_LESSONS, Lessons, Rates
from laueot.fit.sensitivity import Sensitivity
from laueot.fit.shapes import EVEN, Mix, learn_mix, weighed
from laueot.fit.subgrains import untangled
from laueot.fit.trust import determines_strain
from laueot.matching.echoes import Holders
from laueot.matching.scene import Scene
from laueot.model.adjustments import Part
from laueot.model.crystal import Poles, list_poles
from laueot.model.geometry import Setup
from laueot.model.settings import Settings
from laueot.model.tables import Grains
from laueot.runtime.progress import Progress, silent
from laueot.transport.belief import Belief, match_probability, propagate
from laueot.transport.outlier import FixedOutlierOT, OutlierOT
from laueot.transport.partial import PartialOT
from laueot.transport.plan import Edges, Plan, Transport
from laueot.transport.unbalanced import UnbalancedOT

MIN_LOST = 4e-5  # the share of true matches beyond the graph's reach, which is then 4.5σ
LOST_PER_RIVAL = 0.002  # in a crowd: far fewer than go to a rival, and the graph is much smaller
COOLING = (1.5,)  # prototypes start near their optimum, and more heat would merge subgrains
MAX_ITERATIONS = 25  # at ε = 1, for one graph
MAX_LINKS = 12
MANY_EDGES = 4_000_000
FIRST_SWEEPS, MORE_SWEEPS = 4, 2  # of belief propagation: from nothing, and after a small change
LAST_SWEEPS = 8  # on the last graph of a fit that goes on to the end
MIN_GAIN = 0.02  # log likelihood per grain and iteration: a step of a fifth of a standard error
MOST_LESSONS, MIN_CLEARED = 4, 0.05  # of the intensities on one graph; the doubt that earns one
MAX_OVERSHOOT = 1.9
MIN_PROBABILITY = 1e-3  # of an edge that the EM keeps: about the share that the reach loses
BLEND_WEIGHT = 0.1  # of a blended spot in the M-step

MStep = JointStep | AlternatingStep


@dataclass(frozen=True)
class Fit:
    """The state at the end of a fit. The graph was linked at the fitted grains."""

    graph: Graph
    rates: Rates
    belief: Belief
    transport: Transport
    strained: np.ndarray | None  # (N,) whose strain was refined
    converged: bool
    free: tuple[Part, ...] = ()  # the parts of the set-up that were refined
    intensities: Intensities | None = None
    is_short: bool = False  # it has stopped short of convergence, for the time being
    mix: Mix = EVEN

    @cached_property
    def holders(self) -> Holders:
        """Each spot's likeliest grain, if it more likely has one than not. The more spots a grain
        holds, the stronger it is."""
        return _holders(self.rates, self.belief)


def choose_transport(settings: Settings, rates: Rates, belief: Belief) -> Transport:
    parameter = settings.transport_parameter
    if settings.transport == "fixed":
        return FixedOutlierOT(parameter) if parameter else FixedOutlierOT()
    if settings.transport == "unbalanced":
        return UnbalancedOT(parameter, parameter) if parameter else UnbalancedOT()
    if settings.transport == "partial":
        # A little below the expected matches: at the graph's capacity, the scalings diverge.
        most = 0.98 * float(belief.probability.sum())
        return PartialOT(parameter * int(rates.graph.edges.real.sum()) if parameter else most)
    return OutlierOT(rates.log_odds())


def sinkhorn_em(
    step: MStep,
    transport: Transport,
    rates: Rates,
    temperatures: Iterable[float],
    weight: Tensor | float = 1.0,
    tolerance: float = 0.03,
    overshoot: float = 1.0,
) -> Iterator[tuple[Plan, float]]:
    """Alternate E- and M-steps, and yield each plan with the log likelihood that its M-step gained.

    `weight` scales each edge's pull in the M-step.
    """
    graph, precision, plan = step.graph, rates.precision(), None
    log_likelihood = step.squares().mul_(precision)
    for temperature in temperatures:
        plan = transport.solve(graph.edges, log_likelihood, temperature, plan, tolerance)
        mass = plan.mass * weight
        step.improve(mass, rates.noise_rad, overshoot)
        log_likelihood, before = step.squares().mul_(precision), log_likelihood
        yield plan, float(mass @ (log_likelihood - before))


def _reach_sigmas(scene: Scene, noise_rad: np.ndarray) -> float:
    """A match lies beyond r σ with the probability exp(-r² / 2)."""
    per_sr = float(np.median(scene.density(np.ones(len(scene)))))
    rivals = min(math.pi * float(np.median(noise_rad)) ** 2 * per_sr, 1)  # within one σ
    return math.sqrt(-2 * math.log(max(LOST_PER_RIVAL * rivals, MIN_LOST)))


def _learn(rates: Rates, squares: Tensor, rounds: int, belief: Belief | None = None) -> Belief:
    """Update the rates and the matches' probabilities in turn, with the grains held."""
    for _ in range(rounds):
        sweeps = MORE_SWEEPS if belief else FIRST_SWEEPS
        belief = propagate(rates.graph.edges, rates.odds(squares), sweeps, belief)
        rates.learn(belief, squares)
    assert belief is not None
    return belief


def _learn_intensities(rates: Rates, belief: Belief) -> Belief:
    """In a crowd, the intensities put matches right, which then teach them better."""
    doubt = _doubt(belief)
    for _ in range(MOST_LESSONS):
        if not rates.learn_intensities(belief):
            break
        belief = _learn(rates, rates.graph.squares, 1, belief)
        doubt, before = _doubt(belief), doubt
        if doubt > before - MIN_CLEARED:
            break
    return belief


def _doubt(belief: Belief) -> float:
    """The mean probability that a match is wrong."""
    return 1 - float(belief.probability.square().sum() + 1) / float(belief.probability.sum() + 1)


def _without_unlikely_edges(rates: Rates, belief: Belief) -> Belief:
    """In a crowd, most edges have lost to a rival. The next graph lists them again."""
    is_likely = belief.probability > MIN_PROBABILITY
    is_likely[rates.graph.pinned] = True
    if 2 * int(is_likely.count_nonzero()) > len(is_likely):
        return belief
    rows = torch.nonzero(is_likely)[:, 0]
    rates.keep_edges(rows)
    return Belief(belief.probability.index_select(0, rows), belief.available.index_select(0, rows))


def _fit_on_graph(
    step: MStep, rates: Rates, belief: Belief, settings: Settings, cooling: Sequence[float]
) -> tuple[Belief, bool]:
    """EM to convergence. Also says whether all moved so little that the graph still holds."""
    graph, first_squares, first_noise_rad = step.graph, step.squares(), rates.noise_rad
    blended = graph.edges.from_spot(blend_probability(rates, belief, first_squares))
    weight = blended.mul_(BLEND_WEIGHT - 1).add_(1)
    temperatures = chain(cooling, repeat(1.0, MAX_ITERATIONS))
    transport, converged = choose_transport(settings, rates, belief), False
    # EM covers only the share of the way that doubt about the matches leaves.
    sure = 1 - _doubt(belief)
    iterations = sinkhorn_em(
        step, transport, rates, temperatures, weight, overshoot=min(1 / sure, MAX_OVERSHOOT)
    )
    for iteration, (_, gain) in enumerate(iterations):
        if converged := iteration >= len(cooling) and gain < MIN_GAIN * graph.shape[0]:
            break
    squares = step.squares()
    belief = _learn(rates, squares, 2, belief)
    if settings.transport == "outlier":
        # Where matches are in doubt, a plan is more blurred than their probabilities are.
        step.improve(match_probability(graph.edges, rates.odds(squares)) * weight, rates.noise_rad)
    shift = graph.per_grain(belief.probability * (first_squares - squares))
    shift /= (graph.per_grain(belief.probability) + 1) * rates.noise_rad**2
    drift = (rates.noise_rad / first_noise_rad).log().abs()
    return belief, converged and bool(
        shift.quantile(0.99) < 0.5 and shift.max() < 2 and drift.median() < 0.03
    )


def _poles_of(setup: Setup, before: Setup, poles: Sequence[Poles]) -> list[Poles]:
    """Listed anew for each phase whose cell has changed."""
    return [
        table if phase == old else list_poles(phase, table.band_A, table.d_min_A)
        for phase, old, table in zip(setup.phases, before.phases, poles, strict=True)
    ]


def fit_grains(
    scene: Scene,
    poles: Sequence[Poles],
    grains: Grains,
    noise_rad: np.ndarray,
    settings: Settings,
    progress: Progress = silent,
    pins: Mapping[int, int] | None = None,
    learn_noise: bool = True,
    free: tuple[Part, ...] = (),
    with_intensities: bool = False,
    patience: float = math.inf,
    mix: Mix = EVEN,
    with_untangling: bool = False,
    lessons: Lessons = NO_LESSONS,
) -> Fit:
    """Fit at least one grain, starting from each one's noise (N,). `pins` maps spots to grains.

    The `free` parts of the set-up are refined too.
    The visible reflections and their neighbours are listed anew whenever the grains have moved.
    A very large graph is listed anew only `patience` times, whether or not all have settled.
    The `mix` and the `lessons` of an earlier fit save learning them again.
    `with_untangling`, close grains may trade their spots once: see `laueot.fit.subgrains`.
    """
    reach = _reach_sigmas(scene, noise_rad)
    graph = link(scene, poles, grains, reach * noise_rad, settings.device, pins, margin=True)
    graph = weighed(graph, mix)
    intensities = Intensities(graph) if with_intensities else None
    is_as_printed = settings.transport != "outlier"  # then intensities only give the volumes
    rates = Rates(graph, noise_rad, learn_noise, None if is_as_printed else intensities, lessons)
    strained, settled, is_short = None, False, False
    for links in range(MAX_LINKS * (2 if free else 1)):
        progress(f"Fitting {len(grains)} grains", 1 - 0.5**links)
        is_short = links + 1 >= patience and len(graph.squares) > MANY_EDGES
        belief = _learn(rates, graph.squares, 1 if links or lessons.terms else 2)
        belief = _without_unlikely_edges(rates, _learn_intensities(rates, belief))
        graph = rates.graph
        if settings.strain:
            strained = determines_strain(graph, belief, rates.noise_rad)
            rates.parameters = rates.rigid_parameters + 5 * graph.tensor(strained)
        step = JointStep(graph, strained) if settings.m_step == "joint" else AlternatingStep(graph)
        belief, settled = _fit_on_graph(step, rates, belief, settings, () if links else COOLING)
        grains = step.grains()
        if isinstance(step, JointStep):
            mix, before = learn_mix(step, belief, mix), mix
            settled &= mix == before
        if free:
            joint = JointStep(graph, strained)
            calibration = calibration_step(joint, belief, rates.noise_rad, free)
            poles = _poles_of(calibration.setup, scene.setup, poles)
            scene, grains = scene.nudged(calibration.setup), calibration.grains
            settled &= calibration.shift_sigmas < 0.05
        if with_untangling and (settled or is_short):
            known = replace(_holders(rates, belief), grains=grains)
            better, with_untangling = untangled(scene, known), False
            grains, settled = better or grains, settled and not better
        reach_rad = reach * rates.noise_rad.cpu().numpy()
        graph = link(scene, poles, grains, reach_rad, settings.device, pins, margin=True)
        graph = weighed(graph, mix)
        rates.attach(graph)
        if settled or is_short:
            break
    is_short &= not settled
    sweeps = FIRST_SWEEPS if is_short else LAST_SWEEPS
    belief = propagate(graph.edges, rates.odds(graph.squares), sweeps)
    transport = choose_transport(settings, rates, belief)
    if intensities and is_as_printed:
        intensities.attach(graph)
        intensities.learn(belief.probability, belief.available)
    return Fit(graph, rates, belief, transport, strained, settled, free, intensities, is_short, mix)


def sensitivity(fit: Fit, most_rows: int, with_strain: bool = False) -> Sensitivity:
    """`with_strain` frees the strains of a fit that has not refined them yet."""
    strained, noise_rad = fit.strained, fit.rates.noise_rad
    if with_strain and strained is None:
        strained = determines_strain(fit.graph, fit.belief, noise_rad)
    step = JointStep(fit.graph, strained)
    return Sensitivity(step, fit.belief, noise_rad.cpu().numpy(), most_rows)


def _first_of_equals(edges: Edges, mass: Tensor) -> Tensor:
    """(E,) the best edge of each model spot that is seen. Where a reflection has several spots,
    none is likely to be *the* match, but one of them stands for it."""
    return edges.best_per_model(mass) & (edges.from_model(edges.per_model(mass)) > 0.5)


def assign(fit: Fit, has_repeats: bool) -> tuple[Tensor, bool]:
    """The edges that are matches, one at most for each spot, and whether their plan converged."""
    graph, edges = fit.graph, fit.graph.edges
    if isinstance(fit.transport, OutlierOT):
        mass, converged = fit.belief.probability, True
        likely = mass > edges.from_spot(1 - edges.per_spot(mass))
        if has_repeats:
            likely |= _first_of_equals(edges, mass)
    else:  # these plans have no probability of an outlier: the paper cuts at 3σ
        log_likelihood = graph.squares * fit.rates.precision()
        plan = fit.transport.solve(edges, log_likelihood)
        mass, converged = plan.mass, plan.converged
        likely = (log_likelihood > -4.5) & ((mass > 0.5) | edges.best_per_model(mass))
    chosen = likely & edges.best_per_spot(mass)
    chosen[graph.pinned] = True
    return torch.nonzero(chosen)[:, 0], converged


def _holders(rates: Rates, belief: Belief) -> Holders:
    graph = rates.graph
    edges, probability = graph.edges, belief.probability
    is_taken = edges.from_spot(edges.per_spot(probability)) > 0.5
    held = edges.best_per_spot(probability) & (is_taken | _first_of_equals(edges, probability))
    holder = np.full(len(graph.scene), -1)
    holder[edges.spot[held].cpu().numpy()] = edges.model[held].cpu().numpy() // graph.shape[1]
    spots = graph.per_grain(probability).cpu().numpy()
    rank = np.argsort(-spots, kind="stable").argsort()
    seen = spots / np.maximum(graph.on_detector.sum(1), 1)
    return Holders(graph.poles, graph.grains, rates.noise_rad.cpu().numpy(), rank, seen, holder)


def unexplained(fit: Fit, kept: np.ndarray) -> np.ndarray:
    """(I,) the probability that each spot is from none of the grains marked in `kept` (N,).

    Those take back what they shared with the others, or a search would find the others again.
    """
    graph, belief = fit.graph, fit.belief
    if not kept.all():
        odds = fit.rates.odds(graph.squares).mul_(graph.from_grain(graph.tensor(kept)))
        belief = propagate(graph.edges, odds, MORE_SWEEPS, belief)
    return (1 - graph.edges.per_spot(belief.probability)).clamp_(0, 1).double().cpu().numpy()

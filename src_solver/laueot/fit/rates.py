"""What the fit learns besides the grains: the noise, the clutter, and the chance of seeing a
spot."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from laueot.fit.graph import Graph
from laueot.matching.evidence import FINEST_NOISE_RAD
from laueot.transport.belief import Belief

# Odds above this would match a spot beyond the graph's reach, and drown rivals in float32.
MAX_LOG_ODDS = 10.0
SPACING_CLASSES = 64  # per octave: fine enough to part the families, whose strengths differ
WAVELENGTH_CLASSES = 16
EFFECT_SPREAD = 3.0  # of each term in the log odds of seeing a spot, before any is seen
FIRST_RATE = 0.85
MARGIN_RATE = 0.15  # for a model spot just off the detector
NOISE_PRIOR_SPOTS = 10  # a grain's noise leans on that of all grains with this weight


class Rates:
    """The log odds of seeing a model spot are a sum of terms for its grain, its spacing, its
    wavelength and its view. So a small grain or a weak frame is not blamed for what it lacks.

    Attributes
    ----------
    noise_rad
        (N,) each grain's own, because strain and mosaic differ.
    spurious
        (I,) the probability that each spot is from no grain.
    parameters
        How many are fitted to each grain: its residuals understate the noise by that much.
    """

    def __init__(self, graph: Graph, noise_rad: np.ndarray, learn_noise: bool) -> None:
        self.noise_rad, self._learn_noise = graph.tensor(noise_rad, torch.float64), learn_noise
        # To begin with, a spot is spurious as far as there are too few model spots to go round.
        wanted = FIRST_RATE * int(graph.edges.real.sum()) / len(graph.scene)
        self.spurious = np.full(len(graph.scene), max(1 - wanted, 0.1))
        self.rigid_parameters = 3 + int(np.count_nonzero(graph.scene.spread_mm))
        self.parameters: Tensor | int = self.rigid_parameters
        self._effects: list[Tensor] = []
        self.attach(graph)

    def attach(self, graph: Graph) -> None:
        """Carry on with a new graph of the same grains."""
        self.graph, setup = graph, graph.scene.setup
        count, slots = graph.shape
        phase = graph.tensor(graph.grains.phase, torch.int64)[:, None]
        octaves = (
            (graph.tensor(graph.spacing_A) / (setup.wavelength_A[0] / 2)).log2_().clamp_(0, 7.99)
        )
        fine = (octaves * SPACING_CLASSES).long() + phase * 8 * SPACING_CLASSES
        band = (graph.tensor(graph.wavelength_A) / setup.wavelength_A[0]).log_()
        band *= WAVELENGTH_CLASSES / math.log(setup.wavelength_A[1] / setup.wavelength_A[0])
        classes = [
            (torch.arange(count, device=phase.device).repeat_interleave(slots), count),
            (fine // 16, len(setup.phases) * 8 * SPACING_CLASSES // 16),
            (band.long().clamp_(0, WAVELENGTH_CLASSES - 1), WAVELENGTH_CLASSES),
            (fine, len(setup.phases) * 8 * SPACING_CLASSES),
            (graph.tensor(graph.view, torch.int64), len(graph.scene.views.live)),
        ]
        self._classes = [index.view(-1) for index, _ in classes]
        self._effects = self._effects or [band.new_zeros(size) for _, size in classes]
        self.seen_log_odds = band.new_full(
            (count * slots,), math.log(FIRST_RATE / (1 - FIRST_RATE))
        )
        for effect, index in zip(self._effects, self._classes, strict=True):
            self.seen_log_odds += effect.index_select(0, index)
        self._counted = graph.tensor(graph.on_detector.ravel())
        self._map_clutter()

    def _map_clutter(self) -> None:
        self._log_clutter = self.graph.tensor(self.graph.scene.density(self.spurious)).log_()

    def precision(self) -> Tensor:
        """-1 / 2σ² on each edge, (E,): the factor from a squared residual to its log likelihood."""
        precision = self.graph.from_grain((-0.5 / self.noise_rad**2).float())
        precision[self.graph.pinned] = 0  # a pinned spot matches however far off it is
        return precision

    def odds(self, squares: Tensor) -> Tensor:
        """(E,) of each match, given its squared residual, against both ends being unmatched."""
        return self.log_odds().addcmul_(squares, self.precision()).exp_()

    def log_odds(self) -> Tensor:
        """(E,) for a perfect match, against a spurious spot and a missed model spot."""
        graph = self.graph
        peak = -(2 * math.pi * self.noise_rad**2).log().float()
        seen = self.seen_log_odds.where(self._counted > 0, math.log(MARGIN_RATE))
        of_model = (seen.view(graph.shape) + peak[:, None]).view(-1)
        odds = graph.edges.from_model(of_model).sub_(graph.edges.from_spot(self._log_clutter))
        odds.clamp_(max=MAX_LOG_ODDS)[graph.pinned] = MAX_LOG_ODDS + 5
        return odds

    def learn(self, belief: Belief, squares: Tensor) -> None:
        """One EM update from the matches' probabilities."""
        edges = self.graph.edges
        seen = edges.per_model(belief.probability).clamp_(max=1)
        for effect, index in zip(self._effects, self._classes, strict=True):
            rate = self.seen_log_odds.sigmoid()
            slope = torch.zeros_like(effect).scatter_add_(
                0, index, (seen - rate).mul_(self._counted)
            )
            rate.mul_(1 - rate).mul_(self._counted)
            curvature = torch.zeros_like(effect).scatter_add_(0, index, rate)
            step = (slope - effect / EFFECT_SPREAD**2) / (curvature + 1 / EFFECT_SPREAD**2)
            effect += step.clamp_(-2, 2)
            self.seen_log_odds += step.index_select(0, index)

        self.spurious = (1 - edges.per_spot(belief.probability)).clamp_(min=0).cpu().numpy()
        self._map_clutter()
        if self._learn_noise:
            self.noise_rad = self.measured_noise_rad(belief, squares)

    def measured_noise_rad(self, belief: Belief, squares: Tensor) -> Tensor:
        """(N,) each grain's noise, as its residuals show it."""
        probability = belief.probability.clone()
        probability[self.graph.pinned] = 0
        total = self.graph.per_grain(probability * squares).double()
        freedom = (2 * self.graph.per_grain(probability).double() - self.parameters).clamp_(min=0)
        pooled = (total.sum() + self.noise_rad.square().mean()) / (freedom.sum() + 1)
        variance = (total + 2 * NOISE_PRIOR_SPOTS * pooled) / (freedom + 2 * NOISE_PRIOR_SPOTS)
        return variance.sqrt().clamp_(min=FINEST_NOISE_RAD)

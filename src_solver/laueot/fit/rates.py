"""What the fit learns besides the grains: the noise, the clutter, the intensities, and the chance
of seeing a spot."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from laueot.fit.graph import Graph
from laueot.fit.intensities import Intensities, Learnt
from laueot.matching.brightness import shades
from laueot.matching.evidence import FINEST_NOISE_RAD
from laueot.matching.visibility import Visibility, broad_log_odds, class_counts, classify
from laueot.transport.belief import Belief

# Odds above this would match a spot beyond the graph's reach, and drown rivals in float32.
MAX_LOG_ODDS = 10.0
WIDEST_SPREAD, NARROWEST_SPREAD = 3.0, 0.2  # of one term of the log odds, among its classes
FIRST_RATE = 0.85
MARGIN_RATE = 0.15  # for a model spot just off the detector
SMALL_GRAIN = 0.1  # the quantile of the volumes, that a search expects of a missing grain
NOISE_PRIOR_SPOTS = 10  # a grain's noise leans on that of all grains with this weight


class Terms(NamedTuple):
    effects: list[Tensor]  # of each term. The first is (N,).
    spreads: list[float]
    spurious: np.ndarray


class Lessons(NamedTuple):
    """What `Rates` has learnt from N grains, for a fit of those and more to start from."""

    terms: Terms | None = None
    intensities: Learnt | None = None

    def for_other_spots(self) -> Lessons:
        """Without the terms: a grain must not be judged by what it has taught on the last point."""
        return Lessons(None, self.intensities.as_first_guess() if self.intensities else None)


NO_LESSONS = Lessons()


class Rates:
    """Learns the terms of `laueot.matching.visibility`, and one for each grain.

    The spread of each term among its classes is learnt too. So one that does not matter to these
    data shrinks to nothing, and cannot fit the noise.

    Attributes
    ----------
    noise_rad
        (N,) each grain's own, because strain and mosaic differ.
    spurious
        (I,) the probability that each spot is from no grain.
    broad
        (N, K) the log odds of seeing each model spot, before the terms.
    parameters
        How many are fitted to each grain: its residuals understate the noise by that much.
    intensities
        None in a trial fit, which goes by positions alone.
    """

    def __init__(
        self,
        graph: Graph,
        noise_rad: np.ndarray,
        learn_noise: bool,
        intensities: Intensities | None = None,
        lessons: Lessons = NO_LESSONS,
    ) -> None:
        self.intensities = intensities
        self._of_intensity: Tensor | float = 0.0  # (E,) its part of the log odds
        self.noise_rad, self._learn_noise = graph.tensor(noise_rad, torch.float64), learn_noise
        # To begin with, a spot is spurious as far as there are too few model spots to go round.
        wanted = FIRST_RATE * int(graph.edges.real.sum()) / len(graph.scene)
        self.spurious = np.full(len(graph.scene), max(1 - wanted, 0.1))
        self.rigid_parameters = 3 + int(np.count_nonzero(graph.scene.spread_mm))
        self.parameters: Tensor | int = self.rigid_parameters
        counts = [graph.shape[0], *class_counts(graph.scene).values()]
        self._effects = [graph.tensor(np.zeros(count)) for count in counts]
        self._curvatures = [torch.zeros_like(effect) for effect in self._effects]
        self._spreads = [WIDEST_SPREAD] * len(counts)
        if lessons.terms:
            self._resume(lessons.terms)
        if intensities and lessons.intensities:
            intensities.resume(lessons.intensities)
        self.attach(graph)

    def _resume(self, terms: Terms) -> None:
        self._effects[0][:] = terms.effects[0].median()
        for effect, earlier in zip(self._effects, terms.effects, strict=True):
            effect[: len(earlier)] = earlier
        self._spreads, self.spurious = list(terms.spreads), terms.spurious

    def lessons(self, kept: np.ndarray) -> Lessons:
        """For the grains marked in `kept` (N,), which are one at least."""
        of_grains = self._effects[0][self.graph.tensor(kept, torch.bool)]
        learnt = self.intensities.learnt(kept) if self.intensities else None
        return Lessons(Terms([of_grains, *self._effects[1:]], self._spreads, self.spurious), learnt)

    def attach(self, graph: Graph) -> None:
        """Carry on with a new graph of the same grains."""
        self.graph, grains, scene = graph, graph.grains, graph.scene
        grain = np.arange(graph.shape[0], dtype=np.int32).repeat(graph.shape[1])
        classes = classify(scene, graph, grains.phase, grains.position_mm)
        columns = grain, *classes.values(), np.zeros_like(grain)  # the shades come last
        self._classes = [graph.tensor(index.ravel(), torch.int32) for index in columns]
        d_min_A = np.array([each.d_min_A for each in graph.poles], np.float32)[grains.phase, None]
        self.broad = broad_log_odds(scene, graph, d_min_A)
        self.seen_log_odds = (
            graph.tensor(self.broad.ravel()) + math.log(FIRST_RATE / (1 - FIRST_RATE)) - 1
        )
        for effect, index in zip(self._effects, self._classes, strict=True):
            self.seen_log_odds += effect.index_select(0, index)
        self._counted = graph.tensor(graph.on_detector.ravel())
        self._map_clutter()
        if self.intensities:
            self.intensities.attach(graph, classes)
        self._take_intensities()

    def keep_edges(self, rows: Tensor) -> None:
        """Carry on with these edges of the graph, but learn no more of the intensities on them."""
        self.graph = self.graph.only(rows)
        if isinstance(self._of_intensity, Tensor):
            self._of_intensity = self._of_intensity.index_select(0, rows)

    @property
    def _telling(self) -> Intensities | None:
        return self.intensities if self.intensities and self.intensities.can_match else None

    def _take_intensities(self) -> None:
        """Into the odds of the matches, and into the chance of seeing each model spot."""
        effect, before = self._effects[-1], self._classes[-1]
        self._of_intensity = 0.0
        self._classes[-1] = torch.zeros_like(before)
        if telling := self._telling:
            self._of_intensity = telling.log_ratios()
            self._classes[-1] = self.graph.tensor(shades(telling.expected), torch.int32)
        self.seen_log_odds += effect.index_select(0, self._classes[-1])
        self.seen_log_odds -= effect.index_select(0, before)

    def learn_intensities(self, belief: Belief) -> bool:
        """Returns whether they take part in the matching."""
        if self.intensities:
            self.intensities.learn(belief.probability, belief.available)
            self._take_intensities()
        return self._telling is not None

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

    def odds_by_position(self) -> Tensor:
        """(E,) as `odds` at the graph's grains, whatever each spot's intensity."""
        return self.odds(self.graph.squares).div_(math.e**self._of_intensity)

    def log_odds(self) -> Tensor:
        """(E,) for a perfect match, against a spurious spot and a missed model spot."""
        graph = self.graph
        peak = -(2 * math.pi * self.noise_rad**2).log().float()
        seen = self.seen_log_odds.where(self._counted > 0, math.log(MARGIN_RATE))
        of_model = (seen.view(graph.shape) + peak[:, None] - graph.log_area).view(-1)
        odds = graph.edges.from_model(of_model).sub_(graph.edges.from_spot(self._log_clutter))
        odds.clamp_(max=MAX_LOG_ODDS).add_(self._of_intensity)[graph.pinned] = MAX_LOG_ODDS + 5
        return odds

    def _step(self, term: int, slope: Tensor) -> Tensor:
        """Newton's, given the term's slope and its `_curvatures`."""
        effect, stiffness = self._effects[term], self._spreads[term] ** -2
        step = ((slope - effect * stiffness) / (self._curvatures[term] + stiffness)).clamp_(-2, 2)
        effect += step
        return step

    def _learn_own_terms(self, seen: Tensor) -> None:
        """Their spread stays wide, because they also hold the mean."""
        shape, rate = self.graph.shape, self.seen_log_odds.sigmoid()
        self._curvatures[0] = (rate * (1 - rate) * self._counted).view(shape).sum(1)
        slope = (seen - rate).mul_(self._counted).view(shape).sum(1)
        self.seen_log_odds.view(shape).add_(self._step(0, slope)[:, None])

    def _learn_shared_terms(self, seen: Tensor) -> None:
        """One after the other, and from all grains: a miss is too rare to learn from a sample."""
        counted = self._counted
        for term in range(1, len(self._effects) - (not self._telling)):
            effect, index = self._effects[term], self._classes[term].long()
            rate = self.seen_log_odds.sigmoid()
            slope = torch.zeros_like(effect).scatter_add_(0, index, (seen - rate).mul_(counted))
            rate.mul_(1 - rate).mul_(counted)
            curvature = self._curvatures[term].zero_().scatter_add_(0, index, rate)
            self.seen_log_odds += self._step(term, slope).index_select(0, index)
            # MacKay's update.
            fixed = float((curvature / (curvature + self._spreads[term] ** -2)).sum())
            spread = math.sqrt((float(effect @ effect) + 1) / (fixed + 1))
            self._spreads[term] = min(max(spread, NARROWEST_SPREAD), WIDEST_SPREAD)

    def learn(self, belief: Belief, squares: Tensor) -> None:
        """One EM update from the matches' probabilities."""
        edges = self.graph.edges
        seen = edges.per_model(belief.probability).clamp_(max=1)
        self._learn_own_terms(seen)
        self._learn_shared_terms(seen)
        self.spurious = (1 - edges.per_spot(belief.probability)).clamp_(min=0).cpu().numpy()
        self._map_clutter()
        if self._learn_noise:
            self.noise_rad = self.measured_noise_rad(belief, squares)

    def visibility(self) -> Visibility:
        effects = (effect.cpu().numpy() for effect in self._effects[1:])
        terms = dict(zip(class_counts(self.graph.scene), effects, strict=True))
        if not ((telling := self._telling) and telling.factors):
            return Visibility(self.graph.scene, self.graph.poles, terms)
        small = float(np.quantile(telling.log_volume, SMALL_GRAIN))
        return Visibility(
            self.graph.scene, self.graph.poles, terms, telling.factors.brightness, small
        )

    def taught_by_others(self, rows: np.ndarray) -> np.ndarray:
        """(R, K) the sum of the terms for the model spots of the grains in these `rows`, less what
        each has taught them itself: a grain must not be judged by a model that was fitted to it."""

        def of_rows(values: Tensor) -> np.ndarray:
            return values.cpu().numpy().reshape(self.graph.shape)[rows]

        rate = expit(of_rows(self.seen_log_odds))
        own = (rate * (1 - rate) * of_rows(self._counted)).ravel()
        total = np.zeros(rate.shape)
        for term in range(1, len(self._effects)):
            effect, weight = self._effects[term].cpu().numpy(), self._curvatures[term].cpu().numpy()
            index = of_rows(self._classes[term])
            group = index + len(effect) * np.arange(len(rows))[:, None]
            mine = np.bincount(group.ravel(), own).take(group)
            total += effect.take(index) * np.maximum(1 - mine / (weight.take(index) + 1e-9), 0)
        return total

    def measured_noise_rad(self, belief: Belief, squares: Tensor) -> Tensor:
        """(N,) each grain's noise, as its residuals show it."""
        probability = belief.probability.clone()
        probability[self.graph.pinned] = 0
        total = self.graph.per_grain(probability * squares).double()
        freedom = (2 * self.graph.per_grain(probability).double() - self.parameters).clamp_(min=0)
        pooled = (total.sum() + self.noise_rad.square().mean()) / (freedom.sum() + 1)
        variance = (total + 2 * NOISE_PRIOR_SPOTS * pooled) / (freedom + 2 * NOISE_PRIOR_SPOTS)
        return variance.sqrt().clamp_(min=FINEST_NOISE_RAD)

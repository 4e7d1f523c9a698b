"""The odds of each match, and what they need besides the grains: the noise, the spurious peaks,
the detectability and the intensities."""

import math

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit, logit
from torch import Tensor

from laueot import tuning
from laueot.matching.detectability import (
    Detectability,
    class_counts,
    classify,
    intensity_bins,
    prior_log_odds,
)
from laueot.model.likelihood import log_likelihood, match_density
from laueot.refine.belief import Belief
from laueot.refine.graph import Graph
from laueot.refine.intensities import Intensities
from laueot.refine.regression import Design, Regression, Term


class MatchModel:
    """The odds of a match, against a spurious spot and a missed model spot, are

        p f g / ((1 − p) ρ)

    for the chance p of seeing the model spot, the `match_density` f, the density ρ of spurious
    peaks, and the likelihood ratio g of the spot's intensity. EM learns them all.

    Attributes
    ----------
    noise_rad : (N,) each grain's own, because strain and mosaic differ.
    prior : (N, K) the log odds of seeing each model spot, before the learnt terms.
    seen_log_odds : (N * K,) with them.
    parameters : how many are fitted to each grain. Its residuals understate the noise by that much.
    intensities : None for a fit by positions alone.
    """

    def __init__(
        self,
        graph: Graph,
        noise_rad: np.ndarray,
        learn_noise: bool,
        intensities: Intensities | None = None,
    ) -> None:
        self.intensities, self._learn_noise = intensities, learn_noise
        self.noise_rad = graph.tensor(noise_rad, torch.float64)
        # To begin with, a spot is spurious as far as there are too few model spots to go round.
        wanted = tuning.FIRST_RATE * int(graph.edges.real.sum()) / len(graph.scene)
        self._spurious = np.full(len(graph.scene), max(1 - wanted, 2 * tuning.NEGLIGIBLE))
        self.rigid_parameters = 3 + int(np.count_nonzero(graph.scene.spread_mm))
        self.parameters: Tensor | int = self.rigid_parameters
        self._terms: dict[str, Regression] = {}
        for name, count in {"grain": graph.shape[0], **class_counts(graph.scene)}.items():
            wide = tuning.WIDE_SPREAD  # that of the grains stays so, because it holds the mean
            bounds = wide if name == "grain" else tuning.NARROW_SPREAD, wide
            term = Term(name, sparse.eye_array(count, format="coo"), wide, bounds)
            self._terms[name] = Regression([term], graph.residual)
        self.attach(graph)

    def attach(self, graph: Graph) -> None:
        """Carry on with a new graph of the same grains."""
        self.graph, grains, scene = graph, graph.grains, graph.scene
        grain = np.arange(graph.shape[0], dtype=np.int32).repeat(graph.shape[1])
        classes = {"grain": grain} | classify(scene, graph.lit, grains.phase, grains.position_mm)
        self._classes = {name: graph.tensor(classes[name].ravel(), torch.int64) for name in classes}
        d_min_A = np.array([each.d_min_A for each in graph.poles], np.float32)[grains.phase, None]
        self.prior = prior_log_odds(scene, graph.lit, d_min_A)
        self.seen_log_odds = graph.tensor(self.prior.ravel()) + (logit(tuning.FIRST_RATE) - 1)
        for name in self._classes:
            self.seen_log_odds += self._effect(name)
        self._counted = graph.tensor(graph.on_detector.ravel())
        self._log_spurious = graph.tensor(scene.density(self._spurious)).log_()
        if self.intensities:
            self.intensities.attach(graph, classes)
        self._take_intensities()

    def _effect(self, name: str) -> Tensor:
        return self._terms[name].values.index_select(0, self._classes[name])

    @property
    def _telling(self) -> Intensities | None:
        return self.intensities if self.intensities and self.intensities.can_match else None

    def _take_intensities(self) -> None:
        """Into the odds of the matches, and into the chance of seeing each model spot."""
        if "intensity" in self._classes:
            self.seen_log_odds -= self._effect("intensity")
            del self._classes["intensity"]
        self._of_intensity: Tensor = self._counted.new_zeros(1).expand(len(self.graph.edges.spot))
        if telling := self._telling:
            self._of_intensity = telling.log_ratios()
            bins = intensity_bins(telling.expected)
            self._classes["intensity"] = self.graph.tensor(bins, torch.int64)
            self.seen_log_odds += self._effect("intensity")

    def keep_edges(self, rows: Tensor) -> None:
        """Carry on with these edges of the graph."""
        self.graph = self.graph.only(rows)
        if self.intensities:
            self.intensities.graph = self.graph
        self._of_intensity = self._of_intensity.index_select(0, rows)

    def learn_intensities(self, belief: Belief) -> bool:
        """Returns whether they take part in the matching."""
        if self.intensities:
            self.intensities.learn(belief.probability, belief.available)
            self._take_intensities()
        return self._telling is not None

    def precision(self) -> Tensor:
        """(E,) the factor from a squared residual to its log likelihood."""
        unit = torch.ones_like(self.noise_rad)
        precision = self.graph.from_grain(log_likelihood(unit, self.noise_rad).float())
        precision[self.graph.pinned] = 0
        return precision

    def log_odds(self, squares: Tensor | None = None) -> Tensor:
        """(E,) of each match, given its squared residual, or else of a perfect one."""
        graph, most = self.graph, tuning.MAX_MATCH_LOG_ODDS
        noise_rad = self.noise_rad.float()
        peak = match_density(torch.zeros_like(noise_rad), noise_rad).log()
        # A model spot just off the detector is seen as seldom as one on it is missed.
        seen = self.seen_log_odds.where(self._counted > 0, math.log(1 - tuning.FIRST_RATE))
        perfect = (seen.view(graph.shape) + peak[:, None] - graph.log_area).view(-1)

        def formula(perfect: Tensor, noise_rad: Tensor, spurious: Tensor, *own: Tensor) -> Tensor:
            of_intensity, squares = own
            of_perfect = (perfect - spurious).clamp_(max=most)
            return of_perfect + of_intensity + log_likelihood(squares, noise_rad)

        of_model = perfect, noise_rad.repeat_interleave(graph.shape[1])
        squares = seen.new_zeros(1).expand(len(graph.edges.spot)) if squares is None else squares
        odds = graph.edges.map(formula, of_model, [self._log_spurious], self._of_intensity, squares)
        odds[graph.pinned] = 1.5 * most  # a pinned spot matches however far off it is
        return odds

    def odds(self, squares: Tensor) -> Tensor:
        return self.log_odds(squares).exp_()

    def odds_by_position(self) -> Tensor:
        """(E,) as `odds` at the graph's grains, whatever each spot's intensity."""
        return self.log_odds(self.graph.squares).sub_(self._of_intensity).exp_()

    def learn(self, belief: Belief, squares: Tensor) -> None:
        """One EM update from the matches' probabilities. The detectability is a logistic
        regression, which takes one term after the other."""
        edges, counted = self.graph.edges, self._counted
        seen = edges.per_model(belief.probability).clamp_(max=1)
        for name, classes in self._classes.items():
            rate = self.seen_log_odds.sigmoid()
            slope, weight = (seen - rate).mul_(counted), rate.addcmul_(rate, rate, value=-1)
            change = self._terms[name].step(Design(classes), slope, weight.mul_(counted), limit=2)
            self.seen_log_odds += change.index_select(0, classes)
        self._spurious = (1 - edges.per_spot(belief.probability)).clamp_(min=0).cpu().numpy()
        self._log_spurious = self.graph.tensor(self.graph.scene.density(self._spurious)).log_()
        if self._learn_noise:
            self.noise_rad = self.measured_noise_rad(belief, squares)

    def measured_noise_rad(self, belief: Belief, squares: Tensor) -> Tensor:
        """(N,) each grain's noise, as its residuals show it. It leans on that of all grains."""
        probability, prior = belief.probability.clone(), tuning.ENOUGH_SPOTS
        probability[self.graph.pinned] = 0
        total = self.graph.per_grain(probability * squares).double()
        freedom = (2 * self.graph.per_grain(probability).double() - self.parameters).clamp_(min=0)
        pooled = (total.sum() + self.noise_rad.square().mean()) / (freedom.sum() + 1)
        variance = (total + prior * pooled) / (freedom + prior)
        return variance.sqrt().clamp_(min=tuning.FINEST_NOISE_RAD)

    def blend_probability(self, belief: Belief, squares: Tensor) -> Tensor:
        """(I,) that a spot also holds a second reflection, as those of twins do: one that is
        expected, has no spot of its own, and lies too near to be told apart."""
        edges, some = self.graph.edges, slice(tuning.LARGE_SAMPLE)
        steps = self.graph.residual[:, some].diff(dim=1)
        gaps = steps.square().sum(0)[edges.model[some].diff() == 0]
        resolution = float(gaps.quantile(0.01)) if len(gaps) else 0.0  # nearer spots have merged
        unmatched = (1 - edges.per_model(belief.probability)).clamp_(min=0)
        # Below a half, "unmatched" is the doubt between rivals for a spot, not a hidden reflection.
        hidden = (unmatched > 0.5) * unmatched * self.seen_log_odds.sigmoid()
        near = (squares < resolution) | (self.precision().mul_(squares) > -3)
        return edges.per_spot(edges.from_model(hidden).mul_(near)).clamp_(max=1)

    def detectability(self) -> Detectability:
        scene, poles = self.graph.scene, self.graph.poles
        terms = {name: term.values.cpu().numpy() for name, term in self._terms.items()}
        if not ((telling := self._telling) and telling.factors):
            return Detectability(scene, poles, terms)
        small = float(np.quantile(telling.log_volume, tuning.SMALL_GRAIN))
        return Detectability(scene, poles, terms, telling.factors.brightness, small)

    def learnt_from_others(self, rows: np.ndarray) -> np.ndarray:
        """(R, K) the sum of the shared terms for the model spots of the grains in these `rows`,
        less each one's own part in them: no grain is judged by a model that was fitted to it."""

        def of_rows(values: Tensor) -> np.ndarray:
            return values.cpu().numpy().reshape(self.graph.shape)[rows]

        rate = expit(of_rows(self.seen_log_odds))
        own, total = (rate * (1 - rate) * of_rows(self._counted)).ravel(), np.zeros(rate.shape)
        for name in list(self._classes)[1:]:
            term, index = self._terms[name], of_rows(self._classes[name])
            effect, weight = term.values.cpu().numpy(), term.curvature.cpu().numpy()
            group = index + len(effect) * np.arange(len(rows))[:, None]
            mine = np.bincount(group.ravel(), own).take(group)
            total += effect.take(index) * np.maximum(1 - mine / (weight.take(index) + 1e-9), 0)
        return total

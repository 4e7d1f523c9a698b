"""What the spots' intensities say of the matches, and of the grains' volumes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.matching.brightness import OF_PLACE, STEP, Sample, intensity_steps
from laueot.matching.detectability import class_counts, classify
from laueot.model.reflectivity import reflectivity
from laueot.refine.factors import Factors
from laueot.refine.graph import Graph
from laueot.refine.scatter import Scatter, density_of_all
from laueot.runtime.workers import BATCH, thread_map


class Matched(NamedTuple):
    """E likely matches whose spots have an intensity."""

    edge: np.ndarray  # (E,) its row in the graph
    slot: np.ndarray  # (E,) the model spot
    grain: np.ndarray  # (E,)
    mass: np.ndarray  # (E,) the match's probability
    measured: np.ndarray  # (E,) log intensity
    usual: np.ndarray  # (E,) the density of all spots' log intensities there

    def at(self, rows: np.ndarray) -> Matched:
        return Matched(*(column[rows] for column in self))


class Intensities:
    """Log intensities are over that of the median spot, which is `scale`.

    Attributes
    ----------
    log_volume : (N,) in any unit.
    expected : (N * K,) the log intensity of each model spot, once something has been learnt.
    gain : the log odds that the intensities say anything, allowing for what was fitted to them.
    leverage : the values that were fitted, for each spot.
    """

    def __init__(self, graph: Graph, has_extinction: bool = True) -> None:
        intensity = graph.scene.spots.intensity[graph.scene.source]
        self._has_one = (intensity > 0) & (intensity < math.inf)
        known = intensity[self._has_one].astype(float)
        self.scale = float(np.median(known)) if len(known) else 1.0
        self._measured = np.zeros(len(intensity), np.float32)
        self._usual = np.full(len(intensity), np.inf, np.float32)
        if len(known) and known.min() < known.max():
            self._measured[self._has_one] = logs = np.log(known / self.scale)
            self._usual[self._has_one] = density_of_all(logs)
        else:
            self._has_one[:] = False
        self.graph, self._has_extinction = graph, has_extinction
        self._forget()

    def _forget(self) -> None:
        self.factors: Factors | None = None
        self.scatter, self.log_volume = Scatter.of_width(1.0), np.zeros(self.graph.shape[0])
        self.gain, self.leverage = 0.0, 1.0

    @property
    def are_telling(self) -> bool:
        return self.gain > tuning.DECISIVE

    @property
    def can_match(self) -> bool:
        return self.are_telling and self.leverage < tuning.MAX_LEVERAGE

    def attach(self, graph: Graph, classes: Mapping[str, np.ndarray] | None = None) -> None:
        """Carry on with a new graph of the same grains. `classes` spares a call of `classify`."""
        grains, pairs = graph.grains, zip(self.graph.poles, graph.poles, strict=True)
        classes = classes or classify(graph.scene, graph.lit, grains.phase, grains.position_mm)
        self.graph, self._places = graph, {name: classes[name].ravel() for name in OF_PLACE}
        if not all(
            np.array_equal(old.hkl, new.hkl) and np.array_equal(old.next_order, new.next_order)
            for old, new in pairs
        ):
            self._forget()  # a refined cell has reordered the poles
        if self.factors:
            self._expect()

    def sample(self, slots: np.ndarray) -> Sample:
        assert self.factors
        graph, lit = self.graph, self.graph.lit
        first_pole = self.factors.table.first_pole[graph.grains.phase]
        return Sample(
            lit.pole.take(slots) + first_pole.take(slots // graph.shape[1]),
            np.abs(lit.order.take(slots)),
            lit.spacing_A.take(slots),
            lit.wavelength_A.take(slots),
            {name: each.take(slots) for name, each in self._places.items()},
        )

    def _expect(self) -> None:
        assert self.factors
        graph, real = self.graph, np.flatnonzero(self.graph.lit.order)
        self.expected = self.log_volume.astype(np.float32).repeat(graph.shape[1])
        brightness, runs = self.factors.brightness, np.array_split(real, len(real) // BATCH + 1)
        logs = thread_map(lambda slots: brightness.log_intensity(self.sample(slots)), runs)
        self.expected[real] += np.concatenate(list(logs))

    def matched(self, probability: Tensor) -> Matched:
        edges, rows = self.graph.edges, torch.nonzero(probability > 2 * tuning.NEGLIGIBLE)[:, 0]
        columns = edges.model, edges.spot, probability
        slot, spot, mass = (each.index_select(0, rows).cpu().numpy() for each in columns)
        measured, usual = self._measured.take(spot), self._usual.take(spot)
        grain = slot // self.graph.shape[1]
        found = Matched(rows.cpu().numpy(), slot, grain, mass, measured, usual)
        return found if self._has_one.all() else found.at(self._has_one[spot])

    def _misfit(self, matched: Matched, expected: np.ndarray) -> tuple[np.ndarray, ...]:
        """The arguments of `Scatter.ratio`."""
        step = intensity_steps(expected)
        bias = self.scatter.bias.astype(expected.dtype).take(step)
        return matched.measured - expected - bias, step, matched.usual

    def misfits(self, matched: Matched, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(E,) each, given the log intensity to expect of each: the misfits and their weights."""
        columns = self._misfit(matched, expected)
        return columns[0], matched.mass * self.scatter.weigh(*columns)[1]

    def log_ratios_of(self, matched: Matched, expected: np.ndarray) -> np.ndarray:
        """(E,) as `log_ratios`, for these matches and the log intensity to expect of each."""
        return np.log(self.scatter.ratio(*self._misfit(matched, expected)))

    def _for_factors(self, matched: Matched) -> Matched:
        """Enough of the matches for each class, and of few enough grains that each has many."""
        assert self.factors
        every = self.graph.shape[0] * tuning.SAMPLE_PER_GRAIN // tuning.SMALL_SAMPLE + 1
        rows = np.flatnonzero(matched.grain % every == 0)
        classes = max(map(len, self.factors.learnt().values()))
        wanted = np.clip(tuning.ENOUGH_SPOTS * classes, tuning.SMALL_SAMPLE, tuning.LARGE_SAMPLE)
        if len(rows) > wanted:
            rows = np.sort(np.random.default_rng(0).choice(rows, wanted, replace=False))
        return matched.at(rows) if len(rows) >= tuning.ENOUGH_SPOTS else matched

    def _for_volumes(self, matched: Matched) -> Matched:
        """Enough to match by. The volumes that are reported take a last step on all the matches."""
        share = 2 * tuning.SAMPLE_PER_GRAIN / (np.bincount(matched.grain, matched.mass) + 1e-9)
        lot = np.random.default_rng(0).random(len(matched.grain), np.float32)
        return matched.at(np.flatnonzero(lot < share.astype(np.float32).take(matched.grain)))

    def _learn_factors(self, matched: Matched, is_first: bool) -> None:
        assert self.factors
        factors, count = self.factors, float(matched.mass.sum())
        spot, classes = factors.brightness.classify(self.sample(matched.slot))
        classes["grain"] = matched.grain
        factors.set_log_volumes(self.log_volume)
        expected, share = factors.brightness.evaluate(spot, classes)
        # Far from the optimum every spot would count as an outlier, so two steps take none for one.
        for is_robust in (False, False, True, True, True) if is_first else (True, True):
            misfit, weight = self.misfits(matched, expected)
            weight = weight if is_robust else matched.mass / self.scatter.width.mean() ** 2
            slope, curvature = factors.tensor(weight * misfit), factors.tensor(weight)
            factors.regression.step(factors.design(spot, classes, share), slope, curvature)
            expected, share = factors.brightness.evaluate(spot, classes)
            # The misfits as they would be if each spot had been left out of the fit.
            self.leverage = min(factors.regression.parameters / count, 0.9)
            misfit, step, usual = self._misfit(matched, expected)
            columns = misfit / (1 - self.leverage), step, usual, matched.mass
            if not is_robust:
                self.scatter = Scatter.of_width(float(np.abs(columns[0]).mean()) + 1e-3)
            self.scatter = self.scatter.learnt(*columns)
        self.gain = self.scatter.gain(*columns)

    def volume_changes(self, matched: Matched, expected: np.ndarray, from_afar: bool) -> np.ndarray:
        """(N,) of the log volumes, that best fit these matches to the `expected` (E,)."""
        grain, count = matched.grain, self.graph.shape[0]
        change = np.zeros(count)
        if from_afar:
            change = self.scatter.modes(matched.measured - expected, matched.mass, grain, count)
        for _ in range(2 + from_afar):
            changed = expected + change.astype(expected.dtype).take(grain)
            misfit, weight = self.misfits(matched, changed)
            weight += 0.01 * matched.mass  # or a grain with nothing but outliers would not move
            total = np.bincount(grain, weight, count) + 1e-9
            change += np.bincount(grain, weight * misfit, count) / total
        return change

    def other_modes(self, matched: Matched, available: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """(N,) each: the leap of the log volume to where a grain's own spots fit best, and the gain
        in log likelihood. Both are 0 for most grains.

        A small grain may have learnt its volume from the spots that it shares with a large twin.
        Its own, which no other grain would take, are then outliers: no small step leads to them.
        """
        grain, count, expected = matched.grain, len(self.log_volume), self.expected[matched.slot]
        own = matched.mass * available.cpu().numpy().take(matched.edge)
        leap = self.scatter.modes(matched.measured - expected, own, grain, count)
        leap *= np.abs(leap) > self.scatter.usual_width + STEP
        rows = np.flatnonzero(leap.take(grain))
        before = self.log_ratios_of(matched.at(rows), expected[rows])
        after = self.log_ratios_of(matched.at(rows), expected[rows] + leap.take(grain[rows]))
        return leap, np.bincount(grain[rows], own[rows] * (after - before), count)

    def _move_volumes(self, matched: Matched, from_afar: bool, leap: np.ndarray) -> None:
        expected = self.expected.take(matched.slot) + leap.astype(np.float32).take(matched.grain)
        change = leap + self.volume_changes(matched, expected, from_afar)
        self.log_volume += change
        self.expected += change.astype(np.float32).repeat(self.graph.shape[1])

    def learn(self, probability: Tensor, available: Tensor | None = None) -> None:
        """From the columns (E,) of a `Belief`. Only with `available` may a volume change mode."""
        graph, matched = self.graph, self.matched(probability)
        if len(matched.slot) < tuning.ENOUGH_SPOTS:
            return
        if is_first := self.factors is None:
            setup, counts = graph.scene.setup, class_counts(graph.scene)
            table = reflectivity(setup.phases, graph.poles, setup.radiation)
            counts = {name: counts[name] for name in OF_PLACE} | {"grain": graph.shape[0]}
            arguments = table, setup.wavelength_A, counts, self._has_extinction
            self.factors = Factors(*arguments, probability.device)
        for_factors, for_volumes = self._for_factors(matched), self._for_volumes(matched)
        counted = np.flatnonzero(graph.on_detector)
        counted = counted[:: len(counted) // tuning.LARGE_SAMPLE + 1]
        seen = graph.edges.per_model(probability).cpu().numpy()[counted]
        for _ in range(3):  # the truncation bias and the factors depend on each other
            self._learn_factors(for_factors, is_first)
            self._expect()
            self._move_volumes(for_volumes, is_first, np.zeros(graph.shape[0]))
            step, before = intensity_steps(self.expected[counted]), self.scatter.bias
            self.scatter, is_first = self.scatter.with_bias(step, seen), False
            moved = np.average(np.abs(self.scatter.bias - before)[step], weights=seen + 1e-9)
            if moved < tuning.MIN_EFFECT * self.scatter.usual_width or not self.are_telling:
                break
        if available is not None:
            leap, gain = self.other_modes(for_volumes, available)
            if (is_better := gain > tuning.DECISIVE).any():
                self._move_volumes(for_volumes, False, leap * is_better)

    def spectrum(self, slots: np.ndarray) -> np.ndarray:
        """(2, S) wavelengths in Å, over the range of these model spots, and the beam's intensity
        there over its highest."""
        assert self.factors
        wavelength_A, seen_A = self.factors.wavelengths_A, self.graph.lit.wavelength_A.take(slots)
        inside = wavelength_A >= seen_A.min(initial=np.inf)
        inside &= wavelength_A <= seen_A.max(initial=0)
        logs = self.factors.learnt()["wavelength"][inside]
        return np.array([wavelength_A[inside], np.exp(logs - logs.max(initial=-np.inf))])

    def log_ratios(self) -> Tensor:
        """(E,) how much likelier each spot's intensity is for its model spot than for any."""
        graph, scatter, step = self.graph, self.scatter, intensity_steps(self.expected)
        of_model = self.expected + scatter.bias.take(step), scatter.width.take(step)

        def formula(expected: Tensor, width: Tensor, measured: Tensor, usual: Tensor) -> Tensor:
            ratio = scatter.own_ratio(measured - expected, width, usual)[0] + scatter.outliers
            return ratio.log_().mul_(usual < math.inf)  # a spot without an intensity says nothing

        of_spot = graph.tensor(self._measured), graph.tensor(self._usual)
        return graph.edges.map(formula, list(map(graph.tensor, of_model)), of_spot)

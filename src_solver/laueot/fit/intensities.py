"""What the spots' intensities say of the matches, and of the grains' volumes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from laueot.fit.factors import Factors
from laueot.fit.graph import Graph
from laueot.fit.tails import STEP, Tails, density_of_all, steps
from laueot.matching.brightness import OF_PLACE, Sample
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.visibility import class_counts, classify
from laueot.model.crystal import Poles
from laueot.model.reflectivity import reflectivity
from laueot.runtime.workers import thread_map

LIKELY = 0.1  # a match with a smaller probability teaches nothing
FIRST_WIDTH = 1.0  # of the log intensities' scatter, before any is learnt
MIN_MATCHES = 20
ROWS, ROWS_PER_CLASS, MOST_ROWS = 10_000, 20, 60_000  # matches that the factors are learnt from
MOST_TEACHERS = 300  # grains, likewise
ROWS_PER_VOLUME = 100  # then its error is a tenth of the scatter of one spot
FIRST_ROUNDS, ROUNDS = 5, 2
VOLUME_ROUNDS, STRAY_PULL = 2, 0.01
MOST_LEVERAGE, MATCHING_LEVERAGE = 0.9, 0.15  # fitted values for each spot
MOST_LIFTS, SETTLED_LIFT = 3, 0.1  # the lift has settled once it moves by so much of a width
RUN = 50_000  # model spots at a time, which fit a core's own cache
MOST_COUNTED = 200_000  # model spots, for the limit of detection


class Matched(NamedTuple):
    """E likely matches whose spots have an intensity."""

    edge: np.ndarray  # (E,) its row in the graph
    slot: np.ndarray  # (E,) the model spot
    mass: np.ndarray  # (E,) the match's probability
    measured: np.ndarray  # (E,) log intensity
    usual: np.ndarray  # (E,) the density of all spots' log intensities there

    def at(self, rows: np.ndarray) -> Matched:
        return Matched(*(column[rows] for column in self))


class Learnt(NamedTuple):
    """What `Intensities` has learnt from N grains."""

    poles: Sequence[Poles]
    factors: Factors
    tails: Tails
    log_volume: np.ndarray  # (N,)
    gain: float
    leverage: float

    def as_first_guess(self) -> Learnt:
        """For other grains and spots, on the same instrument. It has yet to prove itself there.

        The tails start wide: with narrow ones, each volume would settle on a few spots by chance.
        """
        wide = Tails.of_width(FIRST_WIDTH)
        return self._replace(tails=wide, log_volume=np.zeros(0), gain=0.0, leverage=1.0)


class Intensities:
    """Log intensities are over that of the median spot, which is `scale`.

    Attributes
    ----------
    log_volume
        (N,) in any unit.
    expected
        (N * K,) the log intensity of each model spot, once something has been learnt.
    gain
        The log odds that the intensities say anything, allowing for what was fitted to them.
    """

    def __init__(self, graph: Graph, has_extinction: bool = True) -> None:
        self._has_extinction = has_extinction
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
        self.factors: Factors | None = None
        self.tails = Tails.of_width(FIRST_WIDTH)
        self.log_volume, self.gain, self._leverage = np.zeros(graph.shape[0]), 0.0, 1.0
        self.graph, self._poles = graph, graph.poles
        self._has_volume = np.zeros(graph.shape[0], bool)

    def learnt(self, kept: np.ndarray) -> Learnt | None:
        """With the volumes of the grains marked in `kept` (N,). None unless they are telling."""
        if not (self.factors and self.are_telling):
            return None
        volumes = self.log_volume[kept]
        return Learnt(self._poles, self.factors, self.tails, volumes, self.gain, self._leverage)

    def resume(self, learnt: Learnt) -> None:
        """Before `attach`. The grains of `learnt` are the first."""
        self._poles, factors, self.tails, log_volume, self.gain, self._leverage = learnt
        self.factors = factors.for_grains(len(self.log_volume))
        self.log_volume[:] = np.median(log_volume) if len(log_volume) else 0
        self.log_volume[: len(log_volume)], self._has_volume[: len(log_volume)] = log_volume, True

    @property
    def are_telling(self) -> bool:
        return self.gain > MIN_LOG_ODDS

    @property
    def can_match(self) -> bool:
        """With few spots for each value, a spot would confirm the match that it has taught."""
        return self.are_telling and self._leverage < MATCHING_LEVERAGE

    def attach(self, graph: Graph, classes: Mapping[str, np.ndarray] | None = None) -> None:
        """Carry on with a new graph of the same grains. `classes` spares a call of `classify`."""
        grains = graph.grains
        classes = classes or classify(graph.scene, graph, grains.phase, grains.position_mm)
        self.graph, self._places = graph, {name: classes[name].ravel() for name in OF_PLACE}
        if not all(
            np.array_equal(old.hkl, new.hkl) and np.array_equal(old.next_order, new.next_order)
            for old, new in zip(self._poles, graph.poles, strict=True)
        ):
            # A refined cell has reordered the poles, so all is learnt again.
            self._poles, self.factors, self.gain = graph.poles, None, 0.0
            self.log_volume, self._has_volume[:] = np.zeros(graph.shape[0]), False
        if self.factors:
            self._expect()

    def sample(self, slots: np.ndarray) -> Sample:
        assert self.factors
        graph = self.graph
        first_pole = self.factors.table.first_pole[graph.grains.phase]
        return Sample(
            graph.pole.take(slots) + first_pole.take(slots // graph.shape[1]),
            np.abs(graph.order.take(slots)),
            graph.spacing_A.take(slots),
            graph.wavelength_A.take(slots),
            {name: each.take(slots) for name, each in self._places.items()},
        )

    def _expect(self) -> None:
        assert self.factors
        graph, real = self.graph, np.flatnonzero(self.graph.order)
        self.expected = self.log_volume.astype(np.float32).repeat(graph.shape[1])
        brightness, runs = self.factors.brightness, np.array_split(real, len(real) // RUN + 1)
        logs = thread_map(lambda slots: brightness.log_intensity(self.sample(slots)), runs)
        self.expected[real] += np.concatenate(list(logs))

    def matched(self, probability: Tensor) -> Matched:
        edges = self.graph.edges
        rows = torch.nonzero(probability > LIKELY)[:, 0]
        slot, spot, mass = (
            each.index_select(0, rows).cpu().numpy()
            for each in (edges.model, edges.spot, probability)
        )
        measured, usual = self._measured.take(spot), self._usual.take(spot)
        found = Matched(rows.cpu().numpy(), slot, mass, measured, usual)
        return found if self._has_one.all() else found.at(self._has_one[spot])

    def _misfit(self, matched: Matched, expected: np.ndarray, step: np.ndarray) -> np.ndarray:
        return matched.measured - expected - self.tails.lift.astype(expected.dtype).take(step)

    def misfits(self, matched: Matched, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(E,) each, given the log intensity to expect of each: the misfits and their weights."""
        step = steps(expected)
        misfit = self._misfit(matched, expected, step)
        return misfit, matched.mass * self.tails.weigh(misfit, step, matched.usual)[1]

    def log_ratios_of(self, matched: Matched, expected: np.ndarray) -> np.ndarray:
        """(E,) as `log_ratios`, for these matches and the log intensity to expect of each."""
        step = steps(expected)
        return np.log(self.tails.ratio(self._misfit(matched, expected, step), step, matched.usual))

    def _teachers(self, matched: Matched) -> Matched:
        """Enough of the matches, and of few enough grains that each has many."""
        assert self.factors
        grains, slots = self.graph.shape
        rows = np.flatnonzero(matched.slot // slots % (grains // MOST_TEACHERS + 1) == 0)
        classes = max(map(len, self.factors.brightness.factors.values()))
        wanted = min(max(ROWS, ROWS_PER_CLASS * classes), MOST_ROWS)
        if len(rows) > wanted:
            rows = np.sort(np.random.default_rng(0).choice(rows, wanted, replace=False))
        return matched.at(rows) if len(rows) >= MIN_MATCHES else matched

    def _enough_of_each_grain(self, matched: Matched) -> Matched:
        """For volumes to match by. Those that are reported take a last step on all the matches."""
        grain = matched.slot // self.graph.shape[1]
        share = ROWS_PER_VOLUME / (np.bincount(grain, matched.mass) + 1e-9)
        lot = np.random.default_rng(0).random(len(grain), np.float32)
        return matched.at(np.flatnonzero(lot < share.astype(np.float32).take(grain)))

    def _learn_factors(self, matched: Matched, is_first: bool) -> None:
        assert self.factors
        factors, count = self.factors, float(matched.mass.sum())
        spot, classes = factors.brightness.classify(self.sample(matched.slot))
        classes["grain"] = matched.slot // self.graph.shape[1]
        factors.set_log_volumes(self.log_volume)
        expected, share = factors.brightness.evaluate(spot, classes)
        for done in range(FIRST_ROUNDS if is_first else ROUNDS):
            misfit, weight = self.misfits(matched, expected)
            if is_first and done < 2:  # far from the optimum, every spot would count as a stray
                weight = matched.mass / self.tails.width.mean() ** 2
            factors.step(factors.design(spot, classes, share), misfit, weight)
            expected, share = factors.brightness.evaluate(spot, classes)
            # As they would be if each spot had been left out of the fit.
            self._leverage = min(factors.parameters / count, MOST_LEVERAGE)
            misfit = self.misfits(matched, expected)[0] / (1 - self._leverage)
            if is_first and done < 2:
                self.tails = Tails.of_width(float(np.abs(misfit).mean()) + 1e-3)
            columns = misfit, steps(expected), matched.usual, matched.mass
            self.tails = self.tails.learnt(*columns)
        self.gain = self.tails.gain(*columns)

    def volume_changes(self, matched: Matched, expected: np.ndarray, from_afar: bool) -> np.ndarray:
        """(N,) of the log volumes, that best fit these matches to the `expected` (E,)."""
        grains, slots = self.graph.shape
        grain, change = matched.slot // slots, np.zeros(grains)
        if from_afar:
            change = self.tails.modes(matched.measured - expected, matched.mass, grain, grains)
        for _ in range(VOLUME_ROUNDS + from_afar):
            changed = expected + change.astype(expected.dtype).take(grain)
            misfit, weight = self.misfits(matched, changed)
            weight += STRAY_PULL * matched.mass  # or a grain with nothing but strays would not move
            total = np.bincount(grain, weight, grains) + 1e-9
            change += np.bincount(grain, weight * misfit, grains) / total
        return change

    def _leaps(self, matched: Matched, available: Tensor) -> np.ndarray:
        """(N,) of the log volumes, to where a grain's own spots fit far better. 0 for most grains.

        A small grain may have learnt its volume from the spots that it shares with a large twin.
        Its own, which no other grain would take, are then strays: no small step leads to them.
        """
        grains, slots = self.graph.shape
        grain, expected = matched.slot // slots, self.expected.take(matched.slot)
        own = matched.mass * available.cpu().numpy().take(matched.edge)
        leap = self.tails.modes(matched.measured - expected, own, grain, grains)
        is_far = np.abs(leap) > self.tails.usual_width + STEP
        rows = np.flatnonzero(is_far.take(grain))
        before = self.log_ratios_of(matched.at(rows), expected[rows])
        after = self.log_ratios_of(matched.at(rows), expected[rows] + leap.take(grain[rows]))
        gain = np.bincount(grain[rows], own[rows] * (after - before), grains)
        return np.where(gain > MIN_LOG_ODDS, leap, 0)

    def _shift_volumes(self, change: np.ndarray) -> None:
        self.log_volume += change
        self.expected += change.astype(np.float32).repeat(self.graph.shape[1])

    def _move_volumes(self, matched: Matched, from_afar: bool) -> None:
        expected = self.expected.take(matched.slot)
        self._shift_volumes(self.volume_changes(matched, expected, from_afar))

    def learn(self, probability: Tensor, available: Tensor | None = None) -> None:
        """From the columns (E,) of a `Belief`. Only with `available` may a volume leap."""
        graph, matched = self.graph, self.matched(probability)
        if len(matched.slot) < MIN_MATCHES:
            return
        if is_first := self.factors is None:
            setup, counts = graph.scene.setup, class_counts(graph.scene)
            self.factors = Factors(
                reflectivity(setup.phases, graph.poles, setup.radiation),
                setup.wavelength_A,
                {name: counts[name] for name in OF_PLACE} | {"grain": graph.shape[0]},
                self._has_extinction,
            )
            self.tails = Tails.of_width(FIRST_WIDTH)
        for_volumes = self._enough_of_each_grain(matched)
        if not (is_first or self._has_volume.all()):
            is_new = ~self._has_volume[for_volumes.slot // graph.shape[1]]
            self._move_volumes(for_volumes.at(is_new), from_afar=True)
        self._has_volume[:] = True
        teachers, counted = self._teachers(matched), np.flatnonzero(graph.on_detector)
        counted = counted[:: len(counted) // MOST_COUNTED + 1]
        seen = graph.edges.per_model(probability).cpu().numpy()[counted]
        for _ in range(MOST_LIFTS):
            self._learn_factors(teachers, is_first)
            self._expect()
            self._move_volumes(for_volumes, is_first)
            step, before = steps(self.expected[counted]), self.tails.lift
            self.tails, is_first = self.tails.lifted(step, seen), False
            moved = np.average(np.abs(self.tails.lift - before)[step], weights=seen + 1e-9)
            if moved < SETTLED_LIFT * self.tails.usual_width or not self.are_telling:
                break
        if available is not None and (leaps := self._leaps(for_volumes, available)).any():
            self._shift_volumes(leaps)
            self._move_volumes(for_volumes, from_afar=False)

    def spectrum(self, slots: np.ndarray) -> np.ndarray:
        """(2, S) wavelengths in Å, over the range of these model spots, and the beam's intensity
        there over its highest."""
        assert self.factors
        wavelength_A, seen_A = self.factors.wavelengths_A, self.graph.wavelength_A.take(slots)
        inside = (wavelength_A >= seen_A.min(initial=np.inf)) & (
            wavelength_A <= seen_A.max(initial=0)
        )
        logs = self.factors.learnt("wavelength")[inside]
        return np.array([wavelength_A[inside], np.exp(logs - logs.max(initial=-np.inf))])

    def log_ratios(self) -> Tensor:
        """(E,) how much likelier each spot's intensity is for its model spot than for any. For a
        grain without a volume, that is not known yet."""
        graph, tails, step = self.graph, self.tails, steps(self.expected)
        expected = self.expected + tails.lift.astype(np.float32).take(step)
        models, spots = graph.edges.model.cpu().numpy(), graph.edges.spot.cpu().numpy()
        logs, is_known = np.empty(len(spots), np.float32), self._has_volume.repeat(graph.shape[1])

        def fill(block: slice) -> None:
            model, spot = models[block], spots[block]
            misfit = self._measured.take(spot) - expected.take(model)
            ratio = tails.ratio(misfit, step.take(model), self._usual.take(spot))
            logs[block] = np.log(ratio) * (self._has_one.take(spot) & is_known.take(model))

        graph.edges.by_block(fill)
        return graph.tensor(logs)

"""The size of each grain's cell beside the others', from where its spots lie in the spectrum.

Two cells of one shape throw their spots in the same directions, at wavelengths in the ratio of
their sizes. All grains see one spectrum. So each has a *shift*, which is added to the log of its
cell's size to bring its spots into line with the others': which are seen, and how brightly.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit

from laueot import tuning
from laueot.matching.brightness import bins
from laueot.model.likelihood import normal_equations
from laueot.refine.factors import curve
from laueot.refine.regression import Design, Regression, Term
from laueot.refine.scatter import Scatter


class Directions(NamedTuple):
    """The K poles of one grain that face a detector, in any band. Each is at its lowest order."""

    log_wavelength: np.ndarray  # (K,)
    log_spacing: np.ndarray  # (K,)
    log_sine: np.ndarray  # (K,) of θ
    family: np.ndarray  # (K,) below `FINE_CLASSES`
    stranger: np.ndarray  # (K,) the chance that another spot lies there
    is_seen: np.ndarray  # (K,)
    log_intensity: np.ndarray  # (K,) NaN if it is not seen, or has none

    def shifted(self, shift: float | np.ndarray) -> Directions:
        """As they would be for a cell that is larger by this log."""
        return Directions(self.log_wavelength + shift, self.log_spacing + shift, *self[2:])

    def at(self, rows: np.ndarray | tuple[int, np.ndarray]) -> Directions:
        return Directions(*(column[rows] for column in self))

    def lowest_seen(self, values: np.ndarray) -> float:
        """Of some `values` (K,): below this one, spots turn up hardly more often than strangers."""
        if not self.is_seen.any():
            return math.inf
        falling = np.argsort(-values)
        excess = self.is_seen - 2 * self.stranger - tuning.NEGLIGIBLE / 2
        return float(values[falling[excess[falling].cumsum().argmax()]])


def pooled(grains: Iterable[Directions]) -> Directions:
    return Directions(*map(np.concatenate, zip(*grains, strict=True)))


class _Detection(NamedTuple):
    """A censored regression (Tobin, 1958). A spot's log intensity scatters about the expected one
    by Student's t, and it is missed if that is low. Now and then, a stranger takes its place."""

    width: float = 1.0  # of that scatter
    threshold: float = 0.0  # the expected log intensity at which half are too faint
    softness: float = 1.0  # of the threshold
    rate: float = tuning.FIRST_RATE  # of seeing a bright spot

    def slopes(
        self, expected: np.ndarray, rows: Directions, is_lit: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log likelihood, its slope in the `expected` log intensity, and Newton's weight."""
        freedom, stranger, rate = tuning.FREEDOMS[1], rows.stranger, self.rate * is_lit
        rate = rate * (1 - stranger)
        bright = expit((expected - self.threshold) / self.softness)
        chance, rise = stranger + rate * bright, rate * bright * (1 - bright) / self.softness
        of_sighting = np.where(rows.is_seen, chance, 1 - chance)
        slope = np.where(rows.is_seen, rise, -rise) / of_sighting
        weight = rise**2 / (chance * (1 - chance))

        misfit, has_one = rows.log_intensity - expected, np.isfinite(rows.log_intensity)
        precision = (freedom + 1) / (freedom * self.width**2 + misfit**2)
        base = precision * self.width**2 / (1 + 1 / freedom)
        own = rate * Scatter.of_width(1).peak / self.width * base ** ((freedom + 1) / 2)
        density = own + stranger / tuning.WIDE_SPREAD
        precision *= own / density
        parts = (density, of_sighting), (precision * misfit, slope), (precision, weight)
        likelihood, slope, weight = (np.where(has_one, *each) for each in parts)
        return np.log(likelihood), slope, weight

    def learnt(self, expected: np.ndarray, rows: Directions) -> _Detection:
        misfit = (rows.log_intensity - expected)[np.isfinite(rows.log_intensity)]
        if not len(misfit):
            return self
        width = max(1.4 * float(np.median(np.abs(misfit))), tuning.NARROW_SPREAD)
        sightings = rows._replace(log_intensity=np.nan * expected)
        thresholds = np.nanquantile(rows.log_intensity, [0, 0.02, 0.06, 0.15]).tolist()
        choices = product(thresholds, (0.7 * width, 2 * width), (0.5, 0.7, tuning.FIRST_RATE))
        trials = (_Detection(width, *each) for each in choices)
        return max(trials, key=lambda each: each.slopes(expected, sightings)[0].sum())


class _Response:
    """The expected log intensity, from some grains: smooth curves over the wavelength, the spacing
    and the angle, and a value for each family and each grain. Below an edge, there is no beam."""

    def __init__(self, grains: Sequence[Directions]) -> None:
        rows = pooled(grains)
        grain = np.arange(len(grains)).repeat([len(each.is_seen) for each in grains])
        is_lit = rows.log_wavelength >= rows.lowest_seen(rows.log_wavelength)
        self._low, self._high = np.quantile(np.array(rows[:3])[:, is_lit], [0, 1], 1)
        self._learn(rows.at(is_lit), grain[is_lit], len(grains))
        # The edge is where a beam stops making the spots any likelier.
        expected = self._expected(rows) + self._levels[grain]
        gain = np.subtract(*(self._detection.slopes(expected, rows, lit)[0] for lit in (1, 0)))
        falling = np.argsort(-rows.log_wavelength)
        self.edge = float(rows.log_wavelength[falling[gain[falling].cumsum().argmax()]])

    def _classes(self, rows: Directions) -> list[np.ndarray]:
        ranges = zip(rows[:3], self._low, self._high + 1e-9, strict=True)
        count = tuning.FINE_CLASSES
        return [*(bins((x - low) / (high - low), count) for x, low, high in ranges), rows.family]

    def _expected(self, rows: Directions) -> np.ndarray:
        """Beyond what has been seen, each curve goes straight on."""
        expected = sum(map(np.take, self._tables, self._classes(rows)), np.zeros(1))
        for x, table, low, high in zip(rows, self._tables, self._low, self._high, strict=False):
            first, last = np.diff(table)[[0, -1]] * len(table) / (high - low + 1e-9)
            expected = expected + first * np.minimum(x - low, 0) + last * np.maximum(x - high, 0)
        return expected

    def _learn(self, rows: Directions, grain: np.ndarray, grains: int) -> None:
        count, wide, narrow = tuning.FINE_CLASSES, tuning.WIDE_SPREAD, tuning.NARROW_SPREAD
        smooth, bounds = curve(np.arange(count), tuning.CURVE_KNOTS), (narrow / 20, wide)
        terms = [
            Term("wavelength", smooth, wide, bounds),
            Term("spacing", smooth, wide, bounds),
            Term("angle", smooth, narrow, bounds),
            Term("family", sparse.eye_array(count, format="coo"), narrow, bounds),
            Term("grain", sparse.eye_array(grains, format="coo"), 10 * wide, (10 * wide,) * 2),
        ]
        regression = Regression(terms, torch.zeros(1, dtype=torch.float64))
        entry = np.array([*self._classes(rows), grain]) + count * np.arange(len(terms))[:, None]
        row = np.broadcast_to(np.arange(len(grain)), entry.shape)
        design = Design(*map(torch.tensor, (entry.ravel(), row.ravel(), np.ones(entry.size))))
        expected, self._detection = np.zeros(len(grain)), _Detection()
        for _ in range(2 * tuning.MAX_ROUNDS):
            self._detection = self._detection.learnt(expected, rows)
            slope, weight = map(torch.from_numpy, self._detection.slopes(expected, rows)[1:])
            regression.step(design, slope, weight, limit=1)
            expected = regression.table().numpy()[entry].sum(0)
        *self._tables, self._levels = np.split(regression.table().numpy(), count * np.arange(1, 5))

    def log_likelihood(self, grain: Directions, shifts: np.ndarray) -> np.ndarray:
        """(T,) of another grain at each of the `shifts`. Its volume gives it a level of its own,
        absorption a slope over the wavelength, and its atoms a curve over the spacing."""
        moved, place = grain.shifted(shifts[:, None]), np.array(grain[:2])
        known = self._expected(moved)
        is_lit = expit((moved.log_wavelength - self.edge) / (tuning.SIZE_ERRORS[0] / 3) + 1)
        wavelength, spacing = place - place.mean(1, keepdims=True)
        basis = np.array([spacing**0, wavelength, spacing, spacing**2])
        spreads = np.array([10 * tuning.WIDE_SPREAD, tuning.ABSORPTION_SLOPE, 1.0, 1.0])
        stiffness, own = np.diag(spreads**-2), np.zeros((len(shifts), len(basis)))
        if (has_one := np.isfinite(grain.log_intensity)).any():
            own[:, 0] = np.median((grain.log_intensity - known)[:, has_one], 1)
        for _ in range(5):  # Newton's steps
            fit, slope, weight = self._detection.slopes(known + own @ basis, grain, is_lit)
            matrix, pull = normal_equations(basis, weight[:, None], slope[:, None])
            fit = fit.sum(1) - ((own / spreads) ** 2).sum(1) / 2
            pull -= stiffness @ own[..., None]
            own += np.linalg.solve(matrix + stiffness, pull)[..., 0].clip(-1, 1)
        return fit


def shift_likelihoods(grains: Sequence[Directions], shifts: np.ndarray) -> np.ndarray:
    """(N, T) the log likelihood of each of the `shifts` (T,), over that of the likeliest.

    The richest grains teach the curves, in three groups. Each group is brought into line with the
    others, so that no grain is judged by curves that it has taught.
    """
    counts = np.array([each.is_seen.sum() for each in grains])
    richest = np.argsort(-counts)[: np.count_nonzero(counts)]
    teachers, rest = np.split(richest, [tuning.ENOUGH_SPOTS])
    groups = [teachers[n::3] for n in range(3)]
    best, logs = np.zeros(len(grains)), np.zeros((len(grains), len(shifts)))
    for group in filter(len, [*groups, *groups, rest]):
        others = np.setdiff1d(teachers, group)
        if counts[others].sum() < tuning.FEW_SPOTS:
            continue
        response = _Response([grains[n].shifted(best[n]) for n in others])
        for n in group:
            # Curves from a few grains are less sure than they seem.
            logs[n] = response.log_likelihood(grains[n], shifts) / (1 + 2 / len(others))
            best[n] = shifts[np.argmax(logs[n] - np.abs(shifts))]
    if not logs[counts.argmax()].any():  # a lone grain defines the shift of 0
        logs[counts.argmax(), shifts != 0] = -np.inf
    return logs - logs.max(1, keepdims=True)

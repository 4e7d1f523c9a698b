"""Learning the factors of a `Brightness` from matched spots, by penalised least squares."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from functools import cache

import numpy as np
from scipy import sparse

from laueot.matching.brightness import ANGLES, BLENDS, OF_ORDER, WAVELENGTHS, Brightness
from laueot.model.reflectivity import Reflectivity

CURVE_KNOTS, LINE_KNOTS = 9, 65
WIDEST_SPREAD, NARROWEST_SPREAD = 3.0, 0.01  # of a term's values, in the log
FIRST_SPREADS = {"spectrum": WIDEST_SPREAD, "spacing": 1.0, "family": 1.0}
FIRST_SPREAD = 0.2  # of the other terms
VOLUME_SPREAD = 30.0  # of the log volumes: the grains' term also holds the scale
SOLVER_STEPS, MIN_GAIN = 20, 0.25  # in χ²: a step of half a standard error


def _curve(share: np.ndarray, knots: int) -> sparse.csr_array:
    """(classes, knots) straight lines between knots from 0 to 1. A share of NaN takes no part."""
    distance = np.abs(np.subtract.outer(share * (knots - 1), np.arange(knots)))
    return sparse.csr_array(np.nan_to_num(1 - distance).clip(0))


def _middles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


@cache
def _even_curve(classes: int, knots: int) -> sparse.csr_array:
    return _curve(_middles(classes), knots)


def _within_range(values: np.ndarray) -> np.ndarray:
    known = values[np.isfinite(values)]
    return (values - known.min()) / (np.ptp(known) + 1e-9) if len(known) else values


def _conjugate_gradients(
    design: sparse.csr_array, weight: np.ndarray, stiffness: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some steps towards the solution of (designᵀ weight design + stiffness) x = pull, and the
    diagonal of the first matrix. scipy's own would leave the threads of BLAS spinning."""
    transposed = design.T
    curvature = transposed.power(2) @ weight
    solution, direction, before = np.zeros(len(pull)), np.zeros(len(pull)), 1.0
    for _ in range(SOLVER_STEPS):
        scaled = pull / (curvature + stiffness)
        size = float(np.einsum("p,p", pull, scaled))
        direction, before = scaled + size / before * direction, size + 1e-300
        answer = transposed @ (weight * (design @ direction)) + stiffness * direction
        length = size / (float(np.einsum("p,p", direction, answer)) + 1e-300)
        solution += length * direction
        pull = pull - length * answer
        if length * size < MIN_GAIN:
            break
    return solution, curvature


class Factors:
    """The log of each factor is what is known beforehand, plus *terms*: curves, or a value for each
    class. The spread of each term is learnt too, so one that does not matter shrinks away.

    Attributes
    ----------
    parameters
        How many of the terms' values the last step has in effect fitted.
    """

    def __init__(
        self,
        table: Reflectivity,
        band_A: tuple[float, float],
        counts: Mapping[str, int],
        has_extinction: bool,
    ) -> None:
        """`counts` has the number of classes of the place's factors, and of "grain". Extinction
        is any curve over the structure factors."""
        self.table, self._band_A, self.parameters = table, band_A, 0.0
        is_known = np.isfinite(table.log_strength)
        counts = {"blend": BLENDS**2, **counts}
        strength = _within_range(table.log_strength) * (1 if has_extinction else np.nan)
        terms = {
            "spacing": ("family", _curve(_within_range(1 / table.spacing_A), CURVE_KNOTS)),
            "extinction": ("family", _curve(strength, CURVE_KNOTS)),
            "family": ("family", sparse.diags_array(1.0 * ~is_known).tocsr()),
            "spectrum": ("wavelength", _even_curve(WAVELENGTHS, CURVE_KNOTS)),
            "lines": ("wavelength", _even_curve(WAVELENGTHS, LINE_KNOTS)),
            "angle": ("angle", _even_curve(ANGLES, 2 * CURVE_KNOTS)),
        } | {name: (name, sparse.eye_array(count, format="csr")) for name, count in counts.items()}
        self._names = list(terms)
        self._term = np.repeat(np.arange(len(terms)), [each.shape[1] for _, each in terms.values()])
        self._values = np.zeros(len(self._term))
        self._spreads = np.array([FIRST_SPREADS.get(name, FIRST_SPREAD) for name in terms])
        by_factor: dict[str, list[sparse.csr_array]] = {}
        for factor, basis in terms.values():
            by_factor.setdefault(factor, []).append(basis)
        bases = {name: sparse.hstack(each) for name, each in by_factor.items()}
        # From the values of all terms to the classes of all factors.
        self._basis = sparse.csr_array(sparse.block_diag(list(bases.values())))
        ends = np.cumsum([0, *(basis.shape[0] for basis in bases.values())])
        self._classes = {name: slice(*ends[n : n + 2]) for n, name in enumerate(bases)}

        # A Laue spot has λ⁴ |F|² / sin² θ of the beam's spectrum, which is 4 λ² d² |F|².
        usual = table.log_strength[is_known].mean() if is_known.any() else 0.0
        self._known = {
            "family": np.nan_to_num(table.log_strength - usual) + 2 * np.log(table.spacing_A),
            "wavelength": 2 * np.log(self.wavelengths_A),
        }

    @property
    def wavelengths_A(self) -> np.ndarray:
        """(`WAVELENGTHS`,) of the classes."""
        shortest_A, longest_A = self._band_A
        return shortest_A * (longest_A / shortest_A) ** _middles(WAVELENGTHS)

    def learnt(self, factor: str) -> np.ndarray:
        """The sum of a factor's terms, by class."""
        return (self._basis @ self._values)[self._classes[factor]]

    @property
    def brightness(self) -> Brightness:
        learnt = self._basis @ self._values
        factors = {
            name: learnt[rows] + self._known.get(name, 0.0) for name, rows in self._classes.items()
        }
        return Brightness(self.table, self._band_A, factors)

    def for_grains(self, count: int) -> Factors:
        """A copy, for another number of grains. Their term is the last."""
        other, old = copy(self), self._classes["grain"]
        values = len(self._values) - (old.stop - old.start)
        basis = self._basis[: old.start, :values], sparse.eye_array(count)
        other._basis = sparse.csr_array(sparse.block_diag(basis))
        other._classes = self._classes | {"grain": slice(old.start, old.start + count)}
        other._term = np.r_[self._term[:values], np.full(count, self._term[-1])]
        other._values = np.r_[self._values[:values], np.zeros(count)]
        other._spreads = self._spreads.copy()
        return other

    def set_log_volumes(self, log_volume: np.ndarray) -> None:
        self._values[self._term == self._names.index("grain")] = log_volume

    def design(
        self, spot: np.ndarray, classes: Mapping[str, np.ndarray], share: np.ndarray
    ) -> sparse.csr_array:
        """(K, values) the slope of each log intensity, given what `Brightness` returns."""
        count = len(classes["grain"])
        of_order, of_spot = (spot, share), (np.arange(count), np.ones(count))
        parts = [
            (*(of_order if name in OF_ORDER else of_spot), classes[name] + rows.start)
            for name, rows in self._classes.items()
        ]
        row, slope, column = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((slope, (row, column)), (count, self._basis.shape[0])) @ self._basis

    def step(self, design: sparse.csr_array, misfit: np.ndarray, weight: np.ndarray) -> None:
        """One Gauss-Newton step, for K log intensities that are `misfit` above what is expected,
        each with the precision `weight`."""
        self._spreads[self._names.index("grain")] = VOLUME_SPREAD
        stiffness = self._spreads[self._term] ** -2
        pull = design.T @ (weight * misfit) - stiffness * self._values
        change, curvature = _conjugate_gradients(design, weight, stiffness, pull)
        self._values += change
        fixed = np.bincount(self._term, curvature / (curvature + stiffness))
        self.parameters = float(fixed.sum())
        # MacKay's update, leaning on the present spread as if that were one more value.
        squares = np.bincount(self._term, self._values**2) + self._spreads**2
        self._spreads = np.sqrt(squares / (fixed + 1)).clip(NARROWEST_SPREAD, WIDEST_SPREAD)

"""Refining parts of the set-up together with the grains, and which parts the data demand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from laueot.fit.gauss_newton import JointStep
from laueot.fit.sensitivity import Sensitivity
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.model.adjustments import Part, adjusted, list_parts, roll_of_lab
from laueot.model.geometry import Setup
from laueot.model.stage import stage_settings
from laueot.model.tables import Grains
from laueot.transport.belief import Belief

MAX_ERROR = 0.25  # in its unit: a motion that the data cannot fix to this is held
STATED_ERROR = 2.0  # in units
ROUNDING = 1e-11  # of the largest precision, from the derivatives' finite steps
MIN_EFFECT = 0.1  # in σ of a typical residual: real data are never free of smaller patterns
MIN_WOBBLE_FRAMES = 6
UPPER_QUARTILE = 1.32  # of a squared normal deviate
OF_STAGE = ("axis", "step", "slip")
ROWS_TO_FIT, ROWS_TO_TEST = 100_000, 8000


class Equations:
    """The normal equations of P motions, with the grains eliminated (a Schur complement).

    Attributes
    ----------
    matrix, vector
        (P, P) and (P,), in the motions' units.
    follow
        (N, G, P) how far each grain's parameters fall back for each motion, in their units.
    columns
        The motions of each part. Any `more` come last.
    """

    def __init__(
        self, rows: Sensitivity, parts: Sequence[Part], more: np.ndarray | None = None
    ) -> None:
        self.rows, slopes = rows, [rows.of_part(part) for part in parts]
        ends = np.cumsum([0, *(each.shape[2] for each in slopes)])
        self.columns = {part: np.arange(*ends[n : n + 2]) for n, part in enumerate(parts)}
        slopes += [] if more is None else [more]
        both = np.concatenate([*slopes, rows.residual[..., None]], 2)
        both = both.reshape(-1, both.shape[2])

        self._start = rows.step.start.cpu().numpy()
        grains, size = self._start.shape
        place = rows.grain.repeat(2)[:, None] * size + np.arange(size)
        of_grains = sparse.csr_array(
            (rows.of_grain.ravel(), place.ravel(), np.arange(len(both) + 1) * size),
            shape=(len(both), grains * size),
        )
        precision = (of_grains.T @ rows.of_grain.reshape(-1, size)).reshape(grains, size, size)
        coupling = (of_grains.T @ both).reshape(grains, size, both.shape[1])
        coupling[..., -1] -= self._start
        solved = np.linalg.solve(precision + np.eye(size), coupling)
        # In torch: numpy's BLAS would leave its threads spinning on the cores that we need.
        left, right, tall = (torch.from_numpy(each) for each in (coupling, solved, both))
        reduced = (tall.T @ tall - left.flatten(0, 1).T @ right.flatten(0, 1)).numpy()
        self.matrix, self.vector = reduced[:-1, :-1], reduced[:-1, -1]
        self.follow, self._own = solved[..., :-1], solved[..., -1]
        self.freedom = 2 * float(rows.weight.sum()) + 1
        self.variance = max(float(np.square(rows.residual).sum()) / self.freedom, 1)

    def of(self, parts: Sequence[Part]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.columns[part] for part in parts)])

    def likeliest(self, columns: np.ndarray) -> np.ndarray:
        """(P,) the motion along these columns, given that each is about one unit."""
        motion, precision = np.zeros(len(self.vector)), self._precision(columns)
        motion[columns] = np.linalg.solve(precision, self.vector[columns] / self.variance)
        return motion

    def _precision(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(columns, columns)] / self.variance + np.eye(len(columns))

    def worth(self, columns: np.ndarray) -> np.ndarray:
        """The log odds that these motions are needed, and the share of the residuals' variance
        that they remove. To bring the grains nearer to the middle of their box removes none."""
        motion = self.likeliest(columns)
        chi_square = motion @ self.vector / self.variance
        before = self._start + self._own
        of_box = np.square(before)[:, 3:] - np.square(before - self.follow @ motion)[:, 3:]
        log_odds = (chi_square - np.linalg.slogdet(self._precision(columns))[1]) / 2
        return np.array([log_odds, (chi_square - of_box.sum() / self.variance) / self.freedom])

    def step(self) -> np.ndarray:
        """(P,) the best motion, along the directions that the data can fix."""
        values, directions = np.linalg.eigh(self.matrix)
        free = values > MAX_ERROR**-2
        return directions[:, free] @ (self.vector @ directions[:, free] / values[free])

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance (P, P) of the motions, and the directions (H, P) that are held.

        A held one is as uncertain as a stated set-up is. But a turn of everything about the beam
        is a choice of frame, which the stated detectors make, and has no error.
        """
        values, directions = np.linalg.eigh(self.matrix)
        is_seen = values > ROUNDING * values.max(initial=0)
        variance = is_seen / (values.clip(0) + STATED_ERROR**-2)
        covariance, roll = directions * variance @ directions.T, roll_of_lab(self.rows.setup)
        if roll.keys() <= self.columns.keys() and not stage_settings(self.rows.setup).any():
            along = np.zeros(len(values))
            along[self.of(list(roll))] = np.concatenate(list(roll.values()))
            across = np.eye(len(values)) - np.outer(along, along) / (along @ along)
            covariance = across @ covariance @ across
        return covariance, directions.T[values <= MAX_ERROR**-2]


def turns_by_frame(rows: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations (T, 3, 3) and (T, 3) of a turn of the sample on each frame."""
    of_turn, frames = rows.of_grain[..., :3], len(rows.setup.omega_deg)
    both = of_turn.swapaxes(1, 2) @ np.concatenate([of_turn, rows.residual[..., None]], 2)
    sums = np.array([np.bincount(rows.frame, each, frames) for each in both.reshape(-1, 12).T])
    sums = sums.T.reshape(frames, 3, 4)
    return sums[..., :3] + np.eye(3), sums[..., 3]


def wobble(rows: Sensitivity) -> np.ndarray:
    """(3,) about each axis, the variance of the sample's turn from frame to frame over what the
    noise explains. One slip, or a drift, adds nothing to it."""
    matrix, vector = (each[np.unique(rows.frame)] for each in turns_by_frame(rows))
    if len(matrix) < MIN_WOBBLE_FRAMES:
        return np.ones(3)
    covariance = np.linalg.inv(matrix)
    turn, variance = np.einsum("tab,tb->ta", covariance, vector), covariance.diagonal(0, 1, 2)
    squares = np.diff(turn, axis=0) ** 2 / (variance[1:] + variance[:-1])
    return np.maximum(np.quantile(squares, 0.75, axis=0) / UPPER_QUARTILE, 1)


def _likeliest_slip(rows: Sensitivity) -> list[Part]:
    """At the frame that best parts the residuals into two turns."""
    matrix, vector = (each.cumsum(0) for each in turns_by_frame(rows))
    before = matrix[:-1], vector[:-1]
    after = matrix[-1] - matrix[:-1], vector[-1] - vector[:-1]
    gain = sum((np.linalg.solve(a, b[..., None])[..., 0] * b).sum(1) for a, b in (before, after))
    return [Part("slip", int(np.argmax(gain)) + 1)] if len(matrix) > 1 else []


def demanded(rows: Sensitivity, free: Sequence[Part]) -> tuple[list[Part], float]:
    """The parts of one kind that the data most demand besides the `free` ones, and by how many σ
    those move a typical residual. One kind at a time, because a large error mimics others."""
    parts = list(dict.fromkeys([*free, *list_parts(rows.setup), *_likeliest_slip(rows)]))
    equations = Equations(rows, parts)
    before = equations.worth(equations.of(free))
    best: tuple[float, float, list[Part]] = (0.0, 0.0, [])
    wobbliest = wobble(rows).max()
    for kind in dict.fromkeys(part.kind for part in parts):
        chosen = [part for part in parts if part.kind == kind and part not in free]
        worth = equations.worth(equations.of([*free, *chosen]))
        # A stage that wobbles makes some frames look like a slip or a drift.
        price = MIN_LOG_ODDS * (wobbliest if kind in OF_STAGE else 1)
        for part in chosen[::-1]:
            others = [each for each in chosen if each != part]
            without = equations.worth(equations.of([*free, *others]))
            if worth[0] - without[0] < price:
                chosen, worth = others, without
        log_odds, share = worth - before
        if share > MIN_EFFECT**2 and log_odds > best[0]:
            best = log_odds, math.sqrt(share), chosen
    return best[2], best[1]


@dataclass(frozen=True)
class Calibration:
    """One Gauss-Newton step in the set-up, with the grains following."""

    setup: Setup
    grains: Grains
    shift_sigmas: float  # by how much it moves a typical residual, in σ


def calibration_step(
    step: JointStep, belief: Belief, noise_rad: torch.Tensor, free: Sequence[Part]
) -> Calibration:
    rows = Sensitivity(step, belief, noise_rad.cpu().numpy(), ROWS_TO_FIT)
    equations = Equations(rows, free)
    motion = equations.step()
    step.improve(belief.probability, noise_rad)
    step.change -= step.graph.tensor(equations.follow @ motion, torch.float64) * step.unit
    setup = adjusted(rows.setup, {part: motion[equations.columns[part]] for part in free})
    chi_square = max(float(motion @ equations.vector), 0.0)
    return Calibration(setup, step.grains(), math.sqrt(chi_square / equations.freedom))

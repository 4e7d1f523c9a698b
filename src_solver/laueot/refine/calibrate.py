"""The normal equations of the set-up's parameters, solved together with the grains."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.model.adjustments import NUDGE, Group, adjusted, roll_of_lab
from laueot.model.geometry import Setup
from laueot.model.likelihood import normal_equations
from laueot.model.stage import stage_settings
from laueot.ot.plan import sum_by
from laueot.refine.belief import Belief
from laueot.refine.gauss_newton import JointStep
from laueot.refine.sensitivity import Sensitivity


class Equations:
    """The normal equations of P motions, with the grains eliminated (a Schur complement).

    Attributes
    ----------
    matrix, vector : (P, P) and (P,), in the motions' units.
    follow : (N, G, P) how far each grain's parameters fall back for each motion, in their units.
    columns : the motions of each group. Any `more` come last.
    """

    def __init__(
        self, rows: Sensitivity, groups: Sequence[Group], more: Sequence[Tensor] = ()
    ) -> None:
        self.rows, slopes = rows, [rows.of_group(group) for group in groups]
        ends = np.cumsum([0, *map(len, slopes)])
        self.columns = {group: np.arange(*ends[n : n + 2]) for n, group in enumerate(groups)}
        both = torch.cat([*slopes, *more, rows.residual[None]])

        of_grain = rows.by_grain(rows.of_grain)
        precision, coupling = normal_equations(of_grain, 1.0, rows.by_grain(both))
        precision.diagonal(dim1=1, dim2=2).add_(1)
        coupling[..., -1] -= rows.step.start
        solved = torch.linalg.solve(precision, coupling)
        both = both.flatten(1)
        reduced = (both @ both.T - coupling.flatten(0, 1).T @ solved.flatten(0, 1)).cpu().numpy()
        self.matrix, self.vector = reduced[:-1, :-1], reduced[:-1, -1]
        self.follow = solved[..., :-1].cpu().numpy()
        self._fitted = (rows.step.start + solved[..., -1]).cpu().numpy()
        self.freedom = 2 * float(rows.weight.sum()) + 1
        self.variance = max(float(rows.residual.square().sum()) / self.freedom, 1)

    def of(self, groups: Sequence[Group]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.columns[group] for group in groups)])

    def _precision(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(columns, columns)] / self.variance + np.eye(len(columns))

    def likeliest(self, columns: np.ndarray) -> np.ndarray:
        """(P,) the motion along these columns, given that each is about one unit."""
        motion, precision = np.zeros(len(self.vector)), self._precision(columns)
        motion[columns] = np.linalg.solve(precision, self.vector[columns] / self.variance)
        return motion

    def occam_penalty(self, columns: np.ndarray) -> float:
        return float(np.linalg.slogdet(self._precision(columns))[1]) / 2

    def score(self, columns: np.ndarray) -> np.ndarray:
        """A score test: the log odds that these motions are needed, and the share of the residuals'
        variance that they remove. To bring the grains nearer to their box's middle removes none."""
        motion = self.likeliest(columns)
        chi_square = motion @ self.vector / self.variance
        of_box = (self._fitted**2 - (self._fitted - self.follow @ motion) ** 2)[:, 3:].sum()
        share = (chi_square - of_box / self.variance) / self.freedom
        return np.array([chi_square / 2 - self.occam_penalty(columns), share])

    def step(self) -> np.ndarray:
        """(P,) the best motion, along the directions that the data can fix."""
        values, directions = np.linalg.eigh(self.matrix)
        free = values > tuning.MAX_ERROR**-2
        return directions[:, free] @ (self.vector @ directions[:, free] / values[free])

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance (P, P) of the motions, and the directions (H, P) that are held.

        A held one is as uncertain as a stated set-up is. But a turn of everything about the beam
        is a choice of frame, which the stated detectors make, and has no error.
        """
        values, directions = np.linalg.eigh(self.matrix)
        is_seen = values > 2 * (NUDGE * tuning.SHIFT) ** 2 * values.max(initial=0)  # or rounding
        variance = is_seen / (values.clip(0) + tuning.HELD_ERROR**-2)
        covariance, roll = directions * variance @ directions.T, roll_of_lab(self.rows.setup)
        if roll.keys() <= self.columns.keys() and not stage_settings(self.rows.setup).any():
            along = np.zeros(len(values))
            along[self.of(list(roll))] = np.concatenate(list(roll.values()))
            across = np.eye(len(values)) - np.outer(along, along) / (along @ along)
            covariance = across @ covariance @ across
        return covariance, directions.T[values <= tuning.MAX_ERROR**-2]


def rotations_by_frame(rows: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations (T, 3, 3) and (T, 3) of a rotation of the sample on each frame."""
    each = normal_equations(rows.of_grain[:3].permute(2, 0, 1), 1.0, rows.residual.T[:, None])
    frame, frames = rows.step.graph.tensor(rows.frame, torch.int64), len(rows.setup.omega_deg)
    sums = sum_by(torch.cat(each, 2), frame, frames).cpu().numpy()
    return sums[..., :3] + np.eye(3), sums[..., 3]


def calibration_step(
    step: JointStep, belief: Belief, noise_rad: Tensor, free: Sequence[Group]
) -> tuple[Setup, float]:
    """One Gauss-Newton step in the `free` groups, which the grains of `step` follow. Returns the
    set-up, and by how many σ that moves a typical residual."""
    rows = Sensitivity(step, belief, noise_rad, tuning.LARGE_SAMPLE)
    equations = Equations(rows, free)
    motion = equations.step()
    step.improve(belief.probability, noise_rad)
    step.change -= step.graph.tensor(equations.follow @ motion, torch.float64) * step.unit
    setup = adjusted(rows.setup, {group: motion[equations.columns[group]] for group in free})
    return setup, math.sqrt(max(motion @ equations.vector, 0.0) / equations.freedom)

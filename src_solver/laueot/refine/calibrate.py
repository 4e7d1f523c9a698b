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
    follow : (N, 11, P) how far each grain's parameters fall back for each motion, in their units.
    shift, covariance : (N, 11) and (N, 11, 11) of the grains' best parameters, without any motion.
    of_grains : (N,) their log evidence there, but for a constant.
    columns : the motions of each group.
    """

    def __init__(self, rows: Sensitivity, groups: Sequence[Group]) -> None:
        self.rows, slopes = rows, [rows.of_group(group) for group in groups]
        ends = np.cumsum([0, *map(len, slopes)])
        self.columns = {group: np.arange(*ends[n : n + 2]) for n, group in enumerate(groups)}
        both = torch.cat([*slopes, rows.residual[None]])
        self._of_grains = normal_equations(rows.by_grain(rows.of_grain), 1.0, rows.by_grain(both))
        self._of_motions = both.flatten(1) @ both.flatten(1).T
        self.freedom = 2 * float(rows.weight.sum()) + 1
        self.variance = max(float(rows.residual.square().sum()) / self.freedom, 1)
        self.allow_strain(0.0)

    def allow_strain(self, spread: float) -> None:
        """Eliminate the grains anew, with a Gaussian prior on the strains of the rigid ones."""
        scale = torch.ones_like(self.rows.unit)[..., None]
        scale[self.rows.is_rigid, 6:] = spread / tuning.STRAIN_SPREAD
        precision, coupling = self._of_grains[0] * scale * scale.mT, self._of_grains[1] * scale
        precision.diagonal(dim1=1, dim2=2).add_(1)
        coupling[..., -1] -= self.rows.start
        covariance = precision.inverse()
        solved = covariance @ coupling
        reduced = self._of_motions - coupling.flatten(0, 1).T @ solved.flatten(0, 1)
        self.matrix, self.vector = reduced[:-1, :-1].cpu().numpy(), reduced[:-1, -1].cpu().numpy()
        self._residual_left = reduced[-1, -1] + self.rows.start.square().sum()
        self.follow = (scale * solved[..., :-1]).cpu().numpy()
        self.shift = (scale[..., 0] * solved[..., -1]).cpu().numpy()
        self.covariance = (covariance * scale * scale.mT).cpu().numpy()
        chi_square = (coupling[..., -1] * solved[..., -1]).sum(1)
        self.of_grains = (chi_square / self.variance - precision.logdet()).cpu().numpy() / 2

    def sharpen(self) -> None:
        """Take the noise to be what strains and motions would leave of it, if that is far less.
        The fit's noise hides one fault behind another that explains most of the residuals."""
        self.allow_strain(max(tuning.STRAIN_SIZES))
        everything = np.arange(len(self.vector))
        left = float(self._residual_left) - self.likeliest(everything) @ self.vector
        freedom = self.freedom - len(everything) - self.shift.size
        if freedom > tuning.ENOUGH_SPOTS and (variance := max(left / freedom, 1e-3)) < 1 / 2:
            self._of_grains = self._of_grains[0] / variance, self._of_grains[1] / variance
            self._of_motions, self.variance = self._of_motions / variance, 1.0
        self.allow_strain(0.0)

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
        fitted = self.rows.start.cpu().numpy() + self.shift
        of_box = (fitted**2 - (fitted - self.follow @ motion) ** 2)[:, 3:].sum()
        share = (chi_square - of_box / self.variance) / self.freedom
        return np.array([chi_square / 2 - self.occam_penalty(columns), share])

    def step(self) -> np.ndarray:
        """(P,) the best motion, in the directions that the data fix or show to be far off."""
        values, directions = np.linalg.eigh(self.matrix)
        is_off = (self.vector @ directions) ** 2 > tuning.DECISIVE * self.variance * (values + 1)
        free = (values > tuning.MAX_ERROR**-2) | (is_off & self.is_seen(values))
        motion = directions[:, free] @ (self.vector @ directions[:, free] / values[free])
        motion = self._without_roll(list(self.columns)) @ motion
        return motion / np.abs(motion).max(initial=1)  # beyond a unit, the slopes do not hold

    def _without_roll(self, free: Sequence[Group]) -> np.ndarray:
        """(F, F) takes the motions of these groups to like ones that keep the detectors' mean tilt
        about the beam. Unless the stage turns, that tilt is only a choice of frame."""
        roll, along = roll_of_lab(self.rows.setup), np.zeros((2, len(self.vector)))
        if roll.keys() <= set(free) and not stage_settings(self.rows.setup).any():
            for group, motion in roll.items():
                along[:, self.columns[group]] = motion, np.eye(6)[3] / motion[3] / len(roll)
        return np.eye(len(self.of(free))) - np.outer(*along[:, self.of(free)])

    def errors(self, free: Sequence[Group]) -> tuple[np.ndarray, np.ndarray]:
        """The covariance (F, F) of these groups' motions, and the directions (H, F) that are held.

        A held one is as uncertain as a stated set-up is.
        """
        columns = self.of(free)
        values, directions = np.linalg.eigh(self.matrix[np.ix_(columns, columns)])
        variance = self.is_seen(values) / (values.clip(0) + tuning.HELD_ERROR**-2)
        motions = self._without_roll(free) @ directions
        covariance = motions * variance @ motions.T
        return covariance, directions.T[values <= tuning.MAX_ERROR**-2]

    def is_seen(self, precisions: np.ndarray) -> np.ndarray:
        """Which of these are more than rounding, and than the prior of the grains' rotations."""
        rounding = (10 * NUDGE * tuning.SHIFT) ** 2 * float(self._of_motions[:-1].trace())
        return precisions > rounding + 3 * len(self.follow) * tuning.TILT_RAD**2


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
    follow = step.graph.tensor(equations.follow @ motion, torch.float64)
    step.change -= follow[:, : step.unit.shape[1]] * step.unit
    setup = adjusted(rows.setup, {group: motion[equations.columns[group]] for group in free})
    return setup, math.sqrt(max(motion @ equations.vector, 0.0) / equations.freedom)

"""Refining each detector's position and tilts together with the grains."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from laueot.fit.gauss_newton import JointStep
from laueot.model.forward import triple
from laueot.model.geometry import Setup, detector_axes, rotation_matrix, stage_rotations
from laueot.model.tables import Grains
from laueot.transport.belief import Belief

MOTIONS = (
    "shift along x",
    "shift along y",
    "shift along z",
    "tilt about x",
    "tilt about y",
    "tilt about z",
)
# The size of the errors that we expect. A motion that the data cannot fix to a quarter is held.
SCALE = np.array([3.0] * 3 + [math.radians(1)] * 3)
MAX_ERROR = 0.25


@dataclass(frozen=True)
class Calibration:
    """One Gauss-Newton step in the geometry, with the grains following."""

    setup: Setup
    grains: Grains
    held: tuple[str, ...]  # the motions that the data cannot determine
    shift_sigmas: float  # by how much it moves a typical residual, in σ
    chi_square: float  # what it gains; about 6 per detector by chance


def _detector_jacobian(step: JointStep, rows: slice) -> Tensor:
    """(2, n, 6 D, K) for the grains `rows`. To a ray, moving its spot is moving its grain back."""
    graph, setup = step.graph, step.graph.scene.setup
    frame, detector = np.divmod(graph.view[rows], len(setup.detectors))
    axes = np.array([detector_axes(each)[:2] for each in setup.detectors])
    arm = graph.tensor(np.einsum("nki,nkia->nak", graph.offset_mm[rows], axes[detector]))
    stage = graph.tensor(stage_rotations(setup))[graph.tensor(frame, torch.int64)]
    shift = -torch.einsum("nkab,rnbk->rnak", stage, graph.jacobian[:, rows, 3:])
    motion = torch.cat([shift, torch.linalg.cross(arm[None], shift, dim=2)], 2)
    motion *= graph.tensor(SCALE)[:, None]
    on = graph.tensor(detector)[:, None]
    return torch.cat([motion * (on == index) for index in range(len(setup.detectors))], 2)


def _name(setup: Setup, direction: np.ndarray) -> str:
    largest = np.flatnonzero(np.abs(direction) > 0.5 * np.abs(direction).max())
    return " with ".join(f"{MOTIONS[i % 6]} of {setup.detectors[i // 6].name}" for i in largest)


def calibration_step(
    step: JointStep, belief: Belief, noise_rad: Tensor, most_grains: int = 500
) -> Calibration:
    """Eliminate the grains from the joint normal equations (a Schur complement) and solve for the
    detectors. Only the first `most_grains` take part; the others follow in the next M-step."""
    graph, setup, rows = step.graph, step.graph.scene.setup, slice(most_grains)
    precision, pull = step.normal_equations(belief.probability, noise_rad)

    def per_model(values: Tensor) -> Tensor:
        return graph.edges.per_model(values).view(graph.shape[0], 1, -1)[rows].double()

    sigma = noise_rad[rows, None, None]
    weight = per_model(belief.probability)
    offset = torch.stack([per_model(belief.probability * along) for along in graph.offset]) / sigma
    of_grain = step.jacobian[:, rows] * (step.unit[rows, :, None] / sigma)
    of_detector = _detector_jacobian(step, rows) / sigma
    coupling = ((of_grain * weight) @ of_detector.mT).sum(0)
    follow = torch.linalg.solve(precision[rows], coupling)
    matrix = (((of_detector * weight) @ of_detector.mT).sum(0) - coupling.mT @ follow).sum(0)
    vector = ((offset @ of_detector.mT).sum(0) - pull[rows, None] @ follow).sum((0, 1))

    values, directions = np.linalg.eigh(matrix.cpu().numpy())
    free = values > MAX_ERROR**-2
    motion = directions[:, free] @ (vector.cpu().numpy() @ directions[:, free] / values[free])
    step.change = torch.linalg.solve(precision, pull) * step.unit
    step.change[rows] -= follow @ graph.tensor(motion, torch.float64) * step.unit[rows]

    detectors = []
    for detector, move in zip(setup.detectors, motion.reshape(-1, 6) * SCALE, strict=True):
        row_axis, col_axis = detector_axes(detector)[:2] @ rotation_matrix(move[3:]).T
        center_mm = triple(detector.center_mm + move[:3])
        detectors.append(
            replace(
                detector, center_mm=center_mm, row_axis=triple(row_axis), col_axis=triple(col_axis)
            )
        )
    chi_square = max(float(motion @ vector.cpu().numpy()), 0.0)
    return Calibration(
        setup=replace(setup, detectors=tuple(detectors)),
        grains=step.grains(),
        held=tuple(_name(setup, direction) for direction in directions.T[~free]),
        shift_sigmas=math.sqrt(chi_square / (2 * float(weight.sum()) + 1)),
        chi_square=chi_square,
    )

"""The default M-step: one Gauss-Newton step in orientation, position and strain together."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from laueot.fit.graph import Graph
from laueot.model.geometry import rotation_matrix, unit
from laueot.model.strain import STRAIN_BASIS
from laueot.model.tables import Grains, normal_maps

STRAIN_SPREAD = 0.01  # of each component, before any spot is seen: above any elastic limit


class JointStep:
    """The rays as linear functions of each grain's P parameters, about where `graph` was linked.

    The parameters are a turn in the sample frame (radians), a shift and, for the grains marked in
    `strained` (N,), five strains in the crystal frame. Shifts and strains have Gaussian priors and
    are solved in units of their spread, so that a spread of 0 holds them exactly.
    """

    def __init__(self, graph: Graph, strained: np.ndarray | None = None) -> None:
        self.graph, grains = graph, graph.grains
        self.jacobian = graph.jacobian
        spread = np.tile([1.0, 1.0, 1.0, *graph.scene.spread_mm], (len(grains), 1))
        value = np.c_[np.zeros((len(grains), 3)), grains.position_mm]
        if strained is not None:
            self.jacobian = torch.cat([graph.jacobian, _strain_jacobian(graph)], 2)
            spread = np.c_[spread, np.outer(strained, [STRAIN_SPREAD] * 5)]
            value = np.c_[value, np.einsum("nab,sab->ns", grains.strain, STRAIN_BASIS)]
        self.unit = graph.tensor(spread, torch.float64)
        self.start = graph.tensor(value / np.where(spread > 0, spread, np.inf), torch.float64)
        self.change = torch.zeros_like(self.unit)

    def residuals(self) -> Tensor:
        """(2, E) the measured rays less the model rays, in radians."""
        shift = (self.change.float()[:, None] @ self.jacobian).view(2, -1)
        moved = torch.empty_like(self.graph.offset)
        for along, out in zip(shift, moved, strict=True):
            self.graph.edges.from_model(along, out)
        return torch.sub(self.graph.offset, moved, out=moved)

    def squares(self) -> Tensor:
        along, out = self.residuals().square_()
        return along.add_(out)

    def normal_equations(self, mass: Tensor, noise_rad: Tensor) -> tuple[Tensor, Tensor]:
        """The precision (N, P, P) and the pull (N, P) on the parameters, in their units."""
        graph = self.graph
        weight = graph.edges.per_model(mass).view(graph.shape)[:, None]
        pull = torch.stack([graph.edges.per_model(mass * along) for along in graph.offset])
        along, out = ((part * weight) @ part.mT for part in self.jacobian)
        vector = (pull.view(2, graph.shape[0], 1, -1) @ self.jacobian.mT).sum(0)[:, 0]
        scale = self.unit / noise_rad[:, None]
        return self.with_prior(along + out, scale), vector * scale / noise_rad[:, None] - self.start

    @staticmethod
    def with_prior(matrix: Tensor, scale: Tensor) -> Tensor:
        precision = matrix * scale[:, :, None] * scale[:, None, :]
        # The second term covers the rounding of float32 sums, where few spots leave a direction
        # free.
        precision.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(1)
        return precision

    def improve(self, mass: Tensor, noise_rad: Tensor, overshoot: float = 1.0) -> None:
        """Move to the best parameters for the plan `mass` (E,), given each grain's noise (N,).

        An `overshoot` below 2 still cannot lower the objective, and speeds up a crowded fit.
        """
        best = torch.linalg.solve(*self.normal_equations(mass, noise_rad)) * self.unit
        self.change += overshoot * (best - self.change)

    def grains(self) -> Grains:
        old, change = self.graph.grains, self.change.cpu().numpy()
        strain = old.strain
        if change.shape[1] > 6:
            strain = strain + np.einsum("ns,sab->nab", change[:, 6:], STRAIN_BASIS)
        orientation = rotation_matrix(change[:, :3]) @ old.orientation
        return Grains(old.phase, orientation, old.position_mm + change[:, 3:6], strain)


def _strain_jacobian(graph: Graph) -> Tensor:
    """(2, N, 5, K). To each reflection, a strain ε is a turn of its normal n by εn × n."""
    grains = graph.grains
    normal = unit(graph.crystal_normals() @ normal_maps(grains).transpose(0, 2, 1))
    in_sample = np.einsum("nab,sbc,ndc->nsad", grains.orientation, STRAIN_BASIS, grains.orientation)
    normal_t = graph.tensor(normal)[:, None]
    turn = torch.linalg.cross(normal_t @ graph.tensor(in_sample), normal_t)
    return torch.einsum("rnak,nska->rnsk", graph.jacobian[:, :, :3], turn)

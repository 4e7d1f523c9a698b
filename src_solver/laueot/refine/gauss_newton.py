"""The M-steps on a graph: our Gauss-Newton step in orientation, position and strain together, and
the paper's alternating one."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from laueot import tuning
from laueot.model.geometry import rotation_matrix, unit
from laueot.model.likelihood import normal_equations
from laueot.model.tables import STRAIN_BASIS, Grains, normal_maps
from laueot.model.views import pole_rows
from laueot.ot.alternating import Matches, laue_pos_newton, laue_rot_mm
from laueot.refine.belief import Belief
from laueot.refine.graph import Graph


class JointStep:
    """The rays as linear functions of each grain's P parameters, about the graph's grains.

    The parameters are a rotation in the sample frame (radians), a shift and, for the grains marked
    in `strained` (N,), five strains in the crystal frame. Shifts and strains have Gaussian priors
    and are solved in units of their spread, so that a spread of 0 holds them exactly.
    """

    def __init__(self, graph: Graph, strained: np.ndarray | None = None) -> None:
        self.graph, self.edges, grains = graph, graph.edges, graph.grains
        self.jacobian = graph.jacobian
        spread = np.tile([1.0, 1.0, 1.0, *graph.scene.spread_mm], (len(grains), 1))
        value = np.c_[np.zeros((len(grains), 3)), grains.position_mm]
        if strained is not None:
            self.jacobian = torch.cat([graph.jacobian, _strain_jacobian(graph)], 2)
            spread = np.c_[spread, np.outer(strained, [tuning.STRAIN_SPREAD] * 5)]
            value = np.c_[value, np.einsum("nab,sab->ns", grains.strain, STRAIN_BASIS)]
        self.unit = graph.tensor(spread, torch.float64)
        self.start = graph.tensor(value / np.where(spread > 0, spread, np.inf), torch.float64)
        self.change = torch.zeros_like(self.unit)

    def residuals(self) -> Tensor:
        """(2, E) the measured rays less the model rays, in radians."""
        shift = (self.change.float()[:, None] @ self.jacobian).view(2, -1)
        moved = torch.empty_like(self.graph.residual)
        for along, out in zip(shift, moved, strict=True):
            self.edges.from_model(along, out)
        return torch.sub(self.graph.residual, moved, out=moved)

    def squares(self) -> Tensor:
        along, out = self.residuals().square_()
        return along.add_(out)

    def _per_slot(self, values: Tensor) -> Tensor:
        return self.edges.per_model(values).view(self.graph.shape[0], 1, -1)

    def _with_prior(self, matrix: Tensor, noise_rad: Tensor) -> Tensor:
        scale = self.unit / noise_rad[:, None]
        precision = matrix * scale[:, :, None] * scale[:, None, :]
        # The factor covers the rounding of float32 sums, where few spots leave a direction free.
        precision.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(1)
        return precision

    def equations(self, mass: Tensor, noise_rad: Tensor) -> tuple[Tensor, Tensor]:
        """The precision (N, P, P) of the parameters and the pull (N, P) on them, in their units."""
        weight = self._per_slot(mass)
        within, outward = (
            normal_equations(jacobian, weight, self._per_slot(mass * residual))
            for jacobian, residual in zip(self.jacobian, self.graph.residual, strict=True)
        )
        pull = (within[1] + outward[1])[..., 0] * self.unit / noise_rad[:, None] ** 2
        return self._with_prior(within[0] + outward[0], noise_rad), pull - self.start

    def improve(self, mass: Tensor, noise_rad: Tensor, overshoot: float = 1.0) -> None:
        """Move to the best parameters for the plan `mass` (E,), given each grain's noise (N,)."""
        best = torch.linalg.solve(*self.equations(mass, noise_rad)) * self.unit
        self.change += overshoot * (best - self.change)

    def information(self, belief: Belief, noise_rad: Tensor) -> Tensor:
        """The precision (N, P, P), less what doubt about the matches takes from it (Louis, J. R.
        Stat. Soc. B 44, 226, 1982). The graph's grains must be the fitted ones."""
        residual, variance = self.graph.residual, noise_rad.square().float()[:, None, None]
        pulls = [belief.probability * each for each in residual]
        seen, means = self._per_slot(belief.probability), list(map(self._per_slot, pulls))

        def term(a: int, b: int) -> Tensor:
            doubt = (self._per_slot(pulls[a] * residual[b]) - means[a] * means[b]) / variance
            return (self.jacobian[a] * (seen * (a == b) - doubt)) @ self.jacobian[b].mT

        mixed = term(0, 1)
        matrix = self._with_prior(term(0, 0) + term(1, 1) + mixed + mixed.mT, noise_rad)
        values, vectors = torch.linalg.eigh(matrix)
        return (vectors * values.clamp(min=1)[:, None]) @ vectors.mT  # never below the prior's

    def grains(self) -> Grains:
        old, change = self.graph.grains, self.change.cpu().numpy()
        strain = old.strain
        if change.shape[1] > 6:
            strain = strain + np.einsum("ns,sab->nab", change[:, 6:], STRAIN_BASIS)
        orientation = rotation_matrix(change[:, :3]) @ old.orientation
        return Grains(old.phase, orientation, old.position_mm + change[:, 3:6], strain, old.frame)


def strain_rotations(orientation: Tensor, normal: Tensor) -> Tensor:
    """(n, 5, K, 3). To each reflection, a strain ε is a rotation of its normal n by εn × n.

    Parameters
    ----------
    orientation : (n, 3, 3)
    normal : (n, K, 3) in the sample frame.
    """
    in_crystal = normal @ orientation
    strained = torch.einsum("nka,sab->nskb", in_crystal, normal.new_tensor(STRAIN_BASIS))
    rotation = torch.linalg.cross(strained, in_crystal[:, None])
    return (rotation.flatten(1, 2) @ orientation.mT).view(rotation.shape)


def _strain_jacobian(graph: Graph) -> Tensor:
    """(2, N, 5, K)"""
    grains, normals = graph.grains, np.concatenate([table.normal for table in graph.poles])
    normal = normals[pole_rows(graph.poles, grains.phase[:, None], graph.lit.pole)]
    normal = unit(normal @ normal_maps(grains).mT)
    rotation = strain_rotations(graph.tensor(grains.orientation), graph.tensor(normal))
    return torch.einsum("rnak,nska->rnsk", graph.jacobian[:, :, :3], rotation)


def determines_strain(graph: Graph, belief: Belief, noise_rad: Tensor) -> np.ndarray:
    """(N,) whether a grain's spots fix all five components of its strain."""
    step = JointStep(graph, np.ones(graph.shape[0], bool))
    variance = step.equations(belief.probability, noise_rad)[0].inverse().diagonal(0, 1, 2)
    enough = graph.per_grain(belief.probability).round() >= tuning.FEW_SPOTS
    return (enough & (variance[:, 6:].amax(1) < tuning.MAX_ERROR**2)).cpu().numpy()


class AlternatingStep:
    """The same interface, for one round of LauePosNewton and LaueRotMM."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.edges, scene, grains = graph, graph.edges, graph.scene, graph.grains
        normal = np.zeros((len(graph.poles), max(len(table.normal) for table in graph.poles), 3))
        for padded, table in zip(normal, graph.poles, strict=True):
            padded[: len(table.normal)] = table.normal
        spot, model = graph.edges.spot, graph.edges.model
        beam = scene.views.beam[scene.view // len(scene.setup.detectors)]
        self.matches = Matches(
            grain=model // graph.shape[1],
            pole=graph.tensor(graph.lit.pole.ravel(), torch.int64)[model],
            point_mm=graph.tensor(scene.grid.point_mm, torch.float64)[spot],
            beam=graph.tensor(beam, torch.float64)[spot],
            normal=graph.tensor(normal[grains.phase], torch.float64),
        )
        self.orientation = graph.tensor(grains.orientation, torch.float64)
        self.position_mm = graph.tensor(grains.position_mm, torch.float64)
        self.spread_mm = graph.tensor(np.array(scene.spread_mm), torch.float64)

    def squares(self) -> Tensor:
        measured = self.matches.measured_rays(self.position_mm)[0]
        return (measured - self.matches.model_rays(self.orientation)).square().sum(1).float()

    def improve(self, mass: Tensor, noise_rad: Tensor, overshoot: float = 1.0) -> None:
        mass = mass.double() / noise_rad[self.matches.grain] ** 2
        self.position_mm = laue_pos_newton(
            self.matches, mass, self.orientation, self.position_mm, self.spread_mm
        )
        self.orientation = laue_rot_mm(self.matches, mass, self.orientation, self.position_mm)

    def grains(self) -> Grains:
        orientation, position_mm = self.orientation.cpu().numpy(), self.position_mm.cpu().numpy()
        return replace(self.graph.grains, orientation=orientation, position_mm=position_mm)

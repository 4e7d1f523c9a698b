"""The paper's M-step: LauePosNewton and LaueRotMM in turn, on the exact rays, in float64.

Both maximise Σ Q r̂·r. All vectors are in the sample frame, so Γ is part of the spots and the beam.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from laueot.model.rays import measured_ray, reflected_ray
from laueot.ot.plan import sum_by

MOST_MATRICES = 2**14  # at once: cuSOLVER is reported to fail from about twice as many


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


@dataclass(frozen=True)
class Matches:
    """E pairs of a spot and a model spot, among N grains with M poles each."""

    grain: Tensor  # (E,)
    pole: Tensor  # (E,)
    point_mm: Tensor  # (E, 3) the spot
    beam: Tensor  # (E, 3)
    normal: Tensor  # (N, M, 3) in the crystal frame

    def model_rays(self, orientation: Tensor) -> Tensor:
        normal = (self.normal @ orientation.mT)[self.grain, self.pole]
        return reflected_ray(self.beam.T, normal.T).T

    def measured_rays(self, position_mm: Tensor) -> tuple[Tensor, Tensor]:
        """Unit vectors (E, 3) from each grain to its spots, and the distances τ (E, 1)."""
        start_mm = position_mm[self.grain]
        length_mm = (self.point_mm - start_mm).norm(dim=1, keepdim=True)
        return measured_ray(self.point_mm.T, start_mm.T).T, length_mm


def position_derivatives(
    matches: Matches, mass: Tensor, rays: Tensor, position_mm: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient (N, 3) and Hessian (N, 3, 3) of Σ Q r̂·r in position (equations 29, 30)."""
    measured, length = matches.measured_rays(position_mm)
    cosine = (measured * rays).sum(1, keepdim=True)
    gradient = -mass[:, None] / length * (rays - cosine * measured)
    identity = torch.eye(3, dtype=rays.dtype, device=rays.device)
    mixed = _outer(1.5 * cosine * measured - rays, measured)
    hessian = mixed + mixed.mT - cosine[..., None] * identity
    hessian *= (mass[:, None] / length**2)[..., None]
    count = len(position_mm)
    return sum_by(gradient, matches.grain, count), sum_by(hessian, matches.grain, count)


def laue_pos_newton(
    matches: Matches,
    mass: Tensor,
    orientation: Tensor,
    position_mm: Tensor,
    spread_mm: Tensor,
    tolerance_mm: float = 1e-6,
    max_steps: int = 4,
) -> Tensor:
    """Algorithm 1: Newton's method for the positions (N, 3), under a Gaussian prior of
    `spread_mm` (3,). `mass` (E,) is Q / σ²."""
    rays = matches.model_rays(orientation)
    identity = torch.eye(3, dtype=rays.dtype, device=rays.device)
    for _ in range(max_steps):
        gradient, hessian = position_derivatives(matches, mass, rays, position_mm)
        pull = gradient * spread_mm - torch.where(spread_mm > 0, position_mm / spread_mm, 0)
        step = torch.linalg.solve(identity - hessian * _outer(spread_mm, spread_mm), pull)
        position_mm = position_mm + step * spread_mm
        if (step * spread_mm).abs().max() < tolerance_mm:
            break
    return position_mm


def wahba(target: Tensor, source: Tensor, weight: Tensor | None = None) -> Tensor:
    """Algorithm 2: the rotations R that minimise Σ w |target − R source|², over (..., K, 3)."""
    profile = (target if weight is None else target * weight[..., None]).mT @ source
    left, _, right = torch.linalg.svd(profile)
    left[..., 2] *= torch.linalg.det(left @ right)[..., None]
    return left @ right


def laue_rot_mm(
    matches: Matches,
    mass: Tensor,
    orientation: Tensor,
    position_mm: Tensor,
    tolerance: float = 1e-8,
    max_steps: int = 30,
) -> Tensor:
    """Algorithm 3: majorisation-minimisation for the orientations (N, 3, 3), with a Wahba problem
    at each step (equations 25 to 27)."""
    count, poles, _ = matches.normal.shape
    half = _outer(mass[:, None] * matches.measured_rays(position_mm)[0], matches.beam)
    half = sum_by(half, matches.grain * poles + matches.pole, count * poles).view(
        count, poles, 3, 3
    )
    quadratic = -(half + half.mT)
    parts = map(torch.linalg.eigvalsh, quadratic.view(-1, 3, 3).split(MOST_MATRICES))
    lowest = torch.cat(list(parts))[:, 0].view(count, poles, 1).clamp(max=0)
    quadratic.diagonal(dim1=2, dim2=3).sub_(lowest).add_(1e-9)  # a grain without spots stays put
    for _ in range(max_steps):
        target = (quadratic @ (matches.normal @ orientation.mT)[..., None])[..., 0]
        orientation, before = wahba(target, matches.normal), orientation
        if (orientation - before).abs().max() < tolerance:
            break
    return orientation

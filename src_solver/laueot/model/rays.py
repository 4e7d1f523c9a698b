"""The laws of a Laue ray, in torch. The numbers are those of the paper's equations.

Vectors have their three components first, (3, ...), and broadcast over the other axes. All are in
one frame. `matching.reflections` and `matching.neighbours` are the compiled twins of these laws.
"""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)  # for a law that is plain arithmetic


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def normalised(vector: Array) -> Array:
    return vector * dot(vector, vector) ** -0.5


def incident_beam(central: Array, position_mm: Array, divergence_per_mm: float) -> Array:
    """The beam's direction e at a place, where that at the origin is `central`."""
    return normalised(central + divergence_per_mm * position_mm) if divergence_per_mm else central


def reflected_ray(beam: Array, normal: Array) -> Array:
    """r = e − 2 (u·e) u, for the plane normal u (equation 2)."""
    return beam - 2 * dot(normal, beam) * normal


def first_order_wavelength_A(beam: Tensor, normal: Tensor, spacing_A: Tensor) -> Tensor:
    """λ = 2 d |u·e| (equation 3)."""
    return 2 * spacing_A * dot(normal, beam).abs()


def meet_detector(
    ray: Tensor, position_mm: Tensor, pose: Tensor, curvature_per_mm: Tensor
) -> tuple[Tensor, Tensor]:
    """Where a ray from a grain meets a detector: equation 4, extended to a cylinder.

    Parameters
    ----------
    pose : (4, 3, ...) the detector's centre in mm, its row and column axes, and its normal.
    curvature_per_mm : (...) κ. The surface is κ (y² + z²) + 2 z = 0, along the column axis and the
        normal.

    Returns
    -------
    (2, ...) the offsets in mm from the centre, along the surface, and (...) the ray's length.
    """
    x, y, z = (dot(position_mm - pose[0], axis) for axis in pose[1:])
    down, across, ahead = (dot(ray, axis) for axis in pose[1:])
    square = curvature_per_mm * (across**2 + ahead**2)
    linear = curvature_per_mm * (y * across + z * ahead) + ahead
    constant = curvature_per_mm * (y**2 + z**2) + 2 * z
    length_mm = -constant / (linear + (linear**2 - square * constant).sqrt())
    x, y, z = x + length_mm * down, y + length_mm * across, z + length_mm * ahead
    arc_mm = torch.atan2(curvature_per_mm * y, 1 + curvature_per_mm * z) / curvature_per_mm
    return torch.stack([x, torch.where(curvature_per_mm > 0, arc_mm, y)]), length_mm


def measured_ray(point_mm: Tensor, position_mm: Tensor) -> Tensor:
    """r̂, from a grain to a spot (equation 12)."""
    return normalised(point_mm - position_mm)


def residual_axes(beam: Tensor, normal: Tensor, row_axis: Tensor) -> Tensor:
    """(2, 3, ...) two directions across the model ray: within the scattering plane and out of it.
    `row_axis` picks a plane for a ray that runs straight back."""
    outward = normalised(cross(beam, normal + 1e-9 * row_axis))
    return torch.stack([cross(outward, reflected_ray(beam, normal)), outward])


def residual_rad(axes: Tensor, ray: Tensor) -> Tensor:
    """(2, ...) how far a measured ray lies from the model ray that has these `residual_axes`."""
    return (axes * ray).sum(1)


def ray_jacobian(
    axes: Tensor, beam: Tensor, normal: Tensor, length_mm: Tensor, source_per_mm: Tensor
) -> Tensor:
    """(2, 6, ...) how far the residual shrinks for each radian that the grain rotates about x, y
    and z, and for each mm that it shifts. `source_per_mm` is 1 over its distance from the source.
    """
    outward = axes[1]
    of_rotation = 2 * outward, -2 * dot(normal, beam) * cross(normal, outward)
    # A shift also turns the beam of a point source, and the ray turns as its mirror image.
    of_shift = (axis / length_mm + reflected_ray(axis, normal) * source_per_mm for axis in axes)
    return torch.stack([torch.cat(each) for each in zip(of_rotation, of_shift, strict=True)])

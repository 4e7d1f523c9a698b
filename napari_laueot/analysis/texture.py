"""Densities of directions in multiples of a random distribution (m.r.d.), and their projections."""

from __future__ import annotations

import numpy as np

from laueot.model.geometry import unit
from laueot.runtime.errors import InputError
from napari_laueot.formats.orientation import stereographic

PROJECTIONS = ("stereographic", "equal-area")
HALF_WIDTHS_DEG = (2, 45)
BINS_PER_HALF_WIDTH = 5
TERMS_AT_ONCE = 2**22


def project(direction: np.ndarray, projection: str) -> np.ndarray:
    """(..., 2) within the unit circle, for whichever end of each unit vector (..., 3) points up."""
    place = stereographic(direction)
    if projection == "stereographic":
        return place
    return place * np.sqrt(1 + np.abs(direction[..., 2:]))  # from tan(θ/2) to √2 sin(θ/2)


def direction_at(place: np.ndarray, projection: str) -> np.ndarray:
    """(..., 3) the inverse of `project`. Beyond the circle, it goes on below the equator."""
    square = np.square(place).sum(-1, keepdims=True)
    if projection == "stereographic":
        return np.concatenate([2 * place, 1 - square], -1) / (1 + square)
    return np.concatenate([place * np.sqrt((2 - square).clip(0)), (1 - square).clip(-1)], -1)


def _pooled(axes: np.ndarray, weight: np.ndarray, bin_rad: float) -> tuple[np.ndarray, np.ndarray]:
    """Axes that nearly coincide, as those of a scan do, count as one."""
    axes = axes * np.where(axes[:, 2:] < 0, -1, 1)
    whole = np.floor((axes + 1) / bin_rad).astype(int)
    which = np.unique(whole @ [2**40, 2**20, 1], return_inverse=True)[1]
    sums = np.stack([np.bincount(which, weight * part) for part in axes.T], 1)
    return unit(sums), np.bincount(which, weight)


def density_mrd(
    axes: np.ndarray, weight: np.ndarray, at: np.ndarray, half_width_deg: float
) -> np.ndarray:
    """(G,) the density of `axes` (P, 3) with these weights (P,), `at` unit vectors (G, 3).

    Each is spread by von Mises and Fisher's kernel about both its ends, κ cosh(κ cos θ) / sinh κ.
    That has a mean of 1 over the sphere, and falls to half its height at `half_width_deg`.
    """
    if not HALF_WIDTHS_DEG[0] <= half_width_deg <= HALF_WIDTHS_DEG[1]:
        raise InputError("the half width must be from {}° to {}°".format(*HALF_WIDTHS_DEG))
    half_width_rad = np.radians(half_width_deg)
    kappa = np.log(2) / (1 - np.cos(half_width_rad))
    axes, weight = _pooled(axes, weight.clip(1e-30), half_width_rad / BINS_PER_HALF_WIDTH)
    parts = []
    for some in np.array_split(at, len(at) * len(axes) // TERMS_AT_ONCE + 1):
        cosine = some @ axes.T
        parts.append((np.exp(kappa * (cosine - 1)) + np.exp(-kappa * (cosine + 1))) @ weight)
    return np.concatenate(parts) / weight.sum() * kappa / (1 - np.exp(-2 * kappa))

"""The grains' sizes and shapes in µm, and their distributions."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.special import pdtr, pdtrc

from napari_laueot.analysis.boundaries import contacts
from napari_laueot.analysis.microstructure import Columns, Microstructure

PERCENTILES = (10, 50, 90)
DARK_SHARE = 0.1  # of the spots that a grain usually shows on a frame
FALSE_ALARM = 1e-3  # the chance that any grain of a sample is wrongly said to leave the beam


def diameter_columns(volume: np.ndarray, sigma: np.ndarray, dimensions: int = 3) -> Columns:
    """Of balls with these volumes (N,) in µm³ or, in two dimensions, of discs with these areas."""
    volume = np.where(volume > 0, volume, np.nan)
    diameter_um = np.cbrt(6 * volume / np.pi) if dimensions == 3 else np.sqrt(4 * volume / np.pi)
    return {
        "diameter_um": diameter_um,
        "sigma_diameter_um": diameter_um * sigma / volume / dimensions,
    }


def _axes_um(row: np.ndarray, step_um: np.ndarray, count: int) -> np.ndarray:
    """(N, D) the full axes, longest first, of the ellipsoids with the grains' second moments. A
    half axis a gives a variance of a² / (D + 2)."""
    axes_um = np.full((count, row.ndim), np.nan)
    for n, box in enumerate(ndimage.find_objects(row + 1, count) if count else ()):
        if box:
            places_um = np.argwhere(row[box] == n) * step_um
            moments = np.cov(places_um.T, bias=True) + np.diag(step_um**2) / 12
            axes_um[n] = 2 * np.sqrt((row.ndim + 2) * np.linalg.eigvalsh(moments)[::-1])
    return axes_um


def _at_surface(row: np.ndarray, count: int) -> np.ndarray:
    """(N,) which grains touch the outside. A closed pore is no outside."""
    outside = ~ndimage.binary_fill_holes(np.pad(row >= 0, 1))
    return np.isin(
        np.arange(count), np.pad(row, 1, constant_values=-1)[ndimage.binary_dilation(outside)]
    )


def map_columns(
    row: np.ndarray,
    step_um: np.ndarray,
    count: int,
    boundary_error_um: float,
    sample: Microstructure | None = None,
) -> Columns:
    """The sizes and shapes of N = `count` grains in a map of two or three dimensions.

    Parameters
    ----------
    row, step_um
        As `contacts` takes them.
    boundary_error_um
        How far a grain's whole surface may lie too far out or in.
    sample
        Its volume shares, which the intensities give, are a second measure of each volume. They
        hold up where a grain is too thin for the map. So the volume is the mean of the two, and
        their difference adds to every error. Shares are taken within each phase.
    """
    volume = np.bincount(row.ravel() + 1, minlength=count + 1)[1:] * step_um.prod()
    pairs, area = contacts(row, step_um)
    surface = np.bincount(pairs.ravel() + 1, area.repeat(2), count + 1)[1:]
    by_share = volume.copy()
    if sample:
        for _, rows in sample.by_phase():
            share = sample.volume_share[rows]
            by_share[rows] = share / share.sum() * volume[rows].sum()
    volume, doubt = (volume + by_share) / 2, np.abs(volume - by_share) / 2
    columns = diameter_columns(volume, np.hypot(surface * boundary_error_um, doubt), row.ndim)
    axes_um, share_in_doubt = _axes_um(row, step_um, count), doubt / volume.clip(1e-30)
    errors_um = np.hypot(2 * boundary_error_um, axes_um * share_in_doubt[:, None])  # at both ends
    names = ("long_axis_um", "middle_axis_um", "short_axis_um")[:: 4 - row.ndim]
    for name, axis_um, error_um in zip(names, axes_um.T, errors_um.T, strict=True):
        columns |= {name: axis_um, f"sigma_{name}": error_um}
    ratio = axes_um[:, 0] / axes_um[:, -1]
    return columns | {
        "aspect_ratio": ratio,
        "sigma_aspect_ratio": ratio * np.hypot(*(errors_um / axes_um).T[[0, -1]]),
        "neighbours": np.bincount(pairs[pairs[:, 0] >= 0].ravel(), minlength=count),
        "at_surface": _at_surface(row, count),
    }


def leaves_beam(predicted: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """(N,) which grains are dark on more frames than chance explains, while others are lit.

    Both arguments (N, T) count each grain's spots on each frame.
    """
    is_lit = matched > 0
    # A frame counts as lit by its first spot, so that one must not count again.
    of_grain = (matched - is_lit).sum(1) / (predicted * is_lit).sum(1).clip(1)
    usual = predicted * of_grain[:, None]
    of_frame = (matched - is_lit).sum(0) / (usual * is_lit).sum(0).clip(1)
    expected = usual * of_frame
    limit = np.floor(DARK_SHARE * expected)
    is_telling = pdtr(limit, expected) < 0.5
    dark = ((matched <= limit) & is_telling).sum(1)
    by_chance = (pdtr(limit, expected) * is_telling).sum(1)
    return (dark > 0) & (pdtrc((dark - 1).clip(0), by_chance) < FALSE_ALARM / max(len(dark), 1))


def cumulative_shares(diameter: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(N,) the share of the `weight` that lies in smaller grains, with half of each one's own."""
    order = np.argsort(diameter)
    below = np.empty(len(order))
    below[order] = (weight[order].cumsum() - weight[order] / 2) / weight.sum()
    return below


def percentiles(diameter: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """D10, D50 and D90: the diameters below which so many per cent of the `weight` (N,) lie."""
    below = np.sort(cumulative_shares(diameter, weight))
    return np.interp(np.divide(PERCENTILES, 100), below, np.sort(diameter))

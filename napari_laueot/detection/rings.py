"""Powder rings, and other lines too long to be spots. On a flat detector, a ring is a conic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_laueot.detection.hills import Hills

SHORTEST_CELLS = 16  # that a ring's crest runs through. No streak is as long.
CELL_WIDTHS, SMALLEST_CELL_PX = 8, 16
TRIALS, MAX_SUMMITS, MAX_RINGS = 150, 1500, 30
CREST = 4  # a ring has this many times as many summits on its crest as beside it
BAND_PX, BIN_PX, ARC_PX = 32, 0.5, 250
UNIT_PX = 1000.0  # keeps the terms of a conic of one size
# The terms of a circle, in those of a conic. A straight line is a circle too.
CIRCLE = np.array([[1, 0, 1, 0, 0, 0], *np.eye(6)[3:]]).T


def _terms(pixel: np.ndarray) -> np.ndarray:
    y, x = np.moveaxis(pixel, -1, 0) / UNIT_PX
    return np.stack([y * y, y * x, x * x, y, x, np.ones_like(x)], -1)


def _through(pixel: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(..., 6) the conics that pass nearest to each set of places (..., n, 2)."""
    terms = _terms(pixel) @ basis
    return np.linalg.eigh(terms.swapaxes(-1, -2) @ terms)[1][..., 0] @ basis.T


def _distance_px(conic: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """(..., P) from conics (..., 6) to places (P, 2), with a sign and to first order."""
    y, x = pixel.T / UNIT_PX
    a, b, c, d, e, f = np.moveaxis(conic, -1, 0)[..., None]
    by_y, by_x = 2 * a * y + b * x + d, b * y + 2 * c * x + e
    value = ((by_y + d) * y + (by_x + e) * x) / 2 + f
    return UNIT_PX * value / (np.sqrt(by_y**2 + by_x**2) + 1e-12)


def _best_conic(summit: np.ndarray, within_px: float, rng: np.random.Generator) -> np.ndarray:
    """A circle, or a conic if that passes through more of the summits (S, 2)."""
    best, most = np.zeros(6), -1.0
    for basis, handicap in ((CIRCLE, 1.0), (np.eye(6), 1.1)):
        drawn = summit[rng.integers(len(summit), size=(TRIALS, basis.shape[1] - 1))]
        conics = _through(drawn, basis)
        conic = conics[(np.abs(_distance_px(conics, summit)) < within_px).sum(1).argmax()]
        for _ in range(4):
            is_near = np.abs(_distance_px(conic, summit)) < within_px
            conic = _through(summit[is_near], basis)
        if is_near.sum() > handicap * most:
            best, most = conic, is_near.sum()
    return best


def find_rings(hills: Hills, width_px: float) -> list[np.ndarray]:
    """The conics (6,) along which summits follow each other, in one piece and far."""
    cell_px, within_px = max(CELL_WIDTHS * width_px, SMALLEST_CELL_PX), 1.5 * width_px + 1
    rng = np.random.default_rng(0)
    rings: list[np.ndarray] = []
    for chain in np.flatnonzero(np.bincount(hills.chain) >= SHORTEST_CELLS):
        summit = hills.summit[hills.chain == chain]
        summit = summit[:: len(summit) // MAX_SUMMITS + 1]
        for ring in rings:
            summit = summit[np.abs(_distance_px(ring, summit)) > 2 * within_px]
        while (
            len(np.unique(summit // cell_px, axis=0)) >= SHORTEST_CELLS and len(rings) < MAX_RINGS
        ):
            conic = _best_conic(summit, within_px, rng)
            apart = np.abs(_distance_px(conic, summit)) / within_px
            on_crest, beside = summit[apart < 1], (apart > 2) & (apart < 3)
            is_long = len(np.unique(on_crest // cell_px, axis=0)) >= SHORTEST_CELLS
            if not is_long or len(on_crest) < CREST * beside.sum():
                break
            rings.append(conic)
            summit = summit[apart > 2]
    return rings


class Band(NamedTuple):
    """The P valid pixels about a ring, in their order along it."""

    pixels: np.ndarray  # (P,) flat indices
    distance_px: np.ndarray  # (P,) with a sign


def band_about(conic: np.ndarray, image: np.ndarray) -> Band:
    step = 8
    corner = np.mgrid[: image.shape[0] : step, : image.shape[1] : step].reshape(2, -1).T
    corner = corner[np.abs(_distance_px(conic, corner + step / 2)) < BAND_PX + step]
    pixel = (corner[:, None] + np.indices((step, step)).reshape(2, -1).T).reshape(-1, 2)
    pixel = pixel[(pixel < image.shape).all(1)]
    distance = _distance_px(conic, pixel)
    kept = (np.abs(distance) < BAND_PX) & ~np.isnan(image[tuple(pixel.T)])
    pixel, distance = pixel[kept], distance[kept]
    curvature, _, _, *slope, _ = _through(pixel[np.abs(distance) < 1], CIRCLE)
    # From the circle's centre, in a form that holds for a straight line too.
    outward = (2 * curvature * pixel / UNIT_PX + slope) @ [1, 1j]
    if abs(curvature) < 1e-3 * np.hypot(*slope):
        along = pixel @ [slope[1], -slope[0]]
    else:
        along = np.angle(outward * outward.sum().conjugate())
    order = np.argsort(along)
    return Band((pixel @ [image.shape[1], 1])[order], distance[order])


def subtract_rings(image: np.ndarray, rings: Sequence[Band], taken: np.ndarray) -> None:
    """Take the median along each ring from `image`, arc by arc, and add it to `taken`."""
    bins = round(2 * BAND_PX / BIN_PX) + 1
    for pixels, distance in rings:
        values = image.take(pixels)
        if (is_blind := np.isnan(values)).any():  # overloads, which were filled before
            pixels, distance, values = (each[~is_blind] for each in (pixels, distance, values))
        arcs = max(round(len(pixels) / (2 * BAND_PX * ARC_PX)), 1)
        arc, across = np.arange(len(pixels)) * arcs / len(pixels), (distance + BAND_PX) / BIN_PX
        group = arc.astype(int) * bins + across.round().astype(int)
        count = np.bincount(group, minlength=arcs * bins)
        # Each group is lifted above the last, so that one plain sort orders them all.
        lift = group * (2 * float(np.ptp(values)))
        rising = np.append(np.sort(values + lift) - np.sort(lift), 0)
        first = count.cumsum() - count
        median = (rising[first + (count - 1).clip(0) // 2] + rising[first + count // 2]) / 2
        # A line along the pixels leaves every other bin empty.
        weight = (count > 8).reshape(arcs, bins).astype(float)
        total, weight = (
            ndimage.map_coordinates(each, [arc - 0.5, across], order=1, mode="nearest")
            for each in (median.reshape(arcs, bins) * weight, weight)
        )
        light = total / np.maximum(weight, 1e-9)
        image.ravel()[pixels] = values - light
        taken.ravel()[pixels] += light

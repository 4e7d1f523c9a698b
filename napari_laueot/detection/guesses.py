"""A first profile for each spot: a usual one at each peak, unless its hill is one larger spot."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from napari_laueot.detection.filters import Filtered
from napari_laueot.detection.hills import Hills
from napari_laueot.detection.profiles import (
    BROADEST_PX,
    COL,
    HEIGHT,
    ROW,
    as_profiles,
    axes_px,
    cell_px,
    lengths_px,
    pixels_about,
    sigmas_apart,
)

LARGE = 1.8  # times the filter's width, in length
FOOT = 5.0  # a spot is this many times as high as the frame is uneven around it
CROWDED, CLEARED = 0.25, 0.1  # the share of that which may be other spots, before and after fits
PEAK_PRICE = 12.0  # in variances: what a peak that the noise has made can add to a fit
MOST_PEAKS = 40  # that are weighed against one spot
INSIDE_SIGMAS = 2.5


def has_foot(
    view: Filtered, profiles: np.ndarray, height: np.ndarray, others: float = CLEARED
) -> np.ndarray:
    """(P,) whether the frame lies level around each profile, well below its `height` (P,).

    A stain has no such end. Nor has the top of a halo, under which the background goes on falling.
    """
    turn = np.exp(2j * math.pi * np.arange(48) / 48)
    outward = (axes_px(profiles) @ [turn.real, turn.imag]).transpose(0, 2, 1)
    outward *= np.hypot(1, view.width_px / np.linalg.norm(outward, axis=2, keepdims=True))
    centre = profiles[:, None, [ROW, COL]]
    around = view.at(centre + outward * np.tile([2.6, 3.3, 4.0], 16)[:, None])
    low, middle, high = np.quantile(around, [others, 0.5, 1 - others], axis=1)
    unevenness = (high - low) / (2 * ndtri(1 - others))
    near, far = (view.background.level_at(centre + outward * n).mean(1) for n in (2, 5))
    return height - middle > FOOT * np.maximum(unevenness, (near - far) / 2)


def _misfit(shapes: list[np.ndarray], values: np.ndarray) -> float:
    terms = np.array([np.ones(len(values)), *shapes]).T
    return float(np.square(values - terms @ np.linalg.lstsq(terms, values)[0]).sum())


def _is_one_spot(image: np.ndarray, view: Filtered, one: np.ndarray, peaks: np.ndarray) -> bool:
    """Whether a bell or a bar with the moments of `one` (1, 6) fits better than usual spots at the
    `peaks` (K, 2)."""
    if not 2 <= len(peaks) <= MOST_PEAKS:
        return True
    cell, centre = cell_px(one), one[0, [ROW, COL]]
    pixel, values = pixels_about(image, one, cell)
    axes, (length, breadth), _ = np.linalg.svd(axes_px(one)[0])
    along, across = ((pixel - centre) @ axes).T
    edge = max(view.width_px, breadth)
    half = math.sqrt(3 * max(length**2 - edge**2, 0.1))
    section = np.exp(-0.5 * (across / breadth) ** 2)
    bar = section * (ndtr((along + half) / edge) - ndtr((along - half) / edge))
    bell = section * np.exp(-0.5 * (along / length) ** 2)
    usual = [np.exp(-0.5 * np.square((pixel - peak) / view.width_px).sum(1)) for peak in peaks]
    noise = view.noise_at(centre[None])[0] * view.per_pixel
    variance = (noise**2 + view.background.gain * one[0, HEIGHT] / 2) / cell**2
    price = PEAK_PRICE * variance * (len(peaks) - 1)
    return _misfit([bar, bell], values) < _misfit(usual, values) + price


def usual_profiles(view: Filtered, peaks: np.ndarray) -> np.ndarray:
    """(P, 6) of the filter's width, at the `peaks` (P, 2)."""
    height = 2 * np.maximum(view.at(peaks), 3 * view.noise_at(peaks))
    return as_profiles(peaks, height, np.tile(view.width_px**2 * np.eye(2), (len(peaks), 1, 1)))


def first_profiles(
    image: np.ndarray, view: Filtered, hills: Hills, peaks: np.ndarray
) -> np.ndarray:
    """(P, 6) the large spots, and then the `peaks` (K, 2) that are not a part of one."""
    variances, axes = np.linalg.eigh(hills.moments_px2)
    variances = variances.clip((view.width_px / 2) ** 2)
    height = hills.height * np.sqrt(1 + view.width_px**2 / variances).prod(1)
    large = as_profiles(hills.pixel, height, axes * variances[:, None] @ axes.transpose(0, 2, 1))
    length_px = lengths_px(large)
    rows = np.flatnonzero((length_px > LARGE * view.width_px) & (length_px < BROADEST_PX))
    rows = rows[has_foot(view, large[rows], hills.height[rows], CROWDED)]
    tree, hill_of = KDTree(peaks), hills.of(peaks)
    is_part, whole = np.zeros(len(peaks), bool), []
    for n in rows:
        near = np.array(tree.query_ball_point(hills.pixel[n], INSIDE_SIGMAS * length_px[n]), int)
        mine = near[hill_of[near] == n]
        if _is_one_spot(image, view, large[n : n + 1], peaks[mine]):
            is_part[mine[sigmas_apart(large[[n]], peaks[mine]) < INSIDE_SIGMAS]] = True
            whole.append(n)
    return np.r_[large[whole], usual_profiles(view, peaks[~is_part])]

"""The spots of one frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from napari_laueot.detection import clean, peaks
from napari_laueot.detection.blends import split_blends
from napari_laueot.detection.profiles import (
    COL,
    HEIGHT,
    ROW,
    fit_profiles,
    round_profiles,
    widths_px,
)
from napari_laueot.detection.settings import MAX_WIDTH_PX, MIN_WIDTH_PX, Detection

FIRST_WIDTHS_PX = (1.5, 5.0, 15.0)
BLOCK_WIDTHS = 12  # a block of the background is this many spot widths across, or 32 pixels
MAX_CORRELATION = 4  # more noise than this times that of white noise is spots or background
CONFIRMED = 0.7  # of the threshold: a fit against the local plane has less power than the filter
BLIND_CELLS = 256  # per side
CLEAR = 10.0  # the threshold for the spots that the usual width is learnt from


@dataclass(frozen=True)
class Corrections:
    """What is known of a detector's pixels. Each array has the frame's shape."""

    dark: np.ndarray | None = None
    flat: np.ndarray | None = None
    mask: np.ndarray | None = None  # True where a pixel is to be ignored
    hole_radius_px: float = 0.0


@dataclass(frozen=True)
class Found:
    pixel: np.ndarray  # (S, 2) row and column, brightest first
    intensity: np.ndarray  # (S,) counts above the background
    width_px: np.ndarray  # (S,)
    significance: np.ndarray  # (S,) in standard deviations


def _prepare(frame: np.ndarray, corrections: Corrections) -> tuple[np.ndarray, np.ndarray]:
    """The corrected frame in float32, NaN where invalid, and its saturated pixels (n, 2)."""
    image = np.array(frame, np.float32, order="C")
    if frame.dtype.kind == "f":
        image[np.isinf(image)] = np.nan
    elif frame.dtype.itemsize >= 4:  # counting detectors mark gaps with -1, -2 or the type's top
        image[frame == np.iinfo(frame.dtype).max] = np.nan
        if frame.dtype.kind == "i" and frame.min() >= -2:
            image[frame < 0] = np.nan
    if corrections.mask is not None:
        image[corrections.mask] = np.nan
    if radius := corrections.hole_radius_px:
        middle, radius = (np.array(image.shape) - 1) / 2, radius + 1
        for i in range(
            max(int(middle[0] - radius) + 1, 0), min(int(middle[0] + radius) + 1, len(image))
        ):
            half = math.sqrt(max(radius**2 - (i - middle[0]) ** 2, 0))
            image[i, max(math.ceil(middle[1] - half), 0) : int(middle[1] + half) + 1] = np.nan
    if (dead := clean.dead_area(image)) is not None:
        image[dead] = np.nan
    top = np.flatnonzero(image == np.fmax.reduce(image, axis=None))
    saturated = np.c_[np.unravel_index(top if len(top) < image.size // 4 else top[:0], image.shape)]
    if corrections.dark is not None:
        image -= corrections.dark
    if corrections.flat is not None:
        image /= np.where(corrections.flat > 0, corrections.flat, np.nan)
    return image, saturated


def blind_cells(frames: Sequence[np.ndarray], corrections: Corrections) -> np.ndarray:
    """(BLIND_CELLS, BLIND_CELLS) over the detector: those that are masked or dead on all frames."""
    middles = (np.arange(BLIND_CELLS) + 0.5) / BLIND_CELLS
    pixels = np.ix_(*((middles * (size - 1)).round().astype(int) for size in frames[0].shape))
    return np.all([np.isnan(_prepare(frame, corrections)[0][pixels]) for frame in frames], 0)


def _plateaus(saturated: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels (n, 2), centres (K, 2) and radii (K,) of the flat tops of saturated spots."""
    if len(saturated) < 3:
        return saturated[:0], np.zeros((0, 2)), np.zeros(0)
    pairs = KDTree(saturated).query_pairs(1.5, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(saturated),) * 2)
    label = csgraph.connected_components(links, directed=False)[1]
    size = np.bincount(label)
    centre = (
        np.c_[np.bincount(label, saturated[:, 0]), np.bincount(label, saturated[:, 1])]
        / size[:, None]
    )
    return saturated[size[label] >= 3], centre[size >= 3], np.sqrt(size[size >= 3] / math.pi)


def _places(
    smooth: np.ndarray, noise: np.ndarray, block: int, threshold: float, width_px: float
) -> np.ndarray:
    """(P, 2) one peak of the filtered frame for each spot, highest first."""
    places = peaks.find_peaks(smooth, noise, block, threshold, width_px)
    places = places[np.argsort(-smooth[tuple(places.T)], kind="stable")]
    higher, lower = KDTree(places).query_pairs(8 * width_px, output_type="ndarray").T
    return np.delete(
        places, lower[~peaks.are_apart(smooth, places[higher], places[lower], width_px)], 0
    )


def _is_blind(image: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """(P,) whether nothing was recorded about each place. A centre there is an extrapolation."""
    around = np.nan_to_num(pixel).round().astype(int)[:, None] + [
        [0, 0],
        [0, 1],
        [1, 0],
        [0, -1],
        [-1, 0],
    ]
    around = np.clip(around, 0, np.array(image.shape) - 1)
    return np.isnan(image[around[..., 0], around[..., 1]]).sum(1) >= 4


def _listed(
    profiles: np.ndarray, significance: np.ndarray, shape: tuple[int, ...], width_px: float
) -> Found:
    """Brightest first, without those that are too sharp, off the frame or found twice."""
    pixel, width = profiles[:, [ROW, COL]], widths_px(profiles)
    kept = (width > 0.45 * width_px) & ((pixel > -0.5) & (pixel < np.array(shape) - 0.5)).all(1)
    intensity = 2 * math.pi * profiles[:, HEIGHT] * width**2
    order = np.flatnonzero(kept)[np.argsort(-intensity[kept], kind="stable")]
    doubles = KDTree(pixel[order]).query_pairs(1.2 * width_px, output_type="ndarray")[:, 1]
    order = np.delete(order, doubles)
    return Found(pixel[order], intensity[order], width[order], significance[order])


def find_spots(
    frame: np.ndarray, settings: Detection, corrections: Corrections | None = None
) -> Found:
    """The spots of a frame (rows, columns) of any number type."""
    corrections = corrections or Corrections()
    width_px = settings.width_px or measure_width_px([frame], settings, corrections)
    block = max(32, round(BLOCK_WIDTHS * width_px))
    image, saturated = _prepare(frame, corrections)
    level, spread = clean.block_statistics(image, block, image)
    clean.subtract_blocks(image, clean.settle(level), block)
    pixel_noise = clean.settle(spread)
    if settings.despike:
        clean.remove_spikes(image, pixel_noise, block, min(1.5 * math.exp(width_px**-2), 12))
    # A flat top that despiking took away was a hit.
    saturated = saturated[image[tuple(saturated.T)] > 0.3 * np.fmax.reduce(image, axis=None)]
    flat_top, top_centre, top_radius = _plateaus(saturated)

    smooth = peaks.blur(image, width_px)
    per_pixel = 2 * math.sqrt(math.pi) * width_px  # white noise over what the filter leaves of it
    # Measured on the filtered frame, the noise takes in correlated pixels and stains.
    wide = clean.fill(clean.block_statistics(smooth, 3 * block, image)[1]).repeat(3, 0).repeat(3, 1)
    wide = ndimage.uniform_filter(wide[: len(level), : level.shape[1]], 3)
    noise = np.clip(wide, pixel_noise / per_pixel, MAX_CORRELATION * pixel_noise / per_pixel)
    noise = np.maximum(noise, max(1e-5 * float(smooth.max()), 1e-30))  # a frame without noise

    least = noise
    if frame.dtype.kind in "iu":  # few counts have a long tail (the first Cornish-Fisher term)
        skew = 0.376 / width_px / np.maximum(pixel_noise, 0.2) * (pixel_noise > 0)
        least = (noise * (1 + skew * (Detection.threshold**2 - 1) / 6 / settings.threshold)).astype(
            np.float32
        )
    places = _places(smooth, least, block, settings.threshold, width_px)
    if len(top_centre):  # the rim of a flat top curves more than its middle
        distance, nearest = KDTree(top_centre).query(places)
        places = places[distance > top_radius[nearest] + 2 * width_px]
    start = np.r_[top_centre, places]
    whole = tuple(start.round().astype(int).T)
    first_width = np.r_[np.maximum(width_px, top_radius / 2), np.full(len(places), width_px)]
    profiles = round_profiles(start, 2 * smooth[whole], first_width)
    local_noise = noise[whole[0] // block, whole[1] // block].astype(float) * per_pixel
    touching = KDTree(start).query(start, [2])[0][:, 0] < 8 * width_px + 2
    image[tuple(flat_top.T)] = np.nan
    significance = fit_profiles(image, profiles, local_noise, touching, width_px)

    pixel = profiles[:, [ROW, COL]]
    sound = np.hypot(*(pixel - start).T) < 2 * np.minimum(widths_px(profiles), first_width) + 1
    sound[len(top_centre) :] &= ~_is_blind(image, pixel[len(top_centre) :])

    del smooth
    places = _places(peaks.blur(image, width_px), least, block, settings.threshold, width_px)
    split, parts, of_parts = split_blends(image, profiles, places, local_noise, width_px)
    sound[split] = False
    sound = np.r_[sound, ~_is_blind(image, parts[:, [ROW, COL]])]
    profiles, significance = np.r_[profiles, parts], np.r_[significance, of_parts]

    kept = sound & (significance > CONFIRMED * settings.threshold)
    return _listed(profiles[kept], significance[kept], image.shape, width_px)


def measure_width_px(
    frames: Sequence[np.ndarray], settings: Detection, corrections: Corrections
) -> float:
    """The usual width of the clear spots: detect with a guess, and take what the fits say."""
    for width_px in FIRST_WIDTHS_PX:
        for _ in range(6):
            trial = replace(settings, width_px=width_px, threshold=CLEAR)
            widths = np.concatenate(
                [find_spots(frame, trial, corrections).width_px[:200] for frame in frames]
            )
            if len(widths) < 3:
                break
            width_px, guess = (
                float(np.clip(np.median(widths), MIN_WIDTH_PX, MAX_WIDTH_PX)),
                width_px,
            )
            if abs(width_px / guess - 1) < 0.1:
                break
        if len(widths) >= 3:
            return round(width_px, 2)
    return FIRST_WIDTHS_PX[0]

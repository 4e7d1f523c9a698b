"""The spots of one frame, once its detector's habits are known."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_laueot.detection.background import Background, flatten
from napari_laueot.detection.blends import MAX_WIDTH_RATIO, split_blends
from napari_laueot.detection.filters import Filtered, filtered
from napari_laueot.detection.fits import fit_profiles
from napari_laueot.detection.guesses import LARGE, first_profiles, has_foot, usual_profiles
from napari_laueot.detection.hills import find_hills
from napari_laueot.detection.peaks import find_peaks
from napari_laueot.detection.profiles import (
    COL,
    HEIGHT,
    ROW,
    centre_errors_px2,
    lengths_px,
    paint,
    second_moments_px2,
    sigmas_apart,
    widths_px,
)
from napari_laueot.detection.rings import Band, band_about, find_rings, subtract_rings
from napari_laueot.detection.settings import MAX_WIDTH_PX, Detection
from napari_laueot.detection.spikes import remove_spikes, spike_factor
from napari_laueot.detection.still import Still, subtract_still
from napari_laueot.detection.tails import centre_shifts_px
from napari_laueot.detection.values import Corrections, as_image, enclosed_holes, summed

BLOCK_WIDTHS = 12  # a block of the background is this many spot widths across, or 32 pixels
CONFIRMED = 0.85  # of the threshold: a fit against the local plane has less power than the filter
OTHER_WIDTHS = (1 / 3, 3.0, 9.0)  # of the usual one: between them, a filter loses a seventh
FINEST_FILTER_PX = 0.8  # of those: a finer one would find the gamma hits
OWN_SHAPE = 50  # with less significance than this, a shape leans on its first guess
COMPASS = np.array([[math.cos(k * math.pi / 4), math.sin(k * math.pi / 4)] for k in range(8)])
LARGEST_OVERLOAD_PX2 = 10_000
SHARPEST_BINNED_PX = 0.6  # frames are binned only where the spots stay far broader
FLICKER = 0.25  # of a ring or a still spot: what may be left of it, because it is not even


@dataclass(frozen=True)
class Habits:
    """What all frames of one detector have in common. `remarks` are for the user."""

    corrections: Corrections
    width_px: float
    despike: bool
    sharpest_px: float = 0.0  # a narrower peak is a gamma hit
    dark_spots: bool = False
    still: Still | None = None
    remarks: tuple[str, ...] = ()
    binning: int = 1  # the side of the squares of pixels that are searched as one

    @property
    def binned_width_px(self) -> float:
        return self.width_px / self.binning


@dataclass(frozen=True)
class Found:
    """S spots, the brightest first."""

    pixel: np.ndarray  # (S, 2) row and column
    intensity: np.ndarray  # (S,) counts above the background
    width_px: np.ndarray  # (S,)
    significance: np.ndarray  # (S,) in standard deviations
    moments_px2: np.ndarray  # (S, 2, 2)
    error_px2: np.ndarray  # (S, 2, 2) the covariance of the centre

    def unbinned(self, binning: int) -> Found:
        """In the frame's own pixels. The squares' width comes off the moments, after Sheppard."""
        if binning == 1:
            return self
        moments_px2 = binning**2 * self.moments_px2 - (binning**2 - 1) / 12 * np.eye(2)
        is_shape = np.linalg.eigvalsh(moments_px2)[:, :1, None] > 0
        moments_px2 = np.where(is_shape, moments_px2, binning**2 * self.moments_px2)
        return replace(
            self,
            pixel=(self.pixel + 0.5) * binning - 0.5,
            width_px=np.linalg.det(moments_px2) ** 0.25,
            moments_px2=moments_px2,
            error_px2=binning**2 * self.error_px2,
        )


class _Fits(NamedTuple):
    profiles: np.ndarray  # (P, 6)
    reports: np.ndarray  # (P, 5)
    noise: np.ndarray  # (P,) per pixel

    def only(self, rows: np.ndarray) -> _Fits:
        return _Fits(*(column[rows] for column in self))

    def plus(self, more: _Fits) -> _Fits:
        return _Fits(*map(np.concatenate, zip(self, more, strict=True)))


def levelled(
    frame: np.ndarray, habits: Habits, less: np.ndarray | None = None
) -> tuple[np.ndarray, Background]:
    """The frame as a binned image, without `less`, its smooth background and its spikes."""
    image = summed(as_image(frame, habits.corrections, habits.dark_spots), habits.binning)
    if less is not None:
        image -= less
    background = flatten(image, max(32, round(BLOCK_WIDTHS * habits.binned_width_px)))
    if habits.despike:
        remove_spikes(
            image, background.noise, background.block, spike_factor(habits.binned_width_px)
        )
    return image, background


def _touching(profiles: np.ndarray) -> np.ndarray:
    """(P,) whether each profile overlaps one of its nearest neighbours."""
    pixel = profiles[:, [ROW, COL]]
    touches = np.zeros(len(pixel), bool)
    for other in KDTree(pixel).query(pixel, [2, 3, 4])[1].T if len(pixel) > 1 else ():
        one = np.flatnonzero(other < len(pixel))
        two = other[one]
        sizes = 1 / (sigmas_apart(profiles[one], pixel[two]) + 1e-9)
        sizes += 1 / (sigmas_apart(profiles[two], pixel[one]) + 1e-9)
        touches[one] |= sizes > 1 / 3.5
    return touches


def _fitted(image: np.ndarray, view: Filtered, guesses: np.ndarray) -> _Fits:
    """Fit the `guesses` (P, 6), and take those that hold from `image`."""
    profiles = guesses.copy()
    noise = view.noise_at(guesses[:, [ROW, COL]]) * view.per_pixel
    is_usual = lengths_px(guesses) < LARGE * view.width_px
    reports = fit_profiles(image, profiles, noise, _touching(profiles) & is_usual)
    has_strayed = ~(sigmas_apart(guesses, profiles[:, [ROW, COL]]) < 2 + 1 / view.width_px)
    paint(image, profiles[has_strayed], 1.0)
    return _Fits(profiles, reports, noise).only(~has_strayed)


def _without_stains(fits: _Fits, rest: Filtered) -> _Fits:
    """Without the profiles that have spread over the background. `rest` is what all leave."""
    large = np.flatnonzero(lengths_px(fits.profiles) > 1.5 * LARGE * rest.width_px)
    profiles = fits.profiles[large]
    stains = large[~has_foot(rest, profiles, profiles[:, HEIGHT])]
    return fits.only(np.delete(np.arange(len(fits.noise)), stains))


def _is_blind(image: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """(P,) whether nothing was recorded about each place. A centre there is an extrapolation."""
    around = pixel.round().astype(int)[:, None] + [[0, 0], [0, 1], [1, 0], [0, -1], [-1, 0]]
    around = np.clip(around, 0, np.array(image.shape) - 1)
    return np.isnan(image[around[..., 0], around[..., 1]]).sum(1) >= 4


def _skew(frame: np.ndarray, view: Filtered) -> float:
    """What the long tail of few counts adds to a threshold (the first Cornish-Fisher term)."""
    is_counted = frame.dtype.kind in "iu"
    return is_counted * 0.376 / view.width_px / view.per_pixel * (Detection.threshold**2 - 1) / 6


def _with_blends_split(rest: np.ndarray, fits: _Fits, places: np.ndarray, width_px: float) -> _Fits:
    split, parts, reports = split_blends(rest, fits.profiles, places, fits.noise, width_px)
    whole = np.delete(np.arange(len(fits.noise)), split)
    return fits.only(whole).plus(_Fits(parts, reports, fits.noise[split].repeat(2)))


def _with_faint_spots(
    rest: np.ndarray, fits: _Fits, places: np.ndarray, before: Filtered, view: Filtered
) -> _Fits:
    """A crowd of spots passes for noise. That is measured again in `view`, which is without them.
    Its peaks at `places` (Q, 2) are spots if they were peaks `before` too, as no tail is."""
    noise = view.noise_at(fits.profiles[:, [ROW, COL]]) * view.per_pixel
    has_leant = (fits.noise > 2 * noise) & (fits.reports[:, 0] < OWN_SHAPE)
    paint(rest, fits.profiles[has_leant], 1.0)
    again = _fitted(rest, view, fits.profiles[has_leant])
    fits.reports[:, 0] *= fits.noise / noise
    around = places[:, None] + 1.5 * view.width_px * COMPASS
    summit = before.at(places) - before.at(around).max(1, initial=-np.inf)
    is_new = (summit > 0) & (view.at(places) > 0.8 * before.at(places))
    # On a large spot or a halo, it is one that the fits have left as it was.
    bulge, left = (each.at(places) - each.at(around).mean(1) for each in (before, view))
    is_new |= (summit > bulge / 4) & (np.abs(left - bulge) < bulge / 4)
    more = _fitted(rest, view, usual_profiles(view, places[is_new]))
    is_usual = widths_px(more.profiles) < MAX_WIDTH_RATIO * view.width_px
    is_spot = is_usual | has_foot(view, more.profiles, more.profiles[:, HEIGHT])
    return fits._replace(noise=noise).only(~has_leant).plus(again).plus(more.only(is_spot))


def _with_other_sizes(
    frame: np.ndarray,
    rest: np.ndarray,
    fits: _Fits,
    background: Background,
    threshold: float,
    usual_px: float,
) -> _Fits:
    """With the spots that are too faint for any filter but one of their own size. What the fit of
    a known spot has left, such as its wings, is not one."""
    for width_px in (usual_px * each for each in OTHER_WIDTHS):
        if not FINEST_FILTER_PX <= width_px <= min(MAX_WIDTH_PX, min(rest.shape) / 16):
            continue
        view = filtered(rest, width_px, background)
        peaks = find_peaks(view, threshold + 1, _skew(frame, view))
        is_new = _light_about(fits.profiles, peaks, max(width_px, usual_px)) < view.at(peaks) / 2
        more = _fitted(rest, view, usual_profiles(view, peaks[is_new]))
        more = more.only(has_foot(view, more.profiles, more.profiles[:, HEIGHT]))
        is_sure = more.reports[:, 0] > threshold + 1
        is_sure &= np.abs(np.log(widths_px(more.profiles) / width_px)) < math.log(2.5)
        fits = fits.plus(more.only(is_sure))
    return fits


def _light_about(profiles: np.ndarray, pixel: np.ndarray, width_px: float) -> np.ndarray:
    """(Q,) the light of the nearest profiles at each place (Q, 2), had they broad wings."""
    if not len(profiles):
        return np.zeros(len(pixel))
    distance, nearest = KDTree(profiles[:, [ROW, COL]]).query(
        pixel, [*range(1, min(len(profiles), 8) + 1)]
    )
    moments = second_moments_px2(profiles)[nearest]
    spread = np.trace(moments, axis1=2, axis2=3) + width_px**2
    flux = (profiles[:, HEIGHT] * widths_px(profiles) ** 2)[nearest]
    return (flux / spread * (1 + distance**2 / spread / 2) ** -2).sum(1)


def _doubles(fits: _Fits) -> np.ndarray:
    """The rows that stand where a more significant profile does, as a halo about its core."""
    pixel = fits.profiles[:, [ROW, COL]]
    other = KDTree(pixel).query(pixel, [2])[1][:, 0]
    one = np.flatnonzero(other < len(pixel))
    two = other[one]
    apart = [sigmas_apart(fits.profiles[a], pixel[b]) for a, b in ((one, two), (two, one))]
    is_double = (np.max(apart, 0) < 2) & (np.min(apart, 0) < 1.2)
    return np.where(fits.reports[one, 0] < fits.reports[two, 0], one, two)[is_double]


def _listed(fits: _Fits, shape: tuple[int, ...], sharpest_px: float) -> Found:
    """Brightest first, without those that are too sharp, off the frame or found twice."""
    pixel, width = fits.profiles[:, [ROW, COL]], widths_px(fits.profiles)
    kept = (width > sharpest_px) & ((pixel > -0.5) & (pixel < np.array(shape) - 0.5)).all(1)
    kept[np.flatnonzero(kept)[_doubles(fits.only(kept))]] = False
    intensity = 2 * math.pi * fits.profiles[:, HEIGHT] * width**2
    order = np.flatnonzero(kept)[np.argsort(-intensity[kept], kind="stable")]
    profiles, reports, _ = fits.only(order)
    return Found(
        pixel[order],
        intensity[order],
        width[order],
        reports[:, 0],
        second_moments_px2(profiles),
        centre_errors_px2(profiles, reports),
    )


def search(frame: np.ndarray, habits: Habits, threshold: float, thorough: bool = True) -> Found:
    """Unless it is `thorough`, only the spots that are hills of the usual filter."""
    width_px = habits.binned_width_px
    rings: list[Band] = []
    of_rings, exposure = None, 1.0
    while True:
        image, background = levelled(frame, habits, of_rings)
        if habits.still is not None:
            exposure = subtract_still(image, habits.still)
        if of_rings is not None:
            subtract_rings(image, rings, of_rings)
        overloads = enclosed_holes(image, background.noise, background.block, LARGEST_OVERLOAD_PX2)
        view = filtered(image, width_px, background)
        hills = find_hills(view, threshold)
        if rings or not (
            rings := [band_about(each, image) for each in find_rings(hills, width_px)]
        ):
            break
        # The rings have bent the smooth background, so that is found again without them.
        of_rings = np.zeros(image.shape, np.float32)
        subtract_rings(image, rings, of_rings)

    guesses = first_profiles(image, view, hills, find_peaks(view, threshold, _skew(frame, view)))
    image.ravel()[overloads] = np.nan
    fits = _fitted(image, view, guesses)
    del hills
    before, view = view, filtered(image, width_px, background)
    fits = _without_stains(fits, view)
    if thorough:
        places = find_peaks(view, threshold, _skew(frame, view))
        fits = _with_faint_spots(image, fits, places, before, view)
        fits = _with_blends_split(image, fits, places, width_px)
        fits = _with_other_sizes(frame, image, fits, background, threshold, width_px)
        alone = ~_touching(fits.profiles)
        shifts_px = centre_shifts_px(image, fits.profiles[alone], fits.noise[alone])
        fits.profiles[alone, :HEIGHT] += shifts_px

    image.ravel()[overloads] = 0
    pixel = fits.profiles[:, [ROW, COL]]
    at = np.ravel_multi_index(tuple(pixel.round().astype(int).T), image.shape, mode="clip")
    taken = np.zeros(len(at)) if of_rings is None else of_rings.take(at)
    if habits.still is not None:
        taken += max(exposure, 1) * habits.still.height_at(at)
    beneath = np.abs(taken)
    significance = fits.reports[:, 0] / np.sqrt(1 + background.gain * beneath / fits.noise**2)
    kept = (significance > CONFIRMED * threshold) & ~_is_blind(image, pixel)
    kept &= fits.profiles[:, HEIGHT] > FLICKER * beneath
    sharpest_px = habits.sharpest_px if habits.binning == 1 else SHARPEST_BINNED_PX
    return _listed(fits.only(kept), image.shape, sharpest_px).unbinned(habits.binning)

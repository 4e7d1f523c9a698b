"""What a few frames of a detector tell of all its frames."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from laueot.runtime.workers import thread_map
from napari_laueot.detection.filters import filtered
from napari_laueot.detection.search import Found, Habits, levelled, search
from napari_laueot.detection.settings import MAX_WIDTH_PX, Detection
from napari_laueot.detection.spikes import remove_spikes, spike_factor, spike_shapes
from napari_laueot.detection.still import find_still
from napari_laueot.detection.values import Corrections, as_image, is_wrapped

FIRST_WIDTHS_PX = (1.5, 5.0, 15.0)
BLIND_CELLS = 256  # per side
CLEAR = 10.0  # the threshold for the spots that a detector's habits are learnt from
FEWEST, PLENTY = 3, 100  # of those
SETTLED = 0.15  # the share by which their width may differ from the guess that found them
LARGE_FRAME = 2500**2  # pixels
BINNED_PX = 1.5  # a large frame is binned for as long as its spots stay this wide
FILM_WIDTH_PX = 2.5  # of the filter that dark and bright spots are compared with
MIN_DESPIKED_PX = 0.49  # despiking would take spots of this width
BROAD_PX = 0.9  # no gamma hit is as wide

NARROWER = 0.45  # of the spots' width: a narrower peak is of another kind
SPECK_PX, SPECK_RATIO = 1.2, 4  # specks are narrower than this, and than spots by this factor

DARK_SPOTS = "its spots are darker than the background, and were read so."
IN_DOUBT = (
    "it shows both dark and bright spots. The {} ones were taken: if that is wrong, set polarity."
)
SHARP_SPOTS = (
    "its sharpest peaks have the shape of spots, and were kept. If they are gamma hits, set "
    "width_px to that of the true spots."
)
SPECKS = (
    "its spots are {:.1f} px wide, so faint peaks of {:.1f} px were taken for gamma hits. If they "
    "are spots too, turn despike off."
)
WRAPPED = "its negative values are unsigned counts that have wrapped round, and were read so."
MASK_INVERTED = (
    "the mask would hide all of its spots, so it was read the other way: 0 for a pixel to ignore."
)
MASK_IN_DOUBT = (
    "the mask hides most of its spots. Pixels where the mask is not 0 are ignored: invert it if 1 "
    "means good."
)


def _clear_spots(frames: Sequence[np.ndarray], habits: Habits) -> list[Found]:
    return [search(frame, habits, CLEAR, thorough=False) for frame in frames]


def _with_width(frames: Sequence[np.ndarray], habits: Habits) -> tuple[Habits, list[Found]]:
    """With the usual width of the clear spots, which are returned too: detect with a guess, and
    take what the fits say."""
    for width_px in FIRST_WIDTHS_PX:
        for _ in range(6):
            trial = replace(habits, width_px=width_px)
            spots = _clear_spots(frames[:1], trial)
            # Plenty of spots on one frame are enough to refute a guess.
            first = spots[0].width_px
            if len(first) < PLENTY or abs(np.median(first) / width_px - 1) < 2 * SETTLED:
                spots += _clear_spots(frames[1:], trial)
            widths = np.concatenate([each.width_px for each in spots])
            if len(widths) < FEWEST:
                break
            guess, width_px = width_px, float(np.median(widths).clip(MIN_DESPIKED_PX, MAX_WIDTH_PX))
            if abs(width_px / guess - 1) < SETTLED:
                break
        if len(widths) >= FEWEST:
            return replace(habits, width_px=round(width_px, 2)), spots
    return replace(habits, width_px=FIRST_WIDTHS_PX[0]), spots


def _saying(habits: Habits, remark: str) -> Habits:
    return replace(habits, remarks=(*habits.remarks, remark))


def _with_mask_as_meant(frames: Sequence[np.ndarray], habits: Habits) -> Habits:
    """A mask is for what is bad, and that is seldom most of a detector."""
    mask = habits.corrections.mask
    if mask is None or mask.mean() <= 0.5:
        return habits
    other = replace(habits, corrections=replace(habits.corrections, mask=~mask))
    shown, hidden = (
        sum(len(found.pixel) for found in _clear_spots(frames, each)) for each in (habits, other)
    )
    if hidden < max(FEWEST, shown):
        return habits
    is_plain = shown < FEWEST and 0 < (~mask).mean() < 0.2
    return _saying(other, MASK_INVERTED) if is_plain else _saying(habits, MASK_IN_DOUBT)


def _with_polarity(frame: np.ndarray, habits: Habits) -> Habits:
    """With dark spots, if those outweigh the bright ones. Dust on a film is bright, but small."""
    for (part,), corrections in _quarter_then_whole([frame], habits.corrections):
        image, background = levelled(part, replace(habits, despike=False, corrections=corrections))
        view = filtered(image, FILM_WIDTH_PX, background)
        least = CLEAR / 2 * np.median(view.noise)
        below, above = np.count_nonzero(view.smooth < -least), np.count_nonzero(view.smooth > least)
        if 10 * below <= above and (above > PLENTY or part is frame):
            return habits
    weights = []
    for dark_spots in (False, True):
        trial = replace(habits, dark_spots=dark_spots, width_px=FILM_WIDTH_PX)
        found = search(frame, trial, CLEAR / 2, thorough=False)
        area = np.minimum(found.width_px / FILM_WIDTH_PX, 1) ** 2
        weights.append(float(area @ np.log(found.significance / (CLEAR / 2)).clip(0)))
    bright, dark = weights
    # Films and inverted pictures nearly always have 8 bits, and detectors' own files more.
    odds = (dark + 1) / (bright + FEWEST) / (1 if frame.dtype == np.uint8 else 2)
    habits = replace(habits, dark_spots=bool(odds > 1))
    if 0.5 < odds < 2 and dark > FEWEST:
        return _saying(habits, IN_DOUBT.format("dark" if habits.dark_spots else "bright"))
    return _saying(habits, DARK_SPOTS) if habits.dark_spots else habits


def _with_sharp_spots(frames: Sequence[np.ndarray], habits: Habits, spots: list[Found]) -> Habits:
    """Without despiking, if the spikes are spots. Beside broader `spots`, they must look it."""
    before, background = levelled(frames[0], replace(habits, despike=False))
    after = before.copy()
    remove_spikes(after, background.noise, background.block, spike_factor(habits.width_px))
    are_graded, are_round = spike_shapes(before, after, float(np.median(background.noise)))
    is_alone = sum(np.count_nonzero(each.width_px > BROAD_PX) for each in spots) < FEWEST
    if not (are_round or (are_graded and is_alone)):
        return replace(habits, sharpest_px=NARROWER * min(habits.width_px, 1))
    habits = _saying(replace(habits, despike=False), SHARP_SPOTS)
    return _with_width(frames, habits)[0] if is_alone else habits


def _without_specks(frame: np.ndarray, habits: Habits) -> Habits:
    """Optics blur gamma hits into specks. Those are faint, and far sharper than the clear spots."""
    if SPECK_PX < habits.width_px < SPECK_RATIO * BROAD_PX:
        return habits
    found = search(frame, habits, CLEAR / 2)
    is_sharp = found.width_px < SPECK_PX * 1.5
    if is_sharp.sum() < FEWEST:
        return habits
    speck_px, of_specks = np.median(found.width_px[is_sharp]), found.significance[is_sharp]
    is_broad = found.width_px > SPECK_RATIO * speck_px
    is_broad &= found.significance > np.quantile(of_specks, 0.9)
    if is_broad.sum() < 2 * FEWEST or np.median(of_specks) > CLEAR:
        return habits
    is_between = (found.width_px > 2 * speck_px) & (found.width_px < SPECK_RATIO * speck_px)
    if is_between.sum() > is_sharp.sum():  # grains of every size, not peaks of two kinds
        return habits
    width_px = round(float(np.median(found.width_px[is_broad])), 2)
    habits = replace(habits, width_px=width_px, despike=True, sharpest_px=NARROWER * width_px)
    remarks = tuple(each for each in habits.remarks if each != SHARP_SPOTS)
    return _saying(replace(habits, remarks=remarks), SPECKS.format(width_px, speck_px))


def _quarter_then_whole(
    frames: Sequence[np.ndarray], whole: Corrections
) -> Iterator[tuple[Sequence[np.ndarray], Corrections]]:
    """A band of a large frame, above its hole, is quicker to learn from."""
    height = len(frames[0])
    if frames[0].size > LARGE_FRAME and np.max(whole.hole_radius_px) < height / 8:
        rows = slice(height // 8, 3 * height // 8)
        dark, flat, mask = (
            None if each is None else each[rows] for each in (whole.dark, whole.flat, whole.mask)
        )
        yield [frame[rows] for frame in frames], Corrections(dark, flat, mask)
    yield frames, whole


def _binning(frame: np.ndarray, habits: Habits) -> int:
    """As much as leaves even the narrowest of plenty of spots well sampled. A small grain's may be
    far sharper and fainter than the usual ones, so this takes a whole search."""
    if habits.width_px < 2 * BINNED_PX:
        return 1
    widths_px = search(frame, habits, Detection.threshold).width_px
    if len(widths_px) < PLENTY:
        return 1
    return max(int(np.quantile(widths_px, 1 / PLENTY) / BINNED_PX), 1)


def learn_habits(
    frames: Sequence[np.ndarray], settings: Detection, corrections: Corrections
) -> Habits:
    """From a frame or two (rows, columns) of any number type."""
    width_px, is_dark = settings.width_px or FIRST_WIDTHS_PX[0], settings.polarity == "dark"
    habits = Habits(corrections, width_px, settings.despike, dark_spots=is_dark)
    if any(map(is_wrapped, frames)):
        habits = _saying(habits, WRAPPED)
    habits = _with_mask_as_meant(frames, habits)
    if settings.polarity == "auto":
        habits = _with_polarity(frames[0], habits)
    if settings.width_px:
        despike = settings.despike and width_px > MIN_DESPIKED_PX
        return replace(habits, despike=despike, sharpest_px=despike * NARROWER * width_px)
    for part, of_part in _quarter_then_whole(frames, habits.corrections):
        learnt, spots = _with_width(part, replace(habits, corrections=of_part))
        if sum(len(each.pixel) for each in spots) >= PLENTY:
            break
    if settings.despike:
        learnt = _without_specks(part[0], _with_sharp_spots(part, learnt, spots))
    binning = _binning(part[0], learnt) if frames[0].size > LARGE_FRAME else 1
    return replace(learnt, corrections=habits.corrections, binning=binning)


def with_still(habits: Habits, frames: Iterable[np.ndarray]) -> Habits:
    """With what stands still on frames that share no reflection."""
    levels = list(thread_map(partial(levelled, habits=habits), frames))
    if not levels:
        return habits
    levels.sort(key=lambda level: level[1].noise.mean())
    images, usual = [image for image, _ in levels], levels[len(levels) // 2][1]
    still = find_still(images, usual, habits.binned_width_px)
    return replace(habits, still=still if len(still.pixels) else None)


def blind_cells(frames: Sequence[np.ndarray], corrections: Corrections) -> np.ndarray:
    """(BLIND_CELLS, BLIND_CELLS) over the detector: those that are masked or dead on all frames."""
    middles = (np.arange(BLIND_CELLS) + 0.5) / BLIND_CELLS
    pixels = np.ix_(*((middles * (size - 1)).round().astype(int) for size in frames[0].shape))
    return np.all([np.isnan(as_image(frame, corrections)[pixels]) for frame in frames], 0)


def find_spots(
    frame: np.ndarray, settings: Detection, corrections: Corrections | None = None
) -> Found:
    """The spots of a frame by itself."""
    habits = learn_habits([frame], settings, corrections or Corrections())
    return search(frame, habits, settings.threshold)

"""Spots of all shapes, on all backgrounds, in all kinds of numbers."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree
from scipy.special import ndtr

from napari_laueot.detection import frame as remarks
from napari_laueot.detection.background import flatten
from napari_laueot.detection.frame import find_spots, learn_habits, with_still
from napari_laueot.detection.search import search
from napari_laueot.detection.settings import Detection
from napari_laueot.detection.values import Corrections, enclosed_holes, widened

SIZE = 640
ROWS, COLS = np.mgrid[:SIZE, :SIZE]
RADIUS = np.hypot(ROWS - 319.5, COLS - 319.5)
JITTER = np.random.default_rng(0).random((36, 2))
GRID = np.indices((6, 6)).reshape(2, -1).T * 96 + 78 + 4 * JITTER


def spots(places=GRID, counts=20_000, width=1.5):
    """Gaussians, integrated over each pixel."""
    edges = np.arange(SIZE + 1) - 0.5
    down, across = (np.diff(ndtr((edges - each[:, None]) / width)) for each in places.T)
    return counts * down.T @ across


def frame_of(place, turn):
    offset = (ROWS - place[0] + 1j * (COLS - place[1])) * np.exp(-1j * turn)
    return offset.real, offset.imag


def slab(place, turn, length, breadth):
    along, across = frame_of(place, turn)
    return ndtr(length / 2 - np.abs(along)) * ndtr(breadth / 2 - np.abs(across))


def streak(place, turn, length):
    along, across = frame_of(place, turn)
    return np.exp(-0.5 * (along / length) ** 2 - 0.5 * (across / 1.5) ** 2)


def counted(light, seed=0):
    return np.random.default_rng(seed).poisson(light).astype(np.int32)


def check(image, places=GRID, within_px=0.2, **corrections):
    """The spots in the order of `places`, and the remarks."""
    habits = learn_habits([image], Detection(), Corrections(**corrections))
    found = search(image, habits, Detection.threshold)
    distance_px, order = KDTree(found.pixel).query(places)
    # Noise reaches 5 standard deviations about once on a frame of this size, but never 6.
    others = np.delete(found.significance, order)
    assert len(others) <= 2
    assert (others < 6).all()
    assert distance_px.max() < within_px
    return type(found)(*(column[order] for column in vars(found).values())), habits.remarks


@pytest.mark.parametrize("height", [60, 2000])
def test_slabs_among_small_spots_are_whole(height):
    slabs = sum(slab(place, k, 36, 20) for k, place in enumerate(GRID[::3]))
    small = spots(np.delete(GRID, np.s_[::3], 0))
    found, _ = check(counted(100 + small + height * slabs), within_px=0.8)
    assert np.median(found.intensity[::3]) == pytest.approx(height * 36 * 20, rel=0.2)


def test_streaks_keep_their_length_and_direction():
    turns = np.arange(len(GRID))
    lengths_px = np.linspace(3, 12, len(GRID))
    light = sum(map(streak, GRID, turns, lengths_px))
    found, _ = check(counted(100 + 500 * light), within_px=0.5)
    variances, axes = np.linalg.eigh(found.moments_px2)
    assert np.allclose(np.sqrt(variances[:, 1]), lengths_px, rtol=0.1)
    assert np.abs(axes[:, 0, 1] * np.cos(turns) + axes[:, 1, 1] * np.sin(turns)).min() > 0.995


def test_a_centre_is_that_of_the_whole_intensity():
    along, across = frame_of((0, 0), 0)
    comet = np.exp(-np.maximum(along[:60, :60] - 20, -9) / 4) * ndtr(along[:60, :60] / 1.5 - 14)
    comet *= 20_000 * np.exp(-0.5 * ((across[:60, :60] - 30) / 1.5) ** 2)
    light = np.pad(np.tile(np.pad(comet, 20), (6, 6)), 20)
    places = np.indices((6, 6)).reshape(2, -1).T * 100 + 40 + ndimage.center_of_mass(comet)
    check(counted(100 + light), places, within_px=0.5)


def test_sizes_from_half_a_pixel_to_fifteen_on_one_frame():
    widths_px = [0.5, 1.5, 5, 15]
    light = sum(spots(GRID[k::4], 3000 * w**2 + 5000, w) for k, w in enumerate(widths_px))
    found, _ = check(counted(100 + light), within_px=0.5)
    with_pixel_px = np.sqrt(np.square(widths_px) + 1 / 12)
    assert np.allclose(found.width_px.reshape(-1, 4), with_pixel_px, rtol=0.15)


def test_the_stated_error_of_a_centre_is_its_scatter():
    squares = []
    for seed, counts in enumerate([1500, 20_000, 500_000]):
        found = check(counted(100 + spots(counts=counts, width=2), seed), within_px=1)[0]
        offset = (found.pixel - GRID)[..., None]
        squares.append((offset * np.linalg.solve(found.error_px2, offset)).mean())
    assert np.allclose(np.sqrt(squares), 1, atol=0.3)


def test_sharp_spots_are_kept_and_said_to_be():
    assert check(counted(20 + spots(width=0.35)))[1] == (remarks.SHARP_SPOTS,)


def test_powder_rings_are_background():
    rings = sum(np.exp(-0.5 * ((RADIUS - radius) / 2) ** 2) for radius in (110, 175, 260))
    check(counted(100 + 300 * rings + spots()))


def test_steps_between_quadrants_are_background():
    check(counted(100 + 150 * (ROWS >= 320) + 60 * (COLS >= 320) + spots()))


def test_what_stands_still_in_a_series_is_background():
    scratch = 400 * (streak((30, 300), 1.5, 15) + slab((610, 200), 0, 8, 8))
    fixed = 100 + scratch + spots(GRID[:9] + 45)
    frames = [counted(fixed + spots(GRID + np.array([0, 7 * k - 21])), k) for k in range(7)]
    habits = with_still(learn_habits(frames[:2], Detection(), Corrections()), frames)
    found = search(frames[3], habits, Detection.threshold)
    assert len(found.pixel) == len(GRID)
    assert KDTree(found.pixel).query(GRID)[0].max() < 0.2


def test_a_spot_on_one_frame_of_a_few_does_not_stand_still():
    shifts = [np.array([0, 14 * k - 35]) for k in range(6)]
    frames = [counted(100 + spots(GRID + each, 40_000, 4.0), k) for k, each in enumerate(shifts)]
    still = with_still(learn_habits(frames[:2], Detection(), Corrections()), frames).still
    assert still is None or len(still.pixels) < 0.02 * frames[0].size


def test_dark_spots_on_a_film():
    film = (230 - counted(20 + spots(counts=4000, width=2.5))).astype(np.uint8)
    assert check(film, within_px=0.3)[1] == (remarks.DARK_SPOTS,)


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1e9])
def test_floats_of_any_scale(scale):
    assert check((counted(100 + spots()) * scale).astype(np.float32))[1] == ()


def test_faint_spots_beside_a_million_counts():
    check(counted(2 + spots(GRID[1:], 300) + spots(GRID[:1], 2e7)), within_px=0.5)


def test_overloads_with_the_flag_of_the_gaps():
    image = counted(100 + spots(counts=300_000, width=2))
    image[(image > 6000) | (np.abs(COLS - 320) < 4)] = -1
    check(image)


def test_unsigned_counts_saved_as_signed():
    assert check(counted(100 + spots(counts=800_000)).astype(np.int16))[1] == (remarks.WRAPPED,)


def test_a_mask_of_the_good_pixels():
    image = counted(100 + spots())
    assert check(image, mask=np.abs(COLS - 320) > 5)[1] == (remarks.MASK_INVERTED,)


def test_a_large_frame_gives_the_spots_of_its_tiles():
    tile = counted(100 + spots())
    found = find_spots(np.tile(tile, (4, 4)), Detection())
    assert len(found.pixel) == 16 * len(GRID)
    assert KDTree(GRID).query(found.pixel % SIZE)[0].max() < 0.2


@pytest.mark.parametrize("reach", [0, 1, 4, 9])
def test_still_pixels_are_widened_as_scipy_does(reach):
    marked = np.random.default_rng(reach).random((60, 90)) < 0.01
    assert np.array_equal(widened(marked.copy(), reach), maximum_filter(marked, 2 * reach + 1))


def test_only_small_holes_within_a_spot_are_filled():
    image = np.zeros((40, 60), np.float32)
    image[2:12, 2:12], image[2:12, 20:30], image[20:35, 2:20], image[30:, 40:50] = 50, 50, 50, 50
    image[4, 6] = 80
    image[5:8, 5:8] = image[8, 7:10] = np.nan
    enclosed = np.flatnonzero(np.isnan(image))
    image[5:12, 24:26] = np.nan  # open below
    image[23:32, 5:17] = np.nan  # too large
    image[36:, 44:46] = np.nan  # at the edge
    expected = image.copy()
    expected.ravel()[enclosed] = 80
    assert np.array_equal(enclosed_holes(image, np.ones((2, 2)), 32, 100), enclosed)
    assert np.array_equal(image, expected, equal_nan=True)


@pytest.mark.parametrize("shape", [(200, 300), (225, 257), (256, 256)])
def test_a_slope_leaves_no_ridge_along_the_last_edges(shape):
    row, col = np.indices(shape)
    image = np.random.default_rng(0).normal(100 + 0.1 * row + 0.15 * col).astype("f4")
    flatten(image, 32)
    assert abs(image[-4:].mean()) < 0.3 and abs(image[:, -4:].mean()) < 0.3

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import ndtr

from laueot import InputError
from napari_laueot.detection.filters import _binned, blur
from napari_laueot.detection.fits import try_groups
from napari_laueot.detection.frame import Corrections, find_spots, learn_habits
from napari_laueot.detection.profiles import gather, pixels_about
from napari_laueot.detection.settings import Detection
from napari_laueot.detection.spikes import remove_spikes

SIZE = 400
ROWS, COLS = np.mgrid[:SIZE, :SIZE]
RADIUS = np.hypot(ROWS - 199.5, COLS - 199.5)
GRID = np.indices((6, 6)).reshape(2, -1).T * 52 + 68 + np.random.default_rng(0).random((36, 2))


def frame(places=GRID, height=300.0, width=2.0, background=None, seed=0):
    light = (
        150 + 400 * np.exp(-RADIUS / 150) + 0.2 * COLS
        if background is None
        else background + 0.0 * ROWS
    )
    for (row, col), peak in zip(places, np.broadcast_to(height, len(places)), strict=True):
        light = light + peak * np.exp(-((ROWS - row) ** 2 + (COLS - col) ** 2) / (2 * width**2))
    return np.random.default_rng(seed).poisson(light).astype(float)


def check(image, places=GRID, within_px=0.35, corrections=None, **settings):
    found = find_spots(image, Detection(**settings), corrections)
    assert len(found.pixel) == len(places)
    assert KDTree(found.pixel).query(places)[0].max() < within_px
    return found


@pytest.mark.parametrize("width", [0.8, 2.0, 5.0])
def test_centres_widths_and_intensities_on_an_uneven_background(width):
    found = check(frame(width=width, height=900), within_px=0.2)
    assert np.median(found.width_px) == pytest.approx(width, rel=0.05)
    assert np.median(found.intensity) == pytest.approx(2 * np.pi * width**2 * 900, rel=0.05)


def test_gamma_hits_and_hot_pixels_are_no_spots():
    image, rng = frame(), np.random.default_rng(1)
    for row, col in rng.integers(SIZE, size=(60, 2)):
        image[row : row + rng.integers(1, 3), col : col + rng.integers(1, 3)] += rng.integers(
            500, 30000
        )
    image[tuple(rng.integers(SIZE, size=(2, 40)))] = 65535
    check(image.astype(np.uint16))


def test_saturated_spots_are_one_spot_each():
    height = np.where(np.arange(36) % 5, 900, 500_000)
    check(np.minimum(frame(height=height), 4095).astype(np.uint16))


def test_touching_spots_are_parted():
    places = np.r_[GRID[:12], GRID[:12] + np.array([4.5, 5.5]), GRID[12:]]
    check(frame(places, np.where(np.arange(48) < 12, 1500, 700)), places)


def bell(x):
    return np.exp(-(x**2) / 2)


def shaped(shape, height):
    """Spots at GRID, each turned its own way. `shape` takes lengths in widths of 2 pixels."""
    light, turns = 200.0, np.exp(1j * np.arange(len(GRID)))
    for (row, col), turn in zip(GRID, turns, strict=True):
        z = (ROWS - row + 1j * (COLS - col)) / turn / 2
        light = light + height * shape(z.real, z.imag)
    return frame([], background=light), 2 * np.c_[turns.real, turns.imag]


@pytest.mark.parametrize(("gap", "share"), [(3, 1), (3, 0.2), (4, 0.05)])
def test_a_spot_without_a_peak_of_its_own_is_found(gap, share):
    image, along = shaped(lambda u, v: bell(v) * (bell(u) + share * bell(u - gap)), 10_000)
    found = check(image, np.r_[GRID, GRID + gap * along], within_px=0.25, width_px=2)
    assert np.median(found.intensity[36:]) == pytest.approx(8 * np.pi * 10_000 * share, rel=0.05)


@pytest.mark.parametrize("height", [300, 3000])
@pytest.mark.parametrize(
    "shape",
    [
        lambda u, v: (1 + (u**2 + v**2) / 2) ** -1.5,
        lambda u, v: bell(np.hypot(u, v)) + 0.1 * bell(np.hypot(u, v) / 3),
        lambda u, v: bell(v) * (ndtr(u + 3) - ndtr(u - 3)),
        lambda u, v: bell(v) * np.exp(-np.maximum(u, -9) / 2) * ndtr(u - 0.5) * 2,
    ],
    ids=["wings", "halo", "rod", "comet"],
)
def test_a_spot_that_is_no_gaussian_is_not_split(shape, height):
    image, along = shaped(shape, height)
    u = np.linspace(-30, 30, 601)
    centroid = np.average(u, weights=shape(u, 0))
    check(image, GRID + centroid * along, within_px=1.5, width_px=2)


def test_the_filter_is_scipys():
    image = frame()[:90, :130].astype(np.float32)
    image[5, 7] = np.nan
    expected = ndimage.gaussian_filter(np.nan_to_num(image), 2.3, mode="constant", truncate=3)
    assert np.allclose(blur(image, 2.3), expected, rtol=1e-5)


@pytest.mark.parametrize("cell", [2, 4, 7])
def test_a_binned_frame_holds_the_means_of_squares(cell):
    image = frame()[:90, :131].astype(np.float32)
    image[5, 7] = np.nan
    rows, cols = 90 // cell, 131 // cell
    squares = np.nan_to_num(image[: rows * cell, : cols * cell]).reshape(rows, cell, cols, cell)
    assert np.allclose(_binned(image, cell), squares.mean((1, 3)), rtol=1e-5)


@pytest.mark.parametrize("cell", [1, 3])
@pytest.mark.parametrize("centre", [(200.3, 100.6), (2.2, 396.9)])
def test_a_guess_is_weighed_on_the_pixels_of_its_fit(centre, cell):
    image, one = frame().astype(np.float32), np.array([[*centre, 100, 0.2, 0.1, 0.15]])
    image[::9, ::7] = np.nan
    room = np.empty((3, 5000))
    count = gather(image, one, cell, room)
    assert np.allclose(np.c_[pixels_about(image, one, cell)], room[:, :count].T)


def test_a_window_of_most_of_a_frame_is_fitted():
    rest = np.zeros((SIZE, SIZE), np.float32)
    broad, sharp = [200, 200, 100, 1 / 50, 0, 1 / 50], [200, 200, 100, 1, 0, 1]
    guess = np.array([[[203, 198, 80, 1 / 50, 0, 1 / 50]]])
    groups = try_groups(rest, np.array([[broad, sharp]]), guess, np.ones(1))[0]
    assert np.allclose(groups[0, 0], broad, atol=0.05)


def test_a_track_two_pixels_wide_is_removed():
    image = np.zeros((64, 64), np.float32)
    image[10:40, 20:22] = 1000
    remove_spikes(image, np.ones((2, 2), np.float32), 32, 4.0)
    assert not image.any()


def test_a_streak_is_one_spot():
    streak = 3000 * np.exp(-((ROWS - 40.3) ** 2 / 8 + (COLS - 200.6) ** 2 / 72))
    check(frame(background=200 + streak), np.r_[GRID, [[40.3, 200.6]]])


def test_a_round_screen_a_beam_hole_and_module_gaps():
    image = frame().astype(np.int32)
    image[(RADIUS > 198) | (RADIUS < 15)] = 0
    check(image)
    image = frame().astype(np.int32)
    image[:, 90:97], image[RADIUS < 15] = -1, 7
    check(image, corrections=Corrections(hole_radius_px=15))


def test_few_counts_nan_pixels_and_no_noise_at_all():
    check(frame(height=25, background=0.2).astype(np.uint8), within_px=0.5)
    holed = frame()
    holed[np.random.default_rng(2).random(holed.shape) < 0.01] = np.nan
    check(holed)
    clean = sum(np.exp(-((ROWS - row) ** 2 + (COLS - col) ** 2) / 8) for row, col in GRID)
    check(clean, within_px=0.02)


def test_broad_spots_around_a_bright_direct_beam():
    places = GRID[np.hypot(*(GRID - 199.5).T) > 90]
    glow = 30 + 3000 * np.exp(-RADIUS / 22)
    found = find_spots(np.minimum(frame(places, 60, 5, glow), 255).astype(np.uint8), Detection())
    assert KDTree(found.pixel).query(places)[0].max() < 1
    assert (np.hypot(*(found.pixel - 199.5).T) > 90).sum() == len(places)
    assert len(found.pixel) <= len(places) + 3


def test_dark_flat_and_mask():
    rng = np.random.default_rng(3)
    dark, flat = rng.exponential(200, (SIZE, SIZE)), rng.uniform(0.5, 1.5, (SIZE, SIZE))
    check(
        frame() * flat + dark, GRID[GRID[:, 0] > 95], corrections=Corrections(dark, flat, ROWS < 95)
    )


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((64, 64), np.uint16),
        np.full((64, 64), np.nan),
        frame([]),
        np.ones((2, 2)),
        frame([], background=0.05),
    ],
)
def test_a_blank_frame_has_no_spots(image):
    assert len(find_spots(image, Detection()).pixel) == 0


def test_senseless_settings_are_refused():
    with pytest.raises(InputError, match="threshold"):
        Detection(threshold=0)


@pytest.mark.parametrize(("narrowest", "binning"), [(5.0, 3), (3.5, 2), (1.2, 1)])
def test_a_large_frame_is_binned_as_far_as_its_spots_allow(monkeypatch, narrowest, binning):
    monkeypatch.setattr("napari_laueot.detection.frame.LARGE_FRAME", SIZE**2 - 1)
    monkeypatch.setattr("napari_laueot.detection.frame.PLENTY", 30)
    image = frame(GRID[4:], 900, 5.0) + frame(GRID[:4], 900, narrowest, background=0)
    image[[30, 200, 371], [40, 203, 15]] += 20_000  # gamma hits
    assert learn_habits([image], Detection(), Corrections()).binning == binning
    found = check(image, within_px=0.15)
    rows = KDTree(found.pixel).query(GRID)[1]
    widths_px = np.r_[[narrowest] * 4, [5.0] * 32]
    assert found.width_px[rows] == pytest.approx(widths_px, rel=0.04)
    assert found.intensity[rows] == pytest.approx(2 * np.pi * 900 * widths_px**2, rel=0.06)
    missed = (found.pixel[rows] - GRID) ** 2 / found.error_px2[rows].diagonal(0, 1, 2)
    assert 0.4 < missed.mean() < 2.5

"""Faint, sharp peaks beside broad spots: gamma hits behind a lens, or the spots of small grains."""

import numpy as np
from scipy.spatial import KDTree

from napari_laueot.detection.frame import find_spots
from napari_laueot.detection.settings import Detection

PLACES = np.mgrid[35:700:70, 35:700:70].reshape(2, -1).T + 0.3


def is_found(widths_px):
    """For a peak of each width. A thicker grain has a higher one."""
    rows, columns = np.ogrid[:700, :700]
    frame = np.random.default_rng(0).normal(100, 1, (700, 700))
    for (row, column), width_px in zip(PLACES, widths_px, strict=True):
        apart_px2 = (rows - row) ** 2 + (columns - column) ** 2
        frame += (2 + 2.4 * width_px) * np.exp(-apart_px2 / (2 * width_px**2))
    found = find_spots(frame.astype(np.float32), Detection())
    return KDTree(found.pixel).query(PLACES)[0] < 1.5


def test_specks_are_left_out_where_no_size_lies_between_them_and_the_spots():
    found = is_found(np.repeat([1, 7], [80, 20]))
    assert not found[:80].any() and found[80:].all()


def test_small_grains_keep_their_spots_among_grains_of_every_size():
    widths_px = np.r_[np.full(10, 1.1), np.linspace(2, 5, 75), np.full(15, 8)]
    assert is_found(widths_px)[10:].mean() > 0.97

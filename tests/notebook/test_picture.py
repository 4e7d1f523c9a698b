"""The browser is sent what is in view, and no more."""

import numpy as np
from skimage.measure import block_reduce

from napari_laueot.notebook.picture import Frames, View, binned


def test_bins_are_means_even_of_full_counts():
    image = np.random.default_rng(0).integers(60_000, 65_536, (50, 70), "u2")
    assert np.allclose(binned(image, 4), block_reduce(image[:48, :68], 4, np.mean))


def test_a_close_view_has_its_own_pixels_and_a_far_one_is_binned(session, image_run):
    session.open(image_run)
    frames, raw = Frames(session), image_run.frames["back"][1].values
    frames.follow()
    spots = image_run.spots.to_dataframe().query("frame == 1 and detector == 'back'")
    row, col = spots.query("20 < row < 380 and 20 < col < 380").iloc[0][["row", "col"]].map(round)
    close = View(row - 5.5, col - 8.5, row + 4.5, col + 7.5, zoom=40)
    about, (grey,) = frames.tiles(1, close, gain=0.01)
    assert about["tiles"] == [{"top": close.top, "left": close.left, "step": 1, "shape": (10, 16)}]
    counts = raw[row - 5 : row + 5, col - 8 : col + 8].ravel()
    by_counts = np.frombuffer(grey, "u1")[counts.argsort()].astype(int)
    assert (np.diff(by_counts) >= 0).all() and by_counts[-1] > by_counts[0]

    about, _ = frames.tiles(1, View(-50, -50, 2000, 2000, zoom=0.25), gain=1)
    assert [tile["shape"] for tile in about["tiles"]] == [(100, 100)] * 2

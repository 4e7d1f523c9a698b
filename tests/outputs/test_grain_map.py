"""The grain map's volumes, and the sample's shape."""

import numpy as np
import pytest
from scipy.cluster.vq import kmeans2

from napari_laueot.outputs.sample_shape import SampleShape


def test_each_grain_gets_its_share_of_the_map_also_after_a_deletion(run):
    run.delete_grains(2)
    cells, share = run.grain_map(32).values, run.grains.volume_share
    assert float(share.sum()) == pytest.approx(1)
    filled = [(cells == grain).mean() for grain in share.grain.values]
    assert filled == pytest.approx(share.values, abs=0.01)


@pytest.mark.parametrize("bore_mm", [0, 0.7])
def test_a_rod_or_a_tube_shows_in_a_box_that_is_too_large(bore_mm):
    points_mm = np.random.default_rng(0).uniform(-2, 2, (60_000, 3))
    radius_mm = np.hypot(*points_mm[:, :2].T)
    inside = (radius_mm < 1.3) & (radius_mm >= bore_mm) & (np.abs(points_mm[:, 2]) < 1)
    centres_mm, grain = kmeans2(points_mm[inside], 400, minit="points", seed=0)
    shape = SampleShape(centres_mm, np.bincount(grain) / len(grain), np.full(3, 4.0))
    holds = shape.holds(points_mm)
    assert (holds & inside).sum() > 0.8 * (holds | inside).sum()
    assert shape.holds(np.zeros((1, 3)))[0] == (bore_mm == 0)

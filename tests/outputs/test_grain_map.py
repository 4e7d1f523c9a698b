"""The estimate: its volumes, its centres and the sample's shape."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.cluster.vq import kmeans2

from laueot.shapes.estimate import estimate_shapes


def test_each_grain_gets_its_share_of_the_map_also_after_a_deletion(run):
    run.delete_grains(2)
    cells, share = run.grain_map(32).values, run.grains.volume_share
    assert float(share.sum()) == pytest.approx(1)
    filled = [(cells[cells >= 0] == grain).mean() for grain in share.grain.values]
    assert filled == pytest.approx(share.values, abs=0.01)


def test_a_spot_list_gives_an_estimate_that_says_so_and_why(run):
    assert run.grain_map().note == "Estimated grain map" and "map" not in run.summary()
    assert (
        "Estimated grain map: from centres and volumes alone, because a spot list"
        in run.shapes().summary()
    )


@pytest.mark.parametrize("bore_mm", [0, 0.7])
def test_a_rod_or_a_tube_shows_in_a_large_box_with_each_cell_on_its_centre(bore_mm):
    def is_inside(points_mm):
        radius_mm = np.hypot(points_mm[..., 0] - 0.3, points_mm[..., 1])
        return (radius_mm < 1.3) & (radius_mm >= bore_mm) & (np.abs(points_mm[..., 2]) < 1)

    points_mm = np.random.default_rng(0).uniform(-2, 2, (200_000, 3))
    centres_mm, grain = kmeans2(points_mm[is_inside(points_mm)], 300, minit="points", seed=0)
    shapes = estimate_shapes(centres_mm, np.bincount(grain) / len(grain), np.full(3, 4.0))
    true = is_inside(shapes.centres_mm(np.moveaxis(np.indices(shapes.row.shape), 0, -1)))
    assert (true & (shapes.row >= 0)).sum() > 0.85 * (true | (shapes.row >= 0)).sum()
    assert (shapes.row[32, 32, 36] >= 0) == (bore_mm == 0)
    centroids = ndimage.center_of_mass(shapes.row >= 0, shapes.row + 1, range(1, 301))
    missed_mm = np.linalg.norm(shapes.centres_mm(np.array(centroids)) - centres_mm, axis=1)
    assert np.median(missed_mm) < 0.015  # of grains that are 0.4 mm across


@pytest.mark.parametrize("size_mm", [(3, 3, 3), (3, 3, 0), (0, 0, 3)])
@pytest.mark.parametrize("count", [1, 2, 6])
def test_few_grains_and_flat_samples_get_their_shares(size_mm, count):
    rng = np.random.default_rng(count)
    centres_mm, share = (
        rng.uniform(-0.3, 0.3, (count, 3)) * size_mm,
        rng.dirichlet(np.full(count, 8)),
    )
    cells = 200 if size_mm[0] == 0 else 48
    row = estimate_shapes(centres_mm, share, np.array(size_mm, float), cells).row
    assert np.bincount(row[row >= 0], minlength=count) / (row >= 0).sum() == pytest.approx(
        share, abs=0.02
    )

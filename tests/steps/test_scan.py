import numpy as np
import pytest

from napari_laueot import Run
from scans import make_scan, true_orientations
from support import angles_deg, orientations_in, xray


@pytest.fixture
def scan(tmp_path):
    return Run.create(make_scan(tmp_path), tmp_path / "scan.zarr").index(strain=True)


def test_each_frame_has_its_own_grains(scan):
    grains, spots = scan.grains, scan.spots
    for frame in range(7):
        found, true = (
            orientations_in(grains)[grains.frame == frame],
            np.array(true_orientations(frame)),
        )
        assert (
            len(found) == len(true)
            and angles_deg(xray().phases[0], found, true).min(0).max() < 0.03
        )
    matched = spots.isel(spot=spots.grain.values >= 0)
    assert (
        np.array_equal(grains.frame.sel(grain=matched.grain), matched.frame)
        and matched.residual_px.median() < 0.6
    )
    assert (np.abs(grains.strain_sample_12) < 5 * grains.sigma_strain_sample_12).all()
    assert scan.grain_map().shape == (1, 2, 4) and scan.grain_map()[0, 1, 3] == -1
    assert "1 of the scan's 8 frames gave no grain" in scan.summary()


def test_a_neighbours_grain_is_tried_first(scan):
    """A search would land on any of the 24 equivalent settings."""
    along_row = orientations_in(scan.grains)[scan.grains.frame < 2]
    assert along_row[0] == pytest.approx(along_row[1], abs=0.01)


def test_a_scan_is_curated_like_any_run(scan):
    ids = scan.grains.grain.values.tolist()
    outlier = scan.spots.spot.values[(scan.spots.grain == -1) & (scan.spots.frame == 0)][0]
    scan.delete_grains(ids[2])
    scan.pin(outlier, ids[0])
    assert scan.search_again().grains.grain.values.tolist() == ids[:2] + ids[3:]
    assert scan.spots.grain[outlier] == ids[0]

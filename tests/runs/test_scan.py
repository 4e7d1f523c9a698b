import numpy as np
import pandas as pd
import pytest

from laueot import simulate
from napari_laueot import Run
from napari_laueot.io.experiment import describe_setup
from support import angles_deg, grains_of, orientations_in, random_orientations, turn, xray

LEFT, RIGHT = random_orientations(2, 5)


def true_orientations(frame):
    """Two rows of four points: one grain bends along the first three, and another joins it."""
    col = frame % 4
    return (
        [] if frame == 7 else [turn([0, 1, 0], 0.05 * col) @ LEFT] * (col < 3) + [RIGHT] * (col > 1)
    )


def make_scan(folder):
    tables = []
    for frame in range(7):
        spots = simulate(
            xray(), grains_of(true_orientations(frame)), noise_deg=0.015, seed=frame
        ).spots
        tables.append(
            pd.DataFrame({"frame": frame, "row": spots.pixel[:, 0], "col": spots.pixel[:, 1]})
        )
    pd.concat(tables).sample(frac=1, random_state=0).to_csv(folder / "scan.csv", index=False)
    return describe_setup(xray()) | {
        "scan": {"shape": [2, 4], "step_mm": [0.002, 0.001]},
        "spots": str(folder / "scan.csv"),
    }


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

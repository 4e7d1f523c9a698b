"""Other instruments, and their calibration, through the files and the store."""

import numpy as np
import pytest
import yaml

from laueot import InputError
from napari_laueot import Run, simulate_experiment

PLATE = {
    "name": "plate",
    "shape": [300, 900],
    "pixel_size_mm": [1.0, 0.8],
    "center_mm": [0, 150, 0],
    "row_axis": [0, 0, -1],
    "col_axis": [1, 0, 0],
    "bend_radius_mm": 150,
    "hole_radius_mm": 12,
}
KEYS = {
    "phases": [
        {"name": "Ti", "space_group": "P63/mmc", "cell": [2.951, 2.951, 4.684, 90, 90, 120]}
    ],
    "wavelength_A": [1, 5],
    "sample_size_mm": 2,
    "source_distance_mm": 300,
    "detectors": [PLATE],
    "goniometer": {"omega": [0, 0, 1], "chi": [1, 0, 0], "phi": [0, 0, 1]},
    "omega_deg": [0, 0, 0, 90, 90, 90],
    "chi_deg": 45,
    "phi_deg": [0, 100, 200, 0, 100, 200],
}


def simulated(folder, true=KEYS, images=False, **stated):
    path = simulate_experiment(folder / "sim", true, grains=3, images=images, noise_deg=0.03)
    keys = yaml.safe_load(path.read_text()) | stated
    path.write_text(yaml.safe_dump(keys, sort_keys=False))
    return path


@pytest.mark.parametrize(
    "stated",
    [{"images": True}, {"chi_deg": 45}, {"omega_deg": None, "chi_deg": None, "phi_deg": None}],
)
def test_angles_from_keys_or_from_columns(tmp_path, stated):
    Run.create(simulated(tmp_path, **stated), tmp_path / "run.zarr").index()
    run = Run.open(tmp_path / "run.zarr")
    assert run.grains.sizes["grain"] == 3 and run.spots.residual_deg.median() < 0.06
    assert run.setup.phi_deg == (0, 100, 200, 0, 100, 200) and run.setup.chi_deg == (45,) * 6
    assert np.array_equal(run.spots.phi_deg, np.array(KEYS["phi_deg"])[run.spots.frame])


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"phi_deg": [0, 100, 200, 0, 0, 0]}, "no frame has these angles together"),
        ({"phi_deg": [0, 100, 200]}, "phi_deg must hold a finite angle for each of 6"),
        ({"rotation_axis": [0, 0, 1]}, "either rotation_axis or goniometer"),
        ({"kappa_deg": 3}, "needs an axis kappa"),
        ({"images": True, "phi_deg": None}, "phi_deg is missing"),
    ],
)
def test_angles_that_do_not_fit_are_refused(tmp_path, stated, words):
    with pytest.raises(InputError, match=words):
        Run.create(simulated(tmp_path, **stated), tmp_path / "run.zarr")


def test_a_refined_cell_and_a_slip_are_kept_said_and_saved(tmp_path):
    true = KEYS | {"slips": [{"frame": 3, "turn_deg": [0.3, 0.2, 0]}]}
    phases = [KEYS["phases"][0] | {"cell": [2.951, 2.951, 4.72, 90, 90, 120]}]
    path = simulated(tmp_path, true, slips=None, phases=phases)
    run = Run.create(path, tmp_path / "run.zarr").index().refit()
    for words in ("c/a from 1.599", "frame 3"):
        assert words in Run.open(run.path).summary()
    run.save_experiment(path.parent / "calibrated.yaml")
    assert not run.update_experiment(path.parent / "calibrated.yaml").needs_refit
    again = Run.create(path.parent / "calibrated.yaml", tmp_path / "again.zarr").index()
    assert again.setup == run.setup and "refined" not in again.summary()

"""LaueTools' and laueotx's files. The numbers are from worked examples that those programs
confirm."""

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.io import savemat

from laueot import InputError
from napari_laueot import Run, simulate_experiment
from napari_laueot.formats import lauetools
from napari_laueot.formats.experiment import describe_setup, read_experiment
from support import TITANIUM, angles_deg, orientations_in, xray

DET = "70.775, 941.736, 1082.562, 0.63, -0.682, 0.079142, 2048, 2048\nany words\n"
COR = """2theta chi X Y I
58.4292 20.1282 623.12 1657.73 29239.3
# dd : 70.775
# xcen : 941.736
# ycen : 1082.562
# xbet : 0.63
# xgam : -0.682
# pixelsize : 0.079142
# CCDLabel : MARCCD165
"""


def described(**detector):
    return {
        key: value for key, value in describe_setup(xray(TITANIUM)).items() if key != "omega_deg"
    } | {"detectors": [{"name": "top", **detector}]}


def lab_mm(experiment, row):
    detector = experiment.setup.detectors[experiment.spots.detector[row]]
    return detector.offset_to_lab_mm(detector.pixel_to_offset_mm(experiment.spots.pixel[row]))


def test_a_cor_file_or_a_dat_with_its_det_is_enough(tmp_path):
    (tmp_path / "a.cor").write_text(COR)
    (tmp_path / "a.det").write_text(DET)
    (tmp_path / "a.dat").write_text(
        "peak_X peak_Y peak_Itot peak_Isub\n623.12 1657.73 30000 29239.3\n# trailer\n"
    )
    for peaks, detector in (("a.cor", {}), ("a.dat", {"calibration": str(tmp_path / "a.det")})):
        experiment = read_experiment(described(**detector) | {"spots": str(tmp_path / peaks)})
        assert lab_mm(experiment, 0) == pytest.approx([45.9920, 25.7559, 70.2735], abs=1e-3)
        assert experiment.spots.intensity.tolist() == [29239.3]


def test_a_fit_file_holds_the_geometry_the_spots_and_the_grains(tmp_path):
    (tmp_path / "a.det").write_text(DET)
    experiment = simulate_experiment(
        tmp_path / "sim", described(calibration=str(tmp_path / "a.det")), grains=2, noise_deg=0.01
    )
    run = Run.create(experiment, tmp_path / "a.zarr").index()
    run.export(tmp_path / "a.fit")
    again = Run.create(
        described() | {"spots": str(tmp_path / "a.fit")}, tmp_path / "b.zarr"
    ).import_grains(tmp_path / "a.fit")
    true = orientations_in(pd.read_csv(tmp_path / "sim" / "true_grains.csv"))
    assert angles_deg(TITANIUM, orientations_in(again.grains), true).min(1).max() < 0.01
    assert again.grains.n_matched.values.tolist() == run.grains.n_matched.values.tolist()
    base = lauetools.b0_matrix(TITANIUM)  # a* along x
    assert base[:, 0] == pytest.approx([2 / np.sqrt(3) / 2.951, 0, 0])
    strained = again.refit(strain=True).grains
    again.export(tmp_path / "strained.fit")
    block = (tmp_path / "strained.fit").read_text().split("crystal frame (10-3 unit)\n[[")[1]
    first_row = [1000 * strained[f"strain_crystal_1{n}"].values[0] for n in "123"]
    assert np.array(block.split("]")[0].split(), float) == pytest.approx(first_row, abs=1e-8)


def test_a_laueotx_config_with_both_kinds_of_peak_file(tmp_path):
    savemat(tmp_path / "b.mat", {"Peaks": [[2843.23, 2260.94, 0, 0], [5, 5, 17, 0]]})
    with h5py.File(tmp_path / "f.h5", "w") as file:
        kinds = [("x", "f4"), ("y", "f4"), ("ang_deg", "f4"), ("i_ang", "i4"), ("i_det", "i4")]
        file["objects"] = np.array([(3009.04, 1273.82, 30, 1, 1), (9, 9, 30, 1, 0)], kinds)
    (tmp_path / "hkl.txt").write_text("HKL d F2 M\n[1,1,-1] 2.07 1.0 8\n[0,2,0] 1.79 1.0 6\n")
    common = {"side_length": 410, "num_pixels": 4000, "hole_diameter": 20}
    config = {
        "angles": {"start": 0, "end": 360, "step": 30},
        "beam": {"lambda_min": 0.6, "lambda_max": 6},
        "detectors": [
            common
            | {
                "type": "backward",
                "id": 0,
                "position": [-160, 1.5, -2],
                "tilt": [0.03, -0.02, 0.04],
            },
            common
            | {
                "type": "forward",
                "id": 1,
                "position": [160, -1, 0.5],
                "tilt": [-0.02, 0.03, 0.025],
            },
        ],
        "sample": {"material": "FeNiMn", "file_hkl": "hkl.txt", "size": 2.5},
        "data": {
            "path_root": ".",
            "peaks": [
                {
                    "detector": "backward",
                    "filepath": "b.mat",
                    "apply_coord_shift": True,
                    "flip_x_coord": True,
                },
                {
                    "detector": "forward",
                    "filepath": "f.h5",
                    "apply_coord_shift": True,
                    "flip_x_coord": False,
                },
            ],
        },
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    experiment = read_experiment(tmp_path / "config.yaml")
    assert experiment.spots.frame.tolist() == [0, 1] and experiment.setup.sample_size_mm == (
        5,
        5,
        5,
    )
    assert lab_mm(experiment, 0) == pytest.approx([-157.07926, -85.62725, 22.20758], abs=1e-4)
    assert lab_mm(experiment, 1) == pytest.approx([155.18310, 100.88726, -75.87530], abs=1e-4)
    del config["beam"]["lambda_max"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(InputError, match="lacks 'lambda_max'"):
        read_experiment(tmp_path / "config.yaml")

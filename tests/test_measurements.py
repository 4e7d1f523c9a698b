"""Real measurements against their owners' answers. Skipped where the reference data are absent."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.spatial import KDTree

from laueot import Phase, index
from napari_laueot import Run
from napari_laueot.formats.experiment import read_experiment
from support import SHARED, U_COLUMNS, angles_deg, needs_shared, orientations_in

pytestmark = needs_shared
CASES = SHARED / "cases"


def errors_deg(run, folder):
    """For each reference grain, the angle to the nearest grain found."""
    found, phases = run.grains, {phase.name: phase for phase in run.setup.phases}
    errors = []
    for grain in json.loads((folder / "truth.json").read_text())["grains"]:
        name = grain["phase"] if grain["phase"] in phases else next(iter(phases))
        mine = orientations_in(found)[found.phase == name]
        errors.append(angles_deg(phases[name], mine, np.array([grain["U"]])).min())
    return np.array(errors)


def indexed(case, tmp_path, **settings):
    return Run.create(CASES / case / "experiment.yaml", tmp_path / "run.zarr").index(**settings)


def test_germanium_from_its_raw_frame(tmp_path):
    run = indexed("ge-image", tmp_path)
    assert run.grains.sizes["grain"] == 1 and errors_deg(run, CASES / "ge-image") < 0.05
    peaks = pd.read_csv(CASES / "ge-image" / "truth_spots.csv")[["row", "col"]]
    offset_px = KDTree(np.c_[run.spots.row, run.spots.col]).query(peaks)[0]
    assert (offset_px < 3).mean() >= 0.95 and np.median(offset_px) <= 0.3


def test_the_brightest_peaks_of_a_large_cell(tmp_path):
    (matched,) = indexed("protein-brightest", tmp_path).grains.n_matched
    assert matched >= 90


def test_a_layered_crystal_is_not_lost_to_another_lattice(tmp_path):
    assert errors_deg(indexed("moo3", tmp_path), CASES / "moo3").max() < 0.25


@pytest.mark.slow
def test_a_distance_that_looks_like_a_strained_lattice_is_still_found(tmp_path):
    run = indexed("cege-camera", tmp_path)
    assert run.grains.sizes["grain"] == 1 and run.grains.n_matched > 70


@pytest.mark.slow
def test_a_detector_is_not_moved_to_suit_a_wrong_lattice():
    """Moved by a quarter of its distance, it would make most of SiC's spots fit this cell."""
    experiment = read_experiment(CASES / "sic-strained" / "experiment.yaml")
    wrong = Phase("wrong", "I4/mmm", (4.6455, 4.6455, 5.834, 90, 90, 90))
    solution = index(replace(experiment.setup, phases=(wrong,)), experiment.spots)
    assert len(solution.grains) == 0 and solution.setup.detectors == experiment.setup.detectors
    assert "lattice" in [note.kind for note in solution.findings]


@pytest.mark.slow
def test_one_neutron_grain_and_its_calibration(tmp_path):
    run = indexed("fega-grain", tmp_path, calibrate=False)  # as its owners did
    assert run.grains.sizes["grain"] == 1 and errors_deg(run, CASES / "fega-grain") < 0.02
    assert (
        np.linalg.norm(
            np.c_[run.grains.x_mm, run.grains.y_mm, run.grains.z_mm] - [-0.7182, 0.6662, -0.7472]
        )
        < 0.1
    )
    assert run.index(calibrate=True).spots.residual_px.mean() * 0.103 <= 0.47


def test_given_grains_refit_on_one_crowded_frame(tmp_path):
    given = json.loads((CASES / "fega-frame" / "truth.json").read_text())["grains"]
    rows = [[*np.ravel(grain["U"]), *grain["position_mm"]] for grain in given]
    pd.DataFrame(rows, columns=[*U_COLUMNS, "x_mm", "y_mm", "z_mm"]).to_csv(
        tmp_path / "given.csv", index=False
    )
    run = Run.create(CASES / "fega-frame" / "experiment.yaml", tmp_path / "run.zarr").import_grains(
        tmp_path / "given.csv"
    )
    # The reference is from 86 frames. One frame must agree with it as far as it claims to.
    assert (errors_deg(run, CASES / "fega-frame") < 4 * run.grains.sigma_orientation_deg).all()
    assert run.grains.sizes["grain"] == 17 and run.grains.sigma_orientation_deg.median() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "native", "most"),
    [
        ("gan-on-si", "nw1_0001.cor", 3),
        ("uo2", "dat_UO2_A163_2_0028_LT_0.cor", 22),
        ("sic-strained", "old_fitfile.fit", 1),
    ],
)
def test_x_ray_frames_from_our_files_and_from_lauetools(tmp_path, case, native, most):
    content = yaml.safe_load((CASES / case / "experiment.yaml").read_text())
    content |= {
        "spots": str(CASES / case / "native" / native),
        "detectors": [{"name": "top", "shape": content["detectors"][0]["shape"]}],
    }
    for run in (indexed(case, tmp_path), Run.create(content, tmp_path / "native.zarr").index()):
        assert run.grains.sizes["grain"] <= most and errors_deg(run, CASES / case).max() < 0.25


def test_strained_silicon_carbide(tmp_path):
    run = indexed("sic-strained", tmp_path, strain=True)
    for spots in (run.spots, run.refit().spots):
        residual_px = spots.residual_px.dropna("spot")
        assert len(residual_px) >= 180 and np.sqrt((residual_px**2).mean()) <= 0.35


def test_the_laueotx_example(tmp_path):
    folder = SHARED / "formats" / "laueotx-example"
    run = Run.create(folder / "config.yaml", tmp_path / "run.zarr").index()
    assert run.grains.sizes["grain"] == 3 and errors_deg(run, folder).max() < 0.02


@pytest.mark.slow
def test_a_large_cell_in_a_narrow_band_is_found_with_the_centre_off(tmp_path):
    (matched,) = indexed("pink-hexagonal-rough", tmp_path).grains.n_matched
    assert matched >= 80


def test_a_listed_phase_that_is_absent_gets_no_grain(tmp_path):
    grains = indexed("uo2-and-gold", tmp_path).grains
    assert (grains.phase == "UO2").all() and np.median(grains.phase_probability) > 0.99

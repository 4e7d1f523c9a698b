"""The shapes of the sample data against the solid that they were simulated from, and the map as a
step of the run."""

import meshio
import numpy as np
import pytest
import xarray as xr

from laueot import Detector
from laueot.model.solid import random_solid
from napari_laueot import Cancelled, InputError, Run, simulate_experiment
from napari_laueot.formats.experiment import describe_setup
from napari_laueot.outputs.predictions import outlines
from napari_laueot.steps.shaping import LevelledFrames
from napari_laueot.store import groups
from support import BCC, angles_deg, neutron, orientations_in

pytestmark = pytest.mark.xdist_group("windows")  # which measures the same sample


def against_truth(run, count=12, seed=0):
    """For each cell that either fills: whether the map has it right, and its confidence."""
    solid, cells = random_solid(run.setup, count, seed), run.grain_map(None)
    true_row = angles_deg(BCC, orientations_in(run.grains), solid.grains.orientation).argmin(1)
    z, y, x = np.meshgrid(cells.z_mm, cells.y_mm, cells.x_mm, indexing="ij")
    true, found = solid.grain_at(np.stack([x, y, z], -1)), np.append(true_row, -1)[cells.values]
    is_filled = (true >= 0) | (found >= 0)
    return (true == found)[is_filled], cells.confidence.values[is_filled]


def test_the_map_is_right_and_knows_where_it_may_not_be(solid_run):
    is_right, confidence = against_truth(solid_run)
    assert is_right.mean() > 0.92
    assert is_right[confidence > 0.9].mean() > 0.995 and is_right[confidence < 0.6].mean() < 0.8
    check = solid_run.snapshot().shapes.check
    assert check.chi2["voxels"] < 1.5 < check.chi2["ellipsoids"] < check.chi2["balls"]
    assert np.array(check.blur_px)[:, 0] == pytest.approx(np.sqrt(0.7**2 + 1 / 12), abs=0.1)
    assert "Measured grain map" in solid_run.summary() and "unseen frames" in solid_run.summary()


def test_positions_and_volumes_hold_within_their_errors(solid_run):
    solid, grains = random_solid(solid_run.setup, 12, 0), solid_run.grains
    row = angles_deg(BCC, orientations_in(grains), solid.grains.orientation).argmin(1)
    missed_mm = np.c_[grains.x_mm, grains.y_mm, grains.z_mm] - solid.grains.position_mm[row]
    of_position = np.linalg.norm(missed_mm, axis=1) / grains.sigma_position_relative_mm
    of_volume = (grains.volume_share - solid.volume_share[row]) / grains.sigma_volume_share
    for ratio in (of_position, of_volume):
        assert 0.2 < np.sqrt(np.mean(ratio**2)) < 1.6


def test_every_export_has_the_stored_map(solid_run, tmp_path):
    cells, token = solid_run.grain_map(None), solid_run.snapshot().state.map.attrs["token"]
    solid_run.export(tmp_path / "map.vtk")
    fields = meshio.read(tmp_path / "map.vtk").point_data
    assert np.array_equal(fields["grain"].ravel(), cells.values.ravel())
    assert np.array_equal(fields["confidence"].ravel(), cells.confidence.values.ravel())
    coarse = solid_run.grain_map(20)
    places = {name: coarse[name].values[4:16] for name in coarse.dims}
    assert np.array_equal(coarse[4:16, 4:16, 4:16], cells.sel(places, method="nearest"))
    stored = xr.open_datatree(solid_run.path, engine="zarr", consolidated=False)["map"]
    assert np.array_equal(stored.grain, cells) and stored.attrs["token"] == token
    solid_run.report(tmp_path / "report.html")
    assert "coloured by confidence" in (tmp_path / "report.html").read_text()


def test_the_simulated_frame_explains_the_spots_but_for_a_deleted_grains(solid_run):
    frame = solid_run.simulated_frame("back", 3)
    is_lit = frame.simulated > 30
    assert float((frame.difference**2).where(is_lit).mean()) < 2
    spots = solid_run.spots.to_dataframe().query("frame == 3 and detector == 'back' and grain >= 0")
    gone, marked = (
        each for _, each in spots.nlargest(30, "intensity").drop_duplicates("grain")[:2].iterrows()
    )
    vectors, grain = outlines(solid_run.snapshot(), 3)
    apart_px = np.linalg.norm(vectors[grain == gone.grain, 0] - [gone.row, gone.col], axis=1)
    assert np.median(apart_px[apart_px < 4 * gone.length_px]) == pytest.approx(
        gone.length_px + gone.breadth_px, rel=0.3
    )

    solid_run.delete_grains(gone.grain)
    solid_run.mark_outliers(marked.name)
    difference = solid_run.simulated_frame("back", 3).difference
    assert difference[round(gone.row), round(gone.col)] > 20
    assert np.isnan(difference[round(marked.row), round(marked.col)])


def test_the_map_is_out_of_date_when_the_fit_is_and_survives_a_cancel(solid_run):
    def cancel(stage, done):
        if stage.startswith("Fitting") and done:
            raise Cancelled

    solid_run.mark_outliers([0])
    assert "Measured grain map, out of date" in solid_run.summary()
    with pytest.raises(Cancelled):
        solid_run.export(solid_run.path.with_name("map.vtk"), progress=cancel)
    assert not solid_run.path.with_name("map.vtk").exists()
    solid_run.undo()
    assert "Measured grain map: " in solid_run.summary()
    assert "Measured grain map, out of date" in solid_run.refit().summary()


def test_spots_that_show_no_size_give_an_estimate_also_while_another_writes(image_run):
    with groups.locked(image_run.path):
        assert image_run.grain_map().note == "Estimated grain map"
    assert "map" not in image_run.summary()
    assert "because the grains are too small" in image_run.shapes().summary()
    with pytest.raises(InputError, match="only a measured map"):
        image_run.simulated_frame()
    with pytest.raises(InputError, match="no confidence"):
        image_run.plot_slices("confidence")
    with pytest.raises(InputError, match="three numbers"):
        image_run.plot_slices(at_mm=(0, 0))


@pytest.mark.slow
def test_a_point_source_and_a_bent_detector(tmp_path):
    drum = Detector("drum", (300, 600), 0.5, (0, 90, 0), (0, 0, -1), (-1, 0, 0), bend_radius_mm=90)
    setup = neutron(
        BCC, frames=12, detectors=(drum,), source_distance_mm=200.0, sample_size_mm=(6, 6, 6)
    )
    experiment = simulate_experiment(
        tmp_path / "data", describe_setup(setup), grains=8, shapes=True, seed=2
    )
    run = Run.create(experiment, tmp_path / "run.zarr").index()
    assert against_truth(run, 8, 2)[0].mean() > 0.9


def test_frames_are_levelled_alike_with_and_without_the_record_of_detection(image_run):
    from_record = LevelledFrames(image_run.snapshot())(1, 2)
    attrs = groups.read_attrs(image_run.path / "spots")
    del attrs["detection"]["habits"]  # as in a run of the last release
    groups.write_attrs(image_run.path / "spots", attrs)
    afresh = LevelledFrames(Run.open(image_run.path).snapshot())(1, 2)
    assert np.array_equal(from_record.image, afresh.image, equal_nan=True)

"""Whatever changes, the next fit gives what a new run with those inputs gives."""

import shutil

import numpy as np
import pytest
import tifffile

from laueot import InputError
from napari_laueot import Run
from napari_laueot.formats.presets import small_falcon
from support import LEFT_HALF, edited

RAMP = np.tile(np.linspace(1, 2, 400, dtype="f4"), (400, 1))
CHANGES = {
    "hole": {"hole_radius_mm": 80},
    "mask": {"mask": "mask.tif"},
    "dark": {"dark": "dark.tif"},
    "flat": {"flat": "flat.tif"},
}


@pytest.fixture
def changed(image_folder):
    """Writes the experiment with other keys for its first detector."""
    for name, values in (("mask", LEFT_HALF), ("dark", 9 * RAMP[::-1].T), ("flat", 100 * RAMP)):
        tifffile.imwrite(image_folder / f"{name}.tif", values)
    return lambda **keys: edited(
        image_folder / "experiment.yaml", lambda e: e["detectors"][0].update(keys)
    )


def measured(run):
    return run.spots[["detector", "frame", "row", "col", "intensity"]]


@pytest.mark.parametrize("kind", CHANGES)
def test_a_refit_detects_again_with_the_last_settings_and_keeps_the_edits(
    image_run, changed, tmp_path, kind
):
    run = image_run.detect(threshold=8).refit()
    before = run.spots.to_dataframe()
    chosen = before.query("detector == 'forward'")[:100]
    run.mark_outliers(chosen.index)
    run.delete_grains(1)
    run.refit().update_experiment(experiment := changed(**CHANGES[kind]))
    noun = {"hole": "beamstop"}.get(kind, kind)
    assert run.needs_refit and f"the {noun} of detector back" in run.notes[0]

    run = Run.open(run.path).refit()
    fresh = Run.create(experiment, tmp_path / "fresh.zarr").detect(threshold=8)
    assert measured(run).equals(measured(fresh))
    assert not np.array_equal(run.spots.intensity, before.intensity)
    assert np.array_equal(run.spots.row[run.spots.marked], chosen.row)
    assert not run.needs_refit and run.grains.grain.values.tolist() == [0, 2, 3, 4]
    run.undo()
    run.undo()
    assert not run.spots.marked.any() and run.refit().grains.sizes["grain"] == 5


@pytest.mark.parametrize("how", ["update", "create"])
def test_a_mended_hole_brings_its_spots_back(image_run, image_folder, changed, tmp_path, how):
    run = Run.create(changed(hole_radius_mm=80), tmp_path / "new.zarr").detect()
    assert run.spots.sizes["spot"] < image_run.spots.sizes["spot"]
    if how == "update":
        run.update_experiment(image_folder / "experiment.yaml")
    else:
        Run.create(image_folder / "experiment.yaml", run.path)
    assert "since the spots were detected" in run.notes[0]
    assert run.index().spots.equals(image_run.spots)


def test_what_changes_nothing_leaves_the_fit_up_to_date(image_run, changed, image_folder):
    run = image_run.update_experiment(experiment := changed(dark="dark.tif", flat="flat.tif"))
    run.refit(calibrate=True).save_experiment(image_folder / "calibrated.yaml")
    (image_folder / "dark.tif").touch()
    for same in (experiment, image_folder / "calibrated.yaml"):
        assert not run.update_experiment(same).needs_refit
    assert not run.detect().needs_refit and "calibrated" in run.summary()


def test_a_new_distance_does_not_detect_again(image_run, changed):
    stages = []
    image_run.update_experiment(changed(center_mm=[-166, 0, 0]))
    assert image_run.notes[0].endswith("What changed: the detectors.")
    image_run.refit(progress=lambda stage, _: stages.append(stage))
    assert stages and not any("Detecting" in stage for stage in stages)


@pytest.mark.slow
def test_a_mask_is_read_again_if_rewritten_kept_if_gone_and_dropped_if_unnamed(
    image_run, image_folder, changed
):
    def columns():
        spots = image_run.refit().spots
        return spots.col[spots.detector == "back"]

    whole = columns()
    image_run.update_experiment(experiment := changed(mask="mask.tif"))
    assert columns().min() > 199
    model = image_run.model_spots
    assert (
        model.col[model.detector == "back"].min() > 197
        and image_run.grains.completeness.min() > 0.9
    )
    tifffile.imwrite(image_folder / "mask.tif", LEFT_HALF[:, ::-1])
    image_run.update_experiment(experiment)
    assert columns().max() < 201
    (image_folder / "mask.tif").unlink()
    shutil.rmtree(image_folder / "detector_0")
    assert not image_run.update_experiment(experiment).needs_refit
    geometry = small_falcon() | {"omega_deg": {"start": 0, "step": 50, "count": 6}}
    assert not image_run.update_experiment(geometry).needs_refit
    image_run.update_experiment(image_folder / "experiment.yaml")
    assert columns().equals(whole) and not list(image_run.path.glob("corrections/mask*"))


def test_a_description_may_leave_to_the_frames_what_they_gave(image_folder, tmp_path):
    for frame in image_folder.glob("detector_*/*.tif"):
        frame.rename(frame.with_name(f"at_{50 * int(frame.stem[-1])}.tif"))

    def change(content):
        content["omega_deg"] = {"names": "at_{}"}
        for detector in content["detectors"]:
            del detector["shape"]

    experiment = edited(image_folder / "experiment.yaml", change)
    run = Run.create(experiment, tmp_path / "named.zarr")
    before = run.setup
    assert run.update_experiment(experiment).setup == before and before.omega_deg[-1] == 250


def test_a_wrong_mask_is_named_and_changes_nothing(image_run, image_folder, changed):
    tifffile.imwrite(image_folder / "small.tif", LEFT_HALF[:100])
    for name, words in (("small.tif", r"mask is \[100, 400\]"), ("nowhere.tif", "nowhere.tif")):
        with pytest.raises(InputError, match=words):
            image_run.update_experiment(changed(mask=name, hole_radius_mm=50))
    assert not image_run.needs_refit


def test_a_mask_for_a_spot_list_is_said_to_be_unused(run, spot_folder):
    run.update_experiment(
        edited(spot_folder / "experiment.yaml", lambda e: e["detectors"][0].update(mask="m.tif"))
    )
    assert "mask of detector back" in run.notes[0]


def test_a_preview_can_try_a_description_without_storing_it(image_run, changed):
    assert image_run.preview(experiment=changed(mask="mask.tif")).col.min() > 199
    assert image_run.preview().col.min() < 100 and not image_run.needs_refit


def test_an_export_of_an_outdated_fit_says_so(run, tmp_path, recwarn):
    run.export(grains=tmp_path / "grains.csv")
    assert not [each for each in recwarn if "out of date" in str(each.message)]
    run.mark_outliers([0])
    with pytest.warns(UserWarning, match="out of date.*the edits"):
        run.export(grains=tmp_path / "grains.csv")
    run.report(tmp_path / "report.html")
    assert "What changed: the edits" in (tmp_path / "report.html").read_text()

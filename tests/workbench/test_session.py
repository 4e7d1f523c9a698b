"""The workbench without any toolkit."""

import shutil
import subprocess
import sys

import pytest

from napari_laueot import Run
from napari_laueot.workbench import curating, loading, running
from napari_laueot.workbench.guidance import next_step


def back(session):
    return session.draft.entries.experiment["detectors"][0]


def test_it_loads_no_toolkit():
    code = "import sys; from napari_laueot.workbench import curating, preview, running"
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; print(*sys.modules)"], text=True
    ).split()
    assert not {"qtpy", "PyQt6", "napari", "magicgui", "torch"} & set(loaded)


def test_from_a_file_to_a_curated_fit(session, spot_folder):
    loading.take_file(session.draft, spot_folder / "experiment.yaml")
    running.index(session)
    session.settle()
    assert "5 grains" in session.message and next_step(session).page == "Grains"
    on_frame = session.run.spots.frame.values == 0
    session.selection.choose_spots(session.run.spots.spot.values)
    curating.mark(session)
    assert (session.run.spots.marked == on_frame).all() and "the edits" in next_step(session).words
    running.refit(session)
    session.settle()
    assert next_step(session).page == "Grains"


@pytest.mark.parametrize("folders_first", [0, 1])
def test_falcon_follows_binned_frames_that_come_later(session, image_folder, folders_first):
    folders = [str(image_folder / f"detector_{number}") for number in (0, 1)]
    for folder in folders[:folders_first]:
        loading.take_images(session, folder)
    loading.take_falcon(session.draft)
    for folder in folders[folders_first:]:
        loading.take_images(session, folder)
    detectors = session.draft.entries.experiment["detectors"]
    assert [each["pixel_size_mm"] for each in detectors] == [1.03, 1.03]
    assert [each["center_mm"] for each in detectors] == [[-165, 0, 0], [125, 0, 0]]


def test_what_is_typed_during_a_job_stays_and_the_rest_follows_the_run(session, run):
    session.open(run)
    running.calibrate(session)
    back(session)["hole_radius_mm"], session.draft.entries.settings["strain"] = 33, True
    session.settle()
    settings = session.draft.entries.settings
    assert back(session)["center_mm"] == list(run.setup.detectors[0].center_mm) != [-165, 0, 0]
    assert back(session)["hole_radius_mm"] == 33 and settings["strain"] and settings["calibrate"]
    assert "the solver's settings and the form" in next_step(session).words


def test_a_slip_in_the_form_is_named_and_stays_to_be_mended(session, run):
    session.open(run)
    back(session)["hole_radius_mm"] = 9000
    running.refit(session)
    session.settle()
    assert (
        session.is_error and "detector 1: the beamstop" in session.message and not run.needs_refit
    )
    assert back(session)["hole_radius_mm"] == 9000
    back(session)["hole_radius_mm"] = 20
    running.refit(session)
    assert session.jobs.busy and not session.is_error
    session.settle()


def test_refit_never_imports_other_data(session, run, tmp_path):
    session.open(run)
    session.draft.entries.store = str(tmp_path / "other.zarr")
    running.refit(session)
    assert "other data" in session.message and not (tmp_path / "other.zarr").exists()


def test_a_yes_is_for_the_store_that_was_asked_about(session, run, spot_folder):
    other = Run.open(shutil.copytree(run.path, spot_folder / "other.zarr"))
    loading.take_file(session.draft, spot_folder / "experiment.yaml")
    session.draft.entries.store = str(run.path)
    running.import_data(session)
    session.settle()
    session.draft.entries.store = str(other.path)
    session.answer(True)
    session.settle()
    assert "other.zarr holds" in session.question.words and run.stage == other.stage == "indexed"


def test_ids_that_mean_something_else_now_are_not_acted_on(session, run):
    session.open(run)
    session.selection.choose_grains([1], solo=True)
    Run.open(run.path).index(seed=5)
    curating.delete_grains(session)
    assert "elsewhere" in session.message and run.grains.sizes["grain"] == 5
    assert session.selection.grains == []


def test_a_store_that_has_gone_is_no_longer_shown(session, run):
    session.open(run)
    shutil.rmtree(run.path)
    session.poll()
    assert session.snapshot is None and "no such run" in session.message

"""The screen follows the store, every button follows the screen, and no work is lost unasked."""

import numpy as np
import pytest
import tifffile
from napari._app_model import get_app_model
from screen import assert_shows_the_store

from napari_laueot import Run
from napari_laueot.widgets.panel import Panel
from support import LEFT_HALF, edited

pytestmark = pytest.mark.xdist_group("windows")


def mark_fifty(bench):
    spots = bench.session.run.spots
    bench.session.selection.set_style(True, 0)
    bench.session.selection.choose_spots(spots.spot.values[spots.detector == "forward"][:50])
    bench.press("exclude")


@pytest.mark.parametrize("hidden", [False, True])
def test_a_smaller_fit_replaces_the_old_one(shown, image_run, hidden):
    shown.canvas.go_to(5)  # its rows are the last, and so beyond the end of the smaller fit
    shown.canvas.model_spots.layer.visible = not hidden
    before = len(shown.canvas.model_spots.layer.data)
    shown.click_row(0)
    shown.press("delete")
    shown.press("refit")
    shown.canvas.model_spots.layer.visible = True
    assert len(shown.canvas.model_spots.layer.data) == len(image_run.model_spots.row) < before
    assert_shows_the_store(shown)


@pytest.mark.slow
def test_a_new_mask_costs_no_mark_and_no_undo(shown, image_run, image_folder):
    tifffile.imwrite(image_folder / "mask.tif", LEFT_HALF)
    mark_fifty(shown)
    shown.fill("mask", image_folder / "mask.tif")
    assert "Out of date" in shown.verdict
    for _ in range(2):
        shown.press("index")
        spots = image_run.spots
        assert spots.marked.sum() == 50 and spots.col[spots.detector == "back"].min() > 199
        assert "Out of date" not in shown.verdict
        assert_shows_the_store(shown)
    shown.press("undo")
    assert not image_run.spots.marked.any()


@pytest.mark.slow
def test_replacing_a_run_is_asked_every_time(shown, image_run, image_folder):
    for yes in (False, True, False):
        mark_fifty(shown)
        shown.press("open experiment", image_folder / "experiment.yaml")
        shown.fill("run", str(image_run.path))
        shown.press("index")
        assert "edit" in shown.panel.status.question.text() and image_run.spots.marked.sum() == 50
        shown.answer(yes)
        assert image_run.spots.marked.sum() == (0 if yes else 50)
        image_run.view(shown.viewer)
        assert_shows_the_store(shown)


@pytest.mark.parametrize("key", ["index", "fit count"])
def test_pins_and_deletions_outlast_new_grains(shown, image_run, key):
    pinned = np.flatnonzero(image_run.spots.grain == 2)[:2]
    image_run.pin(pinned, 2)
    image_run.delete_grains(4)
    shown.choose("figure", "gain curve")
    shown.fill("count", 5)
    shown.press(key)
    assert shown.session.question is None and not image_run.needs_refit
    assert image_run.spots.grain[image_run.spots.pinned].values.tolist() == [2, 2]
    assert image_run.grains.grain.values.tolist() == [0, 1, 2, 3]
    assert_shows_the_store(shown)


@pytest.mark.slow
def test_a_mended_hole_is_detected_again(bench, image_run, image_folder):
    wide = edited(
        image_folder / "experiment.yaml", lambda e: e["detectors"][0].update(hole_radius_mm=80)
    )
    bench.press("open experiment", wide)
    bench.press("detect")
    assert len(bench.viewer.layers["spots"].data) < image_run.spots.sizes["spot"]
    bench.type("beamstop", "20")
    bench.press("index")
    assert bench.session.run.spots.equals(image_run.spots)


@pytest.mark.slow
def test_index_takes_the_threshold_and_refit_the_distance_on_the_screen(shown, image_run):
    before = image_run.spots.sizes["spot"]
    shown.type("threshold", "40")
    shown.press("index")
    assert image_run.detection.threshold == 40 and image_run.spots.sizes["spot"] < before
    shown.choose("strain", "always")
    shown.choose("calibration", "never")
    shown.type("distance", "166")
    shown.press("refit")
    assert image_run.setup.detectors[0].center_mm == (-166, 0, 0) and not image_run.needs_refit
    assert "strain_crystal_11" in image_run.grains
    assert_shows_the_store(shown)


@pytest.mark.slow
def test_the_forms_show_the_settings_of_the_run_that_is_opened(bench, image_run):
    image_run.index(threshold=7.5, m_step="alternating", seed=3).view(bench.viewer)
    assert list(map(bench.value, ("threshold", "m step", "seed"))) == ["7.5", "alternating", "3"]
    assert "Out of date" not in bench.verdict


@pytest.mark.slow
def test_the_menu_after_the_sample_gives_one_panel_with_what_was_typed(viewer, qtbot, tmp_path):
    def panels():
        return [each for each in viewer.window.dock_widgets.values() if isinstance(each, Panel)]

    viewer.open_sample("napari-laueot", "simulated")
    qtbot.waitUntil(lambda: bool(panels()))
    (first,) = panels()
    first.desk.act("distance", "170")
    get_app_model().commands.execute_command("napari-laueot.panel")
    (panel,) = panels()
    qtbot.waitUntil(panel.isVisible)
    assert panel.pages["Set up"].shown["distance"].widget.value == "170"

    panel.desk.act("run", str(tmp_path / "sample.zarr"))
    panel.desk.act("beamstop", "30")
    panel.pages["Set up"].shown["import"].native.click()
    qtbot.waitUntil(lambda: not panel.session.jobs.busy, timeout=60_000)
    back = Run.open(tmp_path / "sample.zarr").setup.detectors[0]
    assert (back.center_mm[0], back.hole_radius_mm) == (-170, 30)
    panel.workbench.close()


@pytest.mark.slow
def test_an_export_says_when_the_screen_is_ahead_of_the_fit(shown, tmp_path):
    shown.press("export grains", tmp_path / "grains.csv")
    assert "Saved" in shown.message and "out of date" not in shown.message
    shown.fill("threshold", 9)
    shown.press("export grains", tmp_path / "grains.csv")
    shown.answer(True)
    assert "out of date" in shown.message and "detection settings" in shown.message


def test_the_window_follows_another_program(shown, image_run):
    image_run.mark_frames(0)
    shown.qtbot.waitUntil(lambda: "excluded" in shown.message)
    assert_shows_the_store(shown)


def test_the_preview_follows_the_form_before_it_is_applied(shown, image_run):
    shown.fill("beamstop", 150)
    shown.qtbot.waitUntil(lambda: shown.value("found")[:1].isdigit(), timeout=120_000)
    rings = shown.viewer.layers["preview"].data
    radius_mm = np.hypot(*(rings[rings[:, 2] < 400, 1:] - 199.5).T) * 1.03
    assert radius_mm.min() > 150 and not image_run.needs_refit

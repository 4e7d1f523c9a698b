"""The interface, in a real window."""

import shutil
from itertools import chain
from unittest import mock

import napari
import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QComboBox,
    QLabel,
    QLineEdit,
    QScrollArea,
    QTabBar,
    QTableView,
)
from screen import assert_shows_the_store
from superqt import QCollapsible

from napari_laueot import Run
from napari_laueot.cli.commands import view_run
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.widgets.window import Window
from napari_laueot.workbench.desk import TABS
from scans import make_scan
from support import edited

pytestmark = pytest.mark.xdist_group("windows")

KEY, SHIFT, CONTROL = Qt.Key, Qt.KeyboardModifier.ShiftModifier, Qt.KeyboardModifier.ControlModifier


def spot_of(run, grain, frame=0):
    spots = run.spots.to_dataframe()
    return int(spots[(spots.grain == grain) & (spots.frame == frame)].index[0])


def test_from_two_folders_of_tiffs_to_an_export(bench, image_folder):
    for name in ("detector_0", "detector_1"):
        bench.viewer.open(image_folder / name, plugin="napari-laueot")
        bench.settle()
    bench.answer(True)  # the second is another detector
    assert "fill in the pixel size" in bench.verdict
    bench.describe_the_sample()
    assert "Import" in bench.verdict
    bench.press("import")
    assert "preview" in bench.verdict, bench.message

    counts = []
    for threshold in (40, 5):
        bench.fill("threshold", threshold)
        bench.qtbot.waitUntil(lambda: bench.value("found")[:1].isdigit(), timeout=120_000)
        counts.append(len(bench.viewer.layers["preview"].data))
    assert counts[1] > counts[0] > 0
    bench.press("detect")
    bench.press("index")
    assert "5 grains" in bench.message and bench.shown("table").model.rowCount() == 5
    shown = [layer.name for layer in bench.viewer.layers if layer.visible]
    assert shown[:2] == ["back", "forward"] and shown[-2:] == ["predicted spots", "spots"]
    assert bench.verdict.startswith("No fault found: 5 grains")
    bench.press("export grains", image_folder / "out.csv")
    assert "Saved" in bench.message and "5 grains" in bench.value("summary")
    assert len(pd.read_csv(image_folder / "out.csv")) == 5


def test_the_rings_sit_on_the_spots(shown, image_run):
    """On the second detector, so that its offset counts too."""
    spots = image_run.spots.to_dataframe().query(
        "grain >= 0 and detector == 'forward' and frame == 3 and 9 < row < 390 and 9 < col < 390"
    )
    shown.look_at(shown.canvas.spots.places[spots.intensity.idxmax()], zoom=20)
    assert shown.viewer.canvas.overlays.text.text == "ω = 150°"
    pixels = shown.viewer.screenshot(canvas_only=True, flash=False)[..., :3].astype(int)
    top, left = (np.array(pixels.shape[:2]) // 2 - 130).tolist()
    middle = pixels[top : top + 260, left : left + 260]
    for part in (
        np.ptp(middle, axis=2) > 60,
        middle.min(2) > 235,
    ):  # coloured rings, and the white spot
        assert np.argwhere(part).mean(0) == pytest.approx([130, 130], abs=12)


def test_click_mark_refit_undo_and_redo(shown, image_run):
    spot, layer = spot_of(image_run, 2), shown.canvas.spots.layer
    shown.look_at(shown.canvas.spots.places[spot])
    shown.hover(shown.canvas.spots.places[spot])
    assert all(
        word in shown.panel.status.hover.text()
        for word in ("grain 2", "hkl (", "λ", "residual", "probability")
    )
    colour = layer.border_color[spot].copy()
    shown.click_spot(spot)
    assert shown.shown("table").chosen() == [2]
    shown.key(KEY.Key_M)
    assert Run.open(image_run.path).spots.marked[spot] and "Refit" in shown.verdict
    assert str(layer.symbol[spot]) == "x" and "square" in map(
        str, shown.canvas.model_spots.layer.symbol
    )
    shown.key(KEY.Key_R)
    assert "The refit: 1 spot relabelled" in shown.message
    shown.key(KEY.Key_Z, CONTROL)
    assert not image_run.spots.marked[spot]
    shown.key(KEY.Key_Y, CONTROL)
    shown.click_spot(spot)
    shown.key(KEY.Key_U)
    shown.press("refit")
    assert layer is shown.viewer.layers["spots"] and np.array_equal(
        layer.border_color[spot], colour
    )


def test_lasso_region_frame_and_rule(shown, image_run):
    spots, corners = image_run.spots.to_dataframe(), [(60, 60), (60, 180), (180, 180), (180, 60)]
    inside = (spots.detector == "back") & spots.row.between(60, 180) & spots.col.between(60, 180)
    # The mouse moves by whole pixels of the screen.
    clear = ((spots[["row", "col"]] - 120).abs().max(axis=1) - 60).abs() > 0.7
    shown.look_at((0, 120, 120), zoom=3)
    for key, expected in ((KEY.Key_M, inside & (spots.frame == 0)), (KEY.Key_G, inside)):
        shown.drag(*corners, modifier=SHIFT)
        shown.key(key)
        assert expected.any() and (image_run.spots.marked.values == expected)[clear].all()
        shown.press("undo")
    shown.canvas.go_to(4)
    shown.press("exclude frame")
    assert np.array_equal(image_run.spots.marked, spots.frame == 4)
    shown.fill("intensity_below", 700)
    count = ((spots.frame != 4) & (spots.intensity < 700)).sum()
    assert shown.shown("exclude by rule").widget.text.startswith(f"Exclude {count:,} spots of")
    shown.press("exclude by rule")
    assert np.array_equal(image_run.spots.marked, (spots.frame == 4) | (spots.intensity < 700))
    shown.press("undo")
    assert shown.message == f"Undone: {count:,} spots excluded for an intensity below 700."


def test_pin_and_add(shown, image_run):
    shown.fill("grain", 3)
    shown.click_spot(outlier := spot_of(image_run, -1))
    shown.key(KEY.Key_P)
    assert image_run.spots.grain[outlier] == 3
    shown.look_at((2, 10, 426))
    shown.drag((2, 10, 426))
    shown.key(KEY.Key_N)
    added = image_run.spots.isel(spot=-1)
    assert (added.added, added.detector, added.frame) == (True, "forward", 2)
    assert [added.row, added.col] == pytest.approx([10, 10], abs=0.3)


def test_a_selection_on_another_frame_cannot_be_hit(shown, image_run):
    shown.click_spot(spot_of(image_run, 1))
    shown.canvas.go_to(1)
    shown.key(KEY.Key_Delete)
    assert not image_run.spots.marked.any() and "no spot is selected" in shown.message
    assert len(shown.viewer.layers["spots"].data) == image_run.spots.sizes["spot"]


def test_measured_places_cannot_be_changed(shown, image_run):
    layer, spot = shown.canvas.spots.layer, spot_of(image_run, 1)
    before, place = layer.data.copy(), layer.data[spot].copy()
    shown.click_spot(spot)
    shown.drag(place, place + 5, place + 10)
    layer.selected_data = {spot}
    layer.remove_selected()
    layer.add([0, 5, 5])
    layer.data = layer.data + 1
    shown.settle()
    assert np.array_equal(layer.data, before)
    assert np.array_equal(Run.open(image_run.path).spots.row, before[:, 1])


@pytest.mark.slow
def test_the_table_sorts_singles_out_deletes_and_the_layers_follow(shown, image_run):
    look, model_spots = shown.shown("table"), shown.canvas.model_spots.layer
    look.native.sortByColumn(1, Qt.SortOrder.AscendingOrder)
    shown.click_row(0)
    fewest = int(image_run.grains.n_matched.idxmin())
    assert np.array_equal(shown.canvas.spots.layer.shown, image_run.spots.grain == fewest)
    for left in (4, 3, 2, 1, 0):
        shown.click_row(0)
        shown.press("delete")
        shown.key(KEY.Key_R)
        assert (
            look.model.rowCount() == left
            and len(model_spots.data) == image_run.model_spots.sizes["model_spot"]
        )
    assert len(model_spots.data) == 0
    shown.key(KEY.Key_Z, CONTROL)
    shown.key(KEY.Key_R)
    assert look.model.rowCount() == 1
    assert_shows_the_store(shown)


@pytest.mark.slow
def test_select_refit_and_open_another_run_over_and_over(shown, image_run, run):
    layer = shown.canvas.spots.layer
    for each in (run, image_run, run):
        shown.click_spot(spot_of(shown.session.run, 0))
        shown.key(KEY.Key_R)
        shown.viewer.open(each.path, plugin="napari-laueot")
        shown.settle()
        shown.viewer.screenshot(flash=False)
        assert shown.viewer.layers["spots"] is layer and len(layer.data) == each.spots.sizes["spot"]
        assert len(shown.canvas.find("frames")) == len(each.frames)


@pytest.mark.slow
def test_stacked_frames_and_residuals(shown, image_run):
    layer = shown.canvas.spots.layer
    shown.fill("magnification", 20)
    on_frame = image_run.spots.to_dataframe().query("frame == 0 and grain >= 0")
    vectors = shown.viewer.layers["residuals"]
    assert (
        np.hypot(*vectors.data[:, 1].T) == pytest.approx(on_frame.residual_px.to_numpy(), abs=1e-4)
        and vectors.length == 20
    )
    shown.press("stacked")
    assert len(layer._view_data) == len(layer.data)
    shown.press("stacked")
    assert len(layer._view_data) == int((image_run.spots.frame == 0).sum())


@pytest.mark.slow
def test_the_count_on_the_gain_curve(shown, image_run):
    shown.choose("figure", "gain curve")
    figure = shown.desk.bench.easel.painting.figure
    place = (figure.axes[0].transData + figure.transFigure.inverted()).transform((3.5, 10))
    shown.click_picture("figure picture", *place)
    shown.press("fit count")
    assert image_run.grains.sizes["grain"] == 3


def test_the_grain_map_is_a_right_handed_estimate_that_follows_the_run(shown, image_run):
    with mock.patch.object(Run, "view", return_value=shown.viewer), mock.patch("napari.run"):
        view_run(image_run.path, None, with_map=True)  # as `laueot view --map` does
    shown.settle()
    window = shown.panel.workbench.map_window.viewer
    try:
        assert "Estimated" in window.title and window.dims.ndisplay == 3
        assert np.array_equal(window.layers[0].data - 1, image_run.grain_map())
        assert window.canvas.overlays.axes.visible and window.canvas.overlays.scale_bar.visible
        window.scene.camera.set_view_direction((-1, 0, 0), up_direction=(0, 1, 0))  # from +z
        marks = [[2000, 0, 1000], [2000, 1000, 0]]  # along x, and along y
        look = {"face_color": ["#ff0000", "#0000ff"], "border_width": 0, "units": "um"}
        window.add_points(marks, size=500, **look)
        window.layers[0].visible = window.canvas.overlays.axes.visible = False
        picture = window.screenshot(flash=False)[..., :3]
        red, blue = (np.argwhere((picture == 255 * np.eye(3)[i]).all(2)).mean(0) for i in (0, 2))
        assert red[1] > blue[1] + 10 and blue[0] < red[0] - 10  # x to the right, and y up

        shown.click_row(2)
        shown.press("delete")
        assert np.unique(window.layers[0].data - 1).tolist() == [-1, 0, 1, 3, 4]
        assert shown.message == "Grain 2 deleted."
    finally:
        window.close()
    shown.press("undo")


@pytest.mark.slow
def test_a_click_on_the_measured_map_chooses_a_grain_and_its_outlines(bench, solid_run):
    solid_run.view(bench.viewer)
    bench.settle()
    step, cells = bench.panel.workbench, solid_run.grain_map(None)
    bench.press("3d")
    window = step.map_window
    try:
        window.depth.value = 50
        window.viewer.scene.camera.set_view_direction((-1, 0, 0), up_direction=(0, 1, 0))
        x_mm, y_mm = (float(solid_run.grains[name][0]) for name in ("x_mm", "y_mm"))
        window.viewer.scene.camera.center = (0, 1000 * y_mm, 1000 * x_mm)
        on_cut = int(cells[(len(cells) - 1) // 2].sel(x_mm=x_mm, y_mm=y_mm, method="nearest"))
        bench.qtbot.wait(100)
        QTest.mouseClick(window.viewer.window._qt_viewer.canvas.native, Qt.MouseButton.LeftButton)
        assert bench.session.selection.solo == [on_cut]
        assert np.unique(window.layer.data).tolist() == [0, on_cut + 1]
        window.colour.value, window.slicing.value = "confidence", True
        assert window.viewer.dims.ndisplay == 2 and window.layer.data.max() > 45
    finally:
        window.viewer.close()

    bench.choose("prediction", "measured − simulated (σ)")
    bench.press("outlines")
    bench.qtbot.waitUntil(lambda: len(bench.canvas.find("prediction")) == 2, timeout=60_000)
    expected = solid_run.simulated_frame("forward", 0).difference.fillna(0)
    assert bench.canvas.find("prediction")[1].data == pytest.approx(expected.values, abs=1e-3)
    (drawn,) = bench.canvas.find("outlines")
    alone = len(drawn.data)
    bench.press("show all")
    assert 10 < alone < len(drawn.data) / 3
    bench.canvas.go_to(1)  # and the last frame's picture must not stay
    assert not any(layer.visible for layer in bench.canvas.find("prediction"))
    bench.choose("prediction", "as measured")
    bench.press("outlines")
    assert not bench.canvas.find("prediction") + bench.canvas.find("outlines")


@pytest.mark.slow
def test_a_scan_has_the_keys_colours_and_the_forms_steps(bench, tmp_path):
    run = Run.create(make_scan(tmp_path), tmp_path / "scan.zarr").index()
    run.view(bench.viewer)
    bench.settle()
    (layer,) = bench.canvas.find("scan map")
    assert layer.contrast_limits == [0, 1]
    bench.drag(layer.data_to_world((1, 2)))
    assert (
        bench.session.selection.frame == 6
        and bench.viewer.canvas.overlays.text.text == "row 1, column 2"
    )

    bench.choose("quantity", "KAM (°)")
    assert bench.canvas.find("scan map")[0].name == "KAM (°), 4 µm wide"
    bench.session.selection.choose_grains(np.unique(run.grains.crystal).tolist(), solo=False)
    bench.press("merge crystals")
    assert len(np.unique(run.grains.crystal)) == 1 and "merged" in bench.message
    bench.fill("tolerance", 5)
    assert "within 5°" in bench.message and not run.needs_refit

    bench.choose("surface", "tilted by 45°")
    bench.fill("row step", "")
    bench.press("import")
    assert "fill in the scan's step" in bench.message
    bench.fill("row step", 2.5, "column step", 4)
    bench.press("snake")
    bench.press("import")
    cells = run.grain_map()
    assert run.scan_map("ipf_z").note == "In the map's frame."
    assert (cells.y_mm[1], cells.x_mm[1]) == (0.0025, 0.004)
    assert run.grains.scan_col[run.grains.frame == 4].values[0] == 3


def test_cancel_keeps_the_run_and_errors_stay_text(shown, image_run, image_folder):
    before = image_run.grains
    shown.choose("search by", "sobol")
    shown.shown("index").native.click()
    assert shown.session.jobs.busy and shown.panel.status.bar.isVisible()
    QTest.mouseClick(shown.panel.status.cancel, Qt.MouseButton.LeftButton)
    shown.settle()
    assert shown.message.startswith("Cancelled") and image_run.grains.equals(before)
    shown.press(
        "open experiment", edited(image_folder / "experiment.yaml", lambda e: e.update({"<b>": 1}))
    )
    assert "unknown key '<b>'" in shown.message
    assert shown.panel.status.hover.textFormat() == Qt.TextFormat.PlainText


def test_the_form_saves_what_it_loaded_and_what_was_typed(bench, image_folder):
    def change(content):
        content["detectors"][1].update(
            center_mm=[125.123456789, 1, -2], row_axis=[0, 0.6, -0.8], col_axis=[0, 0.8, 0.6]
        )
        content["omega_deg"][2] = 97.125

    source, saved = edited(image_folder / "experiment.yaml", change), image_folder / "saved.yaml"
    bench.press("open experiment", source)
    bench.press("save experiment", saved)
    assert read_experiment(saved).setup == read_experiment(source).setup
    bench.fill("distance", 170, "high", "12,39", "low", 2.48)
    bench.press("flip_cols")
    bench.choose("unit", "keV")
    assert (bench.value("low"), bench.value("high")) == ("2.48", "12.39")
    bench.press("save experiment", saved)
    bench.answer(True)
    setup = read_experiment(saved).setup
    assert (setup.detectors[0].center_mm, setup.detectors[0].col_axis) == ((-170, 0, 0), (0, -1, 0))
    assert setup.wavelength_A == pytest.approx((1, 5), abs=1e-3)


@pytest.mark.slow
def test_an_open_image_layer_and_one_press_of_index(bench, image_folder):
    bench.viewer.add_image(
        tifffile.imread(sorted((image_folder / "detector_0").iterdir())), name="mine"
    )
    bench.describe_the_sample()
    bench.fill("run", str(image_folder / "layer.zarr"))
    bench.press("index")
    assert "5 grains" in bench.message and "mine" in bench.viewer.layers


@pytest.mark.slow
def test_simulating_from_the_form(bench, tmp_path):
    bench.describe_the_sample()
    bench.fill("frames", 8, "grain number", 3)
    bench.press("simulate", tmp_path / "plan")
    bench.press("index")
    assert "8 frames" in bench.message and "3 grains" in bench.message


def test_it_fits_a_small_screen_and_every_control_has_a_tooltip(shown):
    for name in chain(*TABS.values()):
        shown.panel.go_to(name)
        for fold in shown.panel.pages[name].findChildren(QCollapsible):
            fold.expand(animate=False)
        shown.settle()
        scroll = shown.panel.pages[name].findChild(QScrollArea)
        assert scroll.widget().width() <= scroll.viewport().width(), name
        for label in scroll.findChildren(QLabel):
            needed_px = label.fontMetrics().horizontalAdvance(label.text())
            assert label.wordWrap() or not label.isVisible() or label.width() >= needed_px, (
                label.text()
            )
    assert shown.panel.status.geometry().bottom() > shown.panel.height() - 10
    size = shown.viewer.window._qt_window.size()
    assert size.width() <= 1366 and size.height() <= 768
    kinds = QAbstractButton, QComboBox, QLineEdit
    for control in (each for kind in kinds for each in shown.panel.findChildren(kind)):
        inner = isinstance(control.parent(), QTabBar | QTableView | QAbstractSpinBox)
        assert inner or control.toolTip(), control


def test_a_dropped_run_docks_the_panel_and_saves_its_spots(viewer, qtbot, image_run, tmp_path):
    layers = viewer.open(image_run.path, plugin="napari-laueot")
    assert [layer.name for layer in layers] == ["back", "forward", "predicted spots", "spots"]
    assert not isinstance(layers[0].data, np.ndarray)  # read on demand
    qtbot.waitUntil(lambda: Window.existing(viewer) is not None)
    assert Window.existing(viewer).canvas.spots.layer is layers[-1]
    napari.save_layers(str(tmp_path / "s.csv"), layers[-1:], plugin="napari-laueot")
    assert np.array_equal(pd.read_csv(tmp_path / "s.csv").grain, image_run.spots.grain)


@pytest.mark.slow
def test_the_sample_through_a_panel_that_was_docked_first(viewer, qtbot, tmp_path):
    panel = viewer.window.add_plugin_dock_widget("napari-laueot", "Workbench")[1]
    viewer.open_sample("napari-laueot", "simulated")
    session = panel.session
    qtbot.waitUntil(lambda: bool(session.draft.entries.store))
    panel.desk.act("run", str(tmp_path / "sample.zarr"))
    for key in ("import", "detect", "index", "refit"):
        panel.desk.act(key)
        qtbot.waitUntil(lambda: not session.jobs.busy, timeout=120_000)
    assert session.run.grains.sizes["grain"] == 12
    Window.existing(viewer).close()
    shutil.rmtree(tmp_path / "sample.zarr")

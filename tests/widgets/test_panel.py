"""The interface, in a real window."""

import shutil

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
)
from screen import assert_shows_the_store

from napari_laueot import Run
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.widgets import controls
from napari_laueot.widgets.window import Window
from scans import make_scan
from support import edited

pytestmark = pytest.mark.xdist_group("windows")

KEY, SHIFT, CONTROL = Qt.Key, Qt.KeyboardModifier.ShiftModifier, Qt.KeyboardModifier.ControlModifier


def spot_of(run, grain, frame=0):
    spots = run.spots.to_dataframe()
    return int(spots[(spots.grain == grain) & (spots.frame == frame)].index[0])


def answer(monkeypatch, path):
    monkeypatch.setattr(controls, "ask_path", lambda *_: path)


def test_from_two_folders_of_tiffs_to_an_export(bench, image_folder, monkeypatch):
    for name in ("detector_0", "detector_1"):
        bench.viewer.open(image_folder / name, plugin="napari-laueot")
        bench.settle()
    bench.answer(True)  # the second is another detector
    assert "fill in the pixel size" in bench.panel.notes.verdict.text()
    bench.describe_the_sample()
    assert "Import" in bench.panel.notes.verdict.text()
    bench.press("Load", "Import")
    assert "Detect" in bench.panel.notes.verdict.text(), bench.message

    counts = []
    for threshold in (5, 40):
        bench.panel.detect.found.value, bench.panel.detect.threshold.value = "", threshold
        bench.panel.workbench.request_preview()
        bench.qtbot.waitUntil(lambda: bool(bench.panel.detect.found.value), timeout=120_000)
        counts.append(len(bench.viewer.layers["preview"].data))
    assert counts[0] > counts[1] > 0
    bench.panel.detect.threshold.value = 5
    bench.press("Detect", "Detect")
    bench.press("Index", "Index")
    assert "5 grains" in bench.message and bench.panel.look.model.rowCount() == 5
    shown = [layer.name for layer in bench.viewer.layers if layer.visible]
    assert shown[:2] == ["back", "forward"] and shown[-2:] == ["model spots", "spots"]
    assert bench.panel.notes.verdict.text().startswith("No fault found: 5 grains")
    answer(monkeypatch, image_folder / "out.csv")
    bench.press("Export", "Grains")
    assert len(pd.read_csv(image_folder / "out.csv")) == 5


def test_the_rings_sit_on_the_spots(shown, image_run):
    """On the second detector, so that its offset counts too."""
    spots = image_run.spots.to_dataframe().query(
        "grain >= 0 and detector == 'forward' and frame == 3 and 9 < row < 390 and 9 < col < 390"
    )
    shown.look_at(shown.canvas.spots.places[spots.intensity.idxmax()], zoom=20)
    assert shown.viewer.dims.axis_labels[0] == "ω = 150°"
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
    assert shown.panel.look.chosen() == [2]
    shown.key(KEY.Key_M)
    assert (
        Run.open(image_run.path).spots.marked[spot] and "Refit" in shown.panel.notes.verdict.text()
    )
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
    shown.press("Curate", "Refit")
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
        shown.press("Curate", "Undo")
    shown.canvas.go_to(4)
    shown.press("Curate", "Mark this frame")
    assert np.array_equal(image_run.spots.marked, spots.frame == 4)
    shown.panel.curate.intensity.value = 700
    shown.panel.curate.rule_button.native.click()
    assert np.array_equal(image_run.spots.marked, (spots.frame == 4) | (spots.intensity < 700))


def test_pin_and_add(shown, image_run):
    shown.panel.curate.grain.value = 3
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


def test_the_table_sorts_singles_out_deletes_and_the_layers_follow(shown, image_run):
    look, model_spots = shown.panel.look, shown.canvas.model_spots.layer
    look.table.sortByColumn(1, Qt.SortOrder.AscendingOrder)
    shown.click_row(0)
    fewest = int(image_run.grains.n_matched.idxmin())
    assert np.array_equal(shown.canvas.spots.layer.shown, image_run.spots.grain == fewest)
    for left in (4, 3, 2, 1, 0):
        shown.click_row(0)
        shown.press("Look", "Delete")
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


def test_stacked_frames_and_residuals(shown, image_run):
    look, layer = shown.panel.look, shown.canvas.spots.layer
    look.magnification.value = 20
    on_frame = image_run.spots.to_dataframe().query("frame == 0 and grain >= 0")
    vectors = shown.viewer.layers["residuals"]
    assert (
        np.hypot(*vectors.data[:, 1].T) == pytest.approx(on_frame.residual_px.to_numpy(), abs=1e-4)
        and vectors.length == 20
    )
    look.stacked.value = True
    assert len(layer._view_data) == len(layer.data)
    look.stacked.value = False
    assert len(layer._view_data) == int((image_run.spots.frame == 0).sum())


def test_the_plots_and_the_count_on_the_gain_curve(shown, image_run):
    plots = shown.panel.plots
    shown.panel.go_to("Plots")
    for name in reversed(plots.which.choices):
        plots.which.value = name
        plots.canvas.draw()
        if name == "progress":
            assert "--watch" in plots.canvas.figure.texts[0].get_text()
        else:
            assert plots.canvas.figure.axes[0].has_data()
    x, y = (
        plots.canvas.figure.axes[0].transData.transform((3.5, 10))
        / plots.canvas.devicePixelRatioF()
    )
    point = plots.canvas.rect().bottomLeft() + type(plots.canvas.pos())(round(x), -round(y))
    QTest.mouseClick(plots.canvas, Qt.MouseButton.LeftButton, pos=point)
    shown.press("Plots", "Fit this many")
    assert image_run.grains.sizes["grain"] == 3


def test_the_grain_map_is_a_right_handed_estimate_that_follows_the_run(shown, image_run):
    shown.press("Shapes", "Grain map")
    window = shown.panel.shapes.map_window.viewer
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
        shown.press("Look", "Delete")
        assert np.unique(window.layers[0].data - 1).tolist() == [-1, 0, 1, 3, 4]
        assert shown.message == "Grain 2 deleted."
    finally:
        window.close()
    shown.press("Curate", "Undo")


def test_a_click_on_the_measured_map_chooses_a_grain_and_its_outlines(bench, solid_run):
    solid_run.view(bench.viewer)
    bench.settle()
    step, cells = bench.panel.shapes, solid_run.grain_map(None)
    bench.press("Shapes", "Grain map")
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

    step.picture.value, step.outlines.value = "difference", True
    bench.qtbot.waitUntil(lambda: len(bench.canvas.find("prediction")) == 2, timeout=60_000)
    expected = solid_run.simulated_frame("forward", 0).difference.fillna(0)
    assert bench.canvas.find("prediction")[1].data == pytest.approx(expected.values, abs=1e-3)
    (drawn,) = bench.canvas.find("outlines")
    alone = len(drawn.data)
    bench.press("Look", "Show all")
    assert 10 < alone < len(drawn.data) / 3
    bench.canvas.go_to(1)  # and the last frame's picture must not stay
    assert not any(layer.visible for layer in bench.canvas.find("prediction"))
    step.picture.value, step.outlines.value = "", False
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
        bench.session.selection.frame == 6 and bench.viewer.dims.axis_labels[0] == "row 1, column 2"
    )

    bench.panel.go_to("Map")
    step = bench.panel.map
    step.which.value = "kam"
    assert bench.canvas.find("scan map")[0].name == "KAM (°), 4 µm wide"
    bench.session.selection.choose_grains(np.unique(run.grains.crystal).tolist(), solo=False)
    bench.press("Map", "Merge crystals")
    assert len(np.unique(run.grains.crystal)) == 1 and "merged" in bench.message
    step.tolerance.value = 5
    bench.settle()
    assert "within 5°" in bench.message and not run.needs_refit

    beam = bench.panel.load.form.beam
    beam.surface.value = "tilted by 45°"
    beam.scan_step[0].value = beam.scan_step[1].value = 0
    bench.press("Load", "Import")
    assert "fill in the scan's step" in bench.message
    beam.scan_step[0].value, beam.scan_step[1].value, beam.snake.value = 2.5, 4, True
    bench.press("Load", "Import")
    cells = run.grain_map()
    assert run.scan_map("ipf_z").note == "In the map's frame."
    assert (cells.y_mm[1], cells.x_mm[1]) == (0.0025, 0.004)
    assert run.grains.scan_col[run.grains.frame == 4].values[0] == 3


def test_cancel_keeps_the_run_and_errors_stay_text(shown, image_run, image_folder):
    before = image_run.grains
    shown.panel.index.search.value = "sobol"
    shown.panel.index.index_button.native.click()
    assert shown.session.jobs.busy and shown.panel.status.bar.isVisible()
    QTest.mouseClick(shown.panel.status.cancel, Qt.MouseButton.LeftButton)
    shown.settle()
    assert shown.message.startswith("Cancelled") and image_run.grains.equals(before)
    shown.panel.load.open_experiment(
        edited(image_folder / "experiment.yaml", lambda e: e.update({"<b>": 1}))
    )
    assert "unknown key '<b>'" in shown.message
    assert shown.panel.status.hover.textFormat() == Qt.TextFormat.PlainText


def test_the_form_saves_what_it_loaded_and_what_was_typed(bench, image_folder, monkeypatch):
    def change(content):
        content["detectors"][1].update(
            center_mm=[125.123456789, 1, -2], row_axis=[0, 0.6, -0.8], col_axis=[0, 0.8, 0.6]
        )
        content["omega_deg"][2] = 97.125

    source, saved, form = (
        edited(image_folder / "experiment.yaml", change),
        image_folder / "saved.yaml",
        bench.panel.load.form,
    )
    answer(monkeypatch, source)
    bench.press("Load", "Open…")
    answer(monkeypatch, saved)
    bench.press("Load", "Save")
    assert read_experiment(saved).setup == read_experiment(source).setup
    form.detectors.distance.value, form.detectors.flips[1].value = 170, True
    form.beam.unit.value = "keV"
    form.beam.band[1].value = 12.398
    bench.press("Load", "Save")
    setup = read_experiment(saved).setup
    assert (setup.detectors[0].center_mm, setup.detectors[0].col_axis) == ((-170, 0, 0), (0, -1, 0))
    assert setup.wavelength_A == pytest.approx((1, 5), abs=1e-3)


def test_an_open_image_layer_and_one_press_of_index(bench, image_folder):
    bench.viewer.add_image(
        tifffile.imread(sorted((image_folder / "detector_0").iterdir())), name="mine"
    )
    bench.describe_the_sample()
    bench.panel.load.store.value = str(image_folder / "layer.zarr")
    bench.press("Index", "Index")
    assert "5 grains" in bench.message and "mine" in bench.viewer.layers


def test_simulating_from_the_form(bench, tmp_path):
    bench.describe_the_sample()
    bench.panel.load.form.beam.count.value, bench.panel.load.grains.value = 8, 3
    bench.panel.load.simulate(tmp_path / "plan")
    bench.settle()
    bench.press("Index", "Index")
    assert "8 frames" in bench.message and "3 grains" in bench.message


def test_it_fits_a_small_screen_and_every_control_has_a_tooltip(shown):
    for fold in shown.panel.findChildren(controls.QCollapsible):
        fold.expand(animate=False)
    for tab in range(shown.panel.tabs.count()):
        shown.panel.tabs.setCurrentIndex(tab)
        shown.settle()
        scroll = shown.panel.tabs.currentWidget().findChild(QScrollArea)
        assert scroll.widget().width() <= scroll.viewport().width(), shown.panel.tabs.tabText(tab)
        for label in scroll.findChildren(QLabel):
            assert (
                label.wordWrap()
                or not label.isVisible()
                or label.width() >= label.fontMetrics().horizontalAdvance(label.text())
            )
    size = shown.viewer.window._qt_window.size()
    assert size.width() <= 1366 and size.height() <= 768
    kinds = QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit
    for control in (each for kind in kinds for each in shown.panel.findChildren(kind)):
        inner = isinstance(
            control.parent(), QAbstractSpinBox | QTabBar | type(shown.panel.look.table)
        )
        assert inner or control.toolTip(), control


def test_a_dropped_run_docks_the_panel_and_saves_its_spots(viewer, qtbot, image_run, tmp_path):
    layers = viewer.open(image_run.path, plugin="napari-laueot")
    assert [layer.name for layer in layers] == ["back", "forward", "model spots", "spots"]
    assert not isinstance(layers[0].data, np.ndarray)  # read on demand
    qtbot.waitUntil(lambda: Window.existing(viewer) is not None)
    assert Window.existing(viewer).canvas.spots.layer is layers[-1]
    napari.save_layers(str(tmp_path / "s.csv"), layers[-1:], plugin="napari-laueot")
    assert np.array_equal(pd.read_csv(tmp_path / "s.csv").grain, image_run.spots.grain)


@pytest.mark.slow
def test_the_sample_through_a_panel_that_was_docked_first(viewer, qtbot, tmp_path):
    panel = viewer.window.add_plugin_dock_widget("napari-laueot", "Workbench")[1]
    load, detect, index, curate = panel.load, panel.detect, panel.index, panel.curate
    viewer.open_sample("napari-laueot", "simulated")
    qtbot.waitUntil(lambda: bool(load.store.value))
    load.store.value, session = str(tmp_path / "sample.zarr"), load.session
    for button in (
        load.import_button,
        detect.detect_button,
        index.index_button,
        curate.refit_button,
    ):
        button.native.click()
        qtbot.waitUntil(lambda: not session.jobs.busy, timeout=120_000)
    assert session.run.grains.sizes["grain"] == 12
    Window.existing(viewer).close()
    shutil.rmtree(tmp_path / "sample.zarr")

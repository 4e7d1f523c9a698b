"""What real data need of the window: a blank form, visible geometry, a verdict, and a review."""

import napari
import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtCore import Qt

from napari_laueot import plugin
from support import edited

pytestmark = pytest.mark.xdist_group("windows")

KEY = Qt.Key


def test_a_wrong_folder_is_replaced_and_the_geometry_follows_the_form(bench, image_folder):
    layers = bench.viewer.layers
    (image_folder / "wrong").mkdir()
    tifffile.imwrite(image_folder / "wrong" / "a.tif", np.ones((50, 60), "u2"))
    bench.fill("images", str(image_folder / "wrong"))
    assert layers["wrong"].data.shape == (1, 50, 60)
    bench.viewer.open(image_folder / "detector_0", plugin="napari-laueot")
    bench.settle()
    assert len(bench.session.draft.entries.experiment["detectors"]) == 1 and "wrong" not in layers
    assert layers.index("detector_0") < layers.index("beam centre")
    assert bench.value("run").endswith("detector_0.zarr")
    bench.press("import")
    assert "fill in the pixel size, the place, the distance, the space group" in bench.message

    bench.fill("pixel", "1.03", "beamstop", "20.6")
    rim = layers["detectors"].data[4:, 0]
    assert np.hypot(*(rim - 199.5).T) == pytest.approx(20)
    bench.look_at((0, 200, 200), zoom=2)
    bench.drag((199.5, 199.5), (190, 210), (180, 230))
    centre = [float(bench.value(key)) for key in ("beam row", "beam column")]
    assert centre == pytest.approx([180, 230], abs=0.6)
    assert layers["beam centre"].data[1, 0, 0] == centre[0]
    assert bench.viewer.scene.camera.center[1:] == (200, 200)

    bench.fill("space group", "P63/mmc")
    assert [bench.shown(f"cell {name}").native.isVisible() for name in "abcαβγ"] == [
        1,
        0,
        1,
        0,
        0,
        0,
    ]


@pytest.mark.slow
def test_a_drawn_mask_shows_and_is_used(shown, image_run):
    shown.press("draw mask")
    shown.look_at((0, 100, 100), zoom=2)
    shown.drag((20, 30), (100, 100), (170, 180))

    def red():
        return [np.argwhere(each.data[..., 0] == 255) for each in shown.canvas.find("blind")]

    shown.qtbot.waitUntil(lambda: any(map(len, red())), timeout=60_000)
    (drawn,) = filter(len, red())
    assert drawn[[0, -1]].ravel() == pytest.approx([20, 30, 170, 180], abs=1.5)
    shown.press("draw mask")

    def inside():
        query = "detector == 'back' and 22 < row < 168 and 32 < col < 178"
        return len(image_run.spots.to_dataframe().query(query))

    assert inside() > 10
    shown.press("refit")
    assert inside() == 0 and "mask" not in shown.viewer.layers


def test_a_note_speaks_of_the_form_and_its_button_mends_the_mistake(bench, spot_folder):
    def mirror(content):
        content["detectors"][1]["col_axis"] = [0, 1, 0]

    bench.press("open experiment", edited(spot_folder / "experiment.yaml", mirror))
    bench.press("index")
    assert bench.verdict.startswith("Do not trust") and bench.desk.page == "Verdict"
    assert "mirrored" in bench.value("note 0") and "_axis" not in bench.value("note 0")
    keys = "remedy 0: Set the flips to: none", "note 0", "summary"
    in_order = [bench.shown(key).native for key in keys]
    bench.qtbot.waitUntil(
        lambda: all(e.visibleRegion().boundingRect() == e.rect() for e in in_order)
    )
    tops = [each.mapToGlobal(each.rect().topLeft()).y() for each in in_order]
    assert tops == sorted(tops)
    bench.press("remedy 0: Set the flips to: none")
    assert bench.verdict.startswith("No fault found: 5 grains"), bench.verdict


def test_review_legend_and_keys_from_anywhere(shown, image_run):
    review = shown.desk.bench.review
    shown.click_row(1)
    shown.choose("review", "the chosen grain's spots")
    shown.qtbot.waitUntil(lambda: len(review.cards) >= 12)
    first, second, third = review.spots[:3]
    shown.viewer.layers.selection.active = shown.viewer.layers["back"]
    layer_list = shown.viewer.window._qt_viewer.layers
    for key, focus in (
        (KEY.Key_M, layer_list),
        (KEY.Key_K, shown.shown("cards").native),
        (KEY.Key_P, None),
    ):
        shown.key(key, focus=focus)
    spots = image_run.spots
    assert np.flatnonzero(spots.marked).tolist() == [first] and spots.grain[second] == 1
    assert np.flatnonzero(spots.pinned).tolist() == [third]
    assert shown.viewer.scene.camera.center[1] == pytest.approx(spots.row[review.spot].item())

    here = image_run.model_spots.to_dataframe().query(
        f"grain == 1 and frame == {spots.frame[review.spot].item()}"
    )
    here = here[(here.spot >= 0) | (here.chance >= 0.5)]
    hkl = here[["h", "k", "l"]].to_numpy()
    known = {tuple(each) for each in (hkl // np.gcd.reduce(hkl, 1)[:, None]).tolist()}
    shown.qtbot.wait(200)
    digits, bars = np.split(shown.viewer.layers["hkl"].text.values, 2)
    signs = ([-1 if bar == "\N{FIGURE DASH}" else 1 for bar in each] for each in bars)
    labels = {tuple(np.multiply(list(map(int, a)), b)) for a, b in zip(digits, signs, strict=True)}
    assert labels and labels <= known
    shown.press("show all")
    shown.key(KEY.Key_Z, Qt.KeyboardModifier.ControlModifier, focus=shown.shown("table").native)
    assert not image_run.spots.pinned.any()

    shown.canvas.go_to(2)
    shown.press("select outlier: unexplained")
    shown.key(KEY.Key_M, focus=shown.shown("table").native)
    expected = (spots.reason == "unexplained") & (spots.frame == 2)
    assert expected.any() and np.array_equal(image_run.spots.marked, expected | spots.marked)


@pytest.mark.slow
def test_scaled_layers_are_clicked_where_they_are_and_a_deleted_one_comes_back(shown, image_run):
    layers, before = shown.viewer.layers, {layer.name for layer in shown.viewer.layers}
    for layer in layers:
        layer.scale = (1, 1.03, 1.03)[-layer.ndim :]
    for spot in np.flatnonzero(image_run.spots.frame == 0)[-3:]:
        place = layers["spots"].data_to_world(layers["spots"].data[spot])
        shown.look_at(place)
        shown.drag(place)
        assert shown.session.selection.spots.tolist() == [spot]
    for name in ("back", "beam centre", "spot shapes"):
        layers.remove(name)
    shown.qtbot.waitUntil(lambda: {layer.name for layer in layers} >= before)


@pytest.mark.slow
def test_ellipses_are_drawn_where_they_can_be_made_out(shown, image_run):
    def ends():
        return shown.viewer.layers["spot shapes"].data[:, 0]

    place = shown.canvas.spots.places[0]
    shown.look_at(place, zoom=0.5)
    shown.qtbot.waitUntil(lambda: len(ends()) == 1)
    shown.look_at(place, zoom=30)
    shown.qtbot.waitUntil(lambda: len(ends()) > 1)
    apart_px = np.hypot(*(ends() - place[1:]).T)
    assert apart_px.min() < 3 * image_run.spots.length_px[0] and apart_px.max() < 60


def test_the_reader_and_the_writer_keep_to_their_data(shown, image_run, run, tmp_path):
    layers = plugin.read(str(run.path))  # for some other viewer
    shown.settle()
    assert shown.session.run.path == image_run.path
    data, options, _ = layers[-1]
    few = napari.layers.Points(np.r_[data[[7, 3]], [[2, 11, 12]]], metadata=options["metadata"])
    napari.save_layers(str(tmp_path / "few.csv"), [few], plugin="napari-laueot")
    table = pd.read_csv(tmp_path / "few.csv")
    assert (
        table.spot[:2].tolist() == [7, 3]
        and table.h[:2].tolist() == run.spots.h[[7, 3]].values.tolist()
    )
    assert table.loc[2, ["frame", "row", "col", "grain"]].tolist() == [2, 11, 12, -1]


@pytest.mark.slow
def test_a_button_adds_the_phase_of_an_unlisted_lattice(bench, spot_folder):
    def with_another_centring(content):
        (phase,) = content["phases"]
        phase["space_group"] = {"Im-3m": "Fm-3m", "Fm-3m": "Im-3m"}[phase["space_group"]]

    bench.press("open experiment", edited(spot_folder / "experiment.yaml", with_another_centring))
    bench.press("index")
    assert not bench.panel.session.snapshot.ids.size
    bench.press("remedy 0: Add that phase")
    columns = bench.panel.session.snapshot.grain_columns
    assert len(columns["phase"]) and all(name.endswith("cubic") for name in columns["phase"])
    assert columns["phase_probability"].min() > 0.99

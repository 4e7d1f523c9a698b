"""A user's jobs in a real window, with the mistakes that users make on the way."""

import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtCore import Qt
from screen import assert_shows_the_store

from napari_laueot import Run, simulate_experiment
from napari_laueot.formats.presets import small_falcon

pytestmark = pytest.mark.xdist_group("windows")


def test_the_next_sample_keeps_the_instrument_and_leaves_the_run_alone(shown, image_run, tmp_path):
    before, folder = image_run.grains, image_run.path.parent
    shown.fill("first angle", 10)
    shown.press("next sample")
    assert shown.session.run is None and not shown.canvas.find("frames")
    assert (shown.value("distance"), shown.value("space group")) == ("165", "Im-3m")
    for key in ("source", "spot list", "measurement"):  # without opening a fold
        assert shown.panel.pages["Set up"].shown[key].native.isVisible()

    fewer = shutil.copytree(folder / "detector_0", tmp_path / "fewer")
    (fewer / "frame_005.tif").unlink()
    shown.fill("images", fewer)
    assert [shown.value(key) for key in ("first angle", "step", "frames")] == ["10", "50", "5"]
    assert "5 frames" in shown.message and "10°" in shown.message
    shown.fill("first angle", 0, "run", tmp_path / "next.zarr")
    shown.press("index")
    assert "5 grains" in shown.verdict and shown.session.run.path.name == "next.zarr"
    assert image_run.grains.equals(before)


def test_a_new_layer_can_be_picked_while_a_result_is_open(shown, image_run, image_folder):
    frames = tifffile.imread(sorted((image_folder / "detector_0").iterdir()))
    shown.viewer.add_image(frames, name="mine")
    shown.choose("layer", "“mine”")
    names = [layer.name for layer in shown.viewer.layers]
    assert "mine" in names and len(set(names)) == len(names) and not shown.session.is_error
    shown.viewer.screenshot(flash=False)
    shown.press("open run", image_run.path)
    assert_shows_the_store(shown)


@pytest.mark.slow
def test_one_doubtful_grain_of_a_hundred_is_marked_alone(bench, tmp_path):
    described = small_falcon() | {"omega_deg": {"start": 0, "step": 50, "count": 6}}
    experiment = simulate_experiment(tmp_path / "data", described, grains=100)
    grains = pd.read_csv(tmp_path / "data" / "true_grains.csv")
    invented = dict(zip(grains.filter(regex=r"^u\d\d"), np.eye(3).ravel(), strict=True))
    grains.loc[100] = grains.loc[0].to_dict() | invented | {"grain": 100}
    grains.to_csv(tmp_path / "given.csv", index=False)
    run = Run.create(experiment, tmp_path / "run.zarr").import_grains(tmp_path / "given.csv")
    run.view(bench.viewer)
    bench.settle()
    assert "Check grain 100: the others show no fault" in bench.verdict
    assert bench.value("note 0").startswith("Grain 100: a random orientation")
    assert np.flatnonzero(run.grains.doubt != "").tolist() == [100]

    table = bench.shown("table")
    view, columns = table.native, list(table.model.columns)
    assert (
        view.columnWidth(0)
        >= view.sizeHintForColumn(0)
        > view.fontMetrics().horizontalAdvance("100")
    )
    for name in ("completeness", "volume_share"):
        right_px = view.columnViewportPosition(n := columns.index(name)) + view.columnWidth(n)
        assert right_px <= view.viewport().width()
    bench.press("remedy 0: Delete them")
    bench.press("refit")
    assert bench.verdict.startswith("No fault found: 100 grains")


def test_two_rows_an_alignment_a_comparison_and_a_saved_figure(bench, run, tmp_path):
    later = Run.open(shutil.copytree(run.path, tmp_path / "later.zarr"))
    later.delete_grains(4)
    run.view(bench.viewer)
    bench.settle()
    bench.click_row(0)
    bench.click_row(1, Qt.KeyboardModifier.ControlModifier)
    assert f"{run.misorientation(0, 1)['misorientation_deg']:.2f}°" in bench.value("misorientation")

    bench.click_row(2)
    bench.fill("target", "[1 1]")
    assert "not three whole indices" in bench.value("alignment caption")
    bench.fill("target", "[110]")
    omega_deg = float(run.align([1, 1, 0], grain=2).omega_deg[0])
    assert f"At ω = {omega_deg:.2f}°" in bench.value("alignment caption")
    spot = run.spots.to_dataframe().query("grain == 2 and frame == 0").iloc[0]
    bench.click_spot(spot.name)
    bench.press("take click")
    hkl = spot[["h", "k", "l"]].to_numpy(int)
    assert bench.value("target") == "({} {} {})".format(*hkl // np.gcd.reduce(hkl))
    bench.press("save pattern", tmp_path / "pattern.svg")
    assert "<text" in (tmp_path / "pattern.svg").read_text()

    bench.press("other", tmp_path)
    assert bench.session.is_error
    bench.press("other", later.path)
    assert "4 grains paired, 1 gone" in bench.value("comparison caption")
    bench.press("save pairs", tmp_path / "pairs.csv")
    assert pd.read_csv(tmp_path / "pairs.csv").status.tolist() == ["paired"] * 4 + ["gone"]

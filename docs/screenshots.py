"""Takes the manual's pictures, by doing the guides' jobs with the mouse and the keys."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import napari
from PIL import Image
from pytestqt.qt_compat import qt_api
from pytestqt.qtbot import QtBot
from qtpy.QtCore import Qt

from napari_laueot import Run, simulate_experiment
from napari_laueot.outputs.simulating import sample_experiment

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / "tests" / each) for each in ("notebook", "widgets")]
from clicking import Bench  # noqa: E402
from lab import opened  # noqa: E402

FIGURES = ROOT / "docs" / "figures"
NOTEBOOK = 'from napari_laueot import Run\nRun.open("sample.zarr").widget()'
FILM = {"name": "A", "shape": [800, 800], "pixel_size_mm": 0.15, "place": "back", "distance_mm": 40}
CAMERA = {
    "phases": [{"space_group": "Fd-3m", "cell": [5.431] * 3 + [90] * 3, "d_min_A": 0.4}],
    "energy_keV": [5, 30],
    "sample_size_mm": 0,
    "omega_deg": [0],
    "detectors": [FILM],
}


def shoot(bench, name, window=None, at=None):
    if at:
        bench.look_at(*at)
    bench.qtbot.wait(700)
    bench.settle()
    assert not bench.session.is_error, bench.message
    pixels = (window or bench.viewer).screenshot(canvas_only=False, flash=False)
    Image.fromarray(pixels).convert("RGB").save(FIGURES / f"{name}.jpg", quality=82)


def set_up(bench):
    shutil.copytree(sample_experiment().parent, "frames")
    bench.press("falcon")
    bench.fill("images", "frames/detector_0")
    bench.choose("detector", "2 of 2")
    bench.fill("images", "frames/detector_1", "space group", "Im-3m", "cell a", 2.917)
    bench.fill("phase name", "FeGa", "step", 30, "size x", 14, "run", "sample.zarr")
    shoot(bench, "set-up")
    bench.press("import")
    bench.qtbot.waitUntil(lambda: bench.value("found")[:1].isdigit(), timeout=120_000)
    shoot(bench, "index")
    bench.press("flip_cols")  # a mistake, for the verdict to find
    bench.press("index")
    shoot(bench, "verdict")
    bench.press("remedy 0: Set the flips to: none")
    shoot(bench, "look", at=((0, 150, 200), 2.3))


def curate(bench):
    bench.panel.go_to("Review")
    bench.qtbot.waitUntil(lambda: bool(bench.desk.bench.review.cards), timeout=60_000)
    bench.press("last card")
    shoot(bench, "review")
    bench.fill("magnification", 30)
    bench.look_at((0, 150, 200), 3.5)
    bench.drag((90, 120), (90, 190), (150, 190), (150, 120), modifier=Qt.ShiftModifier)
    bench.press("exclude")
    shoot(bench, "curate")
    bench.press("undo")


def analyse(bench):
    bench.press("3d")
    mapped = bench.panel.workbench.map_window
    mapped.viewer.window.resize(1366, 740)
    mapped.axis.value, mapped.depth.value = "x", 65
    mapped.viewer.fit_to_view(margin=0.2)
    shoot(bench, "map", mapped.viewer)
    mapped.viewer.close()
    bench.choose("prediction", "measured − simulated (σ)")
    bench.press("outlines")
    bench.qtbot.waitUntil(lambda: len(bench.canvas.find("prediction")) == 2, timeout=60_000)
    shoot(bench, "difference", at=((0, 150, 200), 6))
    bench.choose("prediction", "as measured")
    bench.press("outlines")
    bench.click_row(2)
    bench.choose("figure", "pole figure")
    shoot(bench, "figures", at=((0, 200, 200), 1.3))
    bench.press("show all")
    Run.open("sample.zarr").save_figure("volume", "volume.png", width_mm=85)
    Run.open("sample.zarr").save_figure("overlay", "overlay.png", width_mm=150)


def align(bench):
    simulate_experiment("camera", CAMERA, grains=1, images=True, noise_deg=0.02)
    bench.choose("place", "back")
    bench.fill("images", "camera/detector_0/frame_000.tif", "pixel", 0.15, "distance", 41)
    bench.fill("space group", "Fd-3m", "cell a", 5.431, "phase name", "Si")
    bench.choose("unit", "keV")
    bench.fill("low", 5, "high", 30, "size x", 0)
    bench.fill("goniometer", "omega 0 0 1; chi 0 1 0")
    bench.press("index")
    assert "1 grain" in bench.verdict, bench.verdict
    bench.click_row(0)
    bench.fill("target", "[111]")
    shoot(bench, "align")


def scan(bench):
    bench.viewer.open_sample("napari-laueot", "scan")
    bench.settle()
    bench.fill("run", "scan.zarr")
    bench.press("index")
    bench.choose("quantity", "strain XX")
    bench.canvas.go_to(86)
    shoot(bench, "scan")
    bench.press("save map", "strain.png")


def overview(height_px=620):
    """Three saved figures side by side. Of the overlay, it takes the first detector."""
    overlay, *maps = (Image.open(f"{name}.png") for name in ("overlay", "volume", "strain"))
    parts = [overlay.crop((0, 0, overlay.width // 2, 0.92 * overlay.height)), *maps]
    parts = [each.resize((each.width * height_px // each.height, height_px)) for each in parts]
    sheet, left = Image.new("RGB", (sum(each.width for each in parts), height_px), "white"), 0
    for each in parts:
        sheet.paste(each, (left, 0))
        left += each.width
    sheet.save(FIGURES / "overview.jpg", quality=88)


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    qt_api.set_qt_api(None)
    for jobs in ((set_up, analyse, curate), (align,), (scan,)):
        bench = Bench(napari.Viewer(), QtBot(None))
        for job in jobs:
            job(bench)
    overview()
    with opened(Path(folder), NOTEBOOK) as lab:
        lab.root.locator("tr[data-grain='2']").click()
        lab.page.wait_for_timeout(2000)
        lab.page.screenshot(path=FIGURES / "notebook.jpg", quality=82)
    os.chdir(FIGURES)

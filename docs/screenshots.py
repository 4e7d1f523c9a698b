"""Takes the manual's screenshots, by walking the sample through the workbench."""

import os
import shutil
import tempfile
import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

from napari_laueot.outputs.simulating import sample_experiment
from napari_laueot.widgets.panel import dock
from napari_laueot.workbench import curating, loading, running

FIGURES = Path(__file__).resolve().parent / "figures"


def wait(until=lambda: True):
    end = time.monotonic() + 0.7
    while time.monotonic() < end or panel.session.jobs.busy or not until():
        QApplication.processEvents()
        time.sleep(0.01)


def shoot(name, window=None):
    wait()
    pixels = (window or viewer).screenshot(canvas_only=False, flash=False)
    Image.fromarray(pixels).convert("RGB").save(FIGURES / f"{name}.jpg", quality=82)


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    shutil.copytree(sample_experiment().parent, "frames")
    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    panel = dock(viewer)
    for name in ("detector_0", "detector_1"):
        viewer.open(Path("frames", name), plugin="napari-laueot")
        wait()
    loading.take_falcon(panel.session.draft)
    panel.load.form.beam.step.value = 30
    for entry, name in zip(
        panel.load.form.content["detectors"], ("detector_0", "detector_1"), strict=True
    ):
        entry["images"] = f"frames/{name}"
    panel.load.form.fill()
    panel.load.store.value = "sample.zarr"
    shoot("load")
    running.import_data(panel.session)
    wait(lambda: panel.detect.found.value)
    shoot("detect")
    running.index(panel.session)
    wait()
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 150, 200), 2.3
    shoot("look")
    canvas = panel.workbench.canvas
    canvas.spots.layer.selected_data = set(canvas.spots.in_view(0)[20:32].tolist())
    curating.mark(panel.session)
    canvas.spots.layer.selected_data = set(canvas.spots.in_view(0)[40:130:6].tolist())
    panel.look.magnification.value = 30
    panel.go_to("Curate")
    viewer.scene.camera.zoom = 3.5
    shoot("curate")
    panel.look.magnification.value, panel.look.stacked.value = 0, True
    panel.go_to("Look")
    panel.look.table.selectRow(2)
    panel.go_to("Plots")
    viewer.reset_view()
    shoot("plots")
    panel.look.show_map()
    panel.look.map_viewer.window.resize(1366, 740)
    shoot("map", panel.look.map_viewer)
    os.chdir(FIGURES)

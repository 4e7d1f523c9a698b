"""Takes the manual's screenshots, by walking the sample through the workbench."""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

from napari_laueot.outputs.simulating import sample_experiment
from napari_laueot.widgets.panel import dock
from napari_laueot.workbench import curating, loading, running

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "notebook"))
from lab import opened

FIGURES = Path(__file__).resolve().parent / "figures"
NOTEBOOK = 'from napari_laueot import Run\nRun.open("sample.zarr").widget()'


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
    viewer.open(Path("frames", "detector_0"), plugin="napari-laueot")
    wait()
    loading.take_falcon(panel.session.draft)
    viewer.open(Path("frames", "detector_1"), plugin="napari-laueot")
    wait()
    form = panel.load.form
    form.phases.group.value, form.phases.cell[0].value = "Im-3m", 2.917
    form.beam.step.value, form.beam.size[0].value = 30, 14
    for entry, name in zip(form.content["detectors"], ("detector_0", "detector_1"), strict=True):
        entry["images"] = f"frames/{name}"
        panel.session.draft.read.add(entry["images"])
    panel.session.draft.changed.emit(None)
    panel.load.store.value = "sample.zarr"
    shoot("load")
    running.import_data(panel.session)
    wait(lambda: panel.detect.found.value)
    shoot("detect")
    running.index(panel.session)
    wait()
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 150, 200), 2.3
    shoot("look")
    panel.go_to("Review")
    wait(lambda: panel.workbench.review.cards)
    panel.workbench.review.go_to(1)
    shoot("review")
    selection = panel.session.selection
    panel.workbench.canvas.go_to(0)
    selection.choose_spots(selection.spots_in_view()[20:32])
    curating.mark(panel.session)
    selection.choose_spots(selection.spots_in_view()[40:130:6])
    panel.look.magnification.value = 30
    panel.go_to("Curate")
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 150, 200), 3.5
    shoot("curate")
    panel.look.magnification.value, panel.look.stacked.value = 0, True
    panel.go_to("Look")
    panel.look.table.selectRow(2)
    panel.go_to("Plots")
    viewer.reset_view()
    shoot("plots")
    curating.undo(panel.session)
    panel.look.stacked.value = False
    selection.choose_grains([], solo=False)
    panel.go_to("Shapes")
    panel.shapes.show_map()
    wait(lambda: panel.shapes.map_window)
    mapped = panel.shapes.map_window
    mapped.viewer.window.resize(1366, 740)
    mapped.axis.value, mapped.depth.value = "x", 65
    wait()
    mapped.viewer.fit_to_view(margin=0.2)
    shoot("map", mapped.viewer)
    panel.shapes.picture.value, panel.shapes.outlines.value = "difference", True
    wait(lambda: panel.shapes.predicted.pictures)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 150, 200), 6
    shoot("difference")
    with opened(Path(folder), NOTEBOOK) as lab:
        lab.root.locator("tr[data-grain='2']").click()
        lab.page.wait_for_timeout(2000)
        lab.page.screenshot(path=FIGURES / "notebook.jpg", quality=82)
    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    panel = dock(viewer)
    viewer.open_sample("napari-laueot", "scan")
    wait()
    panel.load.store.value = "scan.zarr"
    running.index(panel.session)
    wait()
    panel.go_to("Map")
    panel.map.which.value = "strain_xx"
    panel.workbench.canvas.go_to(86)
    shoot("scan")
    os.chdir(FIGURES)

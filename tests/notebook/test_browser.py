"""`Run.widget` in JupyterLab."""

import re

import numpy as np
import pandas as pd
import pytest
from lab import CHROMIUM, opened
from playwright.sync_api import expect

from napari_laueot import Run
from scans import make_scan

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")

CELL = """import sys
from napari_laueot import Run
widget = Run.create("experiment.yaml", "new.zarr").widget()
assert not {"qtpy", "napari"} & set(sys.modules)
widget"""
GREY_AT_THE_MIDDLE = """canvas => canvas.getContext("2d")
    .getImageData(canvas.width / 2, canvas.height / 2, 1, 1).data[0]"""
GREY_AT_A_QUARTER = GREY_AT_THE_MIDDLE.replace("width / 2", "width / 4")


def test_from_frames_to_a_curated_export(image_folder):
    with opened(image_folder, CELL) as lab:
        page, run = lab.page, Run.open(image_folder / "new.zarr")
        lab.sees(".verdict", "Detect")
        lab.root.locator(".tabs").get_by_text("Detect").click()
        lab.root.get_by_label("preview on this frame").check()
        lab.sees(".found", "spots on this frame")
        lab.root.get_by_label("preview on this frame").uncheck()
        lab.press("Index")
        lab.press("Cancel")
        lab.sees(".message", "Cancelled")
        lab.press("Index")
        lab.sees(".verdict", "No fault found: 5 grains")

        lab.canvas.focus()
        page.keyboard.press("ArrowRight")
        lab.sees(".angle", "ω = 50°")
        spots = run.spots.to_dataframe().query("frame == 1 and detector == 'back'")
        spot = spots.query("grain >= 0").intensity.idxmax()
        point = lab.point(run, spots.row[spot], spots.col[spot])
        page.mouse.move(*point)
        lab.sees(".hover", f"spot {spot}: matched spot, grain {spots.grain[spot]}")
        page.mouse.click(*point)
        page.keyboard.press("p")
        lab.sees(".message", f"Spot {spot} pinned to grain {spots.grain[spot]}")
        page.keyboard.press("Control+z")
        lab.sees(".message", "undone")
        assert not run.spots.pinned.any() and page.locator(".jp-CodeCell").count() == 1

        lab.lasso([lab.point(run, *each) for each in ((0, 0), (0, 200), (399, 200), (399, 0))])
        lab.press("Mark outliers (M)", "Curate")
        lab.sees(".verdict", "Out of date")
        clear = spots[(spots.col - 200).abs().gt(3) & spots.row.between(3, 396) & spots.col.gt(3)]
        assert np.array_equal(run.spots.marked[clear.index], clear.col < 200)
        lab.press("Undo")
        lab.sees(".verdict", "No fault found")

        page.add_style_tag(content=".laueot .scroll { max-height: 50px }")  # as with many grains
        last = spots.query("grain == 4").intensity.idxmax()
        page.mouse.click(*lab.point(run, spots.row[last], spots.col[last]))
        lab.press("Grains")
        expect(lab.root.locator("tr.chosen[data-grain='4']")).to_be_in_viewport()
        lab.root.locator(f"tr[data-grain='{spots.grain[spot]}']").click()
        lab.press("Review")
        lab.root.get_by_title("Which spots").select_option("the chosen grain's spots")
        lab.sees("figcaption", f"grain {spots.grain[spot]}")
        lab.root.locator("figure").nth(2).click()
        page.wait_for_function(
            f"canvas => ({GREY_AT_THE_MIDDLE})(canvas) > 40", arg=lab.canvas.element_handle()
        )
        page.keyboard.press("m")
        lab.sees(".message", re.compile(r"^Spot \d+ marked"))
        assert run.spots.marked.sum() == 1

        run.delete_grains(4)  # as a cell or a napari window would
        lab.sees(".message", "4 grains")
        lab.press("Refit (R)")
        lab.sees(".message", "The refit")
        lab.press("Plots")
        lab.root.get_by_title("What to plot").select_option("grain sizes")
        lab.root.get_by_alt_text("grain sizes").wait_for()
        lab.press("Save grains", "Export")
        lab.sees(".message", "Saved")
        assert pd.read_csv(image_folder / "new-grains.csv").grain.tolist() == [0, 1, 2, 3]
        lab.press("Save grains")
        lab.sees(".question", "new-grains.csv exists")


@pytest.mark.slow
def test_a_click_on_a_scans_map_opens_that_point_and_chooses_its_crystal(tmp_path):
    run = Run.create(make_scan(tmp_path), tmp_path / "scan.zarr").index()
    with opened(tmp_path, "from napari_laueot import Run\nRun.open('scan.zarr').widget()") as lab:
        lab.press("Map")
        lab.root.get_by_title("What to map").select_option("grod")
        picture = lab.root.get_by_alt_text("GROD (°)")
        box = picture.bounding_box()
        picture.click(position={"x": 0.55 * box["width"], "y": 0.6 * box["height"]})
        lab.sees(".hover", "row 1, column 1: crystal 0")
        lab.sees(".angle", "row 1, column 1")
        lab.press("Delete crystals")
        lab.sees(".message", "deleted")
        assert run.grains.sizes["grain"] == 3


@pytest.mark.slow
def test_a_click_on_a_section_chooses_its_grain_and_the_frames_get_outlines(solid_run):
    cell = "from napari_laueot import Run\nRun.open('solid.zarr').widget()"
    with opened(solid_run.path.parent, cell) as lab:
        lab.press("Shapes")
        picture = lab.root.get_by_alt_text("sections through the grain map")
        picture.wait_for()
        box = picture.bounding_box()
        picture.click(position={"x": 0.3 * box["width"], "y": 0.27 * box["height"]})
        lab.sees(".hover", re.compile(r"grain \d+: [\d,]+ µm across, confidence"))
        grain = re.search(r"\d+", lab.root.locator(".hover").inner_text())[0]
        lab.root.get_by_label("outlines").check()
        lab.root.get_by_title("What the map explains").select_option("difference")
        lab.page.wait_for_function(
            f"canvas => ({GREY_AT_A_QUARTER})(canvas) > 90", arg=lab.canvas.element_handle()
        )
        lab.press("Grains")
        expect(lab.root.locator(f"tr.chosen[data-grain='{grain}']")).to_be_visible()

"""The workbench in JupyterLab."""

import re
import shutil
import threading

import nbformat
import numpy as np
import pandas as pd
import pytest
from lab import CHROMIUM, Lab, opened
from playwright.sync_api import expect

from napari_laueot import Run, simulate_experiment
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.formats.presets import small_falcon
from scans import make_scan
from support import edited

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")

BLANK = """import sys
from napari_laueot import Workbench
widget = Workbench()
assert not {"qtpy", "napari"} & set(sys.modules)
widget"""
OPEN = "from napari_laueot import Run\nRun.open('{}.zarr').widget()"
HAS_A_FRAME = "pixels.filter(([r, g, b]) => r == b && r > 5).length > 0.25 * pixels.length"
HAS_YELLOW_RINGS = "pixels.filter(([r, g, b]) => r == g && g > b + 60).length > 900"


def test_from_a_blank_form_to_a_saved_figure(image_folder):
    with opened(image_folder, BLANK) as lab:
        page = lab.page
        lab.press("falcon")
        lab.fill("images", "nowhere")
        lab.sees(".message", "Error")
        lab.fill("images", "detector_0")
        lab.sees("verdict", "fill in")
        lab.waits_for_canvas(HAS_A_FRAME)
        lab["detector"].select_option("2 of 2")
        expect(lab["detector name"]).to_have_value("forward")
        lab.fill("images", "detector_1")
        expect(lab["rows"]).to_be_hidden()
        lab.fill("space group", "Im-3m", "cell a", "2.9 A", "step", 50, "size x", 3)
        lab.fill("run", "new.zarr")
        lab.press("import")
        lab.sees(".message", "mend the box with the red frame")
        lab.fill("cell a", "2,917")
        lab.sees(".message", "ambiguous")
        lab.fill("cell a", 2.917)
        lab.press("import")

        lab.sees("found", "spots on this frame")
        found = lab["found"].inner_text()
        lab.waits_for_canvas(HAS_YELLOW_RINGS)
        lab.fill("threshold", 60)
        expect(lab["found"]).to_have_text(re.compile(rf"^(?!{found.split()[0]} )\d"))
        lab.fill("threshold", 5)
        lab.sees("found", found)
        lab.go_to("Export")
        lab.waits_for_canvas(f"!({HAS_YELLOW_RINGS})")
        lab.press("index")
        lab.click("Cancel")
        lab.sees(".message", "Cancelled")
        lab.press("index")
        lab.sees("verdict", "No fault found: 5 grains")

        run = Run.open(image_folder / "new.zarr")
        lab.root.locator("input.frame").press("ArrowRight")
        lab.sees(".angle", "ω = 50°")
        spots = run.spots.to_dataframe().query("frame == 1 and detector == 'back'")
        spot = spots.query("grain >= 0").intensity.idxmax()
        point = lab.point(run, spots.row[spot], spots.col[spot])
        page.mouse.move(*point)
        lab.sees(".hover", f"spot {spot}: matched spot, grain {spots.grain[spot]}")
        page.mouse.click(*point)
        page.keyboard.press("p")
        lab.sees(".message", f"Spot {spot} pinned to grain {spots.grain[spot]}")
        lab.root.locator("input.frame").focus()
        page.keyboard.press("Control+z")
        lab.sees(".message", f"Undone: spot {spot} pinned")
        assert not run.spots.pinned.any() and page.locator(".jp-CodeCell").count() == 1

        lab.go_to("Spots")
        lab.lasso([lab.point(run, *each) for each in ((0, 0), (0, 200), (399, 200), (399, 0))])
        lab.sees(".hover", "spots selected")
        lab.press("exclude")
        lab.sees("verdict", "Out of date")
        expect(lab.root.locator(".hover")).not_to_contain_text("selected")
        clear = spots[(spots.col - 200).abs().gt(3) & spots.row.between(3, 396) & spots.col.gt(3)]
        assert np.array_equal(run.spots.marked[clear.index], clear.col < 200)
        lab.press("undo")
        lab.unfold("Exclude by rule")
        lab.fill("intensity_below", 700)
        count = int((run.spots.intensity < 700).sum())
        lab.sees("exclude by rule", f"Exclude {count} spots")
        lab.press("exclude by rule")
        lab.sees(".message", f"{count} spots excluded")
        lab.press("undo")
        lab.sees("verdict", "No fault found")

        page.add_style_tag(content=".laueot .scroll { max-height: 50px }")  # as with many grains
        last = spots.query("grain == 4").intensity.idxmax()
        page.mouse.click(*lab.point(run, spots.row[last], spots.col[last]))
        lab.go_to("Grains")
        expect(lab.root.locator("tr.chosen[data-grain='4']")).to_be_in_viewport()
        lab.root.locator(f"tr[data-grain='{spots.grain[spot]}']").click()
        lab.go_to("Review")
        lab["review"].select_option("the chosen grain's spots")
        lab.sees(".cards figcaption", f"grain {spots.grain[spot]}")
        lab.root.locator("figure").nth(2).click()
        lab.waits_for_canvas("pixels[(height >> 1) * width + (width >> 1)][0] > 40")
        page.keyboard.press("m")
        lab.sees(".message", re.compile(r"^Spot \d+ excluded"))
        assert run.spots.marked.sum() == 1

        run.delete_grains(4)  # as a cell or a napari window would
        lab.sees(".message", "4 grains")
        lab.press("refit")
        lab.sees(".message", "The refit")
        lab.go_to("Figures")
        lab["figure"].select_option("pole figure")
        lab.fill("hkl", "1 1")
        lab.sees("figure caption", "not three whole indices")
        lab.fill("hkl", "110")
        lab.sees("figure caption", "{1 1 0}")
        lab.press("save figure", "poles.pdf")
        lab.sees(".message", "Saved")
        assert (image_folder / "poles.pdf").read_bytes().startswith(b"%PDF")
        lab.go_to("Export")
        lab.press("export geometry", "calibrated.yaml")
        lab.sees(".message", "calibrated.yaml")
        assert read_experiment(image_folder / "calibrated.yaml").setup == run.setup
        lab.press("export grains", "grains.csv")
        lab.sees(".message", "grains.csv")
        assert pd.read_csv(image_folder / "grains.csv").grain.tolist() == [0, 1, 2, 3]
        lab.press("export grains", "grains.csv")
        lab.sees(".question:not(.naming)", "grains.csv exists")

        lab.canvas.press("Control+s")
        for _ in range(100):
            page.wait_for_timeout(100)
            if saved := nbformat.read(image_folder / "work.ipynb", 4).cells[0].outputs:
                break
        assert saved


@pytest.mark.slow
def test_each_view_keeps_its_page_and_its_picture_and_a_reload_keeps_the_ticks(image_folder):
    with opened(image_folder, OPEN.format("run")) as lab:
        page, lit = lab.page, "pixels.filter(([r]) => r > 10).length > 0.25 * pixels.length"
        lab.go_to("Spots")
        lab.press("stacked")
        lab.sees(".angle", "all frames")
        lab.canvas.press("Control+s")
        page.wait_for_timeout(1000)
        page.reload()
        lab.go_to("Spots")
        expect(lab["stacked"].locator("input")).to_be_checked()
        lab.press("stacked")
        lab.go_to("Review")
        lab.root.locator("figure").first.click()

        page.locator(".jp-OutputArea-promptOverlay").first.click(button="right")
        page.get_by_text("Create New View for Cell Output").click()
        other = Lab(page, page.locator(".jp-LinkedOutputView .laueot"))
        other.go_to("Export")
        other.waits_for_canvas(lit)
        lab.waits_for_canvas(lit)
        expect(lab.root.locator("figure").first).to_be_attached()
        lab.sees(".pages .chosen", "Review")


@pytest.mark.slow
def test_it_follows_other_widgets_and_cells_and_says_when_its_kernel_has_gone(spot_folder):
    with opened(spot_folder, OPEN.format("run")) as lab:
        second = Lab(lab.page, lab.run_cell(OPEN.format("run")).locator(".laueot"))
        second.go_to("Index")
        second.unfold("Expert")
        second["search by"].select_option("sobol")
        second.press("index")
        lab.sees("verdict", "Another window or program is working")
        second.click("Cancel")
        lab.sees("verdict", "5 grains")

        lab.run_cell("run = Run.create('experiment.yaml', 'run.zarr', overwrite=True)")
        lab.sees("verdict", "Next: Index")
        lab.run_cell("run.index();")
        lab.sees("verdict", "5 grains")

        lab.menu("Kernel", "Restart Kernel…")
        lab.page.get_by_role("button", name="Confirm Kernel Restart").click()
        lab.press("undo")
        lab.sees(".banner", "The kernel does not answer")


@pytest.mark.slow
def test_refit_finds_the_grains_once_a_description_is_mended(spot_folder):
    other = {"space_group": "P2/m", "cell": [3.1, 4.3, 5.2, 90, 104, 90]}
    wrong = edited(spot_folder / "experiment.yaml", lambda keys: keys.update(phases=[other]))
    run = Run.create(wrong, spot_folder / "wrong.zarr").index(calibrate=False)
    with opened(spot_folder, OPEN.format("wrong")) as lab:
        lab.sees("verdict", "No grain was found")
        run.update_experiment(spot_folder / "experiment.yaml")
        expect(lab["remedy 0: Index"]).to_be_visible()
        lab.press("refit")
        lab.sees("verdict", "No fault found: 5 grains")


@pytest.mark.slow
def test_a_click_on_a_scans_map_opens_that_point_and_chooses_its_crystal(tmp_path):
    run = Run.create(make_scan(tmp_path), tmp_path / "scan.zarr").index()
    with opened(tmp_path, OPEN.format("scan")) as lab:
        lab.go_to("Map")
        picture = lab.picture("map picture")
        first = picture.get_attribute("src")
        lab["quantity"].select_option("GROD (°)")
        expect(picture).not_to_have_attribute("src", first)
        box = picture.bounding_box()
        picture.click(position={"x": 0.5 * box["width"], "y": 0.5 * box["height"]})
        lab.sees(".hover", "row 1, column 1: crystal 0")
        lab.sees(".angle", "row 1, column 1")
        lab.press("save map", "grod.svg")
        lab.sees(".message", "Saved")
        assert "GROD" in (tmp_path / "grod.svg").read_text()
        lab.press("delete crystals")
        lab.sees(".message", "deleted")
        assert run.grains.sizes["grain"] == 3


@pytest.mark.slow
def test_a_click_on_a_section_chooses_its_grain_and_the_frames_get_outlines(solid_run):
    with opened(solid_run.path.parent, OPEN.format("solid")) as lab:
        lab.go_to("Map")
        picture = lab.picture("map picture")
        box = picture.bounding_box()
        picture.click(position={"x": 0.3 * box["width"], "y": 0.27 * box["height"]})
        lab.sees(".hover", re.compile(r"grain \d+: [\d,]+ µm across, confidence"))
        grain = re.search(r"\d+", lab.root.locator(".hover").inner_text())[0]
        lab.press("outlines")
        lab["prediction"].select_option("measured − simulated (σ)")
        lab.waits_for_canvas("pixels.filter(([r]) => r > 90).length > 0.25 * pixels.length")
        lab.go_to("Grains")
        expect(lab.root.locator(f"tr.chosen[data-grain='{grain}']")).to_be_visible()


@pytest.mark.slow
def test_it_follows_a_watch(image_folder):
    late, experiment = image_folder / "late", image_folder / "experiment.yaml"
    held = [each for each in image_folder.glob("detector_*/*") if int(each.stem[-3:]) > 3]
    late.mkdir()
    for n, frame in enumerate(held):
        shutil.move(frame, late / str(n))
    updates = Run.watch(experiment, image_folder / "live.zarr")
    next(updates)
    with opened(image_folder, OPEN.format("live")) as lab:
        expect(lab.root.locator("input.frame")).to_have_attribute("max", "3")
        lab.go_to("Figures")
        lab["figure"].select_option("progress of a watch")
        lab.sees("figure caption", "frames")
        first = lab.picture("figure picture").get_attribute("src")
        (watch := threading.Thread(target=list, args=[updates])).start()
        for n, frame in enumerate(held):
            shutil.move(late / str(n), frame)
        expect(lab.root.locator("input.frame")).to_have_attribute("max", "5")
        watch.join()
        lab.sees("verdict", "No fault found: 5 grains")
        expect(lab["figure picture"]).not_to_have_attribute("src", first)


@pytest.mark.slow
def test_a_thousand_grains(tmp_path):
    described = small_falcon() | {"omega_deg": {"start": 0, "step": 45, "count": 8}}
    experiment = simulate_experiment(tmp_path / "data", described, grains=1000, noise_deg=0.01)
    run = Run.create(experiment, tmp_path / "many.zarr")
    run.import_grains(tmp_path / "data" / "true_grains.csv")
    with opened(tmp_path, OPEN.format("many")) as lab:
        lab.go_to("Grains")
        expect(lab.root.locator("tbody tr")).to_have_count(1000)
        lab.root.locator("th", has_text="spots").click()
        fewest = int(run.grains.n_matched.idxmin())
        expect(lab.root.locator("tbody tr").first).to_have_attribute("data-grain", str(fewest))
        lab.root.locator("tr[data-grain='999']").click()
        lab.root.locator("tr[data-grain='100']").click(modifiers=["Control"])
        angle_deg = run.misorientation(999, 100)["misorientation_deg"]
        lab.sees("misorientation", f"{angle_deg:.2f}°")
        lab.press("delete")
        expect(lab.root.locator("tbody tr")).to_have_count(998)
        lab.go_to("Figures")
        lab["figure"].select_option("inverse pole figure")
        lab.sees("figure caption", "998 grains")

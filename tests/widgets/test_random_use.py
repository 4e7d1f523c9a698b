"""Seeded, aimless use of a real window. After each step it must show what the store holds."""

from dataclasses import asdict

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from screen import assert_shows_the_store

from napari_laueot import Run
from napari_laueot.formats.pose import pose_of
from napari_laueot.outputs.style import GROUP_WORDS
from support import LEFT_HALF

pytestmark = pytest.mark.xdist_group("windows")

ROUNDS = 2


class User:
    """Each public method is one thing that a user may do."""

    def __init__(self, bench, rng, mask):
        self._bench, self._rng, self._mask = bench, rng, mask
        self._panel = bench.panel

    def _one(self, *values):
        return values[self._rng.integers(len(values))]

    def _click_a_spot(self):
        if len(rows := self._bench.session.selection.spots_in_view()):
            self._bench.click_spot(self._one(*rows))

    def _click_a_row(self, modifier=Qt.KeyboardModifier.NoModifier):
        if count := len(self._bench.session.snapshot.ids):
            self._bench.click_row(int(self._rng.integers(count)), modifier)

    def _fit(self, key):
        """Afterwards the run has all that the forms say."""
        self._bench.press(key)
        if self._bench.session.question:
            self._bench.answer(yes := self._one(True, True, False))
            if not yes:
                return
        assert not self._bench.session.is_error, self._bench.message
        run, value = Run.open(self._bench.session.run.path), self._bench.value
        beamstop_mm = float(value("beamstop"))
        back, spots = run.setup.detectors[0], run.spots.to_dataframe().query("not added")
        assert not run.needs_refit and "Out of date" not in self._bench.verdict
        assert run.detection.threshold == float(value("threshold"))
        assert pose_of(asdict(back)).distance_mm == pytest.approx(float(value("distance")))
        assert back.hole_radius_mm == beamstop_mm
        on_back = spots.query("detector == 'back'")
        assert (on_back.col.min() > 199) == bool(value("mask"))
        assert np.hypot(on_back.row - 199.5, on_back.col - 199.5).min() * 1.03 > beamstop_mm

    def label_a_spot(self):
        self._click_a_spot()
        self._bench.key(self._one(Qt.Key.Key_M, Qt.Key.Key_U, Qt.Key.Key_P))

    def select_a_spot(self):
        self._click_a_spot()

    def mark_a_region(self):
        top, left = self._rng.uniform(40, 280, 2)
        self._bench.look_at((self._bench.session.selection.frame, top, left), zoom=2)
        corners = [(top, left), (top, left + 60), (top + 60, left + 60)]
        self._bench.drag(*corners, modifier=Qt.KeyboardModifier.ShiftModifier)
        self._bench.key(Qt.Key.Key_G)

    def add_a_spot(self):
        place = (self._bench.session.selection.frame, *self._rng.uniform(10, 390, 2))
        self._bench.look_at(place)
        self._bench.drag(place)
        self._bench.key(Qt.Key.Key_N)

    def delete_a_grain(self):
        self._click_a_row()
        self._bench.press("delete")

    def single_out_a_grain(self):
        self._click_a_row(Qt.KeyboardModifier.ControlModifier)

    def undo(self):
        self._bench.press("undo")

    def redo(self):
        self._bench.press("redo")

    def step(self):
        self._bench.canvas.go_to(int(self._rng.integers(6)))

    def restyle(self):
        if self._bench.value("stacked") != self._one(False, False, True):
            self._bench.press("stacked")
        self._bench.fill("magnification", self._one("", 20, 30))

    def hide_or_show_a_layer(self):
        layer = self._one(
            *(each for each in self._bench.viewer.layers if each._type_string != "image")
        )
        layer.visible = not layer.visible

    def hide_or_show_a_group(self):
        group = self._one(*self._bench.session.selection.overlay.counts)
        self._bench.press(f"show {GROUP_WORDS[group]}")

    def delete_a_layer(self):
        layer = self._one(*(each for each in self._bench.viewer.layers if not each.locked))
        self._bench.viewer.layers.remove(layer)
        self._bench.qtbot.wait(150)

    def review_a_spot(self):
        self._panel.go_to("Review")
        self._bench.key(self._one(Qt.Key.Key_M, Qt.Key.Key_K, Qt.Key.Key_P))

    def change_the_threshold(self):
        self._bench.fill("threshold", self._one(4, 5, 12, 25))

    def change_the_geometry(self):
        self._bench.fill("distance", self._one(165, 165.3), "beamstop", self._one(20, 60))

    def add_or_drop_the_mask(self):
        self._bench.fill("mask", "" if self._bench.value("mask") else self._mask)

    def look_at_a_plot(self):
        self._bench.choose("figure", self._one(*self._bench.shown("figure").widget.choices))

    def look_at_the_map_or_the_alignment(self):
        self._panel.go_to(self._one("Map", "Align"))

    def measure_the_shapes(self):
        self._bench.press("measure")

    def edit_from_a_notebook(self):
        Run.open(self._bench.session.run.path).mark_outliers(self._rng.integers(50, size=3))
        self._bench.session.poll()

    def detect(self):
        self._bench.press("detect")

    def refit(self):
        self._fit("refit")

    def refit_or_search_again(self):
        self._fit(self._one("refit", "search"))

    def index(self):
        self._fit("index")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_any_use_shows_what_a_freshly_opened_run_does(shown, image_folder, seed):
    tifffile.imwrite(image_folder / "mask.tif", LEFT_HALF)
    rng = np.random.default_rng(seed)
    user = User(shown, rng, image_folder / "mask.tif")
    for name in rng.permutation([name for name in dir(user) if name[0] != "_"] * ROUNDS):
        print(name)
        getattr(user, name)()
        shown.settle()
        assert_shows_the_store(shown)

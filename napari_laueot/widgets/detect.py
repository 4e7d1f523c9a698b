"""The Detect step."""

from __future__ import annotations

from functools import partial

from magicgui.widgets import Container

from napari_laueot.detection.settings import POLARITIES, Detection
from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import Fold, button, choice, column, number, tick, words
from napari_laueot.widgets.settings_form import SettingsForm
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import running


class DetectStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = session = window.session
        self.threshold = number(
            "threshold (σ)",
            "Lower finds fainter spots, and more false ones",
            Detection.threshold,
            decimals=2,
            low=2,
        )
        self.spot_width = number(
            "spot width σ (px)", "The standard deviation of a usual spot", blank="measure"
        )
        self.despike = tick(
            "remove gamma hits and hot pixels", "Turn off if real spots are single pixels", True
        )
        self.polarity = choice("spots are", "Brighter or darker than the background", POLARITIES)
        self.previewing = tick(
            "preview on this frame", "Ring what these settings find, as they change", True
        )
        self.found = words()
        self.detect_button = button(
            "Detect",
            "Find the spots on all frames. Edits carry over by position",
            partial(running.detect, session),
        )
        super().__init__(
            labels=False,
            widgets=[
                column(self.threshold),
                Fold("Expert", column(self.spot_width, self.polarity, self.despike)),
                self.previewing,
                self.found,
                self.detect_button,
            ],
        )
        self._form = SettingsForm(session.draft, "detection")
        self._form.bind("threshold", self.threshold)
        self._form.bind("width_px", self.spot_width, blank=0)
        self._form.bind("despike", self.despike)
        self._form.bind("polarity", self.polarity)
        self._preview = window.preview
        window.previewers.append(lambda: self.previewing.value and self.native.isVisible())
        window.preview.changed.connect(self._on_preview)
        self.previewing.changed.connect(window.request_preview)
        controls.when_shown_or_hidden(self.native, window.request_preview)

    def _on_preview(self) -> None:
        self.found.value = self._preview.words

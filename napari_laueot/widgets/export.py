"""The Export step."""

from __future__ import annotations

from magicgui.widgets import Container, PushButton

from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import button
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import exporting

# For each kind of export: its tooltip, and the file types of its dialog.
BUTTONS = {
    "grains": (
        "A .csv table, a .ctf, .ang or .vtk map, or a .fit file",
        "Table (*.csv);;MTEX (*.ctf);;orix (*.ang);;ParaView (*.vtk);;LaueTools (*.fit)",
    ),
    "spots": ("Every spot with its grain, hkl and probability", "Table (*.csv)"),
    "report": ("The tables and plots as one HTML page", "Page (*.html)"),
    "geometry": ("An experiment file with the detectors as calibrated", "Experiment (*.yaml)"),
}


class ExportStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = window.session
        super().__init__(labels=False, widgets=[self._saver(what) for what in BUTTONS])

    def _saver(self, what: str) -> PushButton:
        label, (tooltip, pattern) = f"{what.title()}…", BUTTONS[what]

        def save() -> None:
            start = exporting.suggested_path(self.session.shown()[1], what)
            if path := controls.ask_path("export", label, pattern, str(start)):
                exporting.save(self.session, what, path)

        return button(label, tooltip, lambda: self.session.attempt(save))

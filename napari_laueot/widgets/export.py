"""The Export step."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import Container

from napari_laueot.outputs.export import export, write_experiment
from napari_laueot.outputs.report import write_report
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import button
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import running


class ExportStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = window.session
        grains = "Table (*.csv);;MTEX (*.ctf);;orix (*.ang);;ParaView (*.vtk);;LaueTools (*.fit)"
        super().__init__(
            labels=False,
            widgets=[
                self._saver(
                    "Grains…",
                    "A .csv table, a .ctf, .ang or .vtk map, or a .fit file",
                    grains,
                    "grains.csv",
                    lambda snapshot, path: export(snapshot, path, None),
                ),
                self._saver(
                    "Spots…",
                    "Every spot with its grain, hkl and probability",
                    "Table (*.csv)",
                    "spots-indexed.csv",
                    lambda snapshot, path: export(snapshot, None, path),
                ),
                self._saver(
                    "Report…",
                    "The tables and plots as one HTML page",
                    "Page (*.html)",
                    "report.html",
                    write_report,
                ),
                self._saver(
                    "Geometry…",
                    "An experiment file with the detectors as calibrated",
                    "Experiment (*.yaml)",
                    "calibrated.yaml",
                    lambda snapshot, path: write_experiment(snapshot.state, path),
                ),
            ],
        )

    def _saver(
        self,
        label: str,
        tooltip: str,
        pattern: str,
        name: str,
        write: Callable[[Snapshot, Path], None],
    ) -> Any:
        def save() -> None:
            beside = self.session.shown()[0].path.with_name(name)
            if path := controls.ask_path("save", label, pattern, str(beside)):
                running.export(self.session, write, path)

        return button(label, tooltip, lambda: self.session.attempt(save))

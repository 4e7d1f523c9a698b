"""`Run`, as users get it: the model, and the two front ends that it can open."""

from __future__ import annotations

from typing import Any

from napari_laueot.analysed_run import AnalysedRun
from napari_laueot.outputs.screen import open_workbench


class Run(AnalysedRun):
    __doc__ = AnalysedRun.__doc__

    def widget(self) -> Any:
        """The workbench for a notebook. It needs no display, and loads no Qt."""
        from napari_laueot.notebook.widget import Workbench

        self.snapshot().state.require_import()
        return Workbench(self)

    def view(self, viewer: Any = None) -> Any:
        """Show the run in napari with the panel docked, and return the viewer."""
        self.snapshot().state.require_import()
        viewer, panel = open_workbench(viewer, f"LaueOT: {self.path.name}")
        panel.session.open(self)
        return viewer

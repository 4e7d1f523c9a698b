"""The Detect, Index, Curate and Export steps."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import numpy as np
from magicgui.widgets import Container
from qtpy.QtCore import QTimer

from laueot.model.settings import MStepName, Search, Settings, TransportName
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.detection.settings import Detection
from napari_laueot.outputs.summary import counted
from napari_laueot.run import Run
from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import (
    Fold,
    button,
    choice,
    column,
    number,
    row,
    tick,
    whole,
    words,
)
from napari_laueot.widgets.session import Session

PREVIEW_DELAY_MS = 250


class DetectStep(Container):
    def __init__(self, session: Session) -> None:
        self.session = session
        self.threshold = number(
            "threshold (σ)",
            "Lower finds fainter spots, and more false ones",
            Detection.threshold,
            decimals=1,
            low=2,
        )
        self.spot_width = number(
            "spot width σ (px)", "The standard deviation of a usual spot", blank="measure"
        )
        self.despike = tick(
            "remove gamma hits and hot pixels", "Turn off if real spots are single pixels", True
        )
        self.previewing = tick(
            "preview on this frame", "Ring what these settings find, as they change", True
        )
        self.found = words()
        self.detect_button = button(
            "Detect", "Find the spots on all frames. Edits carry over by position", self.run_detect
        )
        super().__init__(
            labels=False,
            widgets=[
                column(self.threshold),
                Fold("Expert", column(self.spot_width, self.despike)),
                self.previewing,
                self.found,
                self.detect_button,
            ],
        )
        self._latest = 0
        self._timer = QTimer(self.native)
        self._timer.setSingleShot(True)
        self._timer.setInterval(PREVIEW_DELAY_MS)
        self._timer.timeout.connect(self._preview)
        for control in (self.threshold, self.spot_width, self.despike, self.previewing):
            control.changed.connect(self.request_preview)
        session.viewer.dims.events.current_step.connect(self.request_preview)
        session.changed.connect(self.request_preview)

    def settings(self) -> dict[str, Any]:
        return {
            "threshold": self.threshold.value,
            "width_px": self.spot_width.value or None,
            "despike": self.despike.value,
        }

    def request_preview(self, *_: Any) -> None:
        if self.previewing.value and self.native.isVisible():
            self._timer.start()
        else:
            self.session.canvas.preview(None)

    def _preview(self) -> None:
        session, settings = self.session, self.settings()
        run, layout, frame = session.run, session.canvas.layout, session.canvas.frame
        if not (
            run
            and layout
            and session.results
            and session.results.state.root["frames"]
            and self.native.isVisible()
        ):
            return
        if session.busy:
            self._timer.start()
            return

        self._latest = request = self._latest + 1

        def find(_: Progress) -> np.ndarray:
            found = [np.zeros((0, 3))]
            for detector in range(len(layout.left) if request == self._latest else 0):
                spots = run.preview(detector, frame, **settings)
                count = spots.sizes["spot"]
                found.append(
                    layout.place(
                        np.full(count, detector), np.full(count, frame), np.c_[spots.row, spots.col]
                    )
                )
            return np.concatenate(found)

        def show(places: np.ndarray) -> None:
            if request != self._latest or session.run is not run:
                return
            session.canvas.preview(
                places if self.native.isVisible() and self.previewing.value else None
            )
            self.found.value = f"{counted(len(places), 'spot')} on this frame"

        session.start(find, show, gives_way=True)

    def run_detect(self) -> None:
        settings = self.settings()
        self.session.work(
            lambda run, progress: run.detect(progress=progress, **settings), may_import=True
        )


class IndexStep(Container):
    def __init__(self, session: Session) -> None:
        self.session = session
        self.calibrate = tick(
            "calibrate the detectors too",
            "Refine each detector's position and tilts with the grains",
        )
        self.strain = tick(
            "refine strain too", "Each grain's deviatoric strain, where its spots determine it"
        )
        self.search = choice(
            "search", "poles is fast; sobol is the paper's search", get_args(Search)
        )
        self.starts = whole(
            "Sobol starts",
            "For each phase. The paper takes 500 for each grain",
            Settings.starts,
            low=1,
        )
        self.transport = choice(
            "transport",
            "The E-step. outlier learns its terms from the data",
            get_args(TransportName),
        )
        self.parameter = number(
            "its parameter",
            "Capacity (fixed), share matched (partial) or κ (unbalanced)",
            blank="default",
        )
        self.m_step = choice(
            "M-step", "joint Gauss-Newton, or the paper's alternating updates", get_args(MStepName)
        )
        self.count_rule = choice(
            "grain count",
            "auto keeps the significant grains; elbow is the paper's rule",
            ["auto", "elbow", "fixed"],
        )
        self.grain_count = whole("count", "The number of grains, if it is fixed", 1)
        self.seed = whole("seed", "The same seed gives the same result")
        self.device = controls.text("device", "Where torch works", "cpu")
        self.index_button = button(
            "Index", "Find the grains afresh. Imports and detects first, if need be", self.run_index
        )
        expert = column(
            self.search,
            self.starts,
            self.transport,
            self.parameter,
            self.m_step,
            row(self.count_rule, self.grain_count, label="grain count"),
            self.seed,
            self.device,
        )
        super().__init__(
            labels=False,
            widgets=[
                words(
                    "There is nothing to tune: the noise and the number of grains come "
                    "from the data."
                ),
                self.calibrate,
                self.strain,
                Fold("Expert", expert),
                self.index_button,
                row(
                    button(
                        "Calibrate",
                        "Refine the detectors on the present grains, and search again",
                        self.run_calibrate,
                    ),
                    button(
                        "Import grains…",
                        "Fit the grains of a CSV or a LaueTools .fit file",
                        self._ask_grains,
                    ),
                ),
            ],
        )

    def settings(self) -> dict[str, Any]:
        names = ("calibrate", "strain", "search", "starts", "transport", "m_step", "seed")
        return {name: getattr(self, name).value for name in names} | {
            "transport_parameter": self.parameter.value or None,
            "grain_count": self.grain_count.value
            if self.count_rule.value == "fixed"
            else self.count_rule.value,
            "device": self.device.value.strip() or "cpu",
        }

    def run_index(self) -> None:
        settings = self.settings()
        self.session.work(
            lambda run, progress: run.index(progress=progress, **settings), may_import=True
        )

    def run_calibrate(self) -> None:
        def calibrate(run: Run, progress: Progress) -> None:
            (run.search_again if run.stage == "indexed" else run.index)(
                calibrate=True, progress=progress
            )

        self.session.work(calibrate, may_import=True)

    def _ask_grains(self) -> None:
        settings = self.settings()
        if path := controls.ask_path("open", "Import grains", "Grains (*.csv *.fit)"):
            self.session.work(
                lambda run, progress: run.import_grains(path, progress=progress, **settings),
                may_import=True,
            )


class CurateStep(Container):
    def __init__(self, session: Session) -> None:
        self.session, pointer = session, session.pointer
        self.grain = whole("grain", "The id of the grain to pin to")
        self.residual = number(
            "residual above (px)",
            "Mark matched spots farther than this from their model spot",
            blank="off",
        )
        self.intensity = number(
            "intensity below (counts)", "Mark spots fainter than this", decimals=1, blank="off"
        )
        self.probability = number(
            "probability below", "Mark matched spots less sure than this", blank="off"
        )
        self.mark_button = button(
            "Mark outliers (M)", "Keep the selected spots out of every fit", pointer.mark
        )
        self.refit_button = button(
            "Refit (R)", "Fit the present grains under your edits", pointer.refit
        )
        self.rule_button = button(
            "Mark by these rules", "Mark the spots that meet any rule", self._mark_by_rule
        )
        super().__init__(
            labels=False,
            widgets=[
                words("Click a spot to select it. With Shift, click to add one, or drag a lasso."),
                row(
                    self.mark_button,
                    button(
                        "Unmark (U)", "Leave the selected spots to the fit again", pointer.unmark
                    ),
                ),
                row(
                    button(
                        "Mark region (G)",
                        "Mark the spots within the last lasso, on all frames",
                        pointer.mark_region,
                    ),
                    button(
                        "Mark this frame",
                        "Mark all spots on the frame that is shown",
                        pointer.mark_frame,
                    ),
                ),
                row(
                    button(
                        "Pin to grain (P)",
                        "Give the selected spots to the grain beside",
                        pointer.pin,
                    ),
                    self.grain,
                ),
                button(
                    "Add a spot at the last click (N)",
                    "For a spot that detection missed",
                    pointer.add_spot,
                ),
                Fold(
                    "Mark by rule",
                    column(self.residual, self.intensity, self.probability, self.rule_button),
                ),
                row(
                    button("Undo (Ctrl+Z)", "Take back the last edit", pointer.undo),
                    button(
                        "Redo (Ctrl+Y)", "Bring back the last edit that was undone", pointer.redo
                    ),
                ),
                row(
                    self.refit_button,
                    button(
                        "Search again",
                        "Refit, and look for grains among the unexplained spots",
                        self._search_again,
                    ),
                ),
            ],
        )
        self.grain.changed.connect(lambda grain: setattr(session, "pin_grain", grain))
        session.grain_chosen.connect(self._on_grain)

    def _on_grain(self, grain: int) -> None:
        self.grain.value = grain

    def _mark_by_rule(self) -> None:
        rules = {
            "residual_above_px": self.residual.value or None,
            "intensity_below": self.intensity.value or None,
            "probability_below": self.probability.value or None,
        }

        def mark(run: Run) -> str:
            if not any(rules.values()):
                raise InputError("every rule is off: give one a value")
            return f"{counted(run.mark_by_rule(**rules), 'spot')} marked."

        self.session.edit(mark)

    def _search_again(self) -> None:
        self.session.work(lambda run, progress: run.search_again(progress=progress))


class ExportStep(Container):
    def __init__(self, session: Session) -> None:
        self.session = session
        grains = "Table (*.csv);;MTEX (*.ctf);;orix (*.ang);;ParaView (*.vtk);;LaueTools (*.fit)"
        super().__init__(
            labels=False,
            widgets=[
                self._saver(
                    "Grains…",
                    "A .csv table, a .ctf, .ang or .vtk map, or a .fit file",
                    grains,
                    "grains.csv",
                    lambda run, path: run.export(grains=path),
                ),
                self._saver(
                    "Spots…",
                    "Every spot with its grain, hkl and probability",
                    "Table (*.csv)",
                    "spots-indexed.csv",
                    lambda run, path: run.export(spots=path),
                ),
                self._saver(
                    "Report…",
                    "The tables and plots as one HTML page",
                    "Page (*.html)",
                    "report.html",
                    Run.report,
                ),
                self._saver(
                    "Geometry…",
                    "An experiment file with the detectors as calibrated",
                    "Experiment (*.yaml)",
                    "calibrated.yaml",
                    Run.save_experiment,
                ),
            ],
        )

    def _saver(
        self, label: str, tooltip: str, pattern: str, name: str, write: Callable[[Run, Path], None]
    ) -> Any:
        def save() -> None:
            run = self.session.needed_run()
            if path := controls.ask_path("save", label, pattern, str(run.path.with_name(name))):
                self.session.start(lambda _: write(run, path), lambda _: f"Saved {path}.")

        return button(label, tooltip, lambda: self.session.attempt(save))

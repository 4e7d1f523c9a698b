"""The Index step."""

from __future__ import annotations

from functools import partial
from typing import get_args

from magicgui.widgets import Container

from laueot.model.settings import MStepName, Search, Settings, TransportName
from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import Fold, button, choice, column, number, row, whole, words
from napari_laueot.widgets.settings_form import SettingsForm
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import running


class IndexStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = session = window.session
        self.calibrate = choice(
            "calibrate",
            "Refine the detectors, the stage and the cell with the grains",
            [("as the data demand", None), ("every detector too", True), ("never", False)],
        )
        self.strain = choice(
            "strain",
            "Refine each grain's deviatoric strain, where its spots determine it",
            [("as the data demand", None), ("always", True), ("never", False)],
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
            "Index",
            "Find the grains afresh. Imports and detects first, if need be",
            partial(running.index, session),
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
                column(self.calibrate, self.strain),
                Fold("Expert", expert),
                self.index_button,
                row(
                    button(
                        "Calibrate",
                        "Refine the detectors on the present grains, and search again",
                        partial(running.calibrate, session),
                    ),
                    button(
                        "Import grains…",
                        "Fit the grains of a CSV or a LaueTools .fit file",
                        self._ask_grains,
                    ),
                ),
            ],
        )
        self._form = form = SettingsForm(session.draft, "settings")
        for name in ("calibrate", "strain", "search", "starts", "transport", "m_step", "seed"):
            form.bind(name, getattr(self, name))
        form.bind("transport_parameter", self.parameter, blank=0)
        counting = [self.count_rule, self.grain_count]
        form.bind_several("grain_count", counting, self._show_count, self._read_count)
        form.bind_several("device", [self.device], self._show_device, self._read_device)

    def _show_count(self, count: str | int) -> None:
        if isinstance(count, str):
            self.count_rule.value = count
        else:
            self.count_rule.value, self.grain_count.value = "fixed", count

    def _read_count(self) -> str | int:
        return self.grain_count.value if self.count_rule.value == "fixed" else self.count_rule.value

    def _show_device(self, device: str) -> None:
        self.device.value = device

    def _read_device(self) -> str:
        return self.device.value.strip() or Settings.device

    def _ask_grains(self) -> None:
        if path := controls.ask_path("open", "Import grains", "Grains (*.csv *.fit)"):
            running.import_grains(self.session, path)

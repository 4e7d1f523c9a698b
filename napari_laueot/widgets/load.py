"""The Load step: describe an experiment, and import it, save it or simulate it."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from magicgui.widgets import Container

from napari_laueot.widgets import controls
from napari_laueot.widgets.controls import (
    Fold,
    button,
    column,
    number,
    path_row,
    row,
    text,
    tick,
    whole,
)
from napari_laueot.widgets.form import ExperimentForm
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import loading, running

YAML = "Experiment (*.yaml *.yml)"


class LoadStep(Container):
    def __init__(self, window: Window) -> None:
        self._window = window
        self.session = session = window.session
        self.mask_button = button(
            "Draw a mask",
            "Draw around what is to be ignored, with napari's shapes",
            lambda: session.attempt(window.geometry.toggle_drawing),
        )
        self.form = ExperimentForm(session.draft, self.mask_button)
        self.store = text(
            "save work in", "A new folder for the frames, spots, grains and edits", "run.zarr"
        )
        self.grains = whole("grains", "How many grains to simulate", 20)
        self.noise = number("ray noise (°)", "The scatter of the simulated rays", 0.05, decimals=3)
        self.images = tick("write images", "Simulate frames, not only a spot list")
        self.import_button = button(
            "Import",
            "Copy the data to where the work is saved, or apply a changed set-up to them",
            partial(running.import_data, session),
        )
        simulate = button(
            "Simulate…",
            "Write a simulated measurement of this experiment, and open it",
            self._ask_simulate,
        )
        super().__init__(
            labels=False,
            widgets=[
                row(
                    button(
                        "Open…",
                        "Fill the form from an experiment file or a laueotx config",
                        self._ask_experiment,
                    ),
                    button("Save…", "Write the form as an experiment file", self._ask_save),
                    button(
                        "FALCON",
                        "Take the detectors and the band of FALCON at PSI",
                        partial(loading.take_falcon, session.draft),
                    ),
                    button("Open work…", "Open the folder of earlier work", self._ask_run),
                ),
                self.form.widget,
                Fold(
                    "Simulate, to plan a measurement",
                    column(self.grains, self.noise, self.images, simulate),
                ),
            ],
        )
        self.footer = column(
            column(path_row(self.store, "save", "Saved work (*.zarr)")),
            self.import_button,
            labels=False,
        )
        self._show_store()
        self.store.changed.connect(self._on_store)
        session.draft.changed.connect(self._show_store)
        window.pointer.forms.append(self.native)
        window.geometry.drawing_changed.connect(self._show_drawing)
        self.form.detectors.files["images"].native.editingFinished.connect(self._on_source)
        self.form.detectors.files["images"].changed.connect(self._on_typed)
        self.form.detectors.layer.changed.connect(self._on_source)

    def _show_store(self) -> None:
        if self.store.value != self.session.draft.entries.store:
            self.store.value = self.session.draft.entries.store

    def _on_store(self, name: str) -> None:
        draft = self.session.draft
        if name != draft.entries.store:
            draft.entries.store = name
            draft.changed.emit(self.form)

    def _show_drawing(self, is_drawing: bool) -> None:
        self.mask_button.text = "Finish the mask" if is_drawing else "Draw a mask"

    def _on_typed(self) -> None:
        if not self.form.detectors.files["images"].native.hasFocus():  # browsed to, not half typed
            self._on_source()

    def _on_source(self) -> None:
        def take() -> str | None:
            loading.take_frames(self.session)
            return "" if self.session.is_error else None

        if not self.form.filling:
            self.session.guarded(take)

    def open_experiment(self, path: Path) -> None:
        self._window.take_up("experiment", str(path))

    def simulate(self, folder: Path) -> None:
        running.simulate(
            self.session,
            folder,
            grains=self.grains.value,
            noise_deg=self.noise.value,
            images=self.images.value,
        )

    def _ask_experiment(self) -> None:
        if path := controls.ask_path("open", "Open an experiment", YAML):
            self.open_experiment(path)

    def _ask_save(self) -> None:
        if path := controls.ask_path("save", "Save the experiment", YAML, "experiment.yaml"):
            self.session.attempt(lambda: loading.save(self.session.draft, path))

    def _ask_run(self) -> None:
        if path := controls.ask_path("folder", "Open saved work"):
            self._window.take_up("run", str(path))

    def _ask_simulate(self) -> None:
        if path := controls.ask_path(
            "save", "Name a new folder for the simulation", "", "simulated"
        ):
            self.simulate(path)

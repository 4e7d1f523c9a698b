"""The Load step: describe an experiment, and import it, save it or simulate it."""

from __future__ import annotations

import copy
import os
from pathlib import Path
from typing import Any

from magicgui.widgets import Container
from napari.layers import Image

from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.formats.images import Series, array_series, open_series
from napari_laueot.formats.presets import falcon
from napari_laueot.outputs.export import with_sources, write_description
from napari_laueot.outputs.layers import experiment_layers
from napari_laueot.outputs.simulating import sample_experiment, simulate_experiment
from napari_laueot.run import Run
from napari_laueot.widgets import controls
from napari_laueot.widgets.canvas import tag_of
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
from napari_laueot.widgets.session import Opener, Session

YAML = "Experiment (*.yaml *.yml)"
DATA_KEYS = ("images", "layer", "dark", "flat", "mask", "name", "shape")


def _free_name(beside: Path) -> Path:
    """A name for a new run, in the user's home folder if the data's own is not ours to write to."""
    ours = os.access(beside.parent, os.W_OK) and beside != sample_experiment()
    stem = beside.parent.name if beside.stem == "experiment" else beside.stem
    names = (
        f"{stem}-{number}.zarr" if number > 1 else f"{stem}.zarr" for number in range(1, 10**6)
    )
    return next(
        path
        for name in names
        if not (path := (beside.parent if ours else Path.home()) / name).exists()
    )


def _data_of(content: dict[str, Any]) -> list[Any]:
    return [
        content.get("spots"),
        *([entry.get(key) for key in DATA_KEYS] for entry in content["detectors"]),
    ]


class LoadStep(Container):
    def __init__(self, session: Session) -> None:
        self.session = session
        self.form = ExperimentForm(lambda: list(self._image_layers()))
        self.store = text(
            "run store", "The folder that will hold the frames, spots, grains and edits", "run.zarr"
        )
        self.overwrite = tick("replace", "Replace a finished run of this name")
        self.grains = whole("grains", "How many grains to simulate", 20)
        self.noise = number("ray noise (°)", "The scatter of the simulated rays", 0.05, decimals=3)
        self.images = tick("write images", "Simulate frames, not only a spot list")
        self.import_button = button(
            "Import",
            "Copy the data into the run store, or apply a changed set-up to it",
            self.run_import,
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
                        self.use_falcon,
                    ),
                    button("Open run…", "Open a run store", self._ask_run),
                ),
                self.form.widget,
                Fold(
                    "Simulate, to plan a measurement",
                    column(self.grains, self.noise, self.images, simulate),
                ),
            ],
        )
        self.footer = column(
            column(path_row(self.store, "save", "Run store (*.zarr)")),
            row(self.overwrite, self.import_button),
            labels=False,
        )
        self._file: Path | None = None  # the file that the form shows, while it is untouched
        self._imported: tuple[Any, dict[str, Any]] | None = (
            None  # the open run's state, and its form
        )
        self.form.edited.connect(self._on_edited)
        self.form.detectors.files["images"].native.editingFinished.connect(self._on_source)
        self.form.detectors.files["images"].changed.connect(self._on_typed)
        self.form.detectors.layer.changed.connect(self._on_source)
        session.importer = self._opener
        session.offer.connect(self._on_offer)
        session.changed.connect(self._on_run)
        for event in (session.viewer.layers.events.inserted, session.viewer.layers.events.removed):
            event.connect(self._on_layers)
        self._on_run()
        if session.run is None:
            self._on_offer(session.offered)

    def _image_layers(self) -> dict[str, Image]:
        return {
            layer.name: layer
            for layer in self.session.viewer.layers
            if isinstance(layer, Image) and not tag_of(layer)
        }

    def _on_layers(self, event: Any) -> None:
        if not isinstance(layer := event.value, Image) or tag_of(layer):
            return
        self.form.fill()
        if (
            layer.name in self._image_layers()
            and self.session.run is None
            and not any(
                entry.get("images") or entry.get("layer")
                for entry in self.form.content["detectors"]
            )
        ):
            self.form.detectors.layer.value = layer.name

    def _on_edited(self) -> None:
        self._file = None

    def _on_typed(self) -> None:
        if not self.form.detectors.files["images"].native.hasFocus():  # browsed to, not half typed
            self._on_source()

    def _on_source(self) -> None:
        if not self.form.filling:
            self.session.attempt(self._take_shape)

    def _take_shape(self) -> None:
        entry, content = self.form.detectors.entry, self.form.content
        if layer := self._image_layers().get(entry.get("layer", "")):
            series: Series = array_series(layer.data[0] if layer.multiscale else layer.data)
            beside = Path(layer.source.path or Path.home() / "laueot")
        elif "images" in entry:
            series, beside = (
                open_series(entry["images"], Path.cwd()),
                Path(entry["images"]).absolute(),
            )
        else:
            return
        self.form.detectors.take_shape(series.shape)
        content.pop("spots", None)
        if isinstance(content["omega_deg"], dict) and "count" in content["omega_deg"]:
            content["omega_deg"]["count"] = len(series.frames)
        self.form.fill()
        self.store.value = self.store.value or str(
            _free_name(beside.parent if "*" in beside.name else beside)
        )

    def _on_offer(self, tag: dict[str, str]) -> None:
        if "experiment" in tag:
            self.session.attempt(lambda: self.show_file(Path(tag["experiment"])))
        elif "images" in tag:
            self.take_images(tag["images"])

    def take_images(self, where: str) -> None:
        """For the first detector that has none. After an import, they begin a new experiment."""
        detectors = self.form.content["detectors"]
        lacking = [index for index, entry in enumerate(detectors) if not entry.get("images")]
        if self._imported or not lacking:
            for entry in detectors:
                entry.pop("images", None)
            lacking, self._imported, self.store.value = [0], None, ""
            self.form.fill()
        self.form.detectors.which.value = lacking[0]
        self.form.detectors.files["images"].value = where

    def show_file(self, path: Path) -> None:
        experiment = read_experiment(path)
        self.form.fill(with_sources(experiment.describe(), dict(experiment.sources)))
        self._file, self._imported, self.store.value = path, None, str(_free_name(path))

    def _on_run(self) -> None:
        if (results := self.session.results) is None:
            return
        state = results.state
        shown = state.path, state.experiment.describe()
        if self._imported is None or self._imported[0] != shown:
            self.form.fill(with_sources(shown[1], state.root["sources"]))
            self._imported, self.store.value = (
                (shown, copy.deepcopy(self.form.content)),
                str(state.path),
            )
            self._file, self.overwrite.value = None, False

    def use_falcon(self) -> None:
        preset, old = falcon(), self.form.content["detectors"]
        for index, entry in enumerate(old[:2]):  # binned frames have larger pixels
            if entry.get("images") or entry.get("layer"):
                preset["detectors"][index] = falcon(entry["shape"][0])["detectors"][index] | {
                    key: entry[key] for key in DATA_KEYS if key in entry and key != "name"
                }
        self.form.fill(
            self.form.content | {key: preset[key] for key in ("detectors", "wavelength_A")}
        )
        self._on_edited()

    def _description(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keys of the experiment file, and the arrays of the detectors that name a layer."""
        content, arrays = copy.deepcopy(self.form.content), {}
        for entry in content["detectors"]:
            if layer := self._image_layers().get(entry.pop("layer", "")):
                arrays[entry.get("name")] = layer.data[0] if layer.multiscale else layer.data
        return content, arrays

    def _opener(self) -> Opener | None:
        """The import that the form calls for, or None if the open run is all that it describes."""
        run, (content, arrays) = self.session.run, self._description()
        if (
            run
            and self._imported
            and self.store.value == str(run.path)
            and not self.overwrite.value
        ):
            if self.form.content == self._imported[1]:
                return None
            if _data_of(self.form.content) == _data_of(self._imported[1]):
                return lambda _: run.update_experiment(content)
        with_data = [
            entry
            for entry in content["detectors"]
            if "images" in entry or entry.get("name") in arrays
        ]
        content["detectors"] = (
            with_data or content["detectors"]
        )  # a preset's second detector may be unused
        if not (self._file or with_data or "spots" in content):
            raise InputError(
                "there is nothing to import: drop a folder of images on the window, or "
                "open an experiment"
            )
        if not self.store.value.strip():
            raise InputError("give the run store a name")
        source, path, overwrite = (
            self._file or content,
            self.store.value.strip(),
            self.overwrite.value,
        )

        def create(progress: Progress) -> Run:
            return Run.create(source, path, frames=arrays, overwrite=overwrite, progress=progress)

        return create

    def run_import(self) -> None:
        self.session.work(lambda run, progress: None, may_import=True)

    def open_experiment(self, path: Path) -> None:
        self.session.attempt(
            lambda: self.session.take_up({"experiment": str(path)}, experiment_layers(path))
        )

    def save(self, path: Path) -> str:
        content = self._description()[0]
        read_experiment(
            content, with_data="names" in content["omega_deg"]
        )  # never write what will not open
        write_description(content, path)
        return f"Saved {path}."

    def simulate(self, folder: Path) -> None:
        content = self._description()[0]
        options: dict[str, Any] = {
            "grains": self.grains.value,
            "noise_deg": self.noise.value,
            "images": self.images.value,
        }

        def simulate_and_import(progress: Progress) -> Run:
            experiment = simulate_experiment(folder, content, progress=progress, **options)
            return Run.create(experiment, folder / "run.zarr", progress=progress)

        self.session.start(simulate_and_import, lambda run: self.session.open(run.path))

    def _ask_experiment(self) -> None:
        if path := controls.ask_path("open", "Open an experiment", YAML):
            self.open_experiment(path)

    def _ask_save(self) -> None:
        if path := controls.ask_path("save", "Save the experiment", YAML, "experiment.yaml"):
            self.session.attempt(lambda: self.save(path))

    def _ask_run(self) -> None:
        if path := controls.ask_path("folder", "Open a run store"):
            self.session.open(path)

    def _ask_simulate(self) -> None:
        if path := controls.ask_path(
            "save", "Name a new folder for the simulation", "", "simulated"
        ):
            self.simulate(path)

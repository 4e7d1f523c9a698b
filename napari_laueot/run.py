"""`Run`: the one model behind the widgets, the commands and notebooks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from laueot.model.geometry import Setup
from laueot.model.settings import Settings
from laueot.pipeline import warm_up
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.detection.settings import Detection
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.formats.text import suggestion
from napari_laueot.outputs import summary
from napari_laueot.steps import fitting, importing
from napari_laueot.steps.cluster import connect
from napari_laueot.steps.editing import Editing, detector_index, frame_indices
from napari_laueot.steps.progress_bar import reporting
from napari_laueot.store import groups, records
from napari_laueot.store.edits import Curation, carry_over
from napari_laueot.store.state import State, StateReader
from napari_laueot.store.tables import Results, as_dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from napari_laueot.steps.detecting import FrameSearch

PathLike = str | Path


def _with_changes(settings: Any, changes: Mapping[str, Any]) -> Any:
    known = [each.name for each in fields(settings)]
    for name in changes.keys() - known:
        raise InputError(f"unknown setting {name!r}: {suggestion(name, known)}")
    return replace(settings, **changes)


class Run(Editing):
    """An experiment with its frames, spots, grains and curation, kept in one zarr store.

    Every method that changes the run has saved the change when it returns, and changes nothing if
    it fails. Bad input raises `InputError`.

    Long methods take `progress`, a function of a stage's name and its share done, which may raise
    `Cancelled`. Without it they show a bar in a terminal or a notebook. `scheduler` is the address
    of a dask cluster to work on.
    """

    def __init__(self, reader: StateReader) -> None:
        """Use `Run.create` or `Run.open`."""
        self._reader = reader
        self._cached = Results(reader.read())

    @classmethod
    def create(
        cls,
        experiment: PathLike | Mapping[str, Any],
        path: PathLike,
        *,
        frames: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        progress: Progress | None = None,
        scheduler: str | None = None,
    ) -> Run:
        """Import an experiment, or resume an import that was cut short.

        Parameters
        ----------
        experiment
            An experiment file, a laueotx config, or a dict with the keys of an experiment file.
        frames
            Arrays (frame, row, col) by detector name, in place of image files.
        overwrite
            Replace a finished run. Nothing but a run is ever replaced.
        """
        reader = StateReader(Path(path).expanduser().resolve())
        with reporting(progress) as report:
            warm_up.begin()
            report("Reading the experiment", 0)
            described = read_experiment(experiment, frames)
            with connect(scheduler) as workers:
                importing.create(described, reader, overwrite, report, workers)
        return cls(reader)

    @classmethod
    def open(cls, path: PathLike) -> Run:
        return cls(StateReader(Path(path).expanduser().resolve()))

    def _results(self) -> Results:
        """As the store is now, whoever changed it last."""
        state, cached = self._reader.read(), self._cached
        if state is not cached.state:
            cached = self._cached = Results(state)
        return cached

    @property
    def _state(self) -> State:
        return self._results().state

    @property
    def path(self) -> Path:
        return self._reader.path

    @property
    def stage(self) -> str:
        """The last step that is done: "incomplete", "imported", "detected" or "indexed"."""
        return self._state.stage

    @property
    def setup(self) -> Setup:
        """The phases and the instrument, as calibrated."""
        return self._state.setup

    @property
    def frames(self) -> dict[str, xr.DataArray]:
        """Each detector's raw frames (frame, row, col), read on demand. Empty for a spot list."""
        state = self._state
        state.require_import()
        angles = {"omega_deg": ("frame", list(state.setup.omega_deg))}
        return {
            state.setup.detectors[index].name: groups.lazy_frames(
                state.frames_group(index)
            ).assign_coords(angles)
            for index in range(len(state.root["frames"]))
        }

    @property
    def spots(self) -> xr.Dataset:
        """Every spot, along `spot`. An outlier has grain -1."""
        return self._results().spots.copy()

    @property
    def grains(self) -> xr.Dataset:
        """The grains, along `grain`."""
        return self._results().grains.copy()

    @property
    def model_spots(self) -> xr.Dataset:
        """Where the grains predict spots, along `model_spot`. An unmatched one has spot -1."""
        return self._results().model_spots.copy()

    @property
    def gain_curve(self) -> xr.DataArray:
        """What each candidate adds to those before it, along `count`."""
        gain = self._state.fitted.curve.gain
        return as_dataset("count", np.arange(1, len(gain) + 1), {"gain": gain}).gain

    @property
    def detection(self) -> Detection | None:
        """The settings that the spots were detected with, if they were."""
        used = (self._state.spots_attrs or {}).get("detection")
        return used and Detection(**{each.name: used[each.name] for each in fields(Detection)})

    @property
    def needs_refit(self) -> bool:
        """Whether edits, spots or geometry have changed since the grains were fitted."""
        return self._state.needs_refit

    @property
    def notes(self) -> list[str]:
        """Warnings and hints."""
        return summary.notes(self._results())

    def summary(self) -> str:
        results = self._results()
        return "\n".join(
            [*summary.facts(results), *(f"Note: {note}" for note in summary.notes(results))]
        )

    __repr__ = summary

    def _repr_html_(self) -> str:
        from napari_laueot.outputs.report import summary_html

        return summary_html(self._results())

    def _frame_search(self, state: State, detector: int) -> FrameSearch:
        from napari_laueot.steps.detecting import FrameSearch

        state.require_import()
        if not state.root["frames"]:
            raise InputError(f"{self.path}: was made from a spot list, and has no images")
        return FrameSearch(state.frames_group(detector), state.setup.detectors[detector])

    def preview(self, detector: str | int = 0, frame: int = 0, **settings: Any) -> xr.Dataset:
        """What `detect` would find on one frame with these settings. Nothing is stored."""
        state = self._state
        search = self._frame_search(state, detector_index(state, detector))
        found = search.find(
            search.settled(_with_changes(Detection(), settings)), frame_indices(state, frame)[0]
        )
        columns = {"row": found.pixel[:, 0], "col": found.pixel[:, 1], "intensity": found.intensity}
        columns |= {"width_px": found.width_px, "significance": found.significance}
        return as_dataset("spot", np.arange(len(found.pixel)), columns)

    def detect(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Run:
        """Find the spots on all frames. The settings are `threshold`, `width_px` and `despike`.

        Edits carry over to the new spots by position. Grains stay, and need a refit. A run made
        from a spot list has its spots already, and stays as it is.
        """
        detection = _with_changes(Detection(), settings)
        if not self._state.root["frames"]:
            return self
        from napari_laueot.steps.detecting import detect_all

        with groups.locked(self.path), reporting(progress) as report, connect(scheduler) as workers:
            state = self._state
            searches = [
                self._frame_search(state, index) for index in range(len(state.setup.detectors))
            ]
            spots, widths_px = detect_all(searches, detection, report, workers)
            curation = Curation([], 0, len(spots))
            if state.curation and state.curation.edits and state.detected is not None:
                curation = carry_over(state.curation, state.detected, spots)
            used = asdict(detection) | {
                "measured_width_px": widths_px,
                "versions": records.versions(),
            }
            self._reader.remember(
                "spots", records.write_spots(self.path, spots, curation, used), spots
            )
        return self

    def _fit(
        self,
        job: Callable[[State], fitting.Job],
        settings: Settings,
        progress: Progress | None,
        scheduler: str | None = None,
    ) -> Run:
        with groups.locked(self.path), reporting(progress) as report, connect(scheduler) as workers:
            state = self._state
            fit = fitting.run_job(state, job(state), settings, report, workers)
            report("Saving", 0)
            records.write_fit(self.path, fit)
            self._reader.remember("fit", fit.attrs["token"], fit)
        return self

    def _last_settings(self, changes: Mapping[str, Any]) -> Settings:
        """The device belongs to the machine, so it does not carry over."""
        fit = self._state.fit
        last = fit.attrs["settings"] | {"device": "cpu", "grain_count": "auto"} if fit else {}
        if changes.get("transport", last.get("transport")) != last.get("transport"):
            last["transport_parameter"] = None
        return _with_changes(Settings(**last), changes)

    def index(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Run:
        """Find the grains afresh, with the settings of `laueot.Settings`. Detects first if need be.

        Marks and added spots hold. Pins and deletions lapse with the grains that they named.
        """
        chosen = _with_changes(Settings(), settings)
        if self.stage == "imported":
            self.detect(progress=progress, scheduler=scheduler)
        return self._fit(lambda _: fitting.fresh_job(), chosen, progress, scheduler)

    def refit(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Run:
        """Fit the present grains under the present curation. They keep their ids.

        The settings are those of the last fit, apart from any given here.
        """
        return self._fit(
            lambda state: fitting.continued_job(state, False),
            self._last_settings(settings),
            progress,
            scheduler,
        )

    def search_again(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Run:
        """Refit, and look for more grains among the unexplained spots, with the next seed."""
        chosen = self._last_settings({"seed": self._last_settings({}).seed + 1} | settings)
        return self._fit(
            lambda state: fitting.continued_job(state, True), chosen, progress, scheduler
        )

    def set_grain_count(self, count: int, *, progress: Progress | None = None) -> Run:
        """Fit the first `count` candidates of the gain curve, in place of the present grains."""
        chosen = self._last_settings({"grain_count": count})
        return self._fit(lambda state: fitting.counted_job(state, count), chosen, progress)

    def import_grains(
        self, file: PathLike, *, progress: Progress | None = None, **settings: Any
    ) -> Run:
        """Fit the grains of a CSV or a LaueTools .fit file, in place of the present ones."""
        from napari_laueot.formats.grain_list import read_grains

        chosen = self._last_settings(settings)
        grains, frame = read_grains(Path(file), self._state.experiment)
        if self.stage == "imported":
            self.detect(progress=progress)
        return self._fit(lambda _: fitting.fresh_job(grains, frame), chosen, progress)

    def update_experiment(self, experiment: PathLike | Mapping[str, Any]) -> Run:
        """Take new phases and geometry for the same data. Spots, edits and grains stay."""
        described = read_experiment(experiment, with_data=False)
        with groups.locked(self.path):
            groups.write_attrs(self.path, importing.updated_root(self._state, described))
        return self

    def save_experiment(self, file: PathLike) -> None:
        """Write an experiment file with the present geometry, as calibrated."""
        from napari_laueot.outputs.export import write_experiment

        write_experiment(self._state, Path(file))

    def export(self, grains: PathLike | None = None, spots: PathLike | None = None) -> None:
        """Write the grains (.csv, .ctf, .ang, .vtk or .fit), the spots (.csv), or both."""
        from napari_laueot.outputs.export import export

        export(self._results(), Path(grains) if grains else None, Path(spots) if spots else None)

    def grain_map(self, cells: int = 64) -> xr.DataArray:
        """An estimate of which grain fills each cell (z, y, x) of the sample, or of a scan."""
        from napari_laueot.outputs.grain_map import grain_map

        return grain_map(self._results(), cells)

    def plot(self, name: str = "residuals", *, grains: Iterable[int] | None = None) -> Figure:
        """A figure: "gain", "residuals", "frames", "pole_figure", "inverse_pole_figure" or
        "overlay".

        `grains` are the ids of those to single out.
        """
        from napari_laueot.outputs.plots import plot

        return plot(self._results(), name, None if grains is None else list(grains))

    def report(self, file: PathLike) -> None:
        """Write the tables and plots as one HTML page."""
        from napari_laueot.outputs.report import write_report

        write_report(self._results(), Path(file))

    def view(self, viewer: Any = None) -> Any:
        """Show the run in napari with the panel docked, and return the viewer."""
        from napari_laueot.widgets.panel import show_run

        return show_run(self, viewer)

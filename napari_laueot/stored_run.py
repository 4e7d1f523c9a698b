"""The one model behind the widgets, the commands and notebooks. `run.py` makes it public."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from laueot.model.geometry import Setup
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.detection.settings import Detection
from napari_laueot.formats.experiment import read_experiment
from napari_laueot.outputs import summary
from napari_laueot.steps import describing, editing, fit_jobs, importing, shaping
from napari_laueot.steps.choices import chosen, last_settings, with_changes
from napari_laueot.steps.cluster import connect
from napari_laueot.steps.corrections import Shelf
from napari_laueot.steps.editing import Ids
from napari_laueot.steps.progress_bar import reporting
from napari_laueot.steps.updating import bring_up_to_date
from napari_laueot.store import groups, records
from napari_laueot.store.edits import Edit
from napari_laueot.store.maps import write_map
from napari_laueot.store.outdated import outdated
from napari_laueot.store.snapshot import Snapshot, as_dataset
from napari_laueot.store.state import State, StateReader

if TYPE_CHECKING:
    import xarray as xr

PathLike = str | Path


class StoredRun:
    """An experiment with its frames, spots, grains and curation, kept in one folder.

    Every method that changes the run has saved the change when it returns, and changes nothing if
    it fails. Bad input raises `InputError`.

    Long methods take `progress`, a function of a stage's name and its share done, which may raise
    `Cancelled`. Without it they show a bar in a terminal or a notebook. `scheduler` is the address
    of a dask cluster to work on.
    """

    def __init__(self, reader: StateReader) -> None:
        """Use `Run.create` or `Run.open`."""
        self._reader = reader
        self._cached = Snapshot(reader.read())

    @classmethod
    def create(
        cls,
        experiment: PathLike | Mapping[str, Any],
        path: PathLike,
        *,
        frames: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        inputs: Iterable[PathLike] = (),
        progress: Progress | None = None,
        scheduler: str | None = None,
    ) -> Self:
        """Import an experiment, or resume an import that was cut short.

        Parameters
        ----------
        experiment
            An experiment file, a laueotx config, or a dict with the keys of an experiment file.
        frames
            Arrays (frame, row, col) by detector name, in place of image files.
        overwrite
            Replace a finished run. Nothing but a run is ever replaced.
        inputs
            Files that a dict was made from. No export replaces them, or those that it names.
        """
        reader = StateReader(Path(path).expanduser().resolve())
        with reporting(progress) as report:
            report("Reading the experiment", 0)
            described = read_experiment(experiment, frames)
            described = replace(described, inputs=[*described.inputs, *map(Path, inputs)])
            with connect(scheduler) as workers:
                importing.create(described, reader, overwrite, report, workers)
        return cls(reader)

    @classmethod
    def watch(
        cls,
        experiment: PathLike | Mapping[str, Any],
        path: PathLike,
        *,
        overwrite: bool = False,
        progress: Progress | None = None,
        scheduler: str | None = None,
        **settings: Any,
    ) -> Iterator[Self]:
        """Index frames as they are written, with the settings of `index`, and yield the run after
        each update. It ends with the last planned frame. A later call carries on, with the settings
        of the last fit, and is refused if the files are those of another measurement.
        """
        from napari_laueot.formats.arrivals import Arrivals
        from napari_laueot.steps.watching import Watch

        reader = StateReader(Path(path).expanduser().resolve())
        with reporting(progress) as report, connect(scheduler) as workers:
            arrivals = Arrivals(experiment, partial(report, "Reading frames", 0))
            for _ in Watch(arrivals, reader, settings, report, workers).updates(overwrite):
                yield cls(StateReader(reader.path))

    @classmethod
    def open(cls, path: PathLike) -> Self:
        return cls(StateReader(Path(path).expanduser().resolve()))

    def snapshot(self) -> Snapshot:
        """The run as the store has it now, whoever changed it last. It is the same object until
        the store changes. For this package's front ends: its members may change in any release."""
        state, cached = self._reader.read(), self._cached
        if state is not cached.state:
            cached = self._cached = Snapshot(state)
        return cached

    @property
    def _state(self) -> State:
        return self.snapshot().state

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
        return {name: stack.copy(deep=False) for name, stack in self.snapshot().frames.items()}

    @property
    def spots(self) -> xr.Dataset:
        """Every spot, along `spot`. An outlier has grain -1."""
        return self.snapshot().spots.copy()

    @property
    def grains(self) -> xr.Dataset:
        """The grains, along `grain`."""
        return self.snapshot().grains.copy()

    @property
    def model_spots(self) -> xr.Dataset:
        """Where the grains predict spots, along `model_spot`. An unmatched one has spot -1."""
        return self.snapshot().model_spots.copy()

    @property
    def gain_curve(self) -> xr.DataArray:
        """What each candidate adds to those before it, along `count`."""
        gain = self._state.fitted.curve.gain
        return as_dataset("count", np.arange(1, len(gain) + 1), {"gain": gain}).gain

    @property
    def detection(self) -> Detection | None:
        """The settings that the spots were detected with, if they were."""
        return self._state.detection

    @property
    def needs_refit(self) -> bool:
        """Whether anything that the grains were fitted from has changed since."""
        return bool(outdated(self._state).fit)

    @property
    def notes(self) -> list[str]:
        """Warnings and hints, the gravest first."""
        return [note.text for note in summary.notes(self.snapshot())]

    def summary(self) -> str:
        return summary.summary(self.snapshot())

    __repr__ = summary

    def _repr_html_(self) -> str:
        from napari_laueot.outputs.report import summary_html

        return summary_html(self.snapshot())

    def preview(
        self,
        detector: str | int = 0,
        frame: int = 0,
        *,
        experiment: PathLike | Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> xr.Dataset:
        """What `detect` would find on one frame with these settings, and after
        `update_experiment` with any `experiment`. Nothing is stored."""
        from napari_laueot.steps.detecting import FrameSearch

        state, shelf = self._state, Shelf(self.path)
        if experiment is not None:
            state, shelf = describing.described(state, experiment)
        search = FrameSearch(state, editing.detector_index(state, detector), shelf)
        detection = with_changes(Detection(), settings)
        found = search.preview(detection, editing.frame_indices(state, frame)[0])
        columns = {"row": found.pixel[:, 0], "col": found.pixel[:, 1], "intensity": found.intensity}
        columns |= {"width_px": found.width_px, "significance": found.significance}
        return as_dataset("spot", np.arange(len(found.pixel)), columns)

    def detect(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Self:
        """Find the spots on all frames, with any `threshold`, `width_px`, `despike` or `polarity`.

        Edits carry over to the new spots by position. Grains stay, and need a refit. A run made
        from a spot list has its spots already, and stays as it is.
        """
        detection = with_changes(Detection(), settings)
        if not self._state.root["frames"]:
            return self
        from napari_laueot.steps.detecting import detect

        with groups.locked(self.path), reporting(progress) as report, connect(scheduler) as workers:
            detect(self._reader, detection, report, workers)
        return self

    def _fit(
        self,
        plan: Callable[[State], fit_jobs.Job],
        defaults: Mapping[str, Any],
        changes: Mapping[str, Any],
        progress: Progress | None,
        scheduler: str | None = None,
    ) -> Self:
        detection, settings = chosen(self._state.detection, defaults, changes)
        with groups.locked(self.path), reporting(progress) as report, connect(scheduler) as workers:
            bring_up_to_date(self._reader, plan, detection, settings, report, workers)
        return self

    def index(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Self:
        """Find the grains afresh, with the settings of `laueot.Settings`.

        Like every fit, it detects first if the spots are missing or out of date: with the settings
        that were last used, apart from any of `detect`'s that are given here.

        All edits hold. If there are pins or deletions, a grain that is found again keeps its id.
        """
        return self._fit(fit_jobs.search_job, {}, settings, progress, scheduler)

    def refit(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Self:
        """Fit the present grains under the present curation. They keep their ids.

        The settings are those of the last fit, apart from any given here.
        """
        plan = partial(fit_jobs.continued_job, search=False)
        return self._fit(plan, last_settings(self._state), settings, progress, scheduler)

    def search_again(
        self, *, progress: Progress | None = None, scheduler: str | None = None, **settings: Any
    ) -> Self:
        """Refit, and look for more grains among the unexplained spots, with the next seed."""
        plan, last = partial(fit_jobs.continued_job, search=True), last_settings(self._state)
        return self._fit(plan, last | {"seed": last["seed"] + 1}, settings, progress, scheduler)

    def set_grain_count(
        self, count: int, *, progress: Progress | None = None, **settings: Any
    ) -> Self:
        """Fit the first `count` candidates of the gain curve, in place of the present grains."""
        plan = partial(fit_jobs.counted_job, count=count)
        changes = settings | {"grain_count": count}
        return self._fit(plan, last_settings(self._state), changes, progress)

    def import_grains(
        self,
        file: PathLike,
        *,
        progress: Progress | None = None,
        scheduler: str | None = None,
        **settings: Any,
    ) -> Self:
        """Fit the grains of a CSV or a LaueTools .fit file, in place of the present ones. They keep
        the file's ids."""
        from napari_laueot.formats.grain_list import read_grains

        def plan(state: State) -> fit_jobs.Job:
            job = fit_jobs.imported_job(read_grains(Path(file), state.experiment))
            describing.note_input(state, Path(file))
            return job

        return self._fit(plan, last_settings(self._state), settings, progress, scheduler)

    def shapes(
        self, *, device: str = "cpu", progress: Progress | None = None, scheduler: str | None = None
    ) -> Self:
        """Fit the grains' shapes to the frames, and store the map. Where the spots show no shapes,
        the map is an estimate, and the summary says why."""
        with groups.locked(self.path), reporting(progress) as report, connect(scheduler) as workers:
            write_map(self.path, shaping.make_map(self.snapshot(), device, report, workers))
        return self

    def mapped(self, progress: Progress | None = None) -> Snapshot:
        """As `snapshot`, with a map that is up to date. It is stored, unless that is refused."""
        now = self.snapshot()
        if not shaping.needs_map(now.state):
            return now
        with reporting(progress) as report:
            record = shaping.make_map(now, "cpu", report)
        with suppress(InputError), groups.locked(self.path):
            write_map(self.path, record)
        return Snapshot(replace(now.state, map=record))

    def update_experiment(self, experiment: PathLike | Mapping[str, Any]) -> Self:
        """Take new phases, geometry, beamstops, masks, darks and flats for the same data.

        Spots, edits and grains stay until the next fit, which detects again if need be. A mask,
        dark or flat that is not named is dropped, unless the detector's `images` are left out too.
        """
        with groups.locked(self.path):
            describing.describe(self._state, experiment)
        return self

    def _edit(self, make: Callable[..., Edit], *arguments: Any) -> Edit:
        """Save the edit that `make` gives for the run as it is, unless it is about nothing."""
        with groups.locked(self.path):
            now = self.snapshot()
            curation, edit = now.state.require_spots(), make(now, *arguments)
            if [] not in (edit.get("spots"), edit.get("grains")):
                records.write_curation(self.path / "spots", curation.with_edit(edit))
        return edit

    def mark_outliers(self, spots: Ids) -> None:
        """Keep these spots, by id, out of every fit."""
        self._edit(editing.label, "mark", spots)

    def unmark_outliers(self, spots: Ids) -> None:
        """Leave these spots to the fit again. This also lifts a pin."""
        self._edit(editing.label, "unmark", spots)

    def keep_spots(self, spots: Ids) -> None:
        """Leave these spots to the fit, and out of the review. This also lifts a mark or a pin."""
        self._edit(editing.keep, spots)

    def mark_by_rule(
        self,
        *,
        residual_above_px: float | None = None,
        intensity_below: float | None = None,
        probability_below: float | None = None,
        reason: str | None = None,
    ) -> int:
        """Mark the spots that meet any of the rules given, and return their number. Residual and
        probability apply to matched spots, and `reason` to outliers. Pinned spots are spared."""
        rules = residual_above_px, intensity_below, probability_below, reason
        return len(self._edit(editing.mark_by_rule, *rules)["spots"])

    def mark_region(self, detector: str | int, corners: ArrayLike) -> int:
        """Mark the spots within a polygon of (row, col) corners on all frames, and return their
        number."""
        return self.mark_regions({detector: corners})

    def mark_regions(self, corners: Mapping[Any, ArrayLike]) -> int:
        """The same, as one edit, for a polygon on each of several detectors."""
        return len(self._edit(editing.mark_regions, corners)["spots"])

    def mark_frames(self, frames: Ids) -> int:
        """Mark all spots on these frames, counted from 0, and return their number."""
        return len(self._edit(editing.mark_frames, frames)["spots"])

    def pin(self, spots: Ids, grain: int) -> None:
        """Give these spots to a grain, whatever the fit would say."""
        self._edit(editing.pin, spots, grain)

    def add_spot(self, detector: str | int, frame: int, row: float, col: float) -> int:
        """Add a spot that detection missed, and return its id."""
        return self._edit(editing.add_spot, detector, frame, row, col)["spot"]

    def delete_grains(self, grains: Ids) -> None:
        """Remove these grains, by id. Their spots are outliers until a refit."""
        self._edit(editing.delete_grains, grains)

    def merge_grains(self, grains: Ids) -> int:
        """Make one grain of these. The most significant takes the others' spots, and its id is
        returned."""
        return self._edit(editing.merge_grains, grains)["into"]

    def merge_crystals(self, crystals: Ids) -> None:
        """In a scan, count these crystals, by id, as one. Their rows stay as they are."""
        self._edit(editing.merge_crystals, crystals)

    def split_crystal(self, grains: Ids) -> None:
        """In a scan, make these rows of one crystal, by their grain ids, a crystal of their own."""
        self._edit(editing.split_crystal, grains)

    def delete_crystals(self, crystals: Ids) -> None:
        """In a scan, remove all rows of these crystals."""
        self._edit(editing.delete_crystals, crystals)

    def set_crystal_tolerance(self, angle_deg: float) -> None:
        """In a scan, join neighbouring rows into crystals if they are within this angle."""
        self._edit(editing.crystal_tolerance, angle_deg)

    def _move_through_edits(self, steps: int) -> None:
        with groups.locked(self.path):
            curation = self._state.curation
            if curation and curation.moved(steps) != curation:
                records.write_curation(self.path / "spots", curation.moved(steps))

    def undo(self) -> None:
        """Take back the last edit, if there is one. A refit is not an edit."""
        self._move_through_edits(-1)

    def redo(self) -> None:
        """Bring back the last edit that was undone, if there is one."""
        self._move_through_edits(1)

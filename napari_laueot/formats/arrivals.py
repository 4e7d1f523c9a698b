"""An experiment whose frames are still being written."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from laueot.model.stage import first_frames
from laueot.runtime.errors import InputError
from napari_laueot.formats.angles import other_angles, stated_angles
from napari_laueot.formats.experiment import Experiment, parse_experiment, plan_for
from napari_laueot.formats.growing import GrowingFiles
from napari_laueot.formats.images import Series
from napari_laueot.formats.placing import Plan, at_places, known_places
from napari_laueot.formats.schema import AngleNames, ExperimentEntry, explain
from napari_laueot.formats.yaml_file import read_yaml

Marks = list[list[str]]  # by detector and frame: the digest of its values. Empty for none.


def marks_of(experiment: Experiment) -> Marks:
    return [[each.identity() if each else "" for each in of.frames] for of in experiment.images]


def _reach(series: Series) -> int:
    """The number of frames up to the last that is there."""
    return max((count for count, frame in enumerate(series.frames, 1) if frame), default=0)


def _why_unplaced(series: Series, placed: int) -> str:
    name = replace(series, frames=series.frames[placed:]).files()[0].path.name
    if placed:
        return f"the frames before {name}"
    return (
        f"all frames, since others may belong before {name}. If it is the first, give its number "
        "as the detector's first_number, and start again"
    )


class Arrivals:
    """
    Attributes
    ----------
    planned
        The number of frames in the end. None where the files' names give the angles.
    waiting_for
        Why the last look saw no more, in words.
    is_settled
        Whether it found all files whole and at rest.
    """

    def __init__(
        self, source: str | Path | Mapping[str, Any], pulse: Callable[[], None] = lambda: None
    ) -> None:
        """`pulse` is called before each frame is read."""
        if isinstance(source, Mapping):
            self._content, self._folder, self._inputs = source, Path.cwd(), []
        else:
            path = Path(source).expanduser().absolute()
            self._content, self._folder, self._inputs = read_yaml(path), path.parent, [path]
        try:
            self._entry = entry = ExperimentEntry.model_validate(dict(self._content))
        except ValidationError as error:
            raise explain(error) from None
        if entry.spots or not all(detector.images for detector in entry.detectors):
            raise InputError("watching needs images for every detector, and no spot list")
        omega_deg = stated_angles(entry.omega_deg, self._folder, "omega_deg")
        self.planned: int | None = None
        self._omega_deg: tuple[float, ...] = ()
        if not isinstance(omega_deg, AngleNames):
            lists = (omega_deg, *other_angles(entry, self._folder, None).values())
            self.planned = max(len(each or (0,)) for each in lists)
            self.planned = math.prod(entry.scan.shape) if entry.scan else self.planned
            is_series = len(omega_deg or ()) == self.planned
            self._omega_deg = omega_deg if omega_deg and is_series else (0.0,) * self.planned
        self._files = [
            GrowingFiles((detector.images or "").replace("\\", "/"), self._folder, pulse)
            for detector in entry.detectors
        ]
        self.waiting_for, self.is_settled = "", False

    def doubt(self) -> None:
        """Have the next looks read every frame again."""
        for files in self._files:
            files.doubt()

    def _in_place(self, series: Series, plan: Plan) -> Series:
        count = len(plan.angles_deg)
        series = replace(series, frames=series.frames[: max(count, _reach(series))])
        places = known_places(series, plan)
        if len(places) < _reach(series):
            self.waiting_for = _why_unplaced(series, len(places))
        return at_places(series, places, count)

    def look(self) -> Experiment | None:
        """As far as all detectors have come. A scan keeps its other frames, as missing ones."""
        entry, found = self._entry, [files.look() for files in self._files]
        cause = next((files.unsettled for files in self._files if files.unsettled), "")
        self.waiting_for = f"a frame ({cause})" if cause else "the next frame"
        self.is_settled = not cause
        images = [each for each in found if each]
        if len(images) < len(found):
            return None
        if self.planned:
            plans = (
                plan_for(entry, each, self._omega_deg, self._folder) for each in entry.detectors
            )
            images = list(map(self._in_place, images, plans))
        if not (count := min(map(_reach, images))):
            return None
        given = {each.name: series for each, series in zip(entry.detectors, images, strict=True)}
        whole = parse_experiment(self._content, self._folder, given, is_new=True)
        whole = replace(whole, inputs=[*self._inputs, *whole.inputs])
        if entry.scan or not self.planned:
            return whole
        images = [replace(each, frames=each.frames[:count]) for each in whole.images]
        return replace(whole, setup=first_frames(whole.setup, count), images=images)

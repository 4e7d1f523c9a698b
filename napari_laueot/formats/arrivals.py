"""An experiment whose frames are still being written."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from laueot.model.stage import first_frames
from laueot.runtime.errors import InputError
from napari_laueot.formats.angles import by_names, other_angles, stated_angles
from napari_laueot.formats.experiment import Experiment, parse_experiment
from napari_laueot.formats.images import FrameFile, Series, open_series
from napari_laueot.formats.images.files import find_files
from napari_laueot.formats.images.part import NAME_MARK
from napari_laueot.formats.schema import AngleNames, ExperimentEntry, explain
from napari_laueot.formats.yaml_file import read_yaml

Stamp = tuple[int, int]  # a file's size, and when it was last written
Marks = list[list[str]]  # by detector and frame: changes if the frame may have. Empty for none.


def _stamp(path: Path) -> Stamp:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _is_written(frame: FrameFile) -> bool:
    """A stack may have room for frames that are still to come, which holds one value throughout."""
    try:
        image = frame.read()
    except InputError:
        return False
    return bool(image.min() != image.max())


def _whole_frames(path: Path, dataset: str) -> Series:
    """Those of one file that are there in full. Raises `InputError` if there is none."""
    series = open_series(f"{path}{NAME_MARK}{dataset}" if dataset else str(path), path.parent)
    frames = [frame for frame in series.files() if frame.path == path]
    if len(frames) == 1:
        frames[0].read()
    elif len(frames) > 1:
        while frames and not _is_written(frames[-1]):
            frames.pop()
    if not frames:
        raise InputError(f"{path}: holds no frame yet")
    return replace(series, frames=tuple(frames))


def _by_number(frames: Sequence[FrameFile], planned: int) -> list[FrameFile | None]:
    """With None in the gaps of the numbers in the files' names, if those count the frames."""
    found = [re.findall(r"\d+", frame.path.stem)[-1:] for frame in frames]
    numbers = np.array([int(each[0]) for each in found if each])
    steps = np.diff(numbers)
    if len(numbers) < max(len(frames), 2) or steps.min() != 1 or np.ptp(numbers) >= planned:
        return list(frames)
    place = dict(zip((numbers - numbers[0]).tolist(), frames, strict=True))
    return [place.get(index) for index in range(max(place) + 1)]


class Arrivals:
    """
    Attributes
    ----------
    planned
        The number of frames in the end. None where the files' names give the angles.
    angles_deg
        In that case, those of the frames so far, in the order in which they came.
    waiting_for
        Why the last look saw no more, in words.
    """

    def __init__(self, source: str | Path | Mapping[str, Any]) -> None:
        if isinstance(source, Mapping):
            content, self._folder = source, Path.cwd()
        else:
            path = Path(source).expanduser().absolute()
            content, self._folder = read_yaml(path), path.parent
        try:
            self._entry = entry = ExperimentEntry.model_validate(dict(content))
        except ValidationError as error:
            raise explain(error) from None
        if entry.spots or not all(detector.images for detector in entry.detectors):
            raise InputError("watching needs images for every detector, and no spot list")
        self._content = {key: content[key] for key in content if key.casefold() != "omega_deg"}
        self._omega = omega = stated_angles(entry.omega_deg, self._folder, "omega_deg")
        self.planned: int | None = None
        if not isinstance(omega, AngleNames):
            lists = (omega, *other_angles(entry, self._folder, None).values())
            self.planned = max(len(each or (0,)) for each in lists)
            self.planned = math.prod(entry.scan.shape) if entry.scan else self.planned
        self.angles_deg: list[float] = []
        self.waiting_for = ""
        self._stamps: dict[Path, Stamp] = {}
        self._whole: dict[tuple[Path, str], tuple[Stamp, Series]] = {}

    def _of_file(self, path: Path, dataset: str, is_steady: bool) -> Series:
        """A file is read once it has stayed the same from one look to the next."""
        known = self._whole.get((path, dataset))
        if is_steady and not (known and known[0] == self._stamps[path]):
            known = self._whole[path, dataset] = self._stamps[path], _whole_frames(path, dataset)
        if not known:
            raise InputError(f"{path}: is being written")
        return known[1]

    def _of_detector(self, where: str, before: Mapping[Path, Stamp]) -> Series | None:
        """Up to the first file that is not whole. `before` are the stamps at the last look."""
        parts: list[Series] = []
        try:
            files, dataset = find_files(where.replace("\\", "/"), self._folder)
            self._stamps |= {path: _stamp(path) for path in files}
            for path in files:
                parts.append(self._of_file(path, dataset, before.get(path) == self._stamps[path]))
        except (InputError, OSError) as error:
            self.waiting_for = f"a frame ({error})"
        if not parts:
            return None
        frames = tuple(frame for part in parts for frame in part.frames)
        return Series(frames, parts[0].shape, np.result_type(*{part.dtype for part in parts}))

    def _in_order_of_arrival(self, names: str, series: Sequence[Series]) -> list[Series]:
        rising_deg, series = by_names(names, series)
        left, order = dict(enumerate(rising_deg)), []
        for angle_deg in self.angles_deg:
            if (index := next((i for i in left if left[i] == angle_deg), None)) is None:
                self.waiting_for = f"the frame at {angle_deg:g}° to come back"
                return []
            order.append(index)
            del left[index]
        order += left
        self.angles_deg = [rising_deg[index] for index in order]
        return [replace(each, frames=tuple(each.frames[i] for i in order)) for each in series]

    def _mark(self, frame: FrameFile) -> str:
        written, series = self._whole[frame.path, frame.dataset]
        # A stack changes as it grows, but only its last frame can have been unfinished.
        is_last = frame.index == len(series.frames) - 1
        words = f"{frame.path.name} {frame.index} {written if is_last else ''}"
        return hashlib.sha256(words.encode(errors="replace")).hexdigest()[:10]

    def marks(self, experiment: Experiment) -> Marks:
        """Of what the last look gave."""
        return [
            [self._mark(each) if isinstance(each, FrameFile) else "" for each in series.frames]
            for series in experiment.images
        ]

    def look(self) -> Experiment | None:
        """As far as all detectors have come. A scan keeps its other frames, as missing ones."""
        self.waiting_for, entry = "the next frame", self._entry
        before = dict(self._stamps)
        found = [self._of_detector(detector.images or "", before) for detector in entry.detectors]
        series = [each for each in found if each]
        if len(series) == len(found) and isinstance(self._omega, AngleNames):
            series = self._in_order_of_arrival(self._omega.names, series)
        if len(series) < len(found):
            return None
        total = self.planned or len(self.angles_deg)
        lists = [
            _by_number(each.files(), total) if self.planned else each.frames for each in series
        ]
        count = min(max(i for i, frame in enumerate(each, 1) if frame) for each in lists)
        count = total if entry.scan else count
        padded = {
            detector.name: replace(each, frames=(*frames, *[None] * (total - len(frames))))
            for detector, each, frames in zip(entry.detectors, series, lists, strict=True)
        }
        content = self._content | {"omega_deg": self.angles_deg or entry.omega_deg}
        whole = parse_experiment(content, self._folder, padded, is_new=True)
        images = [replace(each, frames=each.frames[:count]) for each in whole.images]
        return replace(whole, setup=first_frames(whole.setup, count), images=images)

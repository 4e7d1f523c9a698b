"""Which frame of the files belongs to which planned angle, in a batch run and in a watch alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from laueot.runtime.errors import InputError
from napari_laueot.formats.images import FrameFile, Series
from napari_laueot.formats.images.files import EIGER_DATA, names_of
from napari_laueot.formats.images.numbering import varying_numbers

FEWEST_NAMED_ANGLES = 3  # fewer may be counted files with a gap, as f0 and f2 are


@dataclass(frozen=True)
class Plan:
    """
    Attributes
    ----------
    angles_deg
        One for each planned frame.
    first_number
        That in the name of the first file, if the user has stated it.
    columns
        Of a scan, whose files may be numbered by row and column.
    is_one_file
        Whether the user named one file, and not a folder or a pattern that may gain others.
    """

    angles_deg: Sequence[float]
    first_number: int | None = None
    columns: int = 0
    is_one_file: bool = False


def _frames_by_file(series: Series) -> dict[Path, int]:
    """How many each holds. A missing frame counts for the file before it."""
    counts: Counter[Path] = Counter()
    path = series.files()[0].path
    for frame in series.frames:
        path = frame.path if isinstance(frame, FrameFile) else path
        counts[path] += 1
    return counts


def _file_numbers(paths: list[Path], plan: Plan) -> list[float]:
    """The rising number in each name. Empty if there is none, or if it is unclear which it is."""
    columns = varying_numbers(names_of(paths))
    if not columns:
        return []
    if len(paths) == 1:  # of "scan7_000", either may be the one that counts
        is_clear = plan.first_number is not None or len({each[0] for each in columns}) == 1
        return columns[-1] if is_clear or EIGER_DATA.search(paths[0].name) else []
    numbers = columns[-1]
    if plan.columns and len(columns) > 1 and max(numbers) - min(numbers) < len(paths) - 1:
        first = plan.first_number or 0
        rows = (row - first for row in columns[-2])
        numbers = [row * plan.columns + col for row, col in zip(rows, numbers, strict=True)]
    return numbers if all(a < b for a, b in pairwise(numbers)) else []


def _counts_by_one(numbers: list[float]) -> bool:
    return any(b - a == 1 for a, b in pairwise(numbers))


def _as_angles(numbers: list[float], plan: Plan) -> list[int]:
    """The places of files that are named by their angles. Empty if they are not."""
    place = {round(angle, 6): index for index, angle in enumerate(plan.angles_deg)}
    is_count = _counts_by_one(numbers) and all(each >= 0 and each % 1 == 0 for each in numbers)
    if is_count or plan.first_number is not None or len(place) < len(plan.angles_deg):
        return []
    return [place[each] for each in numbers] if place.keys() >= set(numbers) else []


def _as_count(numbers: list[float], paths: list[Path], plan: Plan) -> list[int]:
    """The places of as many of the files as their numbers count. A series that starts at 1 looks
    just like one that has lost its file 0, so only a count from 0 tells where it starts."""
    if not numbers or any(each % 1 for each in numbers):
        return []
    first = 1 if EIGER_DATA.search(paths[0].name) else plan.first_number
    if first is None and numbers[-1] - numbers[0] + 1 == len(plan.angles_deg):
        first = int(numbers[0])
    if first is not None:
        return [int(each) - first for each in numbers]
    if numbers[0] != 0:
        return []
    return [int(each) for each in numbers] if _counts_by_one(numbers) else [0]


def _of_stacks(counts: list[int], file_places: list[int]) -> list[int]:
    """Up to the first file that is absent, or that may still grow because a later one is longer."""
    frames = 0
    for index, place in enumerate(file_places):
        if place != index:
            break
        frames += counts[index]
        if counts[index] < max(counts[index:]):
            break
    return list(range(frames))


def known_places(series: Series, plan: Plan) -> list[int]:
    """The planned place of each frame, for as many of the first frames as that is certain."""
    by_file, count = _frames_by_file(series), len(plan.angles_deg)
    paths, counts = list(by_file), list(by_file.values())
    numbers = _file_numbers(paths, plan)
    by_angle = _as_angles(numbers, plan) if max(counts) == 1 else []
    if len(by_angle) >= FEWEST_NAMED_ANGLES:
        return by_angle
    is_unnumbered = len(paths) == 1 and not varying_numbers(names_of(paths))
    is_complete = len(series.frames) == count and plan.first_number is None
    if is_complete or plan.is_one_file or is_unnumbered:
        return list(range(len(series.frames)))
    places = _as_count(numbers, paths, plan)
    if max(counts) > 1:
        return _of_stacks(counts, places)
    return [] if by_angle and by_angle[: len(places)] != places else places


def at_places(
    series: Series, places: Sequence[int], count: int, planned: str = "angles in omega_deg"
) -> Series:
    """With `count` frames, of which those are missing that no frame is placed at."""
    if len(series.frames) > count:
        raise InputError(f"there are {len(series.frames)} frames for {count} {planned}")
    frame_at = dict(zip(places, series.frames, strict=False))
    for place, frame in frame_at.items():
        if isinstance(frame, FrameFile) and not 0 <= place < count:
            raise InputError(f"by its number, {frame.path.name} is none of the {count} frames")
    return replace(series, frames=tuple(map(frame_at.get, range(count))), is_placed=True)


def _check_grid(series: Series, plan: Plan) -> None:
    """An array of frames by row and column must have the scan's columns."""
    places = [frame.place for frame in series.frames if frame]
    if plan.columns and all(len(place) == 2 for place in places):
        rows, columns = (len(set(each)) for each in zip(*places, strict=True))
        if min(rows, columns) > 1 and rows * columns == len(places) and columns != plan.columns:
            raise InputError(
                f"the frames form an array of {rows} × {columns}, but scan.shape is "
                f"[{len(plan.angles_deg) // plan.columns}, {plan.columns}]"
            )


def placed(series: Series, plan: Plan) -> Series:
    """Of a finished measurement. Fewer frames will do only if the names show which are missing, or
    if they are the first of a scan that was stopped."""
    _check_grid(series, plan)
    count = len(plan.angles_deg)
    planned = "points of the scan" if plan.columns else "angles in omega_deg"
    places = known_places(series, plan) if series.files() else list(range(len(series.frames)))
    has_ends = plan.first_number is not None or {0, 0 if plan.columns else count - 1} <= set(places)
    if len(places) < len(series.frames) or not has_ends:
        hint = ". Give first_number, if it was stopped early" if plan.columns else ""
        raise InputError(f"there are {len(series.frames)} frames for {count} {planned}{hint}")
    return at_places(series, places, count, planned)

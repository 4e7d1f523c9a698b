"""Keeping the frames of a watched run equal to those of its files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_laueot.formats.arrivals import Marks, marks_of
from napari_laueot.formats.experiment import Experiment
from napari_laueot.formats.growing import digest_of
from napari_laueot.steps.importing import copy_frame
from napari_laueot.store import groups
from napari_laueot.store.state import State

UNKNOWN = "?"  # the mark of a place that must be written, whatever it holds


@dataclass(frozen=True)
class Losses:
    """The stored frames that the files no longer hold. Each is a detector and a frame."""

    replaced: list[tuple[int, int]]  # the files have another in its place
    gone: list[tuple[int, int]]


def _completes(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether `old` is `new` half written: it has one filling value wherever they differ."""
    differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
    return len(np.unique(old[differs])) <= 1


def _same_places(state: State, experiment: Experiment) -> list[int | None]:
    """For each stored frame, the place that its exposure has now. With angles from the files'
    names, a new frame goes between the others."""
    old_deg, new_deg = state.root["experiment"]["omega_deg"], experiment.setup.omega_deg
    if state.root["watched"]["planned"]:
        return [frame if frame < len(new_deg) else None for frame in range(len(old_deg))]
    places: dict[float, list[int]] = {}
    for frame, angle_deg in enumerate(new_deg):
        places.setdefault(angle_deg, []).append(frame)
    return [places[each].pop(0) if places.get(each) else None for each in old_deg]


def _places_of(marks: Sequence[str]) -> dict[str, int]:
    return {mark: frame for frame, mark in enumerate(marks) if mark}


class Stock:
    """`held` are the marks of what the store holds, which its root may not name yet."""

    def __init__(self, held: Marks) -> None:
        self.held = held
        self._inherited = [list(marks) for marks in held]

    @classmethod
    def of(cls, state: State) -> Stock:
        """From the stored values, since a kill may have left them other than the root says."""
        watched, held = state.root["watched"], []
        for detector, marks in enumerate(watched["frames"]):
            stored = groups.open_array(state.frames_group(detector), "image")
            empty = UNKNOWN if watched.get("rewriting") else ""
            held.append(
                [
                    digest_of(groups.read_frame(stored, frame)) if mark else empty
                    for frame, mark in enumerate(marks)
                ]
            )
        return cls(held)

    def losses(self, state: State, experiment: Experiment) -> Losses:
        found, same_places = Losses([], []), _same_places(state, experiment)
        for detector, marks in enumerate(marks_of(experiment)):
            held, offered = self.held[detector], experiment.images[detector].frames
            lost = Counter(held) - Counter(marks)
            for frame, (mark, place) in enumerate(zip(held, same_places, strict=False)):
                if mark in ("", UNKNOWN) or mark not in lost:
                    continue
                if place is None or (successor := offered[place]) is None:
                    found.gone.append((detector, frame))
                elif successor.identity() != mark:
                    stored = groups.open_array(state.frames_group(detector), "image")
                    if not _completes(groups.read_frame(stored, frame), successor.read()):
                        found.replaced.append((detector, frame))
        return found

    def moves(self, state: State, experiment: Experiment) -> np.ndarray:
        """For each frame that the run's spots were found on, its number now."""
        then = (state.spots_attrs or {}).get("frames", self._inherited)
        last, same_places = len(experiment.setup.omega_deg) - 1, _same_places(state, experiment)
        moves = np.minimum(np.arange(len(then[0])), last)
        for frame, place in zip(range(len(moves)), same_places, strict=False):
            moves[frame] = moves[frame] if place is None else place
        for old, new in zip(then, marks_of(experiment), strict=True):
            places = _places_of(new)
            for frame, mark in enumerate(old):
                if mark in places and new[moves[frame]] != mark:
                    moves[frame] = places[mark]
        return moves

    def overwrites(self, state: State, experiment: Experiment) -> bool:
        """Whether `copy` would change or drop a frame that the run shows."""
        shown = len(state.setup.omega_deg)
        return len(experiment.setup.omega_deg) < shown or any(
            held and held != mark
            for of_store, of_files in zip(self.held, marks_of(experiment), strict=True)
            for held, mark in zip(of_store[:shown], of_files, strict=False)
        )

    def copy(self, state: State, experiment: Experiment) -> Iterator[float]:
        """The frames that the store lacks. Yields the share done. For the holder of the lock."""
        for detector, marks in enumerate(marks_of(experiment)):
            group, held = state.frames_group(detector), self.held[detector]
            held[:] = [*held, *[UNKNOWN] * len(marks)][: len(marks)]
            groups.make_room(group, len(marks))
            stored = groups.open_array(group, "image")
            for frame, source in enumerate(experiment.images[detector].frames):
                if held[frame] != marks[frame]:
                    copy_frame(group, stored.shape[1:], stored.dtype, (frame, source))
                    held[frame] = marks[frame]
                    yield (detector + frame / len(marks)) / len(self.held)

"""The frames that the shapes are fitted to, as sheets, in two halves of every other frame."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from laueot import tuning
from laueot.model.geometry import Setup
from laueot.model.solution import ModelSpots
from laueot.runtime.progress import Progress
from laueot.runtime.workers import thread_map
from laueot.shapes.lights import Lights
from laueot.shapes.sheets import Cutout, Frame, Sheet, cutouts, packed

MOST_PIXELS = 5e7  # of all sheets together

Half = Sequence[Sequence[Sheet]]  # groups of frames, each with a sheet for each detector


@dataclass(frozen=True)
class Measurement:
    """What the shapes are fitted to.

    Attributes
    ----------
    model : the reflections that give light, each with the `intensity` to expect.
    read : gives the picture of a detector and a frame. It may be called from any thread.
    """

    setup: Setup
    model: ModelSpots
    read: Callable[[int, int], Frame]
    device: str
    progress: Progress


def chosen_frames(setup: Setup, lights: Lights, binning: np.ndarray) -> np.ndarray:
    """As many as a grain's shape needs and the memory allows, evenly spread."""
    frames = np.unique(lights.frame)
    whole_pixels = np.prod([each.shape for each in setup.detectors], 1) @ binning**-2.0
    lit_pixels = np.prod(2 * lights.reach_px, 1).sum() / len(frames)
    spots = len(lights.frame) / len(frames) / len(np.unique(lights.grain))
    wanted = min(tuning.SHAPE_SPOTS / spots, MOST_PIXELS / min(whole_pixels, lit_pixels))
    count = max(int(wanted), 2 * tuning.SHAPE_SUBSETS)
    return frames[np.unique(np.arange(count) * len(frames) // count)]


def read_halves(
    task: Measurement, lights: Lights, frames: np.ndarray, binning: np.ndarray, grains: int
) -> tuple[Half, Half]:
    """Each thread holds one whole frame at a time."""
    count = 2 * min(tuning.SHAPE_SUBSETS, len(frames) // 2)

    def parts_of(detector: int, group: np.ndarray) -> Iterator[Cutout]:
        for frame in group.tolist():
            rows = np.flatnonzero((lights.frame == frame) & (lights.detector == detector))
            if len(rows):
                yield from cutouts(
                    task.read(detector, frame).binned(binning[detector]), lights, rows
                )

    def sheets_of(first: int) -> list[Sheet]:
        parts = (list(parts_of(detector, frames[first::count])) for detector in range(len(binning)))
        return [packed(each, lights, grains, task.device) for each in parts if each]

    groups: list[list[Sheet]] = []
    for sheets in thread_map(sheets_of, range(count)):
        groups.append(sheets)
        task.progress("Reading the frames", len(groups) / count)
    return groups[::2], groups[1::2]

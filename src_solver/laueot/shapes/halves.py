"""The frames that the shapes are fitted to, as sheets, in two halves of every other frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from laueot import tuning
from laueot.model.geometry import Setup
from laueot.model.solution import ModelSpots
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers, thread_map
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
    read : gives the picture of a detector and a frame. It may be called by any of the `workers`.
    """

    setup: Setup
    model: ModelSpots
    read: Callable[[int, int], Frame]
    device: str
    progress: Progress
    workers: Workers = thread_map


def chosen_frames(setup: Setup, lights: Lights, binning: np.ndarray) -> np.ndarray:
    """As many as a grain's shape needs and the memory allows, evenly spread."""
    frames = np.unique(lights.frame)
    whole_pixels = np.prod([each.shape for each in setup.detectors], 1) @ binning**-2.0
    lit_pixels = np.prod(2 * lights.reach_px, 1).sum() / len(frames)
    spots = len(lights.frame) / len(frames) / len(np.unique(lights.grain))
    wanted = min(tuning.SHAPE_SPOTS / spots, MOST_PIXELS / min(whole_pixels, lit_pixels))
    count = max(int(wanted), 2 * tuning.SHAPE_SUBSETS)
    return frames[np.unique(np.arange(count) * len(frames) // count)]


def _sheets_of(
    read: Callable[[int, int], Frame],
    lights: Lights,
    binning: np.ndarray,
    device: str,
    frames: np.ndarray,
) -> list[Sheet]:
    """One for each detector that these `frames` light. It holds one whole frame at a time."""
    sheets = []
    for detector, size in enumerate(binning):
        parts: list[Cutout] = []
        for frame in frames.tolist():
            rows = np.flatnonzero((lights.frame == frame) & (lights.detector == detector))
            if len(rows):
                parts += cutouts(read(detector, frame).binned(size), lights, rows)
        if parts:
            sheets.append(packed(parts, lights, device))
    return sheets


def read_halves(
    task: Measurement, lights: Lights, frames: np.ndarray, binning: np.ndarray
) -> tuple[Half, Half]:
    count, groups = 2 * min(tuning.SHAPE_SUBSETS, len(frames) // 2), []
    read = partial(_sheets_of, task.read, lights, binning, task.device)
    for sheets in task.workers(read, (frames[first::count] for first in range(count))):
        groups.append(sheets)
        task.progress("Reading the frames", len(groups) / count)
    return groups[::2], groups[1::2]

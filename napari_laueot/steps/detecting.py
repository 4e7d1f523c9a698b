"""The spots of all the frames in a store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.detection.frame import (
    Corrections,
    Found,
    blind_cells,
    find_spots,
    measure_width_px,
)
from napari_laueot.detection.settings import Detection
from napari_laueot.steps.corrections import Shelf
from napari_laueot.store import groups, records
from napari_laueot.store.edits import Curation, carry_over
from napari_laueot.store.outdated import outdated, spot_inputs
from napari_laueot.store.state import State, StateReader

SAMPLE_FRAMES = 2  # that show the usual width of a spot, and the dead areas


class FrameSearch:
    """One detector's frames, with what is known of its pixels."""

    def __init__(self, state: State, detector: int, shelf: Shelf) -> None:
        state.require_import()
        if not state.root["frames"]:
            raise InputError(f"{state.path}: was made from a spot list, and has no images")
        self.images = groups.open_array(state.frames_group(detector), "image")
        stored, geometry = state.root["corrections"][detector], state.setup.detectors[detector]
        dark, flat, mask = (shelf.read(kind, stored.get(kind)) for kind in ("dark", "flat", "mask"))
        radius_px = geometry.hole_radius_mm / geometry.pixel_size_mm
        self.corrections = Corrections(dark, flat, mask, radius_px)

    def _some_frames(self) -> list[np.ndarray]:
        chosen = np.arange(1, SAMPLE_FRAMES + 1) * self.images.shape[0] // (SAMPLE_FRAMES + 1)
        return [groups.read_frame(self.images, int(frame)) for frame in np.unique(chosen)]

    def settled(self, settings: Detection) -> Detection:
        """`settings`, with the width measured if they leave it open."""
        if settings.width_px:
            return settings
        return replace(
            settings, width_px=measure_width_px(self._some_frames(), settings, self.corrections)
        )

    def blind(self) -> np.ndarray:
        return blind_cells(self._some_frames(), self.corrections)

    def find(self, settings: Detection, frame: int) -> Found:
        return find_spots(groups.read_frame(self.images, frame), settings, self.corrections)


def _detect_all(
    searches: Sequence[FrameSearch], settings: Detection, progress: Progress, workers: Workers
) -> tuple[Spots, list[float | None]]:
    """The spots by detector and frame, and the width used on each detector."""
    progress("Measuring the spots' width", 0)
    settled = list(workers(partial(FrameSearch.settled, settings=settings), searches))
    parts: list[np.ndarray] = []
    for detector, (search, of_detector) in enumerate(zip(searches, settled, strict=True)):
        frames = search.images.shape[0]
        for frame, found in enumerate(workers(partial(search.find, of_detector), range(frames))):
            parts.append(
                np.c_[
                    np.tile([detector, frame], (len(found.pixel), 1)), found.pixel, found.intensity
                ]
            )
            progress("Detecting spots", len(parts) / frames / len(searches))
    rows = np.concatenate(parts)
    spots = Spots(
        rows[:, 0].astype(int), rows[:, 1].astype(int), rows[:, 2:4].copy(), rows[:, 4].copy()
    )
    return spots, [each.width_px for each in settled]


def _same(one: Spots, other: Spots) -> bool:
    return all(map(np.array_equal, vars(one).values(), vars(other).values()))


def detect(reader: StateReader, settings: Detection, progress: Progress, workers: Workers) -> None:
    """Replace the spots, and carry the edits over. For the holder of the lock."""
    state = reader.read()
    shelf = Shelf(state.path)
    searches = [FrameSearch(state, index, shelf) for index in range(len(state.setup.detectors))]
    spots, widths_px = _detect_all(searches, settings, progress, workers)
    curation = Curation([], 0, len(spots))
    if state.curation and state.detected is not None:
        if not outdated(state, settings).spots and _same(state.detected, spots):
            return  # so that the fit stays up to date
        curation = carry_over(state.curation, state.detected, spots)
    used = asdict(settings) | {"measured_width_px": widths_px, "versions": records.versions()}
    blind = np.array(list(workers(FrameSearch.blind, searches)))
    token = records.write_spots(state.path, spots, curation, used, spot_inputs(state.root), blind)
    reader.remember("spots", token, spots)

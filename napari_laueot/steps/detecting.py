"""The spots of all the frames in a store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from laueot.model.geometry import Detector
from laueot.model.tables import Spots
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from napari_laueot.detection.frame import Corrections, Found, find_spots, measure_width_px
from napari_laueot.detection.settings import Detection
from napari_laueot.store import groups

WIDTH_FRAMES = 2  # that the usual width of a spot is measured on


class FrameSearch:
    """One detector's frames, with what is known of its pixels."""

    def __init__(self, group: Path, detector: Detector) -> None:
        self.images = groups.open_array(group, "image")
        known = {
            name: np.asarray(groups.open_array(group, name)[:])
            for name in ("dark", "flat", "mask")
            if (group / name).exists()
        }
        radius_px = detector.hole_radius_mm / detector.pixel_size_mm
        self.corrections = Corrections(
            known.get("dark"), known.get("flat"), known.get("mask"), radius_px
        )

    def settled(self, settings: Detection) -> Detection:
        """`settings`, with the width measured if they leave it open."""
        if settings.width_px:
            return settings
        chosen = np.unique(
            np.arange(1, WIDTH_FRAMES + 1) * self.images.shape[0] // (WIDTH_FRAMES + 1)
        )
        frames = [groups.read_frame(self.images, int(frame)) for frame in chosen]
        return replace(settings, width_px=measure_width_px(frames, settings, self.corrections))

    def find(self, settings: Detection, frame: int) -> Found:
        return find_spots(groups.read_frame(self.images, frame), settings, self.corrections)


def detect_all(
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

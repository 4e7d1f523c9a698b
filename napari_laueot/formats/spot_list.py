"""Spot lists in CSV, and the checks that every spot list passes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from laueot.model.geometry import Detector
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import MAX_FRAMES, MAX_SPOTS, check_limit
from napari_laueot.formats.text import read_table

SAME_ANGLE_DEG = 0.006  # an angle printed with two decimals still finds its frame
OFF_DETECTOR = (
    0.02  # of its size: the reach of a centre fitted at the very edge, or of a nominal shape
)


def frames_of(
    omega_deg: np.ndarray, stated_deg: Sequence[float] | None
) -> tuple[np.ndarray, tuple[float, ...]]:
    """Each spot's frame, or -1 if its angle is not among the stated, and each frame's angle."""
    frame, distinct = pd.factorize(omega_deg, sort=True)
    check_limit("distinct angles", len(distinct), MAX_FRAMES)
    if stated_deg is None:
        return frame, tuple(distinct.tolist()) or (0.0,)
    order = np.argsort(stated_deg, kind="stable")
    rising, first = np.unique(np.array(stated_deg)[order], return_index=True)
    nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2, distinct)
    known = np.abs(rising[nearest] - distinct) < SAME_ANGLE_DEG
    return np.where(known, order[first[nearest]], -1)[frame], tuple(stated_deg)


def off_detector(spots: Spots, detectors: Sequence[Detector]) -> np.ndarray:
    shape = np.array([detector.shape for detector in detectors])[spots.detector]
    return (np.abs(spots.pixel - (shape - 1) / 2) > (0.5 + OFF_DETECTOR) * shape).any(1)


def without_repeats(spots: Spots) -> Spots:
    """A row that is there twice would make a second grain of every grain."""
    check_limit("spots", len(spots), MAX_SPOTS)
    place = pd.Series(spots.pixel[:, 0] * 1e6 * np.pi + spots.pixel[:, 1])
    rows = np.flatnonzero(place.duplicated(keep=False))  # a quick sieve
    same = pd.DataFrame(
        np.c_[spots.detector[rows], spots.frame[rows], spots.pixel[rows]]
    ).duplicated()
    return spots[np.delete(np.arange(len(spots)), rows[same])] if same.any() else spots


def read_spot_csv(
    path: Path,
    detectors: Sequence[Detector],
    omega_deg: Sequence[float] | None,
    by_frame: bool = False,
) -> tuple[Spots, tuple[float, ...]]:
    """The spots in file order, and each frame's angle. `by_frame` is for a raster scan, whose
    frames no angle tells apart."""
    required = ["frame" if by_frame else "omega_deg", "row", "col"] + ["detector"] * (
        len(detectors) > 1
    )
    table = read_table(path, required, ["detector", "intensity"], text=["detector"])
    if by_frame and omega_deg is not None:
        frame, angles = table.indices("frame", len(omega_deg)), tuple(omega_deg)
    else:
        stated = table.numbers("omega_deg")
        try:
            frame, angles = frames_of(stated, omega_deg)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if (frame < 0).any():
            row = int(frame.argmin())
            raise table.error(
                row, f"omega_deg {stated[row]:g} is not among the experiment's angles"
            )
    given = "intensity" in table.cells
    spots = Spots(
        table.choices("detector", [each.name for each in detectors]),
        frame,
        np.c_[table.numbers("row"), table.numbers("col")],
        table.numbers("intensity", optional=True) if given else np.full(len(frame), np.nan),
    )
    if (off := off_detector(spots, detectors)).any():
        row = int(off.argmax())
        detector = detectors[spots.detector[row]]
        raise table.error(
            row,
            f"pixel {spots.pixel[row].tolist()} is off detector {detector.name}, of shape "
            f"{list(detector.shape)}",
        )
    return spots, angles

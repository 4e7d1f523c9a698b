"""Spot lists in CSV, and the checks that every spot list passes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from laueot.model.geometry import Detector
from laueot.model.tables import Spots
from laueot.runtime.errors import InputError
from napari_laueot.formats.angles import Angles, for_each_frame
from napari_laueot.formats.limits import (
    MAX_FRAMES,
    check_limit,
    check_spot_counts,
    check_spot_lines,
)
from napari_laueot.formats.text import Table, read_table

IMAGEJ_NAMES = {"x": "col", "y": "row"}  # in its table of measured points
# Columns that show a list to be a series, if they vary.
OF_FRAMES = ("frame", "slice", "image", "omega", "ω", "angle", "angle_deg", "phi")
SAME_ANGLE_DEG = 0.006  # an angle printed with two decimals still finds its frame
CORNER = 0.15  # of its size, within which places in mm or inches would all lie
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
    check_spot_counts(spots)
    place = pd.Series(spots.pixel[:, 0] * 1e6 * np.pi + spots.pixel[:, 1])
    rows = np.flatnonzero(place.duplicated(keep=False))  # a quick sieve
    same = pd.DataFrame(
        np.c_[spots.detector[rows], spots.frame[rows], spots.pixel[rows]]
    ).duplicated()
    return spots[np.delete(np.arange(len(spots)), rows[same])] if same.any() else spots


def _frames_by_angles(
    table: Table, keys: Sequence[str], angles: Angles
) -> tuple[np.ndarray, Angles]:
    """Each spot's frame, from its angles in the columns `keys`, and the angles of the frames."""
    is_stated, stated = all(angles.values()), for_each_frame(angles)
    of_spot = np.zeros(len(table.cells["row"]), np.int64)
    of_frame = np.zeros(len(stated["omega_deg"]), np.int64)
    for key in keys:
        given_deg = table.numbers(key)
        place, listed_deg = frames_of(given_deg, angles[key])
        if (place < 0).any():
            row = int(place.argmin())
            raise table.error(row, f"{key} {given_deg[row]:g} is not among the experiment's angles")
        # Each setting of the stage becomes one number, with a digit for each axis.
        of_spot = of_spot * len(listed_deg) + place
        if is_stated:
            of_frame = of_frame * len(listed_deg) + frames_of(np.array(stated[key]), listed_deg)[0]
    if is_stated:
        settings, first = np.unique(of_frame, return_index=True)
        nearest = settings.searchsorted(of_spot).clip(max=len(settings) - 1)
        if (unknown := settings[nearest] != of_spot).any():
            raise table.error(int(unknown.argmax()), "no frame has these angles together")
        return first[nearest], angles
    frame, settings = pd.factorize(of_spot, sort=True)
    check_limit("distinct angles", len(settings), MAX_FRAMES)
    example = np.zeros(len(settings), int)
    example[frame] = np.arange(len(frame))
    fixed = {key: each and each[:1] for key, each in angles.items()}
    return frame, fixed | {key: tuple(table.numbers(key)[example].tolist()) for key in keys}


def _frames_in_series(table: Table, angles: Angles) -> tuple[np.ndarray, Angles]:
    """By the angles' columns, or by ImageJ's slices. An axis that stays at one angle needs no
    column, and neither does a list of one frame."""
    keys = [key for key in angles if key in table.cells]  # a column that is there must agree
    if not keys and "slice" in table.cells and all(angles.values()):
        count, number = len(for_each_frame(angles)["omega_deg"]), table.numbers("slice")
        if (is_beyond := ~np.isin(number, np.arange(1, count + 1))).any():
            raise table.error(
                int(is_beyond.argmax()), f"the slice must be from 1 to {count}, one for each angle"
            )
        return number.astype(int) - 1, angles
    varying = [
        name for name in OF_FRAMES if name in table.cells and table.cells[name].nunique() > 1
    ]
    is_one_frame = len(angles) == 1 and not keys and not varying
    if is_one_frame:
        angles = {key: each or (0.0,) for key, each in angles.items()}
    missing = [key for key, each in angles.items() if key not in keys and len(set(each or ())) != 1]
    if varying and not keys and not missing:
        missing = list(angles)
    if missing:
        hint = f", though its column {varying[0]} tells frames apart" if varying else ""
        raise InputError(f"{table.path}: the header has no column {', '.join(missing)}{hint}")
    return _frames_by_angles(table, keys, angles)


def _check_thousands(table: Table, pixel: np.ndarray, size: int) -> None:
    """Whole pixels saved as 1.250 for 1250 would all lie at the detector's very edge."""
    is_broken = pixel % 1 != 0
    thousands = pixel[is_broken] * 1000
    if len(thousands) > 1 and ((thousands > 1000) & (thousands < size)).all():
        raise table.error(
            int(is_broken.any(1).argmax()),
            f"{thousands[0] / 1000:.3f} may hold a thousands separator, as only such small "
            "coordinates have decimals: save the file without these",
        )


def read_spot_csv(
    path: Path, detectors: Sequence[Detector], angles: Angles, by_frame: bool = False
) -> tuple[Spots, Angles]:
    """The spots in file order, and the frames' angles. `by_frame` is for a raster scan, whose
    frames no angle tells apart."""
    required = ["frame"] * by_frame + ["row", "col"]
    required += ["detector"] * (len(detectors) > 1)
    check_spot_lines(path)
    optional = ["detector", "intensity", "area", *angles, *OF_FRAMES]
    table = read_table(path, required, optional, ["detector"], IMAGEJ_NAMES)
    if by_frame:
        frame = table.indices("frame", len(angles["omega_deg"] or ()))
    else:
        frame, angles = _frames_in_series(table, angles)
    given = "intensity" in table.cells
    spots = Spots(
        table.choices("detector", [each.name for each in detectors]),
        frame,
        np.c_[table.numbers("row"), table.numbers("col")],
        table.numbers("intensity", optional=True) if given else np.full(len(frame), np.nan),
    )
    _check_thousands(table, spots.pixel, max(max(each.shape) for each in detectors))
    corner_px = CORNER * np.min([each.shape for each in detectors], 0)
    if "area" in table.cells and len(spots) > 3 and (spots.pixel < corner_px).all():  # ImageJ's
        raise InputError(
            f"{path}: all spots lie in one corner of the detector, so their places are not in "
            "pixels. In ImageJ, remove the image's scale under Set Scale, and measure again"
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

"""Grains from elsewhere: a CSV like our own export, or a LaueTools .fit file."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from laueot.model.notes import some_of
from laueot.model.tables import Grains
from laueot.runtime.errors import InputError
from napari_laueot.formats.experiment import Experiment
from napari_laueot.formats.lauetools import read_grain_numbers, read_orientations
from napari_laueot.formats.text import Table, read_table

U_COLUMNS = [f"u{i}{j}" for i in "123" for j in "123"]
POSITION_COLUMNS = ["x_mm", "y_mm", "z_mm"]
MAX_ROUNDING = 0.02  # of an entry of U: two printed decimals
MAX_ID = 10**7


class GrainList(NamedTuple):
    grains: Grains
    frame: np.ndarray | None  # in a raster scan
    ids: np.ndarray
    remarks: tuple[str, ...] = ()


def _with_ids(grains: Grains, frame: np.ndarray | None, given: np.ndarray | None) -> GrainList:
    """A row gets a new id if its own is none of ours, or is that of an earlier row."""
    if given is None:
        return GrainList(grains, frame, np.arange(len(grains)))
    is_own = np.zeros(len(given), bool)
    is_own[np.unique(given, return_index=True)[1]] = True
    is_own &= (given >= 0) & (given < MAX_ID)
    ids = np.where(is_own, given, -1).astype(int)
    rows = np.flatnonzero(~is_own)
    ids[rows] = ids.max(initial=-1) + 1 + np.arange(len(rows))
    words = (
        f"These rows of the file have no id of their own below {MAX_ID:,}, and get a new one: "
        f"{some_of(rows.tolist())}."
    )
    return GrainList(grains, frame, ids, (words,) * bool(len(rows)))


def _stated_ids(table: Table) -> np.ndarray | None:
    """NaN for an empty cell, and for names, as another program's table may have."""
    if "grain" not in table.cells:
        return None
    if table.cells["grain"].astype("string").str.contains("[A-Za-z]").any():
        return np.full(len(table.cells), np.nan)
    ids = table.numbers("grain", optional=True)
    if (is_fraction := ids % 1 > 0).any():
        raise table.error(int(is_fraction.argmax()), "grain must be a whole number")
    return ids


def read_grains(path: Path, experiment: Experiment) -> GrainList:
    phases = experiment.setup.phases
    if path.suffix.lower() == ".fit":
        if experiment.scan:
            raise InputError(f"{path}: a scan needs a CSV, with each grain's frame")
        phase, orientation = read_orientations(path, phases)
        grains, numbers = (
            Grains(phase, orientation, np.zeros((len(phase), 3))),
            read_grain_numbers(path),
        )
        return _with_ids(grains, None, numbers if len(numbers) == len(grains) else None)
    required = U_COLUMNS + ["phase"] * (len(phases) > 1) + ["frame"] * bool(experiment.scan)
    table = read_table(path, required, ["grain", "phase", *POSITION_COLUMNS], text=["phase"])
    matrix = np.stack([table.numbers(name) for name in U_COLUMNS], 1).reshape(-1, 3, 3)
    left, stretch, right = np.linalg.svd(matrix)
    if (bad := np.linalg.det(matrix) < 0).any():
        raise table.error(int(bad.argmax()), "U is left-handed: its determinant is negative")
    if (bad := np.abs(stretch - 1).max(1) > MAX_ROUNDING).any():
        raise table.error(int(bad.argmax()), "U is not a rotation matrix")
    position_mm = np.zeros((len(matrix), 3))
    for axis, name in enumerate(POSITION_COLUMNS):
        if name in table.cells:
            position_mm[:, axis] = table.numbers(name)
    grains = Grains(
        table.choices("phase", [phase.name for phase in phases]), left @ right, position_mm
    )
    frame = table.indices("frame", len(experiment.setup.omega_deg)) if experiment.scan else None
    return _with_ids(grains, frame, _stated_ids(table))

"""Grains from elsewhere: a CSV like our own export, or a LaueTools .fit file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from laueot.model.tables import Grains
from laueot.runtime.errors import InputError
from napari_laueot.formats.experiment import Experiment
from napari_laueot.formats.lauetools import read_orientations
from napari_laueot.formats.text import read_table

U_COLUMNS = [f"u{i}{j}" for i in "123" for j in "123"]
POSITION_COLUMNS = ["x_mm", "y_mm", "z_mm"]
MAX_ROUNDING = 0.02  # of an entry of U: two printed decimals


def read_grains(path: Path, experiment: Experiment) -> tuple[Grains, np.ndarray | None]:
    """The grains and, for a raster scan, each one's frame."""
    phases = experiment.setup.phases
    if path.suffix.lower() == ".fit":
        if experiment.scan:
            raise InputError(f"{path}: a scan needs a CSV, with each grain's frame")
        phase, orientation = read_orientations(path, phases)
        return Grains(phase, orientation, np.zeros((len(phase), 3))), None
    required = U_COLUMNS + ["phase"] * (len(phases) > 1) + ["frame"] * bool(experiment.scan)
    table = read_table(path, required, ["phase", *POSITION_COLUMNS], text=["phase"])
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
    return grains, table.indices(
        "frame", len(experiment.setup.omega_deg)
    ) if experiment.scan else None

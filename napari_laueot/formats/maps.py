"""Grain maps for other programs: .ctf for MTEX, .ang for orix, and .vtk for ParaView."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from laueot.model.crystal import Phase, laue_class, reciprocal_axes, space_group_number
from laueot.model.tables import Grains
from napari_laueot.formats.lauetools import b0_matrix
from napari_laueot.formats.orientation import bunge_euler_deg

CTF_CLASSES = ("-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m")
ANG_CLASSES = (1, 2, 22, 4, 42, 3, 32, 6, 62, 23, 43)


@dataclass(frozen=True)
class GrainMap:
    """`row` (z, y, x) holds each cell's row in the grains, or -1."""

    row: np.ndarray
    origin_mm: np.ndarray  # (3,) x, y and z of the first cell's centre
    step_mm: np.ndarray  # (3,)
    phases: Sequence[Phase]
    grains: Grains
    ids: np.ndarray  # (N,)
    colour: np.ndarray  # (N, 3) from 0 to 1

    def per_cell(self, values: np.ndarray, blank: float = 0) -> np.ndarray:
        return np.concatenate([values, np.full((1, *values.shape[1:]), blank)])[self.row]

    def section(self, values: np.ndarray) -> np.ndarray:
        """(cells, 2 + n): x and y in µm and the grains' values (N, n), half-way up the map."""
        middle = self.per_cell(values)[len(self.row) // 2]
        y, x = np.indices(middle.shape[:2]).reshape(2, -1)
        return np.c_[1000 * np.c_[x, y] * self.step_mm[:2], middle.reshape(len(x), -1)]


def _word(name: str) -> str:
    return re.sub(r"[^\w.+-]+", "_", name, flags=re.ASCII)


def write_ctf(path: Path, grid: GrainMap) -> None:
    """The format's Euler angles refer to a crystal frame with x along a* and z along c."""
    to_ours = np.array(
        [reciprocal_axes(phase).T @ np.linalg.inv(b0_matrix(phase)) for phase in grid.phases]
    )
    euler_deg = bunge_euler_deg(grid.grains.orientation @ to_ours[grid.grains.phase])
    x, y, phase, *angles = grid.section(np.c_[grid.grains.phase + 1, euler_deg]).T
    lines = [
        "Channel Text File",
        "Prj\tEstimated grain map. Crystal frame: X along a*, Z along c",
        "Author\tnapari-laueot",
        "JobMode\tGrid",
        f"XCells\t{grid.row.shape[2]}",
        f"YCells\t{grid.row.shape[1]}",
        f"XStep\t{1000 * grid.step_mm[0]:.6f}",
        f"YStep\t{1000 * grid.step_mm[1]:.6f}",
        "AcqE1\t0",
        "AcqE2\t0",
        "AcqE3\t0",
        "Euler angles refer to Sample Coordinate system "
        "(CS0)!\tMag\t0\tCoverage\t0\tDevice\t0\tKV\t0\tTiltAngle\t0\tTiltAxis\t0",
        f"Phases\t{len(grid.phases)}",
    ]
    for each in grid.phases:
        lengths, corners = (
            ";".join(f"{value:.5f}" for value in part) for part in (each.cell[:3], each.cell[3:])
        )
        group = CTF_CLASSES.index(laue_class(each)) + 1
        lines.append(
            f"{lengths}\t{corners}\t{_word(each.name)}\t{group}\t{space_group_number(each)}"
        )
    lines.append("Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD\tBC\tBS")
    zero = np.zeros_like(x)
    table = np.c_[phase, x, y, zero, 3 * (phase == 0), np.transpose(angles), zero, zero, zero]
    np.savetxt(
        path,
        table,
        "%d\t%.6f\t%.6f\t%d\t%d\t%.5f\t%.5f\t%.5f\t%.1f\t%d\t%d",
        header="\n".join(lines),
        comments="",
    )


def write_ang(path: Path, grid: GrainMap) -> None:
    """The format's crystal frame is ours."""
    euler_rad = np.radians(bunge_euler_deg(grid.grains.orientation))
    x, y, phase, *angles = grid.section(np.c_[grid.grains.phase + 1, euler_rad]).T
    lines = []
    for number, each in enumerate(grid.phases, 1):
        lines += [
            f"Phase {number}",
            f"MaterialName {_word(each.name)}",
            f"Formula {_word(each.name)}",
            f"Symmetry {ANG_CLASSES[CTF_CLASSES.index(laue_class(each))]}",
            "LatticeConstants " + " ".join(f"{value:.5f}" for value in each.cell),
            "NumberFamilies 0",
        ]
    lines += [
        "GRID: SqrGrid",
        f"XSTEP: {1000 * grid.step_mm[0]:.6f}",
        f"YSTEP: {1000 * grid.step_mm[1]:.6f}",
        f"NCOLS_ODD: {grid.row.shape[2]}",
        f"NCOLS_EVEN: {grid.row.shape[2]}",
        f"NROWS: {grid.row.shape[1]}",
    ]
    confidence = np.where(phase > 0, 1, -1)
    table = np.c_[np.transpose(angles), x, y, 0 * x, confidence, phase, 0 * x, 0 * x]
    np.savetxt(
        path, table, "%.7f %.7f %.7f %.6f %.6f %.1f %.1f %d %d %.1f", header="\n".join(lines)
    )


def write_vtk(path: Path, grid: GrainMap) -> None:
    """The whole map, in mm, with one point for each cell."""
    fields = {
        "grain": grid.per_cell(grid.ids, -1).astype(">i4"),
        "phase": grid.per_cell(grid.grains.phase, -1).astype(">i4"),
        "ipf_z": grid.per_cell(grid.colour).astype(">f4"),
        "euler_deg": grid.per_cell(bunge_euler_deg(grid.grains.orientation)).astype(">f4"),
    }
    head = [
        "# vtk DataFile Version 3.0",
        "Estimated grain map, in mm",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*grid.row.shape[::-1]),
        "ORIGIN {} {} {}".format(*grid.origin_mm),
        "SPACING {} {} {}".format(*grid.step_mm),
        f"POINT_DATA {grid.row.size}",
    ]
    with path.open("wb") as file:
        file.write("\n".join(head).encode())
        for name, values in fields.items():
            kind = "int 1" if values.ndim == 3 else "float 3"
            file.write(
                f"\nSCALARS {name} {kind}\nLOOKUP_TABLE default\n".encode() + values.tobytes()
            )
        file.write(b"\n")

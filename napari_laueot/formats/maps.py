"""Grain maps for other programs: .ctf for MTEX, .ang for orix, and .vtk for ParaView."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from laueot.model.crystal import Phase
from laueot.model.tables import Grains
from laueot.runtime.errors import InputError
from napari_laueot.formats.map_cells import map_cell, plain_names
from napari_laueot.formats.orientation import bunge_euler_deg

CTF_CLASSES = ("-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m")
ANG_CLASSES = (1, 2, 22, 4, 42, 3, 32, 6, 62, 23, 43)
ANG_B_UNIQUE = 20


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
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)  # (N,) each: more to show
    title: str = "Grain map"  # with its kind, in ASCII
    confidence: np.ndarray | None = None  # (z, y, x) of a measured map

    def per_cell(self, values: np.ndarray, blank: float = 0) -> np.ndarray:
        of_nothing = np.full((1, *values.shape[1:]), blank, values.dtype)
        return np.concatenate([values, of_nothing])[self.row]

    def layer_at(self, section: str) -> tuple[int, int]:
        """The normal, with 0 for x, and the index along it of a section such as "y" or "y=0.25".
        That is in mm, and by default half-way through the map."""
        typed = re.fullmatch(
            r"\s*([xyz])\s*(?:=\s*([-+]?\d*\.?\d+)\s*(?:mm)?)?\s*",
            str(section).lower().replace("−", "-"),
        )
        if not typed:
            raise InputError(
                f"{section!r} is no section: give x, y or z, or as in z=0.25 with its place in mm"
            )
        normal = "xyz".index(typed[1])
        count, first_mm, step_mm = (
            self.row.shape[2 - normal],
            self.origin_mm[normal],
            self.step_mm[normal],
        )
        index = count // 2 if typed[2] is None else round((float(typed[2]) - first_mm) / step_mm)
        if not 0 <= index < count:
            last_mm = first_mm + (count - 1) * step_mm
            raise InputError(
                f"the section {section} misses the map, which runs from {first_mm:.3g} to "
                f"{last_mm:.3g} mm"
            )
        return normal, index

    def cut(self, section: str) -> GrainMap:
        """One layer, in a right-handed frame of its own. Its x, y and z are the map's y, z and x
        for a section across x, and the map's z, x and y for one across y."""
        normal, index = self.layer_at(section)
        axes = (normal + np.array([1, 2, 0])) % 3

        def layer(cells: np.ndarray) -> np.ndarray:
            return cells.transpose(2 - axes[::-1])[index : index + 1]

        return replace(
            self,
            row=layer(self.row),
            origin_mm=(self.origin_mm + index * self.step_mm * np.eye(3)[normal])[axes],
            step_mm=self.step_mm[axes],
            grains=replace(self.grains, orientation=self.grains.orientation[:, axes]),
            confidence=None if self.confidence is None else layer(self.confidence),
        )

    def section(self, values: np.ndarray) -> np.ndarray:
        """(cells, 2 + n): x and y in µm and the grains' values (N, n), half-way up the map."""
        middle = self.per_cell(values)[len(self.row) // 2]
        y, x = np.indices(middle.shape[:2]).reshape(2, -1)
        return np.c_[1000 * np.c_[x, y] * self.step_mm[:2], middle.reshape(len(x), -1)]


def least_turned(phase: Phase, orientation: np.ndarray) -> np.ndarray:
    """Of each orientation's equivalents, the one that is nearest to no turn at all."""
    rotations = phase.symmetry
    return orientation @ rotations[np.einsum("nab,sba->ns", orientation, rotations).argmax(1)]


def write_ctf(path: Path, grid: GrainMap) -> None:
    """The format's Euler angles refer to a crystal frame with x along a* and z along c."""
    cells = [map_cell(each, unique_axes=(2,)) for each in grid.phases]
    orientation = grid.grains.orientation.copy()
    for index, (each, cell) in enumerate(zip(grid.phases, cells, strict=True)):
        mine = grid.grains.phase == index
        # orix has the twofold axes of this class 30° off, and would split a grain at its settings.
        if each.laue_class == "-3m":
            orientation[mine] = least_turned(each, orientation[mine])
        orientation[mine] = orientation[mine] @ cell.frame_on_c
    euler_deg = bunge_euler_deg(orientation)
    x, y, phase, *angles = grid.section(np.c_[grid.grains.phase + 1, euler_deg]).T
    lines = [
        "Channel Text File",
        f"Prj\t{grid.title}. Crystal frame: X along a*, Z along c",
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
    for each, cell, name in zip(grid.phases, cells, plain_names(grid.phases), strict=True):
        lengths, corners = (
            ";".join(f"{value:.5f}" for value in part) for part in cell.parameters.reshape(2, 3)
        )
        group = CTF_CLASSES.index(each.laue_class) + 1
        lines.append(f"{lengths}\t{corners}\t{name}\t{group}\t{cell.space_group}")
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
    """The format's Euler angles refer to a crystal frame with x along a and z along c*."""
    cells = [map_cell(each, unique_axes=(1, 2)) for each in grid.phases]
    frames = np.array([cell.frame_on_a for cell in cells])
    euler_rad = np.radians(bunge_euler_deg(grid.grains.orientation @ frames[grid.grains.phase]))
    x, y, phase, *angles = grid.section(np.c_[grid.grains.phase + 1, euler_rad]).T
    lines = []
    described = zip(grid.phases, cells, plain_names(grid.phases), strict=True)
    for number, (each, cell, name) in enumerate(described, 1):
        code = ANG_CLASSES[CTF_CLASSES.index(each.laue_class)]
        lines += [
            f"Phase {number}",
            f"MaterialName {name}",
            f"Formula {name}",
            f"Symmetry {ANG_B_UNIQUE if cell.unique_axis == 1 else code}",
            "LatticeConstants " + " ".join(f"{value:.5f}" for value in cell.parameters),
            "NumberFamilies 0",
        ]
    lines += [
        "",  # DefDAP takes a bare # as the end of the phases
        "GRID: SqrGrid",
        f"XSTEP: {1000 * grid.step_mm[0]:.6f}",
        f"YSTEP: {1000 * grid.step_mm[1]:.6f}",
        f"NCOLS_ODD: {grid.row.shape[2]}",
        f"NCOLS_EVEN: {grid.row.shape[2]}",
        f"NROWS: {grid.row.shape[1]}",
    ]
    sure = 1 if grid.confidence is None else grid.confidence[len(grid.row) // 2].ravel()
    confidence = np.where(phase > 0, sure, -1)
    table = np.c_[np.transpose(angles), x, y, 0 * x, confidence, phase, 0 * x, 0 * x]
    header = "\n".join(f"# {line}".strip() for line in lines)
    np.savetxt(
        path, table, "%.7f %.7f %.7f %.6f %.6f %.1f %.3f %d %d %.1f", header=header, comments=""
    )


def write_vtk(path: Path, grid: GrainMap) -> None:
    """The whole map, in mm, with one point for each cell."""
    euler_deg = bunge_euler_deg(grid.grains.orientation).astype("f4")
    fields = {
        "grain": grid.per_cell(grid.ids, -1).astype(">i4"),
        "phase": grid.per_cell(grid.grains.phase, -1).astype(">i4"),
        "ipf_z": grid.per_cell(grid.colour.astype("f4")).astype(">f4"),
        "euler_deg": grid.per_cell(euler_deg).astype(">f4"),
    }
    if grid.confidence is not None:
        fields["confidence"] = grid.confidence.astype(">f4")
    for name, values in grid.fields.items():
        is_id = values.dtype.kind == "i"
        fields[name] = grid.per_cell(values, -1 if is_id else np.nan).astype(
            ">i4" if is_id else ">f4"
        )
    head = [
        "# vtk DataFile Version 3.0",
        f"{grid.title}, in mm",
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
            kind = "int" if values.dtype.kind == "i" else "float"
            kind += " 1" if values.ndim == 3 else " 3"
            file.write(
                f"\nSCALARS {name} {kind}\nLOOKUP_TABLE default\n".encode() + values.tobytes()
            )
        file.write(b"\n")

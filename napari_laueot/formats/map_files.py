"""3D grain maps in HDF5, for GrainMapper3D and DREAM.3D. Both count grains and phases from 1."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from napari_laueot.formats.map_cells import map_cell, plain_names
from napari_laueot.formats.maps import GrainMap, least_turned
from napari_laueot.formats.orientation import bunge_euler_deg

# In the order of DREAM.3D's numbers.
DREAM3D_CLASSES = ("6/mmm", "m-3m", "6/m", "m-3", "-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m")
SOFTWARE = "napari-laueot"
UNKNOWN = 999
CELLS, GRAINS, PHASES = 3, 7, 11  # DREAM.3D's kinds of table
C_TYPES = {"int32": "int32_t", "uint32": "uint32_t", "uint8": "uint8_t", "float32": "float"}


def _numbers(grid: GrainMap) -> np.ndarray:
    """(N,) one more than each row's id. In a scan, that of its crystal."""
    return (grid.fields.get("crystal", grid.ids) + 1).astype("i4")


def is_our_map(path: Path) -> bool:
    """An .h5 file may as well hold someone's raw frames."""
    try:
        with h5py.File(path) as file:
            return bool(file.attrs.get("Software") == SOFTWARE)
    except OSError:
        return False


def write_grainmapper(path: Path, grid: GrainMap) -> None:
    """Version 4 of the result file, in mm. Its crystal frame and its U are ours."""
    orientation = grid.grains.orientation.copy()
    for index, phase in enumerate(grid.phases):  # a half turn has no Rodrigues vector
        mine = grid.grains.phase == index
        orientation[mine] = least_turned(phase, orientation[mine])
    quaternion = Rotation.from_matrix(orientation).as_quat(canonical=True)
    of_grains = {
        "GrainId": _numbers(grid),
        "PhaseId": (grid.grains.phase + 1).astype("u1"),
        "Mask": np.ones(len(grid.ids), "u1"),
        "Completeness": grid.fields["completeness"].astype("f4"),
        "Rodrigues": (quaternion[:, :3] / quaternion[:, 3:].clip(1e-12)).astype("f4"),
    }
    count = np.array(grid.row.shape[::-1])
    with h5py.File(path, "w") as file:
        file.attrs["Software"] = SOFTWARE
        file["Version"] = np.array([4], "i4")
        file["LabDCT/Spacing"] = np.abs(grid.step_mm)
        file["LabDCT/Center"] = grid.origin_mm + (count - 1) / 2 * grid.step_mm
        file["LabDCT/Extent"] = count * np.abs(grid.step_mm)
        for name, values in of_grains.items():
            file.create_dataset(
                f"LabDCT/Data/{name}", data=grid.per_cell(values), compression="gzip"
            )
        for number, phase in enumerate(grid.phases, 1):
            group = file.create_group(f"PhaseInfo/Phase{number:02}")
            group["Name"] = np.array([phase.name.encode()])
            group["SpaceGroup"] = np.array([phase.group.number], "i4")
            group["UnitCell"] = np.array(phase.cell, float)
            group["UniversalHermannMauguin"] = np.array([phase.group.xhm().encode()])


def _add_table(parent: Any, name: str, kind: int, shape: tuple[int, ...], arrays: dict) -> None:
    """An attribute matrix of this `shape`, which DREAM.3D states with x first."""
    group, sizes = parent.create_group(name), np.array(shape[::-1], "u8")
    group.attrs.update(AttributeMatrixType=np.array([kind], "u4"), TupleDimensions=sizes)
    for key, values in arrays.items():
        if is_text := values.dtype.kind == "O":
            array = group.create_dataset(key, data=values, dtype=h5py.string_dtype("ascii"))
        else:
            array = group.create_dataset(key, data=values.reshape(*shape, -1), compression="gzip")
        axes = ",".join(f"{axis}={size}" for axis, size in zip("xyz", sizes, strict=False))
        of_type = "StringDataArray" if is_text else f"DataArray<{C_TYPES[values.dtype.name]}>"
        array.attrs["ComponentDimensions"] = np.array([values.size // sizes.prod()], "u8")
        array.attrs["DataArrayVersion"] = np.array([2], "i4")
        array.attrs["ObjectType"] = np.bytes_(of_type)
        array.attrs["Tuple Axis Dimensions"] = np.bytes_(axes)
        array.attrs["TupleDimensions"] = sizes


def write_dream3d(path: Path, grid: GrainMap) -> None:
    """Version 7.0, in µm. Its Euler angles refer to x along a and z along c*, with b unique."""
    cells = [map_cell(phase, unique_axes=(1,)) for phase in grid.phases]
    frames = np.array([cell.frame_on_a for cell in cells])[grid.grains.phase]
    of_grains = {
        "Phases": (grid.grains.phase + 1).astype("i4"),
        "EulerAngles": np.radians(bunge_euler_deg(grid.grains.orientation @ frames)).astype("f4"),
    }
    number = _numbers(grid)
    row_of = np.full(number.max(initial=0) + 1, -1)
    row_of[number] = np.arange(len(number))
    listed = {
        key: np.r_[each, 0 * each[:1]][row_of] for key, each in of_grains.items() if len(each)
    }
    of_grains |= {"FeatureIds": number, "IPFColor": (255 * grid.colour).round().astype("u1")}
    classes = [DREAM3D_CLASSES.index(phase.laue_class) for phase in grid.phases]
    of_phases = {
        "CrystalStructures": np.array([UNKNOWN, *classes], "u4"),
        "LatticeConstants": np.array([np.zeros(6), *(cell.parameters for cell in cells)], "f4"),
        "PhaseName": np.array(["none", *plain_names(grid.phases)], object),
    }
    with h5py.File(path, "w") as file:
        file.attrs.update({"FileVersion": np.bytes_("7.0"), "DREAM3D Version": np.bytes_("6.5.0")})
        file.create_group("DataContainerBundles")
        container = file.create_group("DataContainers/ImageDataContainer")
        geometry = container.create_group("_SIMPL_GEOMETRY")
        geometry["DIMENSIONS"] = np.array(grid.row.shape[::-1], "i8")
        geometry["SPACING"] = (1000 * grid.step_mm).astype("f4")
        geometry["ORIGIN"] = (1000 * (grid.origin_mm - grid.step_mm / 2)).astype("f4")
        for key in ("GeometryName", "GeometryTypeName"):
            geometry.attrs[key] = np.bytes_("ImageGeometry")
        for key, value in (
            ("GeometryType", 0),
            ("SpatialDimensionality", 3),
            ("UnitDimensionality", 3),
        ):
            geometry.attrs[key] = np.array([value], "u4")
        of_cells = {key: grid.per_cell(each) for key, each in of_grains.items()}
        _add_table(container, "CellData", CELLS, grid.row.shape, of_cells)
        _add_table(container, "CellFeatureData", GRAINS, row_of.shape, listed)
        _add_table(container, "CellEnsembleData", PHASES, (len(classes) + 1,), of_phases)

"""LaueTools' files: peak lists (.dat, .cor), calibrations (.det) and indexed grains (.fit).

Only its top-camera geometry is known here. Its pixels count from 1, with X along a row.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from laueot.model.crystal import Phase, reciprocal_axes
from laueot.model.forward import triple
from laueot.model.geometry import Detector, detector_axes
from laueot.runtime.errors import InputError
from napari_laueot.formats.text import read_text

PEAK_SUFFIXES = (".dat", ".cor", ".fit")
NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
FRAME_SHAPES = {"marccd165": (2048, 2048), "scmos": (2018, 2016)}
PARAMETERS = ("dd", "xcen", "ycen", "xbet", "xgam")
COLUMNS = (("peak_x", "peak_y", "peak_isub"), ("xexp", "yexp", "intensity"), ("x", "y", "i"))


def read_peaks(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (S, 2) as row and column, and intensities (S,)."""
    rows: list[list[float]] = []
    places: list[int] | None = None
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words = line.lstrip("# \t").casefold().split()
        if names := next((names for names in COLUMNS if {*names[:2]} <= {*words}), None):
            places = [words.index(name) for name in names if name in words]
        elif places and words and not line.lstrip().startswith("#"):
            try:
                rows.append([*(float(words[place]) for place in places), math.nan][:3])
            except (ValueError, IndexError):
                raise InputError(f"{path}, line {number}: is not a row of peak values") from None
    if places is None:
        raise InputError(f"{path}: no header names the peaks' positions (peak_X, X or Xexp)")
    values = np.array(rows).reshape(-1, 3)
    return values[:, 1::-1] - 1, values[:, 2]


def _blocks(text: str, title: str, count: int) -> list[np.ndarray]:
    """The `count` numbers after each line that starts with `title`."""
    starts = re.finditer(rf"(?im)^#*\s*{title}.*$", text)
    found = [re.findall(NUMBER, text[start.end() : start.end() + 600])[:count] for start in starts]
    return [np.array(numbers, float) for numbers in found if len(numbers) == count]


def read_calibration(path: Path, name: str, shape: Sequence[int] | None) -> Detector:
    """The detector of a .det, .cor or .fit file. `shape` is needed where the file has none."""
    text = read_text(path)
    keys = {
        key.casefold(): value.strip() for key, value in re.findall(r"(?m)^#\s*(\w+)\s*:(.*)$", text)
    }
    if keys.get("kf_direction", "Z>0") != "Z>0":
        raise InputError(
            f"{path}: only the top camera (Z>0) is read, not {keys['kf_direction']}: give "
            "center_mm, row_axis and col_axis instead"
        )
    first_line = re.findall(NUMBER, text.lstrip().split("\n")[0])
    sizes: list[Any] = [
        *_blocks(text, "Frame dimensions", 2),
        re.findall(NUMBER, keys.get("framedim", "")),
    ]
    try:
        if path.suffix.lower() == ".det":
            values, sizes = np.array(first_line[:6], float), [first_line[6:8]]
        elif path.suffix.lower() == ".fit":
            values = np.r_[
                _blocks(text, "DetectorParameters", 5)[0], _blocks(text, "pixelsize", 1)[0]
            ]
        else:
            values = np.array([keys[key] for key in (*PARAMETERS, "pixelsize")], float)
        distance_mm, x_foot, y_foot, beta_deg, gamma_deg, pixel_mm = values.tolist()
    except (KeyError, IndexError, ValueError):
        raise InputError(
            f"{path}: holds no calibration ({', '.join(PARAMETERS)} and pixel size)"
        ) from None
    stated = [[round(float(n)) for n in size] for size in sizes if len(size) == 2]
    shape = (
        shape or next(iter(stated), None) or FRAME_SHAPES.get(keys.get("ccdlabel", "").casefold())
    )
    if not shape:
        raise InputError(f"{path}: does not give the frame's size: add shape to the detector")
    beta, gamma = math.radians(beta_deg), math.radians(gamma_deg)
    normal = np.array([math.sin(beta), 0, math.cos(beta)])
    side, along = np.array([0.0, -1, 0]), np.array([math.cos(beta), 0, -math.sin(beta)])
    col_axis = math.cos(gamma) * side - math.sin(gamma) * along
    row_axis = math.sin(gamma) * side + math.cos(gamma) * along
    from_foot = ((shape[0] + 1) / 2 - y_foot) * row_axis + ((shape[1] + 1) / 2 - x_foot) * col_axis
    center_mm = triple(distance_mm * normal + pixel_mm * from_foot)
    return Detector(
        name, (shape[0], shape[1]), pixel_mm, center_mm, triple(row_axis), triple(col_axis)
    )


def _calibration(detector: Detector) -> list[float] | None:
    """The five parameters, or None for a pose that they cannot describe."""
    row_axis, col_axis, normal = detector_axes(detector)
    if abs(normal[1]) > 1e-6 or normal[2] < 0.5 or np.cross(col_axis, row_axis) @ normal < 0:
        return None
    if detector.bend_radius_mm or isinstance(detector.pixel_size_mm, tuple):
        return None
    center = np.array(detector.center_mm)
    y_foot = (detector.shape[0] + 1) / 2 - center @ row_axis / detector.pixel_size_mm
    x_foot = (detector.shape[1] + 1) / 2 - center @ col_axis / detector.pixel_size_mm
    beta, gamma = math.atan2(normal[0], normal[2]), math.atan2(-row_axis[1], -col_axis[1])
    return [
        float(center @ normal),
        float(x_foot),
        float(y_foot),
        math.degrees(beta),
        math.degrees(gamma),
    ]


def b0_matrix(phase: Phase) -> np.ndarray:
    """LaueTools' reciprocal axes as columns: a* along x, and c along z."""
    axes = reciprocal_axes(phase)
    return np.linalg.cholesky(axes @ axes.T).T


def read_orientations(path: Path, phases: Sequence[Phase]) -> tuple[np.ndarray, np.ndarray]:
    """Each grain's phase (N,), as the cell in the file tells, and its orientation (N, 3, 3)."""
    text = read_text(path)
    turns, bases = _blocks(text, "UB matrix", 9), _blocks(text, "B0 matrix", 9)
    if not turns or len(turns) != len(bases):
        raise InputError(f"{path}: holds no UB matrix with its B0 matrix")
    indices, orientations = [], []
    for turn, base in zip(turns, bases, strict=True):
        gaps = [
            np.abs(b0_matrix(phase).ravel() - base).max() / np.abs(base).max() for phase in phases
        ]
        if min(gaps) > 0.1:
            raise InputError(f"{path}: the cell of its B0 matrix is that of none of the phases")
        indices.append(int(np.argmin(gaps)))
        reciprocal = turn.reshape(3, 3) @ base.reshape(3, 3)
        left, _, right = np.linalg.svd(
            reciprocal @ np.linalg.inv(reciprocal_axes(phases[indices[-1]]).T)
        )
        orientations.append(left @ right)
    return np.array(indices), np.array(orientations)


@dataclass(frozen=True)
class FitGrain:
    """One grain on one frame, and its S matched spots."""

    number: int
    phase: Phase
    normal_map: np.ndarray  # (3, 3) from the unstrained crystal frame to the lab frame
    spot: np.ndarray  # (S,)
    intensity: np.ndarray
    hkl: np.ndarray  # (S, 3)
    ray: np.ndarray  # (S, 3) measured, in the lab frame
    pixel: np.ndarray  # (S, 2)
    energy_keV: np.ndarray
    residual_px: np.ndarray


def format_fit(grains: Sequence[FitGrain], detector: Detector) -> str:
    """The text of a .fit file, with one block for each grain."""
    lines: list[str] = []

    def matrix(title: str, values: np.ndarray) -> None:
        rows = [" ".join(f"{value:.9f}" for value in row) for row in values + 0.0]
        lines.extend([f"#{title}", f"#[[{rows[0]}]", f"# [{rows[1]}]", f"# [{rows[2]}]]"])

    for grain in grains:
        reciprocal = grain.normal_map @ reciprocal_axes(grain.phase).T
        lines += [
            "# Orientation refined by napari-laueot",
            f"# Number of indexed spots: {len(grain.spot)}",
            f"#Mean Deviation(pixel): {grain.residual_px.mean() if len(grain.spot) else 0:.3f}",
            "#Element",
            f"#{' '.join(grain.phase.name.split())}",
            "#grainIndex",
            f"#G_{grain.number}",
            "#spot_index Intensity h k l 2theta Chi Xexp Yexp Energy GrainIndex PixDev",
        ]
        table = np.c_[
            grain.spot,
            np.nan_to_num(grain.intensity),
            grain.hkl,
            np.degrees(np.arccos(grain.ray[:, 0])),
            np.degrees(np.arctan2(grain.ray[:, 1], grain.ray[:, 2])),
            grain.pixel[:, ::-1] + 1,
            grain.energy_keV,
            np.full(len(grain.spot), grain.number),
            grain.residual_px,
        ]
        lines += [" ".join(f"{value:.6f}" for value in row) for row in table]
        matrix("UB matrix in q= (UB) B0 G* ", reciprocal @ np.linalg.inv(b0_matrix(grain.phase)))
        matrix("B0 matrix in q= UB (B0) G* ", b0_matrix(grain.phase))
        matrix("UBB0 matrix in q= (UB B0) G* ", reciprocal)
        if calibration := _calibration(detector):
            lines += [
                "#CCDLabel",
                "#unknown",
                "#DetectorParameters",
                f"#{[round(v, 6) for v in calibration]}",
            ]
        lines += [
            "#pixelsize",
            f"#{detector.pixel_size_mm}",
            "#Frame dimensions",
            f"#{[float(n) for n in detector.shape]}",
        ]
    return "\n".join(lines) + "\n"

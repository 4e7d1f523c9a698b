"""Reading LaueTools' peak lists (.dat, .cor), calibrations (.det) and indexed grains (.fit)."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from laueot.model.crystal import Phase
from laueot.model.geometry import Detector
from laueot.runtime.errors import InputError
from napari_laueot.formats.lauetools_camera import (
    PARAMETERS,
    POSITIONS,
    detector_of,
    rays_of,
    two_theta_chi_deg,
)
from napari_laueot.formats.limits import MAX_PIXELS, check_limit, check_spot_lines
from napari_laueot.formats.text import listed, read_text

PEAK_SUFFIXES = (".dat", ".cor", ".fit")
FRAME_SHAPES = {
    "marccd165": (2048, 2048),
    "scmos": (2018, 2016),
    "scmos_fliplr": (2018, 2016),
    "scmos_16m": (4036, 4032),
    "eiger_4mcdte": (2162, 2068),
}
# The names of X, Y, the intensity, 2θ and χ, the preferred first.
COLUMNS = (
    ("xexp", "x", "peak_x"),
    ("yexp", "y", "peak_y"),
    ("intensity", "i", "peak_isub"),
    ("2theta_exp", "2theta"),
    ("chi_exp", "chi"),
)
FIRST_COLUMNS = {"spot_index", "spot#", "spot", *(name for names in COLUMNS for name in names)}
# What follows the table of a .fit file. Its values may stand on lines without a #.
TITLE = re.compile(
    r"(?i)[#\s]*(UB matrix|UBB0 matrix|B0 matrix|Element$|grainIndex$|CCDLabel$|pixelsize$"
    r"|DetectorParameters|Frame dimensions|deviatoric strain|Euler angles)"
)
WRONG_CAMERA_DEG = 15  # the positions are 90° apart, and a rough calibration is off by a few
SAME_CALIBRATION = 0.02  # a .det file states it twice, once with two decimals
MAX_DISTORTION = 0.1  # of a lattice: more is another one


def _places(line: str) -> list[int | None] | None:
    """Where each of `COLUMNS` is, if this line is a header."""
    words = line.lstrip("# \t").casefold().split()
    if not words or (line.startswith("#") and words[0] not in FIRST_COLUMNS):
        return None
    places = [next((words.index(n) for n in names if n in words), None) for names in COLUMNS]
    return None if None in places[:2] else places


def _peak_table(path: Path, text: str) -> np.ndarray | None:
    """(S, 5) the values of `COLUMNS`, with NaN for those that are absent. None without a header."""
    rows: list[list[float]] = []
    places, has_header, named, width = None, False, 0, 0
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line[:1].isdigit() or line.casefold().startswith("2theta"):
            if found := _places(line):
                places, has_header, named, width = found, True, len(line.split()), 0
                continue
            if TITLE.match(line):
                places = None
        if not places or not (words := line.partition("#")[0].split()):
            continue
        width = width or len(words)
        # LaueTools itself leaves the last columns of some .fit files without a name.
        if len(words) != width or (width > named and path.suffix.lower() != ".fit"):
            raise InputError(
                f"{path}, line {number}: has {len(words)} values, not {min(width, named)}"
            )
        try:
            rows.append([math.nan if place is None else float(words[place]) for place in places])
        except (ValueError, IndexError):
            rows.append([math.nan] * len(places))
        if not math.isfinite(rows[-1][0] + rows[-1][1]):
            raise InputError(
                f"{path}, line {number}: is not a row of peak values, with decimal points"
            )
    return np.array(rows).reshape(-1, len(COLUMNS)) if has_header else None


def read_peaks(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (S, 2) as row and column, and intensities (S,)."""
    check_spot_lines(path)
    if (table := _peak_table(path, read_text(path))) is None:
        raise InputError(f"{path}: no header names the peaks' positions (peak_X, X or Xexp)")
    return table[:, 1::-1] - 1, table[:, 2]


def _numbers(text: str) -> list[float]:
    """Those of a list or a matrix as Python prints it. None at all, if it holds anything else."""
    text = re.sub(r"np\.\w+|array", "", text)
    if re.search(r"\d,\d", text) and re.search(r"\d,?[ \t;]+-?\d", text) and "." not in text:
        return []  # decimal commas
    try:
        numbers = [float(word) for word in re.findall(r"[^\s,;#()\[\]]+", text)]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _blocks(path: Path, text: str, title: str, count: int) -> list[np.ndarray]:
    """The `count` numbers below each line that starts with `title`."""
    blocks = []
    for start in re.finditer(rf"(?im)^[# \t]*{title}[^:\n]*$", text):
        numbers: list[float] = []
        for line in text[start.end() : start.end() + 2000].split("\n"):
            values = line.lstrip("# \t").partition("#")[0]
            if len(numbers) >= count or (values.strip() and not _numbers(values)):
                break
            numbers += _numbers(values)
        if len(numbers) != count:
            line_number = text.count("\n", 0, start.start()) + 1
            raise InputError(
                f"{path}, line {line_number}: {title} needs {count} numbers, with decimal points"
            )
        blocks.append(np.array(numbers))
    return blocks


def _stated_numbers(path: Path, text: str, keys: dict[str, str]) -> tuple[list[float], list[float]]:
    """The five parameters with a pixel's height and width, and the frame's size if it is given."""
    width = keys.get("xpixelsize") or keys.get("pixelsize") or keys.get("ypixelsize", "")
    words = [*(keys.get(key, "") for key in PARAMETERS), keys.get("ypixelsize") or width, width]
    values, size = [], _numbers(keys.get("framedim", ""))
    if all(len(_numbers(word)) == 1 for word in words):
        values = [_numbers(word)[0] for word in words]
    if path.suffix.lower() == ".det":
        first = next(filter(None, map(_numbers, text.split("\n", 50)[:50])), [])
        if len(first) in (6, 8):
            if values and not np.allclose(first[:5], values[:5], 0, SAME_CALIBRATION):
                raise InputError(f"{path}: its first line and its keys give two calibrations")
            values, size = [*first[:6], first[5]], first[6:]
    elif stated := _blocks(path, text, "DetectorParameters", 5):
        if pixel := _blocks(path, text, "pixelsize", 1):
            values = np.r_[stated[0], pixel[0], pixel[0]].tolist()
        size = next((each.tolist() for each in _blocks(path, text, "Frame dimensions", 2)), [])
    if not values:
        raise InputError(
            f"{path}: holds no calibration ({', '.join(PARAMETERS)} and pixel size, with decimal "
            "points)"
        )
    return values, size


def _error_deg(detector: Detector, table: np.ndarray) -> float:
    """How far a file's own angles usually are from this detector's. LaueTools may give χ less a
    half turn."""
    two_theta, chi = (two_theta_chi_deg(rays_of(detector, table[:, 1::-1] - 1)) - table[:, 3:]).T
    across = np.nan_to_num((chi + 90) % 180 - 90) * np.sin(np.radians(table[:, 3]))
    return float(np.median(np.hypot(two_theta, across)))


def _as_the_angles_say(path: Path, text: str, cameras: dict[str, Detector]) -> Detector:
    """Most files do not name their camera's position, but their 2θ and χ show it."""
    table = _peak_table(path, text) if path.suffix.lower() != ".det" else None
    if table is None or not len(table := table[table[:, 3] > 0]):
        return next(iter(cameras.values()))
    errors_deg = {position: _error_deg(each, table) for position, each in cameras.items()}
    best = min(errors_deg, key=errors_deg.__getitem__)
    if errors_deg[best] > WRONG_CAMERA_DEG:
        raise InputError(
            f"{path}: its 2theta and chi are {errors_deg[best]:.0f}° from those of its calibration "
            f"with the camera at {best}: correct kf_direction, or give center_mm and the axes"
        )
    return cameras[best]


def read_calibration(path: Path, name: str, shape: Sequence[int] | None) -> Detector:
    """The detector of a .det, .cor or .fit file. `shape` is needed where the file has none."""
    check_spot_lines(path)
    text = read_text(path)
    pairs = re.findall(r"(?m)^[ \t]*#[ \t]*(\w+)[ \t]*[:=](.*)$", text)
    pairs += re.findall(r"(?im)^[# \t]*(CCDLabel)[ \t]*\n[# \t]*(.*)$", text)
    keys = {key.casefold(): value.strip(" \t'\"") for key, value in pairs}
    stated = keys.get("kf_direction", "").upper().replace(" ", "").removeprefix("NONE")
    if stated and stated not in POSITIONS:
        raise InputError(
            f"{path}: kf_direction {keys['kf_direction']} is none of {listed(list(POSITIONS))}: "
            "give center_mm, row_axis and col_axis instead"
        )
    values, size = _stated_numbers(path, text, keys)
    shape = shape or [round(n) for n in size]
    if len(shape) != 2 and not (shape := FRAME_SHAPES.get(keys.get("ccdlabel", "").casefold())):
        raise InputError(f"{path}: does not give the frame's size: add shape to the detector")
    check_limit("pixels in a frame", math.prod(max(abs(n), 1) for n in shape), MAX_PIXELS)
    cameras = {
        position: detector_of(name, position, values[:5], shape, (values[5], values[6]))
        for position in ([stated] if stated else POSITIONS)
    }
    return _as_the_angles_say(path, text, cameras)


def b0_matrix(phase: Phase) -> np.ndarray:
    """LaueTools' reciprocal axes as columns: a* along x, and c along z."""
    axes = phase.reciprocal_axes
    return np.linalg.cholesky(axes @ axes.T).T


def _phase_of(path: Path, base: np.ndarray, element: str, phases: Sequence[Phase]) -> int:
    """The one of that name if its cell will do, or else the one with the nearest cell."""
    gaps = [np.abs(b0_matrix(each) - base).max() / b0_matrix(each).max() for each in phases]
    if min(gaps) > MAX_DISTORTION:
        raise InputError(f"{path}: the cell of its B0 matrix is that of none of the phases")
    with suppress(ValueError):
        if gaps[named := [each.name for each in phases].index(element)] <= MAX_DISTORTION:
            return named
    return int(np.argmin(gaps))


def read_orientations(path: Path, phases: Sequence[Phase]) -> tuple[np.ndarray, np.ndarray]:
    """Each grain's phase (N,) and its orientation (N, 3, 3)."""
    text = read_text(path)
    turns, bases = (_blocks(path, text, title, 9) for title in ("UB matrix", "B0 matrix"))
    if not turns or len(turns) != len(bases):
        raise InputError(f"{path}: holds no UB matrix with its B0 matrix")
    elements = re.findall(r"(?im)^[# \t]*Element[ \t]*\n[# \t]*(.*)$", text)
    elements = elements if len(elements) == len(turns) else [""] * len(turns)
    indices, orientations = [], []
    for number, (turn, base, element) in enumerate(zip(turns, bases, elements, strict=True), 1):
        indices.append(_phase_of(path, base.reshape(3, 3), element.strip(), phases))
        reciprocal = turn.reshape(3, 3) @ base.reshape(3, 3)
        left, stretch, right = np.linalg.svd(
            reciprocal @ np.linalg.inv(phases[indices[-1]].reciprocal_axes.T)
        )
        if np.linalg.det(reciprocal) <= 0 or stretch[0] > (1 + 2 * MAX_DISTORTION) * stretch[2]:
            raise InputError(f"{path}: UB matrix {number} is left-handed, or far from a rotation")
        orientations.append(left @ right)
    return np.array(indices), np.array(orientations)


def read_grain_numbers(path: Path) -> np.ndarray:
    """Those that the blocks of a .fit file state."""
    return np.array(re.findall(r"(?im)^[# \t]*grainIndex\s*[# \t]*G_(\d+)", read_text(path)), float)

"""What an image file says of its detector."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from napari_laueot.formats.images import Series
from napari_laueot.formats.images.tree import texts

# The keys of a pixel's height and width, and their unit in mm. TIFF's resolution and FITS's XPIXSZ
# are left out: they are of the sensor or of a printer, and not of the screen that the rays meet.
FABIO_KEYS = {".edf": ("PSize_2", "PSize_1", 1e3), ".mccd": ("pixelsize_y", "pixelsize_x", 1e-6)}
CBF_LINE = re.compile(rb"Pixel_size\s+(\S+)\s+m\s+x\s+(\S+)\s+m")
CBF_HEADER_BYTES = 8192
MM_PER = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "μm": 1e-3, "nm": 1e-6, "micron": 1e-3}
PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "": ""}
MM_PER |= {
    prefix + metre: MM_PER[f"{letter}m"]
    for prefix, letter in PREFIXES.items()
    for metre in ("metre", "meter")
}
VALUE_AND_UNIT = re.compile(r"([-+.\deE]+)\s*(.*)")


def _mm_per(unit: str) -> float:
    """The normal form makes a Greek μ of the micro sign."""
    return MM_PER[unicodedata.normalize("NFKC", unit).strip().casefold().removesuffix("s")]


def _of_fabio(path: Path) -> list[float]:
    import fabio

    *keys, usual_mm = FABIO_KEYS[path.suffix.lower()]
    header = fabio.openheader(str(path)).header
    stated = (VALUE_AND_UNIT.fullmatch(str(header[key]).strip()) for key in keys)
    return [float(each[1]) * (_mm_per(each[2]) if each[2] else usual_mm) for each in stated if each]


def _of_cbf(path: Path) -> list[float]:
    with path.open("rb") as file:
        found = CBF_LINE.search(file.read(CBF_HEADER_BYTES))
    return [1e3 * float(found[2]), 1e3 * float(found[1])] if found else []


def _of_nexus(path: Path) -> list[float]:
    """Only if the file describes one detector, and names the unit."""
    from napari_laueot.formats.images.hdf5_access import with_hdf5

    def in_mm(field: Any) -> float:
        (unit,) = texts(field.attrs["units"])
        return np.asarray(field).item() * _mm_per(unit)

    def pixel_size_mm(file: Any, _: Any) -> list[float]:
        names: list[str] = []
        file.visit(names.append)
        (detector,) = (file[name].parent for name in names if name.endswith("x_pixel_size"))
        return [in_mm(detector[f"{axis}_pixel_size"]) for axis in "yx"]

    return with_hdf5(path, pixel_size_mm)


READERS = {".cbf": _of_cbf, **dict.fromkeys(FABIO_KEYS, _of_fabio)}
READERS |= dict.fromkeys((".h5", ".hdf5", ".nxs"), _of_nexus)


def stated_pixel_size_mm(series: Series) -> float | list[float] | None:
    """As the key `pixel_size_mm`. None unless the first file states it clearly."""
    path = next((frame.path for frame in series.files()), Path())
    try:
        height_mm, width_mm = (round(each, 9) for each in READERS[path.suffix.lower()](path))
    except (KeyError, ValueError, OSError):  # then the user is asked
        return None
    if not min(height_mm, width_mm) > 0:
        return None
    return height_mm if height_mm == width_mm else [height_mm, width_mm]

"""What an image file says of its detector."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_laueot.formats.images import Series

# The keys of a pixel's height and width, and their unit in mm. TIFF's resolution and FITS's XPIXSZ
# are left out: they are of the sensor or of a printer, and not of the screen that the rays meet.
FABIO_KEYS = {".edf": ("PSize_2", "PSize_1", 1e3), ".mccd": ("pixelsize_y", "pixelsize_x", 1e-6)}
CBF_LINE = re.compile(rb"Pixel_size\s+(\S+)\s+m\s+x\s+(\S+)\s+m")
CBF_HEADER_BYTES = 8192
MM_PER = {"m": 1e3, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3}


def _of_fabio(path: Path) -> list[float]:
    import fabio

    *keys, unit_mm = FABIO_KEYS[path.suffix.lower()]
    header = fabio.openheader(str(path)).header
    return [float(str(header[key]).split()[0]) * unit_mm for key in keys]


def _of_cbf(path: Path) -> list[float]:
    with path.open("rb") as file:
        found = CBF_LINE.search(file.read(CBF_HEADER_BYTES))
    return [1e3 * float(found[2]), 1e3 * float(found[1])] if found else []


def _of_nexus(path: Path) -> list[float]:
    """Only if the file describes one detector, and names the unit."""
    import h5py

    def in_mm(field: Any) -> float:
        unit = field.attrs["units"]
        return np.asarray(field).item() * MM_PER[unit.decode() if hasattr(unit, "decode") else unit]

    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        (detector,) = (file[name].parent for name in names if name.endswith("x_pixel_size"))
        return [in_mm(detector[f"{axis}_pixel_size"]) for axis in "yx"]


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

"""A zarr array or group. A part is the path of an array."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import zarr

from napari_laueot.formats.images.part import Part, Place
from napari_laueot.formats.images.tree import pick


def parts(path: Path, name: str) -> list[Part]:
    arrays, _ = pick(zarr.open(path, mode="r"), name, str)
    return [Part(key, array.shape, array.dtype) for key, array in arrays.items()]


def read(path: Path, part: str, place: Place) -> np.ndarray:
    return np.asarray(zarr.open_array(path, path=part.strip("/"), mode="r")[place])

"""NumPy's own files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from napari_laueot.formats.images.part import Part, Place


def parts(path: Path, name: str) -> list[Part]:
    array = read(path, "", ())
    return [Part("", array.shape, array.dtype)]


def read(path: Path, part: str, place: Place) -> np.ndarray:
    return np.load(path, mmap_mode="r", allow_pickle=False)[place]

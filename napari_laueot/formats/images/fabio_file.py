"""The formats of detectors, which fabio reads. The frames of an EDF file may differ from each
other, so each is a part. The other formats have one part."""

from __future__ import annotations

import bz2
import gzip
from pathlib import Path
from typing import Any

import fabio
import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import Part, Place

UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
CBF_START, CBF_VALUES_START = b"###CBF", b"\x0c\x1a\x04\xd5"
CBF_HEAD_BYTES = 2**16


def _open(path: Path) -> Any:
    """In a CBF file that ends before its values, fabio would look for them for ever."""
    with UNPACKERS.get(path.suffix.lower(), open)(path, "rb") as file:
        head = file.read(CBF_HEAD_BYTES)
        is_cbf = head.startswith(CBF_START) or ".cbf" in path.name.lower()
        if is_cbf and CBF_VALUES_START not in head and CBF_VALUES_START not in head + file.read():
            raise InputError("is cut short")
    return fabio.open(str(path))


def parts(path: Path, name: str) -> list[Part]:
    with _open(path) as file:
        if getattr(file, "incomplete_file", False):
            raise InputError("is cut short")
        if not isinstance(file, fabio.edfimage.EdfImage):
            return [Part("", (file.nframes, *file.shape), file.dtype)]
        frames = [file.get_frame(number) for number in range(file.nframes)]
        return [
            Part(str(number), frame.shape, frame.dtype)
            for number, frame in enumerate(frames)
            if not (number and frame.header.get("EDF_DataBlockID", "").endswith(".Error"))
        ]


def read(path: Path, part: str, place: Place) -> np.ndarray:
    number, *inner = (int(part), *place) if part else place
    with _open(path) as file:
        return (file.getframe(number) if number else file).data[tuple(inner)]

"""The formats of detectors, which fabio reads. The frames of an EDF file may differ from each
other, so each is a part. The other formats have one part."""

from __future__ import annotations

from pathlib import Path

import fabio
import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import Part, Place


def parts(path: Path, name: str) -> list[Part]:
    with fabio.open(str(path)) as file:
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
    with fabio.open(str(path)) as file:
        return (file.getframe(number) if number else file).data[tuple(inner)]

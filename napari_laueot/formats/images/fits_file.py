"""FITS, also packed or with compressed tiles. A part is the number of a header and data unit."""

from __future__ import annotations

import math
import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import NAME_MARK, Part, Place
from napari_laueot.formats.limits import MAX_PIXELS, check_limit

UNNAMED = ("", "PRIMARY", "COMPRESSED_IMAGE")
# What astropy's CCDData and the common pipelines keep beside an image.
BESIDE = re.compile(
    r"(.*[_. ])?(MASK|BPM|DQ|FLAGS?|QUAL(ITY)?|UNCERT(AINTY)?|ERR(ORS?)?|SIGMA|I?VAR(IANCE)?|STAT"
    r"|WEIGHTS?|WHT|PSF(IMAGE)?|THUMB(NAIL)?|PREVIEW)[_ ]?\d*"
)


def _frames(images: dict[int, Any]) -> dict[int, Any]:
    """Those that are frames of one series: they have one name, numbers aside, or none."""
    images = {n: unit for n, unit in images.items() if not BESIDE.fullmatch(unit.name)} or images
    first = next(iter(images.values()))
    pixels = math.prod(first.shape[-2:])  # what is smaller is a preview or a table
    images = {n: unit for n, unit in images.items() if math.prod(unit.shape[-2:]) >= pixels}
    names = [unit.name for unit in images.values() if unit.name not in UNNAMED]
    families = {re.sub(r"\d+", "", name) for name in names}
    is_odd_one = len(names) == 1 < len(images) and names[0] in families
    if len(families) > 1 or is_odd_one:
        kinds = dict.fromkeys(unit.name or str(number) for number, unit in images.items())
        raise InputError(
            f"holds the images {', '.join(list(kinds)[:8])}: name one, as in "
            f"file{NAME_MARK}{next(iter(kinds))}, or all, as in file{NAME_MARK}*"
        )
    return images


def _named(images: dict[int, Any], name: str) -> dict[int, Any]:
    """By number, by name or a pattern of names, or by name and version, as in "SCI,2"."""
    wanted = name.upper().replace(", ", ",")
    found = {
        number: unit
        for number, unit in images.items()
        if wanted in (str(number), f"{unit.name},{unit.ver}") or fnmatchcase(unit.name, wanted)
    }
    if not found:
        known = ", ".join(unit.name or str(number) for number, unit in list(images.items())[:8])
        raise InputError(f"has no image {name}, but {known}")
    return found


def _part(number: int, unit: Any) -> Part:
    check_limit("pixels in a frame", math.prod(unit.shape[-2:]), MAX_PIXELS)
    row = unit.section[(0,) * (len(unit.shape) - 1)]  # the type is known only after scaling
    return Part(str(number), unit.shape, row.dtype)


def parts(path: Path, name: str) -> list[Part]:
    with fits.open(path, memmap=False) as units:
        images = {
            number: unit
            for number, unit in enumerate(units)
            if unit.is_image and len(unit.shape) >= 2 and all(unit.shape)
        }
        if not images:
            raise InputError("holds no image")
        images = _named(images, name) if name else _frames(images)
        return [_part(number, unit) for number, unit in images.items()]


def read(path: Path, part: str, place: Place) -> np.ndarray:
    with fits.open(path, memmap=False) as units:
        unit = units[int(part)]
        return unit.section[place] if place else unit.data

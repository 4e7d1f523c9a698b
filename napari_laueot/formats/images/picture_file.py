"""PNG, JPEG, JPEG 2000, BMP and WebP. The frames of an animation are parts.

Pillow cuts deep colour to 8 bits and rescales JPEG 2000, so imagecodecs decodes those.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL.BmpImagePlugin import BmpImageFile
from PIL.ImageFile import ImageFile
from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from PIL.WebPImagePlugin import WebPImageFile

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import Part, Place
from napari_laueot.formats.limits import MAX_FRAMES, check_limit

NOT_RGB = ("P", "PA", "CMYK", "YCbCr")
PNG_DEPTH_AT = 24  # in the header chunk, which comes first
CODESTREAM = b"\xff\x4f\xff\x51"  # of JPEG 2000: its start, and its segment on sizes
DEPTH_AFTER = 42  # the sign, and the bits less one, of the first component
# From one entry of a palette to the next, summed over red, green and blue. A colour scale takes
# small and even steps. A palette that was fitted to a colour picture does not.
LONGEST_STEP, MOST_MEAN_STEPS = 48, 5
TINT_SPREAD = 0.05  # of a palette about one line from black, as a phosphor screen's picture has


def _open(path: Path) -> ImageFile:
    """`Image.open` has a limit on pixels that is below ours."""
    with path.open("rb") as file:
        is_webp = file.read(4) == b"RIFF"
    others: list[Any] = [PngImageFile, Jpeg2KImageFile, JpegImageFile, BmpImageFile]
    for kind in [WebPImageFile] if is_webp else others:
        try:
            return kind(path)
        except SyntaxError:
            continue
    raise InputError("is no PNG, 8-bit JPEG, JPEG 2000, BMP or WebP image, or is damaged")


def _is_deep_colour(path: Path, image: ImageFile) -> bool:
    with path.open("rb") as file:
        depth = file.read(PNG_DEPTH_AT + 1)[-1]
    return image.format == "PNG" and depth == 16 and len(image.getbands()) > 1


def _is_false_colour(image: ImageFile) -> bool:
    """Whether its palette is a colour scale, so that the indices are the measured values."""
    if image.mode != "P":
        return False
    palette = np.reshape(image.getpalette() or (0, 0, 0), (-1, 3))
    is_grey = np.ptp(palette[palette.any(1)], axis=1) == 0  # black also pads a short palette
    spread = np.linalg.svd(palette, compute_uv=False)
    is_one_tint = spread[1:].sum() < TINT_SPREAD * spread[0]  # then its brightness is the value
    if is_one_tint or 2 * is_grey.sum() >= len(is_grey):
        return False
    last = np.flatnonzero(palette.any(1))[-1]
    steps = np.abs(np.diff(palette[: last + 1], axis=0)).sum(1)
    return bool(len(steps) and steps.max() <= min(LONGEST_STEP, MOST_MEAN_STEPS * steps.mean()))


def _needs_rgb(image: ImageFile) -> bool:
    return image.mode in NOT_RGB and not _is_false_colour(image)


def _dtype(path: Path, image: ImageFile) -> Any:
    """Of a grey picture."""
    if image.format != "JPEG2000":
        deep = np.uint16 if ";16" in image.mode else np.uint8
        return {"1": bool, "I": np.int32}.get(image.mode, deep)
    data = path.read_bytes()
    is_signed, less_one = divmod(data[data.index(CODESTREAM) + DEPTH_AFTER], 128)
    return np.dtype(f"{'ui'[is_signed]}{1 if less_one < 8 else 2 if less_one < 16 else 4}")


def parts(path: Path, name: str) -> list[Part]:
    with _open(path) as image:
        count = getattr(image, "n_frames", 1)
        check_limit("frames", count, MAX_FRAMES)
        if count > 1 and _is_deep_colour(path, image):
            raise InputError("is an animation of 16 bits with colour or alpha: save it as grey")
        if image.format == "JPEG2000" and image.mode == "CMYK":
            raise InputError("is neither grey nor RGB: save it as one of these")
        is_colour = _needs_rgb(image) or len(image.getbands()) > 1
        shape, dtype = (image.height, image.width, 3)[: 2 + is_colour], _dtype(path, image)
        first = int(bool(image.info.get("default_image")))  # a cover, which is no frame
        return [Part(str(number), shape, dtype) for number in range(first, count)]


def read(path: Path, part: str, place: Place) -> np.ndarray:
    with _open(path) as image:
        if image.format == "JPEG2000":
            return imagecodecs.jpeg2k_decode(path.read_bytes())
        if _is_deep_colour(path, image):
            return imagecodecs.png_decode(path.read_bytes())
        image.seek(int(part))
        return np.asarray(image.convert("RGB") if _needs_rgb(image) else image)

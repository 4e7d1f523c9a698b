"""TIFF. A part is a page, "2", or an image below one, "2.0"."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import NAME_MARK, Part, Place
from napari_laueot.formats.limits import MAX_FRAMES, check_limit

STACK = "stack"  # the part of a file whose one page is followed by further frames, as ImageJ's


@contextmanager
def _opened(path: Path) -> Iterator[tuple[tifffile.TiffFile, list[str]]]:
    """With the errors that tifffile only logs, as it does for a broken chain of pages."""
    faults, thread = [], threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return record.thread != thread

    logging.getLogger("tifffile").addFilter(keep)
    try:
        with tifffile.TiffFile(path) as file:
            yield file, faults
    finally:
        logging.getLogger("tifffile").removeFilter(keep)


def _has_colour_planes(page: Any) -> bool:
    return page.axes == "SYX" and page.photometric == tifffile.PHOTOMETRIC.RGB


def _part(name: str, page: Any, size: int) -> Part:
    if max(np.add(page.dataoffsets, page.databytecounts)) > size:
        raise InputError("is cut short")
    in_ink_or_lab = page.photometric in (5, 8, 9, 10)
    if in_ink_or_lab or (page.axes.endswith("S") and page.shape[-1] > 4):
        raise InputError(f"page {name} is neither grey nor RGB: save it as one of these")
    shape = (*page.shape[1:], page.shape[0]) if _has_colour_planes(page) else page.shape
    return Part(name, shape, page.dtype)


def _full_pages(file: tifffile.TiffFile) -> Iterator[tuple[str, Any]]:
    """Without thumbnails and transparency masks. A thumbnail may hold the image below it."""
    for number, each in enumerate(file.pages):
        page = each.aspage()
        if not (page.is_reduced or page.is_mask):
            yield str(number), page
        elif page.subifds:
            below = enumerate(sub.aspage() for sub in page.pages or ())
            yield from ((f"{number}.{i}", sub) for i, sub in below if not sub.is_reduced)


def _stack(file: tifffile.TiffFile, size: int) -> Part | None:
    first = file.pages.first
    if len(file.pages) > 1 or file.is_ome or not (file.is_imagej or file.is_shaped or file.is_stk):
        return None
    count = (file.imagej_metadata or {}).get("images", 0)
    if count > 1 and first.dataoffsets[0] + count * first.nbytes > size:
        raise InputError("is cut short")
    series = file.series[0]
    return Part(STACK, series.shape, series.dtype) if series.size > first.size else None


def parts(path: Path, name: str) -> list[Part]:
    size = path.stat().st_size
    with _opened(path) as (file, faults):
        check_limit("frames", len(file.pages), MAX_FRAMES)
        if any("page" in fault for fault in faults):
            raise InputError("is cut short")
        if stack := _stack(file, size):
            return [stack]
        pages = dict(_full_pages(file)) or {"0": file.pages.first}
        if name and name not in pages:
            raise InputError(f"has no page {name}: they count from 0")
        found = [_part(key, page, size) for key, page in pages.items() if name in ("", key)]
    if other := next((each for each in found if each.frame_shape != found[0].frame_shape), None):
        raise InputError(
            f"page {found[0].name} is {list(found[0].frame_shape)}, but page {other.name} is "
            f"{list(other.frame_shape)}: name one, as in file{NAME_MARK}{found[0].name}"
        )
    return found


def read(path: Path, part: str, place: Place) -> np.ndarray:
    if part == STACK:
        return tifffile.memmap(path, mode="r")[place]
    with _opened(path) as (file, _):
        page: Any = file
        for number in part.split("."):
            page = page.pages[int(number)].aspage()
        values = page.asarray()
        return (np.moveaxis(values, 0, -1) if _has_colour_planes(page) else values)[place]


def ome_planes(path: Path, whole: bool) -> list[tuple[Path, str]]:
    """The file and page of each plane of an OME-TIFF, which may span many files. If it must be
    `whole`, an absent file is refused."""
    with _opened(path) as (file, _):
        if not (xml := file.ome_metadata):
            return []
        pages = [page for series in file.series if series.kind == "ome" for page in series]
    if whole and any(page is None for page in pages):
        names = (tag.get("FileName", "") for tag in ElementTree.fromstring(xml).iter())
        if absent := next((name for name in names if not (path.parent / name).exists()), ""):
            raise InputError(f"is one of an OME-TIFF set, of which {absent} is absent")
    return [
        (Path(page.parent.filehandle.path).resolve(), str(page.index))
        for page in pages
        if page is not None and page.parent is not None
    ]

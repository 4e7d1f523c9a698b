"""TIFF. A part is a page, "2", or an image below one, "2.0"."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import NAME_MARK, Channel, Part, Place, channel_number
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
    """tifffile saves an array of 3 or 4 frames as such planes too, and notes its shape."""
    return (
        page.axes == "SYX"
        and page.photometric == tifffile.PHOTOMETRIC.RGB
        and not (page.parent.is_shaped and '"axes"' not in page.parent.pages.first.description)
    )


def _names_a_page(name: str) -> bool:
    return bool(re.fullmatch(r"\d+(\.\d+)?", name))


def _channel(series: Any, wanted: str, names: list[str]) -> Channel | None:
    """The one that is `wanted`, or else the first. Writers also call the only axis of a stack its
    channels, so those count as frames unless one is wanted."""
    leading = re.sub("[YXS]", "", series.axes)
    if "C" not in leading or _names_a_page(wanted) or not (wanted or len(leading) > 1):
        return None
    axis = series.axes.index("C")
    return Channel(axis, channel_number(wanted or "channel 0", names, series.shape[axis]))


def _of_channel(series: Any, channel: Channel | None) -> list[bool]:
    """For each page of the series."""
    if channel is None:
        return [True] * len(series)
    leading = series.shape[: len(series.shape) - len(series.keyframe.shape)]
    return [place[channel.axis] == channel.number for place in np.ndindex(leading)]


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


def _stack(file: tifffile.TiffFile, size: int, name: str) -> Part | None:
    first = file.pages.first
    if len(file.pages) > 1 or file.is_ome or not (file.is_imagej or file.is_shaped or file.is_stk):
        return None
    count = (file.imagej_metadata or {}).get("images", 0)
    if count > 1 and first.dataoffsets[0] + count * first.nbytes > size:
        raise InputError("is cut short")
    series = file.series[0]
    if series.size <= first.size:
        return None
    return Part(STACK, series.shape, series.dtype, _channel(series, name, []))


def _chosen_pages(file: tifffile.TiffFile, name: str) -> dict[str, Any]:
    """`name` is that of a page or of a channel, or empty. `ome_planes` chooses for an OME-TIFF."""
    pages = dict(_full_pages(file)) or {"0": file.pages.first}
    if name in pages:
        return {name: pages[name]}
    has_axes = not file.is_ome and (file.is_imagej or '"axes"' in file.pages.first.description)
    if has_axes and (channel := _channel(file.series[0], name, [])):
        is_chosen = _of_channel(file.series[0], channel)
        return dict(compress(pages.items(), is_chosen))
    if name and (_names_a_page(name) or not file.is_ome):
        raise InputError(f"has no page {name}: they count from 0")
    return pages


def parts(path: Path, name: str) -> list[Part]:
    size = path.stat().st_size
    with _opened(path) as (file, faults):
        check_limit("frames", len(file.pages), MAX_FRAMES)
        if any("page" in fault for fault in faults):
            raise InputError("is cut short")
        if stack := _stack(file, size, name):
            return [stack]
        found = [_part(key, page, size) for key, page in _chosen_pages(file, name).items()]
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


def ome_planes(path: Path, name: str, whole: bool) -> dict[tuple[Path, str], bool]:
    """By file and page, the planes of an OME-TIFF, which may span many files, and whether each is
    of the channel that `name` chooses. If it must be `whole`, an absent file is refused."""
    with _opened(path) as (file, _):
        if _names_a_page(name) or not (xml := file.ome_metadata):
            return {}
        tags = list(ElementTree.fromstring(xml).iter())
        channels = [tag.get("Name", "") for tag in tags if tag.tag.endswith("}Channel")]
        planes: list[tuple[Any, bool]] = []
        for series in (each for each in file.series if each.kind == "ome"):
            channel = _channel(series, name, channels)
            if name and channel is None:
                raise InputError(f"has no page or channel {name}")
            planes += zip(series, _of_channel(series, channel), strict=True)
    if whole and any(page is None for page, _ in planes):
        names = (tag.get("FileName", "") for tag in tags)
        if absent := next((each for each in names if not (path.parent / each).exists()), ""):
            raise InputError(f"is one of an OME-TIFF set, of which {absent} is absent")
    return {
        (Path(page.parent.filehandle.path).resolve(), str(page.index)): is_chosen
        for page, is_chosen in planes
        if page is not None and page.parent is not None
    }

"""Which frames of a virtual dataset are there. HDF5 fills in for the others without a word."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_laueot.formats.images.hdf5_access import Opener, is_open_another_way
from napari_laueot.formats.images.part import Place
from napari_laueot.formats.limits import MAX_FRAMES, MAX_NESTING, check_limit

UNMAPPED = ""


@dataclass
class Coverage:
    """`gaps` and `sources` are those of a `Part`."""

    gaps: dict[Place, str] = field(default_factory=dict)
    sources: list[Path] = field(default_factory=list)


def _source_file(name: str, beside: Path) -> Path | None:
    """HDF5 tries a whole path as it is, and then its last part as it would a relative path."""
    path = Path(name)
    folders = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(beside.parent))
    tries = [
        Path(folder, path.name if path.is_absolute() else name)
        for folder in (*filter(None, folders.split(os.pathsep)), str(beside.parent), "")
    ]
    return next(filter(Path.is_file, [path] * path.is_absolute() + tries), None)


def _numbered_sources(pattern: str, own: Path) -> list[Path]:
    """Those that are there, and the next."""
    paths: list[Path] = []
    while "%b" in pattern and (not paths or paths[-1].exists()):
        name = pattern.replace("%b", str(len(paths)))
        paths.append(_source_file(name, own) or own.parent / name)
    return paths


def _selected(space: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The indices along each axis. A selection without an end stops at that of `shape`."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [np.arange(size) for size in shape]
    if not space.is_regular_hyperslab():
        blocks = space.get_select_hyper_blocklist().astype(int).transpose(2, 0, 1)
        return [np.unique(np.r_[*(slice(a, b + 1) for a, b in axis)]) for axis in blocks]
    axes = []
    for start, stride, count, block, size in zip(
        *space.get_regular_hyperslab(), shape, strict=True
    ):
        starts = start + stride * np.arange(size if count == h5py.h5s.UNLIMITED else count)
        within = np.arange(size if block == h5py.h5s.UNLIMITED else block)
        indices = np.add.outer(starts, within).ravel()
        axes.append(indices[indices < size] if h5py.h5s.UNLIMITED in (count, block) else indices)
    return axes


def _places(axes: list[np.ndarray]) -> list[Place]:
    """Of the frames that a selection touches, in the order in which HDF5 maps them."""
    counts = [len(indices) for indices in axes[:-2]]
    check_limit("frames", math.prod(counts), MAX_FRAMES)
    return [tuple(int(axes[axis][i]) for axis, i in enumerate(at)) for at in np.ndindex(*counts)]


def _piece_gaps(
    filled: list[np.ndarray], taken: list[np.ndarray], source: Any, inner: Coverage, short: str
) -> dict[Place, str]:
    """Of one mapping, which fills a selection with one that is taken from `source`."""
    places = _places(filled)
    is_there = [indices < size for indices, size in zip(taken, source.shape, strict=True)]
    if [len(each) for each in taken[-2:]] != [len(each) for each in filled[-2:]]:  # reshaped
        is_whole = math.prod(map(np.count_nonzero, is_there)) >= math.prod(map(len, filled))
        return {} if is_whole and not inner.gaps else dict.fromkeys(places, short)
    gaps = dict.fromkeys(places, short)
    for place, origin in zip(places, _places(taken), strict=False):
        if origin in inner.gaps:
            gaps[place] = inner.gaps[origin]
        elif all(np.less(origin, source.shape[:-2])) and all(map(np.all, is_there[-2:])):
            del gaps[place]
    return gaps


def _pieces(dataset: h5py.Dataset) -> dict[tuple[str, str], list[tuple[Any, Any]]]:
    """By file and dataset, what each mapping fills and what it takes."""
    mapping = dataset.id.get_create_plist()
    pieces: dict[tuple[str, str], list[tuple[Any, Any]]] = {}
    for i in range(mapping.get_virtual_count()):
        names = mapping.get_virtual_filename(i), mapping.get_virtual_dsetname(i)
        spaces = mapping.get_virtual_vspace(i), mapping.get_virtual_srcspace(i)
        pieces.setdefault(names, []).append(spaces)
    return pieces


def coverage(dataset: h5py.Dataset, opener: Opener, depth: int = 0) -> Coverage:
    own, shape = Path(dataset.file.filename), dataset.shape
    found, mapped = Coverage(sources=[own]), set()
    if not dataset.is_virtual:
        return found
    check_limit("levels of virtual datasets", depth, MAX_NESTING)
    for names, pieces in _pieces(dataset).items():
        selections = [_selected(space, shape) for space, _ in pieces]
        places = [place for filled in selections for place in _places(filled)]
        mapped.update(places)
        if "%b" in "".join(names):  # a pattern: the dataset ends where its sources do
            found.sources += _numbered_sources(names[0], own)
            continue
        file_name, name = (each.replace("%%", "%") for each in names)
        lacks = f"{dataset.name} takes frames from {name} in {file_name}, which"
        if not (path := own if file_name == "." else _source_file(file_name, own)):
            found.sources.append(own.parent / file_name)
            found.gaps |= dict.fromkeys(places, f"{lacks} is absent")
            continue
        found.sources.append(path)
        try:
            with opener(path) as file:
                if not isinstance(source := file.get(name), h5py.Dataset):
                    found.gaps |= dict.fromkeys(places, f"{lacks} has no such dataset")
                    continue
                inner = coverage(source, opener, depth + 1)
                found.sources += inner.sources
                for filled, (_, space) in zip(selections, pieces, strict=True):
                    taken = _selected(space, source.shape)
                    found.gaps |= _piece_gaps(filled, taken, source, inner, f"{lacks} is cut short")
        except OSError as error:
            if is_open_another_way(error):
                raise
            found.gaps |= dict.fromkeys(places, f"{lacks} cannot be read: {error}")
    everywhere = _places([np.arange(size) for size in shape])
    found.gaps |= {place: UNMAPPED for place in everywhere if place not in mapped}
    return found

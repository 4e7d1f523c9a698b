"""HDF5 and NeXus. A part is the path of a dataset."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (registers the filters that detectors compress with)
import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.part import Part, Place
from napari_laueot.formats.images.tree import pick
from napari_laueot.formats.limits import MAX_NESTING, check_limit


def _target(file: h5py.File, name: str) -> str:
    """Where a link leads."""
    for _ in range(MAX_NESTING):
        link = file.get(name, getlink=True)
        if not isinstance(link, h5py.SoftLink):
            break
        name = link.path
    return link.filename if isinstance(link, h5py.ExternalLink) else name


def _source_file(name: str, beside: Path) -> Path | None:
    """HDF5 tries a whole path as it is, and then its last part as it would a relative path."""
    path = Path(name)
    folders = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(beside.parent))
    tries = [
        Path(folder, path.name if path.is_absolute() else name)
        for folder in (*filter(None, folders.split(os.pathsep)), str(beside.parent), "")
    ]
    return next(filter(Path.is_file, [path] * path.is_absolute() + tries), None)


def _sources(dataset: h5py.Dataset) -> dict[tuple[str, str], list[tuple[int, ...]]]:
    """By file and dataset, the far corner of each piece that is taken from it."""
    mapping = dataset.id.get_create_plist()
    sources: dict[tuple[str, str], list[tuple[int, ...]]] = {}
    for i in range(mapping.get_virtual_count()):
        names = mapping.get_virtual_filename(i), mapping.get_virtual_dsetname(i)
        corners, space = sources.setdefault(names, []), mapping.get_virtual_srcspace(i)
        if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
            with suppress(RuntimeError):  # a piece that grows with its source has no bounds
                corners.append(space.get_select_bounds()[1])
    return sources


def _check_sources(dataset: h5py.Dataset, depth: int = 0) -> None:
    """HDF5 fills in for the sources of a virtual dataset that it cannot read, without a word."""
    if not dataset.is_virtual:
        return
    check_limit("levels of virtual datasets", depth, MAX_NESTING)
    own = Path(dataset.file.filename)
    for names, corners in _sources(dataset).items():
        if "%b" in "".join(names):  # a pattern: the dataset ends where its sources do
            continue
        file_name, name = (each.replace("%%", "%") for each in names)
        lacks = f"{dataset.name} takes frames from {name} in {file_name}, which"
        if not (path := own if file_name == "." else _source_file(file_name, own)):
            raise InputError(f"{lacks} is absent")
        try:
            with h5py.File(path, "r") as file:
                if not isinstance(source := file.get(name), h5py.Dataset):
                    raise InputError(f"{lacks} has no such dataset")
                for corner in corners:
                    if any(n <= i for i, n in zip(corner, source.shape, strict=False)):
                        raise InputError(f"{lacks} is cut short")
                _check_sources(source, depth + 1)
        except OSError as error:
            raise InputError(f"{lacks} cannot be read: {error}") from None


def parts(path: Path, name: str) -> list[Part]:
    with h5py.File(path, "r") as file:
        datasets = pick(file, name, partial(_target, file))
        for dataset in datasets.values():
            _check_sources(dataset)
        return [Part(key, each.shape or (), each.dtype) for key, each in datasets.items()]


def read(path: Path, part: str, place: Place) -> np.ndarray:
    with h5py.File(path, "r") as file:
        return file[part][place]

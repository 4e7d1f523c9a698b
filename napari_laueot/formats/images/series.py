"""The frames of one detector, from files or from an array."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.files import find_files, in_order, kind_of
from napari_laueot.formats.images.part import Part, Place, grey
from napari_laueot.formats.limits import MAX_FRAMES, check_limit


@contextmanager
def _format_of(path: Path) -> Iterator[ModuleType]:
    """The module for this file, loaded only now because the libraries are slow to import."""
    module = import_module(f"{__package__}.{kind_of(path)}_file")
    try:
        yield module
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read as an image: {error}") from None


@dataclass(frozen=True)
class FrameFile:
    """Frame `index` of what the user's `dataset` names in a file. It is at `place` in `part`."""

    path: Path
    index: int
    dataset: str
    part: str
    place: Place

    def read(self) -> np.ndarray:
        with _format_of(self.path) as module:
            return grey(module.read(self.path, self.part, self.place))

    def identity(self) -> str:
        status = self.path.stat()
        return (
            f"{self.path.resolve()} {self.dataset} {self.index} {status.st_size} "
            f"{status.st_mtime_ns}"
        )


@dataclass(frozen=True)
class ArrayFrame:
    """One frame of an array that is already open."""

    array: Any
    place: Place

    def read(self) -> np.ndarray:
        return grey(self.array[(*self.place, ...)])

    def identity(self) -> str:
        return hashlib.sha256(self.read().tobytes()).hexdigest()


@dataclass(frozen=True)
class Series:
    """The frames of one detector. None stands for a missing frame."""

    frames: tuple[FrameFile | ArrayFrame | None, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def files(self) -> list[FrameFile]:
        return [frame for frame in self.frames if isinstance(frame, FrameFile)]


def _planes(files: list[Path], dataset: str) -> list[tuple[Path, str]]:
    """The files and parts of the OME set that the first file is of, in their order."""
    if dataset or kind_of(files[0]) != "tiff":
        return []
    with _format_of(files[0]) as tiff:
        return tiff.ome_planes(files[0], whole=len(files) == 1)


def open_series(where: str | Sequence[str | Path], folder: Path) -> Series:
    """Look at every file's header. `where` is a file, a folder, a pattern, or a list of files.
    Either way they are taken in the order of their names."""
    if isinstance(where, str):
        files, dataset = find_files(where, folder)
    else:
        files, dataset = in_order(folder.absolute() / each for each in where), ""
    if not files:
        raise InputError("the list of images is empty")
    rank = {plane: number for number, plane in enumerate(_planes(files, dataset))}
    if len(files) == 1 and len(of_set := {path for path, _ in rank}) > 1:
        files = in_order(of_set)
    frames: list[FrameFile] = []
    shapes, dtypes = {}, set()
    for path in files:
        before = len(frames)
        with _format_of(path) as module:
            for part in module.parts(path, dataset):
                for place in part.places():
                    frames.append(FrameFile(path, len(frames) - before, dataset, part.name, place))
                check_limit("frames", len(frames), MAX_FRAMES)
                shapes[part.frame_shape] = path
                dtypes.add(part.frame_dtype)
    if len(shapes) > 1:
        sizes = " and ".join(f"{path.name} is {list(shape)}" for shape, path in shapes.items())
        raise InputError(f"the images differ in shape: {sizes}")
    if rank and all((frame.path.resolve(), frame.part) in rank for frame in frames):
        frames.sort(key=lambda frame: rank[frame.path.resolve(), frame.part])
    return Series(tuple(frames), next(iter(shapes)), np.result_type(*dtypes))


def array_series(array: Any) -> Series:
    part = Part("", tuple(array.shape), array.dtype)
    frames = tuple(ArrayFrame(array, place) for place in part.places())
    return Series(frames, part.frame_shape, part.frame_dtype)

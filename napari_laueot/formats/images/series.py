"""The frames of one detector, from files or from an array."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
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


def stamp_of(sources: Iterable[Path]) -> str:
    """Changes when one of these files, or a file in one of these folders, is written."""
    size = times_ns = 0
    for source in sources:
        with suppress(OSError):  # one that is absent, or has just gone, adds nothing
            for path in source.rglob("*") if source.is_dir() else [source]:
                status = path.stat()
                size, times_ns = size + status.st_size, times_ns + status.st_mtime_ns
    return f"{size} {times_ns}"


@dataclass(frozen=True)
class FrameFile:
    """Frame `index` of what the user's `dataset` names in a file. It is at `place` in `part`.
    `stamp` names the version of the file."""

    path: Path
    index: int
    dataset: str
    part: str
    place: Place
    stamp: str

    def read(self) -> np.ndarray:
        with _format_of(self.path) as module:
            return grey(module.read(self.path, self.part, self.place))

    def identity(self) -> str:
        return f"{self.path.resolve()} {self.dataset} {self.index} {self.stamp}"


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
    """The frames of one detector. None stands for a missing frame. They are in the order of their
    files until `is_placed`, and then each is at the place of its angle."""

    frames: tuple[FrameFile | ArrayFrame | None, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    is_placed: bool = False

    def files(self) -> list[FrameFile]:
        return [frame for frame in self.frames if isinstance(frame, FrameFile)]


@dataclass(frozen=True)
class Listing:
    """What one file holds. `lacks` says why frames that it should hold cannot be read. They are
    None here, or left out if they are the last."""

    frames: tuple[FrameFile | None, ...] = ()
    parts: Sequence[Part] = ()
    sources: Sequence[Path] = ()
    lacks: str = ""


def list_file(path: Path, dataset: str) -> Listing:
    frames: list[FrameFile | None] = []
    with _format_of(path) as module:
        parts = module.parts(path, dataset)
        sources = list(dict.fromkeys([path, *(each for part in parts for each in part.sources)]))
        stamp, causes = stamp_of(sources), []
        for part in parts:
            for place in part.places():
                frame = FrameFile(path, len(frames), dataset, part.name, place, stamp)
                frames.append(None if place in part.gaps else frame)
                causes.append(part.gaps.get(place, ""))
            check_limit("frames", len(frames), MAX_FRAMES)
    lacks = next(filter(None, [*causes, *(part.lacks for part in parts)]), "")
    return Listing(tuple(frames), parts, sources, lacks and f"{path}: {lacks}")


def _whole_file(path: Path, dataset: str) -> Listing:
    listing = list_file(path, dataset)
    if listing.lacks:
        raise InputError(listing.lacks)
    return listing


def _planes(files: list[Path], dataset: str) -> dict[tuple[Path, str], bool]:
    """By file and part, the planes of the OME set that the first file is of, in their order, and
    whether each is of the chosen channel."""
    if kind_of(files[0]) != "tiff":
        return {}
    with _format_of(files[0]) as tiff:
        return tiff.ome_planes(files[0], dataset, whole=len(files) == 1)


def open_series(
    where: str | Sequence[str | Path],
    folder: Path,
    listed: Callable[[Path, str], Listing] = _whole_file,
) -> Series:
    """Look at every file's header. `where` is a file, a folder, a pattern, or a list of files.
    Either way they are taken in the order of their names. A watch has its own `listed`, which
    bears with files that are not whole yet."""
    if isinstance(where, str):
        files, dataset = find_files(where, folder)
    else:
        files, dataset = in_order(folder.absolute() / each for each in where), ""
    if not files:
        raise InputError("the list of images is empty")
    of_ome = _planes(files, dataset)
    if len(files) == 1 and len(of_set := {path for path, _ in of_ome}) > 1:
        files = in_order(of_set)
    frames: list[FrameFile | None] = []
    shapes: dict[tuple[int, ...], Path] = {}
    dtypes = set()
    for path in files:
        listing = listed(path, dataset)
        frames += listing.frames
        check_limit("frames", len(frames), MAX_FRAMES)
        shapes |= {part.frame_shape: path for part in listing.parts}
        dtypes |= {part.frame_dtype for part in listing.parts}
    if not any(frames):
        raise InputError(f"{files[0]}: holds no frames")
    if len(shapes) > 1:
        sizes = " and ".join(f"{path.name} is {list(shape)}" for shape, path in shapes.items())
        raise InputError(f"the images differ in shape: {sizes}")
    planes = {(each.path.resolve(), each.part): each for each in frames if each and of_ome}
    if planes and planes.keys() <= of_ome.keys():
        frames = [planes[key] for key, is_chosen in of_ome.items() if is_chosen and key in planes]
    return Series(tuple(frames), next(iter(shapes)), np.result_type(*dtypes))


def array_series(array: Any) -> Series:
    part = Part("", tuple(array.shape), array.dtype)
    frames = tuple(ArrayFrame(array, place) for place in part.places())
    return Series(frames, part.frame_shape, part.frame_dtype)

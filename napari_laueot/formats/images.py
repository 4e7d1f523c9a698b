"""Finding and reading detector frames, one at a time."""

from __future__ import annotations

import hashlib
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import MAX_FRAMES, MAX_NESTING, MAX_PIXELS, check_limit

KINDS = {
    "tiff": (".tif", ".tiff", ".btf"),
    "fits": (".fits", ".fit", ".fts"),
    "hdf5": (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    "picture": (".png", ".jp2", ".j2k", ".jpg", ".jpeg", ".bmp", ".webp"),
    "npy": (".npy",),
    "zarr": (".zarr",),
    "fabio": (
        ".edf",
        ".cbf",
        ".mccd",
        ".img",
        ".mar2300",
        ".mar3450",
        ".sfrm",
        ".ge2",
        ".spe",
        ".gz",
        ".bz2",
    ),
}
KIND_OF = {suffix: kind for kind, suffixes in KINDS.items() for suffix in suffixes}
DATASET_MARK = "::"  # as in scan.h5::/entry/data/data


@dataclass(frozen=True)
class FrameFile:
    """One frame: a file, the array within it, and the frame's place in that array."""

    path: Path
    index: int = 0
    dataset: str = ""

    def read(self) -> np.ndarray:
        with _open(self.path, self.dataset) as stack:
            return stack.frame(self.index)

    def identity(self) -> str:
        status = self.path.stat()
        return (
            f"{self.path.resolve()} {self.dataset} {self.index} {status.st_size} "
            f"{status.st_mtime_ns}"
        )


@dataclass(frozen=True)
class ArrayFrame:
    """One frame of an array that is already open."""

    stack: Stack
    index: int

    def read(self) -> np.ndarray:
        return self.stack.frame(self.index)

    def identity(self) -> str:
        return hashlib.sha256(self.read().tobytes()).hexdigest()


class Stack:
    """Any array of one frame or of several, grey or in colour, that reads when it is indexed."""

    def __init__(self, array: Any) -> None:
        self._array, shape = array, tuple(array.shape)
        self._colour = len(shape) >= 3 and shape[-1] in (2, 3, 4) and shape[-2] > 4
        shape = shape[: -1 if self._colour else None]
        if len(shape) < 2 or np.dtype(array.dtype).kind not in "buif":
            raise InputError(
                f"holds no frames, but {array.dtype} values of shape {list(array.shape)}"
            )
        self._leading, self.shape = shape[:-2], shape[-2:]
        self.count = int(np.prod(self._leading, dtype=object))
        self.dtype = np.dtype(np.float32 if self._colour else array.dtype).newbyteorder("=")
        check_limit("pixels in a frame", int(self.shape[0]) * int(self.shape[1]), MAX_PIXELS)
        check_limit("frames", self.count, MAX_FRAMES)

    def frame(self, index: int) -> np.ndarray:
        place = tuple(map(int, np.unravel_index(index, self._leading))) if self._leading else ()
        frame = np.asarray(self._array[(*place, ...)])
        if self._colour:  # without the alpha channel
            frame = frame[..., : 3 if frame.shape[-1] > 2 else 1].mean(-1, dtype=np.float32)
        return np.array(frame, self.dtype)


class _Pages:
    """An array whose frames a function reads."""

    def __init__(self, count: int, shape: tuple[int, ...], dtype: Any, read: Any) -> None:
        self.shape, self.dtype, self._read = (count, *shape), dtype, read

    def __getitem__(self, place: tuple[Any, ...]) -> np.ndarray:
        return self._read(place[0])[place[1:]]


@contextmanager
def _tiff(path: Path, dataset: str) -> Iterator[Any]:
    import tifffile

    # tifffile only logs a broken chain of pages, and would hand us the pages before the break.
    faults = _Faults()
    logging.getLogger("tifffile").addFilter(faults)
    try:
        with tifffile.TiffFile(path) as file:
            first, count = file.pages.first, len(file.pages)
            last = file.pages[-1]
            if (
                faults.seen
                or max(np.add(last.dataoffsets, last.databytecounts)) > path.stat().st_size
            ):
                raise InputError("is cut short")
            stacked = (file.imagej_metadata or {}).get("images", 0) if count == 1 else 0
            if stacked > 1 and first.dataoffsets[0] + stacked * first.nbytes > path.stat().st_size:
                raise InputError("is cut short")
            if (
                count == 1 and file.series[0].size > first.size
            ):  # ImageJ's large stacks have one page
                yield tifffile.memmap(path, mode="r")
            elif first.axes == "SYX" and first.photometric == tifffile.PHOTOMETRIC.RGB:
                shape = (*first.shape[1:], first.shape[0])
                yield _Pages(
                    count, shape, first.dtype, lambda i: np.moveaxis(file.pages[i].asarray(), 0, -1)
                )
            else:
                yield _Pages(count, first.shape, first.dtype, lambda i: file.pages[i].asarray())
    finally:
        logging.getLogger("tifffile").removeFilter(faults)


class _Faults(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.seen, self._thread = False, threading.get_ident()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.thread != self._thread:
            return True
        self.seen |= "page" in record.getMessage() and record.levelno >= logging.ERROR
        return False


@contextmanager
def _fits(path: Path, dataset: str) -> Iterator[Any]:
    from astropy.io import fits

    with fits.open(path, memmap=False) as units:
        images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2]
        if not images:
            raise InputError("holds no image")
        first = images[0]
        if len(images) > 1 and all(unit.shape == first.shape for unit in images):
            yield _Pages(
                len(images), first.shape, first.section[:1].dtype, lambda i: images[i].data
            )
        elif len(first.shape) > 2:
            yield _Pages(
                first.shape[0], first.shape[1:], first.section[0].dtype, lambda i: first.section[i]
            )
        else:
            yield first.data


def _pick_array(group: Any, dataset: str) -> Any:
    """The named array of an HDF5 file or a zarr group, its NeXus signal, or its only frames."""
    if dataset:
        if dataset not in group:
            raise InputError(f"has no dataset {dataset}")
        return group[dataset]
    arrays, signals, pending = {}, [], [("", group, 0)]
    while pending:
        name, node, depth = pending.pop()
        if hasattr(node, "shape"):
            if (
                node.shape
                and len(node.shape) >= 2
                and min(node.shape[-2:]) > 1
                and max(node.shape[-2:]) > 16
            ):
                arrays[name] = node
        elif node is not None and depth < MAX_NESTING:
            signal = node.attrs.get("signal", "")
            signals.append(f"{name}/{signal.decode() if isinstance(signal, bytes) else signal}")
            pending += [(f"{name}/{key}", node.get(key), depth + 1) for key in node]
    marked = [name for name in signals if name in arrays] or list(arrays)
    if not marked:
        raise InputError("holds no frames")
    if any(arrays[name] != arrays[marked[0]] for name in marked[1:]):  # links may name one twice
        raise InputError(
            f"holds several arrays: name one, as in file{DATASET_MARK}{sorted(marked)[0]}"
        )
    return arrays[marked[0]]


@contextmanager
def _hdf5(path: Path, dataset: str) -> Iterator[Any]:
    import h5py
    import hdf5plugin  # noqa: F401  (registers the filters that detectors compress with)

    with h5py.File(path, "r") as file:
        yield _pick_array(file, dataset)


@contextmanager
def _zarr(path: Path, dataset: str) -> Iterator[Any]:
    import zarr

    yield _pick_array(zarr.open(path, mode="r"), dataset.strip("/"))


@contextmanager
def _npy(path: Path, dataset: str) -> Iterator[Any]:
    yield np.load(path, mmap_mode="r", allow_pickle=False)


@contextmanager
def _picture(path: Path, dataset: str) -> Iterator[Any]:
    from PIL import Image

    with Image.open(path, formats=["PNG", "JPEG2000", "JPEG", "BMP", "WEBP"]) as image:
        colour = image.mode in ("P", "PA", "CMYK", "YCbCr")
        dtype = {"1": bool, "I": np.int32, "F": np.float32}.get(
            image.mode, np.uint16 if ";16" in image.mode else np.uint8
        )
        bands = 3 if colour else len(image.getbands())
        shape = (image.height, image.width, bands)[: 2 + (bands > 1)]
        yield _Pages(
            1, shape, dtype, lambda _: np.asarray(image.convert("RGB") if colour else image)
        )


@contextmanager
def _fabio(path: Path, dataset: str) -> Iterator[Any]:
    import fabio

    with fabio.open(str(path)) as file:
        if getattr(file, "incomplete_file", False):
            raise InputError("is cut short")
        yield _Pages(
            file.nframes, file.shape, file.dtype, lambda i: (file.getframe(i) if i else file).data
        )


_OPENERS = {
    "tiff": _tiff,
    "fits": _fits,
    "hdf5": _hdf5,
    "zarr": _zarr,
    "npy": _npy,
    "picture": _picture,
}


@contextmanager
def _open(path: Path, dataset: str) -> Iterator[Stack]:
    try:
        with _OPENERS.get(KIND_OF.get(path.suffix.lower(), ""), _fabio)(path, dataset) as array:
            yield Stack(array)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read as an image: {error}") from None


def natural_key(path: Path) -> list[Any]:
    """Sorts the numbers in a name as numbers."""
    return [
        int(part) if i % 2 else part
        for i, part in enumerate(re.split(r"(\d+)", str(path).casefold()))
    ]


def _series(folder: Path) -> list[Path]:
    """The images of a folder that belong together: those of the commonest name, numbers aside."""
    families: dict[str, list[Path]] = {}
    for path in folder.iterdir():
        if path.suffix.lower() in KIND_OF and not path.name.startswith(".") and path.is_file():
            family = (
                re.sub(r"-?\d+([.p]\d+)?", "#", path.stem).casefold() + KIND_OF[path.suffix.lower()]
            )
            families.setdefault(family, []).append(path)
    ranked = sorted(families.values(), key=len, reverse=True)
    if len(ranked) > 1 and len(ranked[0]) == len(ranked[1]):
        raise InputError(
            f"{folder}: holds several series, such as {min(ranked[0]).name} and "
            f"{min(ranked[1]).name}: "
            "choose one with a pattern"
        )
    return ranked[0] if ranked else []


def find_files(where: str, folder: Path, what: str = "images") -> tuple[list[Path], str]:
    """The files of a file name, folder or pattern, in order, and the dataset named after them."""
    name, _, dataset = where.partition(DATASET_MARK)
    path = folder.absolute() / Path(name).expanduser()
    if path.is_dir() and path.suffix.lower() != ".zarr":
        files = _series(path)
    elif path.exists():
        files = [path]
    else:  # only * and ? in the folders, whose names may well hold brackets
        pattern = Path(str(path.parent).replace("[", "[[]")) / path.name
        found = Path(path.anchor).glob(str(pattern.relative_to(path.anchor)))
        files = [each for each in found if not each.name.startswith(".")]
    if not files:
        raise InputError(f"no {what} at {path}")
    check_limit("files", len(files), MAX_FRAMES)
    return sorted(files, key=natural_key), dataset


@dataclass(frozen=True)
class Series:
    """The frames of one detector. None stands for a missing frame."""

    frames: tuple[FrameFile | ArrayFrame | None, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def files(self) -> list[FrameFile]:
        return [frame for frame in self.frames if isinstance(frame, FrameFile)]


def open_series(where: str, folder: Path) -> Series:
    """Look at every file's header."""
    files, dataset = find_files(where, folder)
    frames: list[FrameFile] = []
    shapes, dtypes = {}, set()
    for path in files:
        with _open(path, dataset) as stack:
            frames += [FrameFile(path, index, dataset) for index in range(stack.count)]
            shapes[stack.shape] = path
            dtypes.add(stack.dtype)
        check_limit("frames", len(frames), MAX_FRAMES)
    if len(shapes) > 1:
        sizes = " and ".join(f"{path.name} is {list(shape)}" for shape, path in shapes.items())
        raise InputError(f"the images differ in shape: {sizes}")
    return Series(tuple(frames), next(iter(shapes)), np.result_type(*dtypes))


def array_series(array: Any) -> Series:
    stack = Stack(array)
    return Series(
        tuple(ArrayFrame(stack, index) for index in range(stack.count)), stack.shape, stack.dtype
    )

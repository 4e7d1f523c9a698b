"""Which files a name, a folder or a pattern stands for, and which format each has."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path

from laueot.runtime.errors import InputError
from napari_laueot.formats.images.numbering import sort_keys
from napari_laueot.formats.images.part import NAME_MARK
from napari_laueot.formats.limits import MAX_FRAMES, check_limit

EIGER_DATA = re.compile(r"_data_\d{6}\.h5$")  # these count from 1
PACKED = (".gz", ".bz2")
KINDS = {
    "tiff": (".tif", ".tiff", ".btf"),
    "fits": (".fits", ".fit", ".fts", ".fz"),
    "hdf5": (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    "picture": (".png", ".apng", ".jp2", ".j2k", ".jpg", ".jpeg", ".bmp", ".webp"),
    "npy": (".npy",),
    "zarr": (".zarr",),
    "fabio": (
        *(".edf", ".cbf", ".mccd", ".img", ".mar2300", ".mar3450", ".sfrm", ".ge2", ".spe"),
        *PACKED,
    ),
}
KIND_OF = {suffix: kind for kind, suffixes in KINDS.items() for suffix in suffixes}
SUFFIXES = re.compile(f"({'|'.join(map(re.escape, KIND_OF))})+$", re.IGNORECASE)


def kind_of(path: Path) -> str:
    """fabio goes by a file's content, so it gets those whose suffix says nothing."""
    suffix = path.suffix.lower()
    if suffix in PACKED and Path(path.stem).suffix.lower() in KINDS["fits"]:
        return "fits"
    return KIND_OF.get(suffix, "fabio")


def names_of(paths: Sequence[Path]) -> list[str]:
    """Without the folders that all share, and without a format's suffix, whose digit is no
    number."""
    folders = zip(*(path.parent.parts for path in paths), strict=False)
    shared = len(list(takewhile(lambda level: len(set(level)) == 1, folders)))
    return [SUFFIXES.sub("", "/".join(path.parts[shared:])) for path in paths]


def in_order(files: Iterable[Path]) -> list[Path]:
    """Each once, by the values of the numbers in their names. An Eiger's master file stands for
    its data files."""
    given = set(files)
    check_limit("files", len(given), MAX_FRAMES)

    def has_master(path: Path) -> bool:
        master, is_data = EIGER_DATA.subn("_master.h5", path.name)
        return bool(is_data) and path.with_name(master) in given

    paths = [path for path in given if not has_master(path)]
    return [path for _, path in sorted(zip(sort_keys(names_of(paths)), paths, strict=True))]


def _series(folder: Path) -> list[Path]:
    """The images of a folder that belong together: those of the commonest name, numbers aside."""
    families: dict[str, list[Path]] = {}
    for path in in_order(each for each in folder.iterdir() if each.suffix.lower() in KIND_OF):
        if not path.name.startswith(".") and path.is_file():
            family = re.sub(r"[+-]*\d+([.p]\d+)?", "#", path.stem).casefold() + kind_of(path)
            families.setdefault(family, []).append(path)
    ranked = sorted(families.values(), key=len, reverse=True)
    if len(ranked) > 1 and len(ranked[0]) == len(ranked[1]):
        raise InputError(
            f"{folder}: holds several series, such as {ranked[0][0].name} and "
            f"{ranked[1][0].name}: choose one with a pattern"
        )
    return in_order(ranked[0]) if ranked else []


def find_files(where: str, folder: Path, what: str = "images") -> tuple[list[Path], str]:
    """The files of a file name, folder or pattern, in order, and the dataset named after them."""
    name, _, dataset = where.partition(NAME_MARK)
    path = folder.absolute() / Path(name).expanduser()
    if path.is_dir() and path.suffix.lower() != ".zarr":
        files = _series(path)
    elif path.exists():
        files = [path]
    else:  # only * and ? in the folders, whose names may well hold brackets
        pattern = Path(str(path.parent).replace("[", "[[]")) / path.name
        # Path.glob of Python 3.12 lists every folder on the way, which a facility may forbid.
        found = map(Path, glob.glob(str(pattern), recursive=True))  # noqa: PTH207
        files = in_order(each for each in found if not each.name.startswith("."))
    if not files:
        raise InputError(f"no {what} at {path}")
    return files, dataset

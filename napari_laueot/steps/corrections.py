"""Each detector's dark, flat and mask, from their files to the store.

A stored one is never changed. It lies in a group that is named after its values, and the root names
the groups that hold now. So one rename of the root replaces them all, and a record that names a
group says exactly what it was made from.
"""

from __future__ import annotations

import hashlib
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from laueot.model.geometry import Detector
from laueot.runtime.errors import InputError
from napari_laueot.formats import atomic
from napari_laueot.formats.experiment import CORRECTIONS, open_correction
from napari_laueot.formats.images import Series, find_files
from napari_laueot.store import groups
from napari_laueot.store.groups import Attrs

FOLDER = "corrections"


def _name(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _group(corrections: Attrs, kind: str) -> str | None:
    return corrections.get(kind, {}).get("group")


def _is_gone(where: str) -> bool:
    try:
        find_files(where, Path.cwd())
    except InputError:
        return True
    return False


def _values(kind: str, series: Series, dark: np.ndarray | None) -> np.ndarray:
    """(row, col). Several frames are averaged. A flat loses the dark, and gets a mean of 1."""
    count = len(series.files())
    mean = np.asarray(sum(frame.read().astype(np.float32) / count for frame in series.files()))
    if kind == "mask":
        return mean != 0
    if kind == "dark":
        return mean
    flat = mean if dark is None else mean - dark
    if not (flat > 0).any():
        raise InputError(f"{series.files()[0].path}: the flat is nowhere above the dark")
    return flat / flat[flat > 0].mean()


@dataclass
class Shelf:
    """The corrections of the run at `path`, and those that have been read but not yet saved."""

    path: Path
    _unsaved: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    def read(self, kind: str, stored: Attrs | None) -> np.ndarray | None:
        """The values (row, col) for an entry of the root's `corrections`, if there is one."""
        if stored is None:
            return None
        if (stored["group"], kind) in self._unsaved:
            return self._unsaved[stored["group"], kind]
        return groups.read_array(atomic.last_whole(self.path) / stored["group"], kind)

    def take(self, detector: Detector, named: Attrs, named_before: Attrs, before: Attrs) -> Attrs:
        """One detector's entry of the root's `corrections`, for the files `named` by kind.

        Files that are as they were `before`, or that have gone since, are not read again.
        """
        taken: Attrs = {}
        for kind in (each for each in CORRECTIONS if each in named):
            old = before.get(kind)
            if kind == "flat" and _group(taken, "dark") != _group(before, "dark"):
                old = None  # the dark is a part of the stored flat
            if old and named[kind] == named_before.get(kind) and _is_gone(named[kind]):
                taken[kind] = old
            else:
                series = open_correction(kind, named[kind], detector, Path.cwd())
                taken[kind] = self._take_one(kind, series, old, taken.get("dark"))
        return taken

    def _take_one(self, kind: str, series: Series, old: Attrs | None, dark: Attrs | None) -> Attrs:
        files = _name(*(frame.identity().encode() for frame in series.files()))
        if old and old["files"] == files:
            return old
        values = _values(kind, series, self.read("dark", dark) if kind == "flat" else None)
        if old and np.array_equal(values, np.asarray(self.read(kind, old)), equal_nan=True):
            return old | {"files": files}
        group = f"{FOLDER}/{kind}-{_name(repr(values.shape).encode(), values.tobytes())}"
        self._unsaved[group, kind] = values
        return {"group": group, "files": files}

    def save(self) -> None:
        """Before the root that names them is written."""
        for (group, kind), values in self._unsaved.items():
            groups.write_attrs(self.path / FOLDER, {})
            with atomic.new_folder(self.path / group) as staged:
                groups.write_table(staged, {kind: (("row", "col"), values)})

    def drop_unused(self, root: Attrs) -> None:
        """After `root` has been written."""
        used = {
            self.path / each["group"] for entry in root["corrections"] for each in entry.values()
        }
        for group in set(self.path.glob(f"{FOLDER}/*/")) - used:
            shutil.rmtree(group, ignore_errors=True)

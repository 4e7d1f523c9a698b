"""The files that a run was made from, which no export may replace, wherever they have moved."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from laueot.runtime.errors import InputError
from napari_laueot.formats.images import find_files
from napari_laueot.formats.images.part import NAME_MARK
from napari_laueot.store.groups import Attrs

LARGEST_DIGESTED_BYTES = 2**26  # a larger file is known by its size


def _content(path: Path) -> str | None:
    if not path.is_file():
        return None
    if (size := path.stat().st_size) > LARGEST_DIGESTED_BYTES:
        return str(size)
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _record(where: Path, run: Path) -> Attrs:
    path = Path(str(where.absolute()).partition(NAME_MARK)[0])
    record = {"path": str(path), "content": _content(path)}
    with suppress(ValueError):  # there is no way to another drive
        record["from_run"] = os.path.relpath(path.parent.resolve() / path.name, run)
    return record


def with_inputs(known: Sequence[Attrs], inputs: Iterable[Path], run: Path) -> list[Attrs]:
    """The records of files, folders or patterns: each one's path, whole and from the run."""
    new = (_record(each, run) for each in inputs)
    return list({record["path"]: record for record in (*known, *new)}.values())


def _stands_for(where: str, target: Path) -> bool:
    try:
        return any(map(target.samefile, find_files(where, Path.cwd())[0]))
    except (InputError, OSError):
        return False


def is_input(target: Path, records: Sequence[Attrs], run: Path) -> bool:
    """Whether this file lies where an input did, or is one that was moved, copied or renamed."""
    content = _content(target)
    for record in records:
        path, beside = Path(record["path"]), os.path.normpath(run / record.get("from_run", ""))
        if _stands_for(str(path), target) or _stands_for(beside, target):
            return True
        if content == record["content"] and (path.name == target.name or not path.exists()):
            return True
    return False

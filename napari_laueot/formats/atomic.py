"""Writes that either happen whole or not at all, whenever the process is killed."""

from __future__ import annotations

import errno
import glob
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from laueot.runtime.errors import InputError

# Windows and SMB refuse a rename while a reader or a virus scanner has a file open.
IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY)
PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)


class InUse(OSError):
    """A rename is refused, though the file could be written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Put a full disk or a read-only folder into words."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _rename(source: Path, target: Path, is_patient: bool = True) -> None:
    for pause_s in (0, *PAUSES_S) if is_patient else (0,):
        time.sleep(pause_s)
        try:
            source.replace(target)
            return
        except OSError as error:
            if error.errno not in IN_USE:
                raise
            refusal = InUse(error.errno, f"{error.strerror}. Has another program got it open?")
    raise refusal


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` if the block ends well."""
    if path.exists() and not path.is_file():  # such as /dev/stdout
        with writing(path):
            yield path
        return
    staged = path.resolve().with_name(f".{path.name}.new")
    with writing(path):
        try:
            if staged.exists():  # left by a killed writer, who may have been another user
                staged.unlink()
            yield staged
            _flush(staged)
            _rename(staged, path.resolve())
        finally:
            with suppress(OSError):
                staged.unlink()


def write_text(path: Path, text: str) -> None:
    with new_file(path) as staged:
        staged.write_text(text, encoding="utf-8")


def _aside(folder: Path, tag: str) -> Path:
    return folder.with_name(f".{folder.name}.{tag}")


def waiting_room(parent: Path) -> Path:
    """Where to put a new version of a folder of `parent` that is `InUse`. Readers take that
    version, and `tidy` moves it into place once it can."""
    return parent / ".waiting"


def last_whole(folder: Path) -> Path:
    """`folder`, a newer version that waits for its place or, between the two renames that replace
    it, its previous version."""
    if not folder.name:
        return folder
    waiting = waiting_room(folder.parent) / folder.name
    versions = waiting, _aside(waiting, "old"), folder, _aside(folder, "old")
    return next((each for each in versions if os.path.exists(each)), folder)  # noqa: PTH110


def _discard(folder: Path, tag: str) -> None:
    """What cannot be removed yet, such as a file that is open over NFS, gives up its name."""
    shutil.rmtree(leftover := _aside(folder, tag), ignore_errors=True)
    if leftover.exists():
        with suppress(OSError):
            leftover.rename(_aside(folder, f"old-{uuid.uuid4().hex[:8]}"))


def _swap(staged: Path, folder: Path, is_patient: bool) -> None:
    old = _aside(folder, "old")
    if folder.exists():
        if old.exists():
            raise InUse(errno.EBUSY, f"{old.name} cannot be removed yet")
        _rename(folder, old, is_patient)
    _rename(staged, folder, is_patient)


def tidy(folder: Path) -> None:
    """Finish or undo what an earlier `new_folder` left. Only for the holder of the lock."""
    if not folder.exists() and _aside(folder, "old").exists():
        _rename(_aside(folder, "old"), folder)
    for leftover in folder.parent.glob(f".{glob.escape(folder.name)}.old-{'[0-9a-f]' * 8}"):
        shutil.rmtree(leftover, ignore_errors=True)
    for tag in ("old", "new"):
        _discard(folder, tag)
    waiting = waiting_room(folder.parent) / folder.name
    if waiting.parent.exists():
        with suppress(OSError):
            tidy(waiting)
            if waiting.exists():
                _swap(waiting, folder, is_patient=False)
                _discard(folder, "old")
            waiting.parent.rmdir()


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """A temporary folder that takes the place of `folder` if the block ends well."""
    tidy(folder)
    staged = _aside(folder, "new")
    if staged.exists() or last_whole(folder) != folder:
        raise InUse(errno.EBUSY, f"an earlier {folder.name} cannot be moved yet")
    try:
        staged.mkdir()
        yield staged
        for file in staged.rglob("*"):
            if file.is_file():
                _flush(file)
        _swap(staged, folder, is_patient=True)
    finally:
        tidy(folder)

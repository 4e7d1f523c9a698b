"""Writes that either happen whole or not at all, whenever the process is killed."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from laueot.runtime.errors import InputError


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
            yield staged
            _flush(staged)
            staged.replace(path.resolve())
        finally:
            staged.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with new_file(path) as staged:
        staged.write_text(text, encoding="utf-8")


def _aside(folder: Path, tag: str) -> Path:
    return folder.with_name(f".{folder.name}.{tag}")


def last_whole(folder: Path) -> Path:
    """`folder` or, between the two renames that replace it, its previous version."""
    old = _aside(folder, "old")
    return old if not folder.exists() and old.exists() else folder


def tidy(folder: Path) -> None:
    """Undo what a killed `new_folder` left. Only for the holder of the lock."""
    if (whole := last_whole(folder)) != folder:
        whole.rename(folder)
    for tag in ("old", "new"):
        shutil.rmtree(_aside(folder, tag), ignore_errors=True)


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """A temporary folder that takes the place of `folder` if the block ends well."""
    tidy(folder)
    staged = _aside(folder, "new")
    try:
        staged.mkdir()
        yield staged
        for file in staged.rglob("*"):
            if file.is_file():
                _flush(file)
        if folder.exists():
            folder.rename(_aside(folder, "old"))
        staged.rename(folder)
    finally:
        tidy(folder)

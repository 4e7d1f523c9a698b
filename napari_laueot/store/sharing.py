"""One writer at a time, on the file systems that several people share."""

from __future__ import annotations

import os
import socket
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from napari_laueot.store.errors import Busy

LOCK_TRIES, LOCK_PAUSE_S = 7, 0.05
SHARED_BITS = stat.S_IRWXG | stat.S_IRWXO


def _open(file: Path) -> int:
    try:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
    except PermissionError:  # another user's, which most systems lock all the same
        return os.open(file, os.O_RDONLY)
    with suppress(OSError, AttributeError):
        os.fchmod(descriptor, 0o666)  # it holds nothing, and NFS locks only what may be written
    return descriptor


def _has_system_lock(run: Path, stack: ExitStack) -> bool:
    """False where there is none to be had. The system frees this one if the process dies."""
    try:
        descriptor = _open(run.with_name(f".{run.name}.lock"))
    except (PermissionError, FileNotFoundError):
        return False
    stack.callback(os.close, descriptor)
    for _ in range(LOCK_TRIES):
        try:
            if filelock.lock_descriptor(descriptor, blocking=False):
                return True
        except OSError:
            return False
        time.sleep(LOCK_PAUSE_S)
    raise Busy(f"{run}: another operation is writing to this run: wait for it")


def _markers(run: Path) -> list[Path]:
    return [run.with_name(f".{run.name}.writing"), run / ".writing"]


def _marked(run: Path, marker: Path) -> Busy:
    who = "unknown"
    with suppress(OSError):
        who = marker.read_text("utf-8", "replace")[:100] or who
    return Busy(
        f"{run}: another operation is writing to this run ({who}). If that has ended or was "
        f"killed, remove {marker}"
    )


def _unmark(marker: Path) -> None:
    with suppress(OSError):
        marker.unlink()


@contextmanager
def only_writer(run: Path) -> Iterator[None]:
    """Without the system's lock, a file marks the run as taken: beside it or, for someone who may
    write only the run itself, within it."""
    markers = _markers(run)
    with ExitStack() as stack:
        if not _has_system_lock(run, stack):
            mine = markers.pop(run.is_dir() and not os.access(run.parent, os.W_OK))
            try:
                with mine.open("x", encoding="utf-8") as file:
                    stack.callback(_unmark, mine)
                    file.write(f"process {os.getpid()} on {socket.gethostname()}")
            except FileExistsError:
                raise _marked(run, mine) from None
        for marker in filter(Path.exists, markers):
            raise _marked(run, marker)
        yield


def is_being_written(run: Path) -> bool:
    """The look takes the lock for a moment, which a writer waits out."""
    with suppress(OSError), run.with_name(f".{run.name}.lock").open("rb") as file:
        return not filelock.lock_descriptor(file.fileno(), blocking=False)
    return any(map(os.path.exists, _markers(run)))


def share_alike(run: Path) -> None:
    """Where others may write to a run, open its new parts to them too, whatever the umask is.
    Frames are never rewritten, and may be very many."""
    with suppress(OSError):
        root = run.stat()
        if sys.platform == "win32" or not root.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return
        parts = [part for part in run.iterdir() if part.name != "frames" and not part.is_symlink()]
        for path in [*parts, *(below for part in parts for below in part.rglob("*"))]:
            now = path.lstat()
            if now.st_uid != os.geteuid() or stat.S_ISLNK(now.st_mode):
                continue
            wanted = root.st_mode & SHARED_BITS & (0o777 if stat.S_ISDIR(now.st_mode) else 0o666)
            if now.st_gid != root.st_gid:
                with suppress(OSError):
                    os.chown(path, -1, root.st_gid)
            if wanted & ~now.st_mode:
                path.chmod(stat.S_IMODE(now.st_mode) | wanted)

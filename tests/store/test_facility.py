"""Machines with several users, without locks, or with files that cannot be moved yet."""

import errno
import os
import re
import shutil
import stat
import sys
from pathlib import Path

import pytest

from laueot import InputError
from laueot.runtime.compiled import kernel
from napari_laueot import Run
from napari_laueot.formats import atomic
from napari_laueot.store import groups

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="imitates POSIX file systems")


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def fail_where(monkeypatch, name, code, applies):
    real = getattr(os, name)

    def call(*arguments, **more):
        return (failing(code) if applies(*arguments) else real)(*arguments, **more)

    monkeypatch.setattr(os, name, call)


def token(run):
    return Run.open(run.path).snapshot().state.fit.attrs["token"]


def twice(value):
    return 2 * value


def test_kernels_run_where_numba_may_write_nowhere(monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", failing(errno.EROFS))  # numba's test of a folder
    assert (uncached := kernel(twice))(2) == 4
    assert uncached.stats.cache_path is None


def test_another_users_lock_file_opens_and_still_locks(run, monkeypatch):
    def writes_lock(path, flags, *_):
        return str(path).endswith(".lock") and flags & os.O_RDWR

    fail_where(monkeypatch, "open", errno.EACCES, writes_lock)
    run.mark_outliers([1])
    with groups.locked(run.path), pytest.raises(InputError, match="wait for it"):
        run.mark_outliers([2])
    assert run.spots.marked.values.nonzero()[0].tolist() == [1]


def test_new_parts_of_a_shared_run_are_shared_and_those_of_a_private_one_are_not(run):
    before = os.umask(0o077)
    try:
        run.mark_outliers([1])
        assert stat.S_IMODE((run.path / "spots/curation/zarr.json").stat().st_mode) == 0o600
        run.path.chmod(0o770)
        run.refit()
    finally:
        os.umask(before)
    modes = {stat.S_IMODE(path.stat().st_mode) for path in (run.path / "fit").rglob("*")}
    assert modes == {0o660, 0o770}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.parametrize("may_write_beside", [True, False])
def test_without_flock_a_killed_writers_file_is_named(run, monkeypatch, code, may_write_beside):
    with monkeypatch.context() as patch:
        patch.setattr("fcntl.flock", failing(code))
        patch.setattr(os, "access", lambda *_: may_write_beside)
        run.mark_outliers([1])
        with monkeypatch.context() as killed:
            killed.setattr(os, "unlink", lambda *_: None)
            with groups.locked(run.path):
                pass
        with pytest.raises(InputError, match=f"process {os.getpid()}"):
            run.mark_outliers([2])
    with pytest.raises(InputError) as refusal:  # also on a node that has flock
        run.mark_outliers([2])
    named = Path(re.search("remove (.*)", str(refusal.value))[1])
    assert named.parent == (run.path.parent if may_write_beside else run.path)
    named.unlink()
    run.mark_outliers([3])
    assert run.spots.marked.values.nonzero()[0].tolist() == [1, 3]


def test_a_fit_is_saved_though_files_of_the_old_ones_cannot_be_removed(run, monkeypatch):
    tokens = {token(run)}
    with monkeypatch.context() as patch:
        fail_where(patch, "unlink", errno.EBUSY, lambda path: str(path).endswith(".nfs01"))
        for _ in range(2):
            (run.path / "fit" / ".nfs01").touch()
            tokens.add(token(run.refit()))
    assert len(tokens) == 3
    run.mark_outliers([1])
    assert not list(run.path.glob(".*"))


def test_a_rename_waits_for_a_reader(run, monkeypatch):
    refusals = iter([True, True, False, True])
    fail_where(monkeypatch, "replace", errno.EACCES, lambda *_: next(refusals, False))
    run.mark_outliers([1])
    assert Run.open(run.path).spots.marked[1]


def test_a_fit_is_saved_though_a_reader_never_lets_go_of_the_old_one(run, monkeypatch):
    tokens = [token(run)]
    with monkeypatch.context() as patch:
        patch.setattr(atomic, "PAUSES_S", ())
        fail_where(patch, "replace", errno.EACCES, lambda source, _: source == run.path / "fit")
        tokens += [token(run.refit()) for _ in range(2)]
        run.mark_outliers([1])
    assert len(set(tokens)) == 3
    assert token(Run.open(shutil.copytree(run.path, run.path.with_name("copy")))) == tokens[-1]
    run.undo()
    assert groups.read_attrs(run.path / "fit")["token"] == tokens[-1]
    assert not list(run.path.glob(".*"))

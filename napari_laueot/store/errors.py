"""Refusals that a caller can do something about."""

from __future__ import annotations

from pathlib import Path

from laueot.runtime.errors import InputError


class Busy(InputError):
    """Another operation has the run's lock."""


class Occupied(InputError):
    """A new run would replace the work at `path`. `work` says in words what that is."""

    def __init__(self, path: Path, work: str) -> None:
        super().__init__(path, work)
        self.path, self.work = path, work

    def __str__(self) -> str:
        return (
            f"{self.path}: holds {self.work}. To go on with it, use Run.open({str(self.path)!r}) "
            "or laueot view. For a new run, choose another name, or overwrite it (--overwrite)"
        )

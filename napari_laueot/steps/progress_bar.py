"""Progress on standard error, for commands and notebooks."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from numba.core import event

from laueot.runtime.errors import Cancelled
from laueot.runtime.progress import Progress, silent

COMPILING = "Compiling for this machine, on the first run only"


class StageLines:
    """One line for each stage, for a log file."""

    def __init__(self) -> None:
        self._last = ""

    def __call__(self, stage: str, done: float) -> None:
        if (stage := stage.split(":")[0]) != self._last:
            print(stage, file=sys.stderr, flush=True)
            self._last = stage


class _FirstCompile(event.Listener):
    """Calls `announce` once, if a kernel is not in the cache."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce: Callable[[], None] | None = announce

    def on_start(self, _: event.Event) -> None:
        announce, self._announce = self._announce, None
        if announce:
            announce()

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def _bar() -> Iterator[Progress]:
    from tqdm import tqdm

    with tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}% |{bar:20}| {desc}") as bar:

        def show(stage: str, done: float) -> None:
            if stage == COMPILING:
                bar.write(stage, sys.stderr)
                return
            bar.set_description_str(stage, refresh=not stage.startswith(bar.desc[:8] or "?"))
            bar.update(done - bar.n)

        yield show


@contextmanager
def reporting(progress: Progress | None) -> Iterator[Progress]:
    """`progress` or, with none, a bar wherever a person is watching. It is told of any
    compiling."""
    if progress is None and ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        with _bar() as bar, reporting(bar):
            yield bar
        return
    report = progress or silent

    def announce() -> None:
        with suppress(Cancelled):  # not from within the compiler: the next report will raise it
            report(COMPILING, 0)

    with event.install_listener("numba:compile", _FirstCompile(announce)):
        yield report

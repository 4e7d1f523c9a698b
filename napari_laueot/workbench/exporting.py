"""The buttons that write a file. None replaces one unasked."""

from __future__ import annotations

from collections.abc import Callable, Collection
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import NamedTuple

from napari_laueot.outputs import export
from napari_laueot.outputs.report import write_report
from napari_laueot.outputs.summary import outdated_note
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.workbench.guidance import outdated_on_screen
from napari_laueot.workbench.session import Question, Session


class Kind(NamedTuple):
    name: str  # of its file, after the run's
    suffixes: Collection[str]
    write: Callable[[Snapshot, Path, Callable[[], Snapshot]], None]  # the last gives it with a map


KINDS = {
    "grains": Kind(
        "grains.csv",
        export.GRAIN_WRITERS,
        lambda now, path, mapped: export.export(now, {"grains": path}, mapped),
    ),
    "spots": Kind(
        "spots-indexed.csv",
        export.SPOT_WRITERS,
        lambda now, path, mapped: export.export(now, {"spots": path}, mapped),
    ),
    "report": Kind(
        "report.html", export.HTML_SUFFIXES, lambda now, path, _: write_report(now, path)
    ),
    "geometry": Kind(
        "calibrated.yaml",
        export.YAML_SUFFIXES,
        lambda now, path, _: export.write_experiment(now.state, path),
    ),
}


def suggested_path(snapshot: Snapshot, what: str) -> Path:
    run = snapshot.state.path
    return run.with_name(f"{run.stem}-{KINDS[what].name}")


def save(session: Session, what: str, path: Path) -> None:
    """Write the run as it is shown."""

    def write() -> None:
        run, snapshot = session.shown()
        note = outdated_note(outdated_on_screen(snapshot.state, session.draft))

        def finish(outcome: Future[None]) -> str:
            outcome.result()
            session.show(run)  # which may have a new map
            return f"Saved {path}." + f"\nNote: this export is out of date. {note}" * bool(note)

        session.start(
            lambda progress: KINDS[what].write(snapshot, path, partial(run.mapped, progress)),
            finish,
        )

    def begin() -> None:
        export.check_output(session.shown()[1].state, path, KINDS[what].suffixes)
        if path.is_file():
            session.ask(Question(f"{path} exists. Replace it?", "Replace", write, "Keep it"))
        else:
            write()

    session.attempt(begin)

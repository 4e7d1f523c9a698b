"""The buttons that write a file. None replaces one unasked."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from laueot.runtime.errors import InputError
from napari_laueot.outputs import export, tables
from napari_laueot.outputs.report import write_report
from napari_laueot.outputs.summary import outdated_note
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.workbench import loading
from napari_laueot.workbench.guidance import outdated_on_screen
from napari_laueot.workbench.session import Question, Session

Write = Callable[[Snapshot, Callable[[], Snapshot]], Any]  # the second gives it with a map


class Kind(NamedTuple):
    name: str  # of its file, after the run's
    suffixes: Collection[str]


KINDS = {
    "grains": Kind("grains.csv", export.GRAIN_WRITERS),
    "spots": Kind("spots-indexed.csv", export.SPOT_WRITERS),
    "sizes": Kind("sizes.csv", [".csv"]),
    "boundaries": Kind("boundaries.csv", [".csv"]),
    "map": Kind("map.vtk", export.MAP_WRITERS),
    "report": Kind("report.html", export.HTML_SUFFIXES),
    "geometry": Kind("calibrated.yaml", export.YAML_SUFFIXES),
}


def suggested_path(snapshot: Snapshot | None, name: str) -> Path:
    """Beside the run, and named after it."""
    run = snapshot.state.path if snapshot else Path("run").absolute()
    return run.with_name(f"{run.stem}-{name}")


def _unless_kept(session: Session, paths: Sequence[Path], write: Callable[[], Any]) -> Any:
    if taken := next(filter(Path.is_file, paths), None):
        return session.ask(Question(f"{taken} exists. Replace it?", "Replace", write, "Keep it"))
    return write()


def _save(session: Session, paths: Sequence[Path], write: Write) -> None:
    """Write the run as it is shown."""

    def begin() -> None:
        run, snapshot = session.shown()
        note = outdated_note(outdated_on_screen(snapshot.state, session.draft))

        def finish(outcome: Future[None]) -> str:
            outcome.result()
            session.show(run)  # which may have a new map
            names = " and ".join([str(paths[0]), *(path.name for path in paths[1:])])
            return f"Saved {names}." + f"\nNote: this export is out of date. {note}" * bool(note)

        session.start(lambda progress: write(snapshot, partial(run.mapped, progress)), finish)

    _unless_kept(session, paths, begin)


def save(session: Session, what: str, path: Path, section: str = "") -> None:
    """One of the `KINDS`."""

    def write(snapshot: Snapshot, mapped: Callable[[], Snapshot]) -> None:
        if what == "report":
            write_report(snapshot, path)
        elif what == "geometry":
            export.write_experiment(snapshot.state, path)
        else:
            chosen = export.Choices(section if path.suffix.lower() in export.OF_SECTIONS else "")
            export.export(snapshot, {"grains" if what == "map" else what: path}, mapped, chosen)

    def begin() -> None:
        export.check_output(session.shown()[1].state, path, KINDS[what].suffixes)
        _save(session, [path], write)

    session.attempt(begin)


def save_figure(
    session: Session, path: Path, name: str, width_mm: float | None, options: dict[str, Any]
) -> None:
    """As it is on the screen, so no shapes are measured for it."""
    from napari_laueot.outputs.figures import catalogue  # slow to load

    catalogue.check_figure_file(session.shown()[1], path, width_mm)
    paths = path, catalogue.numbers_path(path)
    _save(
        session, paths, lambda now, _: catalogue.save_figure(now, path, name, width_mm, **options)
    )


def save_comparison(session: Session, other: Snapshot | None, path: Path) -> None:
    if other is None:
        raise InputError("choose the other run first")
    _save(
        session,
        [path],
        lambda now, _: export.write_table((now, other), path, tables.comparison(now, other)[0]),
    )


def save_form(session: Session, path: Path) -> Any:
    export.check_kind(path, export.YAML_SUFFIXES)
    return _unless_kept(session, [path], partial(loading.save, session.draft, path))

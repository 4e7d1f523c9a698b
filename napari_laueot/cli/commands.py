"""The commands that are more than one call of `Run`."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from laueot.model.settings import Settings
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from napari_laueot.detection.settings import Detection
from napari_laueot.formats import atomic
from napari_laueot.outputs.screen import open_workbench, why_no_window
from napari_laueot.outputs.summary import outdated_note, progress_line
from napari_laueot.run import Run
from napari_laueot.store.outdated import outdated


def _check_device(device: str) -> None:
    if device != "cpu":
        from laueot.indexing import check_device  # loads torch

        check_device(device)


def index_experiment(
    experiment: Path,
    output: Path,
    settings: Mapping[str, Any],
    detection: Mapping[str, Any],
    start_from: Path | None,
    overwrite: bool,
    progress: Progress | None,
    scheduler: str | None,
) -> Run:
    """Every option is checked first, so that a mistyped one cannot cost an overwritten run."""
    chosen, wanted = Settings(**settings), Detection(**detection)
    _check_device(chosen.device)
    if start_from:
        from napari_laueot.formats.experiment import read_experiment
        from napari_laueot.formats.grain_list import read_grains

        read_grains(start_from, read_experiment(experiment))
    run = Run.create(
        experiment, output, overwrite=overwrite, progress=progress, scheduler=scheduler
    )
    settings = {**settings, **asdict(wanted)}
    if start_from:
        return run.import_grains(start_from, progress=progress, scheduler=scheduler, **settings)
    return run.index(progress=progress, scheduler=scheduler, **settings)


def watch_experiment(
    experiment: Path,
    output: Path,
    settings: Mapping[str, Any],
    overwrite: bool,
    progress: Progress | None,
    scheduler: str | None,
) -> None:
    """A line for each update, and the summary at the end or after Ctrl+C."""
    _check_device(settings.get("device", "cpu"))
    run: Run | None = None
    options: dict[str, Any] = {"overwrite": overwrite, "progress": progress, "scheduler": scheduler}
    try:
        for run in Run.watch(experiment, output, **options, **settings):
            print(progress_line(run.snapshot().state), flush=True)
    except KeyboardInterrupt:
        print("Stopped. To carry on, repeat the command without --overwrite.", file=sys.stderr)
    if run:
        print(run.summary())


@contextmanager
def handing_on(*paths: Path) -> Iterator[Run]:
    """The first of these runs. If one is out of date, a note follows what the block writes."""
    from napari_laueot.outputs.export import OutdatedExport

    runs = [Run.open(path) for path in paths]
    with warnings.catch_warnings(action="ignore", category=OutdatedExport):
        yield runs[0]
    for run in runs:
        if note := outdated_note(outdated(run.snapshot().state)):
            print(f"Note: this export is out of date. {note}", file=sys.stderr)


def view_run(path: Path, picture: Path | None, with_map: bool = False) -> None:
    run = Run.open(path)
    if not (cause := why_no_window()):
        import napari

        viewer = run.view()
        if with_map:
            open_workbench(viewer, "")[1].desk.act("3d")
        napari.run()
    elif picture:
        from napari_laueot.outputs.export import check_output

        check_output(run.snapshot().state, picture, [".png"])
        with atomic.new_file(picture) as staged:
            figure = run.plot("volume") if with_map else run.plot("overlay")
            figure.savefig(staged, format="png", dpi=160)
        print(f"No window opens, since {cause}.\nHere is a picture instead: {picture.absolute()}")
    else:
        raise InputError(f"{cause}. Or try --picture FILE.png, or laueot report")

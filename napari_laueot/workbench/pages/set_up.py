"""The page that describes an experiment, and imports, saves or simulates it."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from napari_laueot.workbench import exporting, loading, running
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.controls import (
    Browse,
    Group,
    Page,
    Row,
    button,
    file_button,
    line,
    number,
    row,
    text,
    tick,
)
from napari_laueot.workbench.pages import beam, crystal, detectors, stage
from napari_laueot.workbench.pages.form import editing

YAML = "Experiment (*.yaml *.yml)"


def _files(bench: Bench) -> Row:
    session = bench.session
    return line(
        file_button(
            "open experiment",
            "Open…",
            "Fill the form from an experiment file or a laueotx config",
            Browse("open", YAML),
            partial(loading.open_experiment, session),
        ),
        file_button(
            "save experiment",
            "Save…",
            "Write the form as an experiment file",
            Browse("save", YAML),
            partial(exporting.save_form, session),
            "experiment.yaml",
        ),
        button(
            "falcon",
            "FALCON",
            "Take the detectors and the energy range of FALCON at PSI",
            partial(loading.take_falcon, session.draft),
        ),
        file_button(
            "open run",
            "Open run…",
            "Open the folder of an earlier run",
            Browse("folder"),
            partial(loading.open_run, session),
        ),
        button(
            "next sample",
            "Next sample",
            "Close this run, and keep its instrument and phases for new data",
            partial(loading.next_sample, session),
        ),
    )


def _simulation(bench: Bench) -> list[Row]:
    grains, noise, images = (
        bench.kept(*each)
        for each in (("grain number", 20), ("scatter", 0.05), ("frames too", False))
    )

    def simulate(folder: Path) -> None:
        running.simulate(
            bench.session, folder, grains=grains[0], noise_deg=noise[0], images=images[0]
        )

    return [
        row(
            "grains", number("grain number", "How many grains to simulate", *grains, is_whole=True)
        ),
        row("ray noise (°)", number("scatter", "The scatter of the simulated rays", *noise)),
        line(
            tick(
                "frames too", "write frames", "Simulate frames, and not only a spot list", *images
            ),
            file_button(
                "simulate",
                "Simulate…",
                "Write a simulated measurement into a new folder, and open it",
                Browse("save"),
                simulate,
                "simulated",
            ),
        ),
    ]


def page(bench: Bench) -> Page:
    session, draft = bench.session, bench.session.draft
    expert = [
        *detectors.expert_rows(bench),
        *crystal.expert_rows(bench),
        *beam.expert_rows(draft),
        *stage.expert_rows(draft),
    ]
    store = draft.entries.store, editing(draft, partial(setattr, draft.entries, "store"))
    keeping = row(
        "save the run in",
        text(
            "run",
            "A new folder for the frames, spots, grains and edits",
            *store,
            "run.zarr",
            Browse("save", "Run (*.zarr)"),
        ),
        button(
            "import",
            "Import",
            "Copy the data into the run, or apply a changed set-up to it",
            partial(running.import_data, session),
        ),
    )
    return [
        Group([_files(bench)]),
        Group([*detectors.data_rows(bench), *detectors.pose_rows(bench)], "Data and detectors"),
        Group(crystal.rows(bench), "Crystal"),
        Group([*beam.rows(draft), *stage.rows(draft)], "Beam, sample and stage"),
        Group(expert, "Expert", is_open=False),
        Group(_simulation(bench), "Simulate, to plan a measurement", is_open=False),
        Group([keeping], stays=True),
    ]

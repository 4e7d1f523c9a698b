"""The commands that make or change a run. Each imports what it needs, so that --help is quick."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from laueot.runtime.errors import InputError
from napari_laueot.cli.app import RunPath, app, given, option, progress

Transport = Annotated[str | None, option("outlier (default), fixed, partial or unbalanced.")]
Parameter = Annotated[float | None, option("In place of the transport's default; see the manual.")]
MStep = Annotated[str | None, option("joint (default) or alternating.")]
Calibrate = Annotated[
    bool | None, option("Refine every detector, or nothing (as the data demand).")
]
Strain = Annotated[
    bool | None,
    option("Refine each grain's strain always, or never. By default, as the data demand."),
]
Device = Annotated[str | None, option("Where torch works: cpu (default) or cuda.")]
Scheduler = Annotated[str | None, option("Work on this dask cluster.", metavar="ADDRESS")]
Verbose = Annotated[bool, option("Log each proposal, its gain and the decision.", "--verbose")]


@app.command()
def index(
    experiment: Annotated[Path, typer.Argument(metavar="EXPERIMENT.yaml")],
    output: Annotated[
        Path, option("The folder of the new run.", "--output", "-o", metavar="RUN.zarr")
    ],
    search: Annotated[str | None, option("poles (default) or sobol.")] = None,
    starts: Annotated[int | None, option("Sobol starts for each phase (5000).")] = None,
    transport: Transport = None,
    transport_parameter: Parameter = None,
    m_step: MStep = None,
    grain_count: Annotated[str | None, option("auto (default), elbow or a number.")] = None,
    start_from: Annotated[
        Path | None, option("Fit the grains of this .csv or .fit file; do not search.")
    ] = None,
    calibrate: Calibrate = None,
    strain: Strain = None,
    threshold: Annotated[float | None, option("Least significance of a spot, in σ (5).")] = None,
    width_px: Annotated[float | None, option("σ of a usual spot (measured).")] = None,
    despike: Annotated[bool | None, option("Remove gamma hits and hot pixels (yes).")] = None,
    polarity: Annotated[str | None, option("Of the spots: auto (default), bright or dark.")] = None,
    seed: Annotated[int | None, option("Of the search (0).")] = None,
    device: Device = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, option("Replace a finished run.", "--overwrite")] = False,
    watch: Annotated[bool, option("Take the frames as they are written.", "--watch")] = False,
    verbose: Verbose = False,
) -> None:
    """Import an experiment, detect its spots, find its grains and print a summary.

    Run it again to resume after an interruption.
    """
    from napari_laueot.cli.commands import index_experiment, watch_experiment

    count = int(grain_count) if grain_count and grain_count.isdecimal() else grain_count
    settings = given(
        search=search,
        starts=starts,
        transport=transport,
        transport_parameter=transport_parameter,
        m_step=m_step,
        grain_count=count,
        calibrate=calibrate,
        strain=strain,
        seed=seed,
        device=device,
    )
    detection = given(threshold=threshold, width_px=width_px, despike=despike, polarity=polarity)
    if watch:
        if start_from:
            raise InputError("--watch searches for its grains: leave out --start-from")
        watch_experiment(
            experiment, output, settings | detection, overwrite, progress(verbose), scheduler
        )
        return
    run = index_experiment(
        experiment, output, settings, detection, start_from, overwrite, progress(verbose), scheduler
    )
    print(run.summary())


@app.command()
def refit(
    run: RunPath,
    search_again: Annotated[
        bool, option("Also search the unexplained spots.", "--search-again")
    ] = False,
    transport: Transport = None,
    transport_parameter: Parameter = None,
    m_step: MStep = None,
    calibrate: Calibrate = None,
    strain: Strain = None,
    device: Device = None,
    scheduler: Scheduler = None,
    verbose: Verbose = False,
) -> None:
    """Refit the present grains under the present curation, with the last fit's settings."""
    from napari_laueot.run import Run

    settings = given(
        transport=transport,
        transport_parameter=transport_parameter,
        m_step=m_step,
        calibrate=calibrate,
        strain=strain,
        device=device,
    )
    opened = Run.open(run)
    method = opened.search_again if search_again else opened.refit
    print(method(progress=progress(verbose), scheduler=scheduler, **settings).summary())


@app.command()
def shapes(
    run: RunPath, device: Device = None, scheduler: Scheduler = None, verbose: Verbose = False
) -> None:
    """Fit the grains' shapes to the frames, and store the map."""
    from napari_laueot.run import Run

    options = given(device=device, scheduler=scheduler)
    print(Run.open(run).shapes(progress=progress(verbose), **options).summary())


@app.command()
def view(
    run: RunPath,
    picture: Annotated[
        Path | None, option("Where no window can open, save a picture here instead.")
    ] = None,
    with_map: Annotated[bool, option("Show the grain map too.", "--map")] = False,
) -> None:
    """Open napari with the panel docked and the run loaded."""
    from napari_laueot.cli.commands import view_run

    view_run(run, picture, with_map)


@app.command()
def simulate(
    experiment: Annotated[
        Path | None,
        typer.Argument(
            metavar="[EXPERIMENT.yaml]", help="Phases and instrument (a coarse FALCON)."
        ),
    ] = None,
    output: Annotated[Path, option("The folder to make (simulated).", "--output", "-o")] = Path(
        "simulated"
    ),
    grains: Annotated[int | None, option("Their number (12).")] = None,
    images: Annotated[
        bool, option("Write TIFF frames in place of a spot list.", "--images")
    ] = False,
    shapes: Annotated[
        bool, option("Write frames of grains that fill a cylinder, with their shapes.", "--shapes")
    ] = False,
    noise_deg: Annotated[float | None, option("Of the rays (the experiment's, or 0.05).")] = None,
    outliers: Annotated[float | None, option("Spurious spots per true spot (0.1).")] = None,
    missing: Annotated[float | None, option("The share of true spots to drop (0).")] = None,
    seed: Annotated[int | None, option("Of the random numbers (0).")] = None,
) -> None:
    """Write a simulated experiment, with its true grains."""
    from napari_laueot.outputs.simulating import simulate_experiment

    options = given(
        grains=grains, noise_deg=noise_deg, outliers=outliers, missing=missing, seed=seed
    )
    print(
        simulate_experiment(
            output, experiment, images=images, shapes=shapes, progress=progress(), **options
        )
    )


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a log in a legacy code page has no ω
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        app()
    except InputError as error:
        print(f"laueot: {error}", file=sys.stderr)
        sys.exit(2)

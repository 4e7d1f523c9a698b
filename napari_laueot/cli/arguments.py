"""The commands and their flags. Each imports what it needs, so that --help answers at once."""

from __future__ import annotations

import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from laueot.runtime.errors import InputError

app = typer.Typer(
    help="Laue indexing with optimal transport: from frames or spots to grains.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, show_default=False, **more)


RunPath = Annotated[Path, typer.Argument(metavar="RUN.zarr")]
Transport = Annotated[str | None, _option("outlier (default), fixed, partial or unbalanced.")]
Parameter = Annotated[float | None, _option("In place of the transport's default; see the manual.")]
MStep = Annotated[str | None, _option("joint (default) or alternating.")]
Calibrate = Annotated[
    bool | None, _option("Refine every detector, or nothing (as the data demand).")
]
Strain = Annotated[
    bool | None,
    _option("Refine each grain's strain always, or never. By default, as the data demand."),
]
Device = Annotated[str | None, _option("Where torch works: cpu (default) or cuda.")]
Scheduler = Annotated[str | None, _option("Work on this dask cluster.", metavar="ADDRESS")]
Verbose = Annotated[bool, _option("Log each proposal, its gain and the decision.", "--verbose")]


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _progress(verbose: bool = False) -> Any:
    """A bar in a terminal, and plain lines in a log or between the solver's own."""
    from napari_laueot.steps.progress_bar import StageLines

    if verbose:
        logging.getLogger("laueot").addHandler(logging.StreamHandler())
        logging.getLogger("laueot").setLevel(logging.INFO)
    return None if sys.stderr.isatty() and not verbose else StageLines()


@app.command()
def index(
    experiment: Annotated[Path, typer.Argument(metavar="EXPERIMENT.yaml")],
    output: Annotated[
        Path, _option("The run store to make.", "--output", "-o", metavar="RUN.zarr")
    ],
    search: Annotated[str | None, _option("poles (default) or sobol.")] = None,
    starts: Annotated[int | None, _option("Sobol starts for each phase (5000).")] = None,
    transport: Transport = None,
    transport_parameter: Parameter = None,
    m_step: MStep = None,
    grain_count: Annotated[str | None, _option("auto (default), elbow or a number.")] = None,
    start_from: Annotated[
        Path | None, _option("Fit the grains of this .csv or .fit file; do not search.")
    ] = None,
    calibrate: Calibrate = None,
    strain: Strain = None,
    threshold: Annotated[float | None, _option("Least significance of a spot, in σ (5).")] = None,
    width_px: Annotated[float | None, _option("σ of a usual spot (measured).")] = None,
    despike: Annotated[bool | None, _option("Remove gamma hits and hot pixels (yes).")] = None,
    polarity: Annotated[
        str | None, _option("Of the spots: auto (default), bright or dark.")
    ] = None,
    seed: Annotated[int | None, _option("Of the search (0).")] = None,
    device: Device = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, _option("Replace a finished run.", "--overwrite")] = False,
    watch: Annotated[bool, _option("Take the frames as they are written.", "--watch")] = False,
    verbose: Verbose = False,
) -> None:
    """Import an experiment, detect its spots, find its grains and print a summary.

    Run it again to resume after an interruption.
    """
    from napari_laueot.cli.commands import index_experiment, watch_experiment

    count = int(grain_count) if grain_count and grain_count.isdecimal() else grain_count
    settings = _given(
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
    detection = _given(threshold=threshold, width_px=width_px, despike=despike, polarity=polarity)
    if watch:
        if start_from:
            raise InputError("--watch searches for its grains: leave out --start-from")
        watch_experiment(
            experiment, output, settings | detection, overwrite, _progress(verbose), scheduler
        )
        return
    run = index_experiment(
        experiment,
        output,
        settings,
        detection,
        start_from,
        overwrite,
        _progress(verbose),
        scheduler,
    )
    print(run.summary())


@app.command()
def refit(
    run: RunPath,
    search_again: Annotated[
        bool, _option("Also search the unexplained spots.", "--search-again")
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

    settings = _given(
        transport=transport,
        transport_parameter=transport_parameter,
        m_step=m_step,
        calibrate=calibrate,
        strain=strain,
        device=device,
    )
    opened = Run.open(run)
    method = opened.search_again if search_again else opened.refit
    print(method(progress=_progress(verbose), scheduler=scheduler, **settings).summary())


@app.command()
def shapes(run: RunPath, device: Device = None, verbose: Verbose = False) -> None:
    """Fit the grains' shapes to the frames, and store the map."""
    from napari_laueot.run import Run

    print(Run.open(run).shapes(progress=_progress(verbose), **_given(device=device)).summary())


@app.command()
def export(
    run: RunPath,
    grains: Annotated[
        Path | None, _option(".csv, .ctf, .ang, .vtk or .fit", metavar="FILE")
    ] = None,
    spots: Annotated[Path | None, _option(".csv", metavar="FILE")] = None,
    experiment: Annotated[
        Path | None, _option("An experiment file with the calibrated geometry.", metavar="FILE")
    ] = None,
) -> None:
    """Write the grains, the spots or the geometry. The extension picks the format."""
    from napari_laueot.cli.commands import export_run

    export_run(run, grains, spots, experiment, _progress())


@app.command()
def report(
    run: RunPath,
    output: Annotated[Path, _option("The page to write.", "--output", "-o")] = Path("report.html"),
) -> None:
    """Write the tables and plots as one self-contained HTML page."""
    from napari_laueot.cli.commands import say_if_outdated
    from napari_laueot.run import Run

    opened = Run.open(run)
    opened.report(output)
    say_if_outdated(opened)


@app.command()
def view(
    run: RunPath,
    picture: Annotated[
        Path | None, _option("Where no window can open, save a picture here instead.")
    ] = None,
    with_map: Annotated[bool, _option("Show the grain map too.", "--map")] = False,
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
    output: Annotated[Path, _option("The folder to make (simulated).", "--output", "-o")] = Path(
        "simulated"
    ),
    grains: Annotated[int | None, _option("Their number (12).")] = None,
    images: Annotated[
        bool, _option("Write TIFF frames in place of a spot list.", "--images")
    ] = False,
    shapes: Annotated[
        bool, _option("Write frames of grains that fill a cylinder, with their shapes.", "--shapes")
    ] = False,
    noise_deg: Annotated[float | None, _option("Of the rays (the experiment's, or 0.05).")] = None,
    outliers: Annotated[float | None, _option("Spurious spots per true spot (0.1).")] = None,
    missing: Annotated[float | None, _option("The share of true spots to drop (0).")] = None,
    seed: Annotated[int | None, _option("Of the random numbers (0).")] = None,
) -> None:
    """Write a simulated experiment, with its true grains."""
    from napari_laueot.outputs.simulating import simulate_experiment

    options = _given(
        grains=grains, noise_deg=noise_deg, outliers=outliers, missing=missing, seed=seed
    )
    print(
        simulate_experiment(
            output, experiment, images=images, shapes=shapes, progress=_progress(), **options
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

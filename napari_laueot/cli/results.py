"""The commands that hand results on."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from napari_laueot.cli.app import RunPath, app, given, option, progress

Table = Annotated[Path | None, option(".csv", metavar="FILE")]
Slip = Annotated[str | None, option("As in '{110}<111>, {112}<111>' (the lattice's usual one).")]
Section = Annotated[str | None, option("x, y or z, or with its place in mm, as in y=0.25 (z).")]
Along = Annotated[str | None, option("Where to: beam (default), vertical, horizontal or 'X Y Z'.")]
Vertical = Annotated[str | None, option("A second direction for the vertical, as in '0 0 1'.")]
Three = tuple[int, int, int] | None


@app.command()
def export(
    run: RunPath,
    grains: Annotated[
        Path | None, option(".csv, .vtk, .h5, .dream3d, .ctf, .ang or .fit", metavar="FILE")
    ] = None,
    spots: Table = None,
    sizes: Table = None,
    boundaries: Table = None,
    schmid: Table = None,
    experiment: Annotated[
        Path | None, option("An experiment file with the calibrated geometry.", metavar="FILE")
    ] = None,
    section: Section = None,
    load_axis: Annotated[str | None, option("For --schmid: x, y, z (default) or 'X Y Z'.")] = None,
    slip: Slip = None,
) -> None:
    """Write tables, maps or the geometry. The extension picks the format."""
    from napari_laueot.cli.commands import handing_on

    files = given(grains=grains, spots=spots, sizes=sizes, boundaries=boundaries, schmid=schmid)
    choices = given(section=section, load_axis=load_axis, slip=slip)
    with handing_on(run) as opened:
        if files or not experiment:
            opened.export(**files, **choices, progress=progress())
        if experiment:
            opened.save_experiment(experiment)


@app.command()
def report(
    run: RunPath,
    output: Annotated[Path, option("The page to write.", "--output", "-o")] = Path("report.html"),
) -> None:
    """Write the verdict, the table, the figures and the methods as one HTML page."""
    from napari_laueot.cli.commands import handing_on

    with handing_on(run) as opened:
        opened.report(output)


@app.command()
def figure(
    run: RunPath,
    name: Annotated[str, typer.Argument(help="Such as volume, sizes, boundaries or pole_figure.")],
    output: Annotated[Path, option(".svg, .pdf or .png", "--output", "-o", metavar="FILE")],
    width_mm: Annotated[float | None, option("In print (85 or 170).")] = None,
    grain: Annotated[list[int] | None, option("One to single out. Repeat it for more.")] = None,
    frame: Annotated[int | None, option("Of the overlay, from 0.")] = None,
    colour: Annotated[
        str | None, option("Of the 3D map: ipf (default), size or confidence.")
    ] = None,
    cut_open: Annotated[
        bool | None, option("Take the nearest eighth off the volume (yes).")
    ] = None,
    section: Section = None,
    quantity: Annotated[str | None, option("Of a scan's map, such as kam (ipf_z).")] = None,
    layer: Annotated[str | None, option("Of a scan: film (default), largest or second.")] = None,
    hkl: Annotated[str | None, option("Of a pole figure, as in '111' or '1 1 1; 2 0 0'.")] = None,
    direction: Annotated[str | None, option("In the sample: x, y, z (default) or 'X Y Z'.")] = None,
    contours: Annotated[bool | None, option("Weighted by volume, in m.r.d. (no).")] = None,
    half_width_deg: Annotated[float | None, option("Of the contours' smoothing (10).")] = None,
    projection: Annotated[str | None, option("stereographic (default) or equal-area.")] = None,
    slip: Slip = None,
    other: Annotated[Path | None, option("The run to compare with.", metavar="RUN.zarr")] = None,
    target: Annotated[str | None, option("To align, as in '[1 1 0]' or '(1 1 1)'.")] = None,
    along: Along = None,
    vertical: Vertical = None,
) -> None:
    """Write a figure for print and its numbers as CSV, and print its caption."""
    from napari_laueot.cli.commands import handing_on

    options = given(width_mm=width_mm, grains=grain, frame=frame, other=other)
    options |= given(
        colour=colour, cut_open=cut_open, section=section, quantity=quantity, layer=layer
    )
    options |= given(hkl=hkl, direction=direction, contours=contours, half_width_deg=half_width_deg)
    options |= given(
        projection=projection, slip=slip, target=target, along=along, vertical=vertical
    )
    with handing_on(run) as opened:
        print(opened.save_figure(name.replace("-", "_"), output, progress=progress(), **options))


@app.command()
def compare(
    before: Annotated[Path, typer.Argument(metavar="A.zarr")],
    after: Annotated[Path, typer.Argument(metavar="B.zarr")],
    output: Annotated[
        Path | None, option("A row for each grain.", "--output", "-o", metavar="FILE.csv")
    ] = None,
) -> None:
    """Pair the grains of two states of one sample, and say how each has changed."""
    from napari_laueot.cli.commands import handing_on

    with handing_on(before, after) as opened:
        print(opened.compare(after, output, progress=progress()).summary)


@app.command()
def align(
    run: RunPath,
    direction: Annotated[Three, option("The target, as a direction.", metavar="U V W")] = None,
    plane: Annotated[Three, option("The target, as a plane's normal.", metavar="H K L")] = None,
    along: Along = None,
    vertical: Annotated[
        Three, option("A second direction for the vertical.", metavar="U V W")
    ] = None,
    grain: Annotated[int | None, option("Its id (the one with the most spots).")] = None,
    picture: Annotated[
        Path | None, option("The predicted pattern: .svg, .pdf or .png", metavar="FILE")
    ] = None,
    as_json: Annotated[
        bool, option("Print a list of all settings, the best first.", "--json")
    ] = False,
) -> None:
    """Say what lies along the beam, and give the stage's angles that bring a target there."""
    from napari_laueot.cli.commands import handing_on

    with handing_on(run) as opened:
        aims = given(along=along, vertical=vertical)
        found = opened.align(direction, plane=plane, grain=grain, **aims)
        if picture:
            target = "({} {} {})".format(*plane) if plane else direction
            grains = None if grain is None else [grain]
            opened.save_figure("alignment", picture, grains=grains, target=target, **aims)
    rows = found.to_dataframe().reset_index().drop(columns="setting", errors="ignore")
    print(json.dumps(rows.to_dict("records"), indent=1) if as_json else found.summary)

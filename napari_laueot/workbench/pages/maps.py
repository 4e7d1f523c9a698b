"""The page of the grain map: sections through a 3D one, or that of a raster scan."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from napari_laueot.outputs.predictions import has_predictions
from napari_laueot.outputs.scan_maps import LAYERS
from napari_laueot.workbench import curating, mapping, shapes
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.controls import (
    Control,
    Group,
    Page,
    Pointing,
    Row,
    button,
    choice,
    line,
    nothing,
    number,
    row,
    slider,
    tick,
    words,
)
from napari_laueot.workbench.pages.analyse import save_button

MIDDLE = 50  # per cent


def _is_scan(bench: Bench) -> bool:
    return bool(bench.session.snapshot and bench.session.snapshot.state.experiment.scan)


def _depths(bench: Bench) -> np.ndarray:
    """(3,) from 0 to 1 along x, y and z."""
    return np.array([bench.chosen.get(f"cut {axis}", MIDDLE) for axis in "xyz"]) / 100


def _colour(bench: Bench) -> str:
    colour = bench.chosen.get("map colour")
    return colour if colour in shapes.map_colours(bench.session.snapshot) else "ipf"


def _paint_scan(bench: Bench) -> None:
    shown, selection = mapping.current_map(bench.session), bench.session.selection
    frame, grains = selection.frame, list(selection.grains)

    def draw() -> tuple[Any, str, Any]:
        from napari_laueot.outputs.figures.drawing import new_figure  # slow to load
        from napari_laueot.outputs.figures.scan_map import draw_map

        assert shown
        return (figure := new_figure()), "", (shown, draw_map(figure, shown, frame, grains))

    bench.easel.ask(("scan", shown, frame, grains), draw) if shown else bench.easel.clear()


def _paint_sections(bench: Bench) -> None:
    snapshot, grains = bench.session.snapshot, list(bench.session.selection.grains)
    source, colour, depths = shapes.map_source(snapshot), _colour(bench), _depths(bench)

    def draw() -> tuple[Any, str, Any]:
        from napari_laueot.outputs.figures.drawing import new_figure  # slow to load
        from napari_laueot.outputs.figures.sections import ColouredMap, draw_slices

        assert snapshot
        shown, figure = ColouredMap(shapes.grid_of(snapshot), colour), new_figure()
        cell = tuple(
            ((np.array(shown.grid.row.shape) - 1) * depths[::-1]).round().astype(int).tolist()
        )
        return figure, "", (shown, cell, draw_slices(figure, shown, cell, grains))

    request = "sections", source, colour, depths.tolist(), grains
    bench.easel.ask(request, draw) if source else bench.easel.clear()


def paint(bench: Bench) -> None:
    (_paint_scan if _is_scan(bench) else _paint_sections)(bench)


def _point_at_scan(bench: Bench, pointing: Pointing) -> None:
    from napari_laueot.outputs.figures.scan_map import point_at

    shown, axes = bench.easel.painting.found
    point = point_at(shown, axes, *axes.figure.transFigure.transform(pointing.place))
    bench.hovered = shown.describe_point(*point) if point else ""
    if point and pointing.is_click:
        bench.session.selection.go_to(
            mapping.click_point(bench.session, shown, point, pointing.is_adding)
        )


def _point_at_section(bench: Bench, pointing: Pointing) -> None:
    from napari_laueot.outputs.figures.sections import cell_under

    shown, crossing, sections = bench.easel.painting.found
    cell = cell_under(shown.grid, crossing, sections, pointing.place)
    bench.hovered = shown.describe(cell) if cell else ""
    if pointing.is_click:
        shapes.click_cell(bench.session, shown.grid, cell, pointing.is_adding)


def _picture(bench: Bench, tooltip: str, point: Any) -> Row:
    painting = bench.easel.painting
    act = partial(point, bench) if painting.found and not bench.easel.is_painting else nothing
    return line(Control("map picture", "picture", tooltip, painting.png, act))


def _of_scan(bench: Bench) -> list[Row]:
    session, shown = bench.session, mapping.current_map(bench.session)
    if not shown:
        return [line(words("no map", "There is nothing to map yet."))]
    name, layer, show = shown.quantity.name, shown.layer, session.selection.show_map
    tolerance = shown.crystals.tolerance_deg, partial(curating.set_crystal_tolerance, session)
    edits = (
        ("Merge crystals", "Count the chosen crystals as one", curating.merge_crystals),
        ("Split off", "Make the chosen points a crystal of their own", curating.split_crystal),
        (
            "Delete crystals",
            "Remove the chosen crystals. Undo brings them back",
            curating.delete_crystals,
        ),
    )
    return [
        line(
            choice(
                "quantity",
                "What to map",
                name,
                lambda new: show(new, layer),
                mapping.map_labels(shown.snapshot),
            ),
            choice(
                "mixed points",
                "Which of several crystals a point shows",
                layer,
                partial(show, name),
                LAYERS,
            ),
        ),
        _picture(
            bench,
            "A click opens that point's frame. With Shift, it adds to the choice",
            _point_at_scan,
        ),
        line(
            *(
                button(label.lower(), label, tip, partial(edit, session))
                for label, tip, edit in edits
            )
        ),
        row(
            "join within (°)",
            number("tolerance", "Neighbours this close are one crystal", *tolerance),
            save_button(bench, "save map", "map", {"quantity": name, "layer": layer}),
        ),
    ]


def _of_solid(bench: Bench) -> list[Row]:
    session, selection, snapshot = bench.session, bench.session.selection, bench.session.snapshot
    picture, outlines, show = selection.picture, selection.has_outlines, selection.show_prediction
    open_3d, predicts = bench.abilities.open_3d_map, has_predictions(snapshot)
    cuts = (
        slider(f"cut {axis}", f"The section across {axis}", *bench.kept(f"cut {axis}", MIDDLE))
        for axis in "xyz"
    )
    return [
        line(
            button(
                "measure",
                "Measure shapes",
                "Fit the grains' shapes to the frames",
                partial(shapes.measure, session),
            ),
            button(
                "3d",
                "Open in 3D",
                "Measures the shapes first, if need be",
                partial(shapes.measure, session, open_3d),
            ).only_if(open_3d),
            choice(
                "map colour",
                "What the cells' colours show",
                _colour(bench),
                bench.kept("map colour")[1],
                shapes.map_colours(snapshot),
            ),
        ),
        line(
            words(
                "about map", bench.easel.painting.words or shapes.words_of(snapshot).splitlines()[0]
            )
        ),
        row("cut x, y, z", *cuts),
        _picture(
            bench, "A click chooses a grain. With Shift, it adds to the choice", _point_at_section
        ),
        row(
            "on the frames",
            choice(
                "prediction",
                "What the map explains, and what it leaves",
                picture,
                lambda new: show(new, outlines),
                shapes.PICTURES,
            ),
            tick(
                "outlines",
                "outlines",
                "Draw each grain's projections on the frames",
                outlines,
                partial(show, picture),
            ),
        ).only_if(predicts),
    ]


def page(bench: Bench) -> Page:
    return [Group(_of_scan(bench) if _is_scan(bench) else _of_solid(bench))]

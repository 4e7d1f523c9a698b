"""The pages that show one of the figures: any, that of an alignment, or that of a comparison."""

from __future__ import annotations

from functools import partial
from typing import Any

from laueot.runtime.errors import InputError
from napari_laueot.analysis.texture import PROJECTIONS
from napari_laueot.workbench import analysing, exporting, running, shapes
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.controls import (
    Browse,
    Control,
    Group,
    Page,
    Pointing,
    Row,
    button,
    choice,
    file_button,
    line,
    nothing,
    number,
    row,
    text,
    tick,
    words,
)

FIGURE_FILES = Browse("save", "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)")
AIMS = {name: f"∥ {name}" for name in ("beam", "vertical", "horizontal")}


def save_button(bench: Bench, key: str, name: str, options: dict[str, Any]) -> Control:
    def save(path: Any) -> None:
        exporting.save_figure(bench.session, path, name, bench.chosen.get("width"), options)

    tooltip = "For print, as PDF, SVG or PNG, with its numbers beside it as CSV"
    suggested = exporting.suggested_path(bench.session.snapshot, f"{name.replace('_', '-')}.pdf")
    return file_button(key, "Save figure…", tooltip, FIGURE_FILES, save, suggested)


def _paint(bench: Bench, name: str, options: dict[str, Any]) -> None:
    snapshot = bench.session.snapshot

    def draw() -> tuple[Any, str, Any]:
        from napari_laueot.outputs.figures.catalogue import draw  # slow to load

        if snapshot is None or (snapshot.state.fit is None and name not in analysing.OF_SPOTS):
            raise InputError("there is nothing to show yet: index first")
        figure, drawn = draw(snapshot, name, **options)
        return figure, drawn.caption if drawn.numbers else "", name

    bench.easel.ask((name, snapshot, options), draw)


def _shown(bench: Bench, key: str, act: Any = nothing) -> list[Row]:
    painting = bench.easel.painting
    picture = Control(
        f"{key} picture", "picture", "Grains that are chosen stand out", painting.png, act
    )
    return [line(picture), line(words(f"{key} caption", painting.words))]


def _figure(bench: Bench) -> tuple[str, dict[str, Any]]:
    """The name and the options of the one that is chosen."""
    offered, selection = analysing.offered(bench.session.snapshot), bench.session.selection
    name = bench.chosen.get("figure", "")
    name = name if name in offered else next(iter(offered))
    known = bench.chosen | {"frame": selection.frame}
    options = {
        key: known[key]
        for key in analysing.FIGURES[name].options
        if known.get(key) not in (None, "")
    }
    if options.get("colour") not in shapes.map_colours(bench.session.snapshot):
        options.pop("colour", None)
    return name, options | {"grains": list(selection.solo) or None}


def paint_figure(bench: Bench) -> None:
    _paint(bench, *_figure(bench))


def _option_rows(bench: Bench, name: str) -> list[Row]:
    kept, options = bench.kept, analysing.FIGURES[name].options
    rows = (
        row(
            "planes",
            text("hkl", "One family, or several as in 111; 200", *kept("hkl"), "of widest spacing"),
        ),
        row(
            "load axis" if name == "schmid" else "direction",
            text("direction", "In the sample: x, y, z, or three numbers", *kept("direction"), "z"),
        ),
        row(
            "slip systems",
            text(
                "slip",
                "One or more families, as in {110}<111>, {112}<111>",
                *kept("slip"),
                "the lattice's usual ones",
            ),
        ),
        line(
            tick(
                "contours",
                "contours",
                "Weighted by volume, in multiples of a random distribution",
                *kept("contours"),
            ),
            number(
                "half_width_deg",
                "The half width of the smoothing, in degrees",
                *kept("half_width_deg"),
                "half width: 10°",
            ),
            choice("projection", "Of the sphere onto the plane", *kept("projection"), PROJECTIONS),
        ),
        line(
            choice(
                "colour",
                "What the cells' colours show",
                *kept("colour"),
                shapes.map_colours(bench.session.snapshot),
            ),
            text(
                "section",
                "x, y or z, or with its place in mm, as in y=0.25",
                *kept("section"),
                "z, in the middle",
            ),
            tick("cut_open", "cut open", "Take the nearest eighth away", *kept("cut_open", True)),
        ),
    )
    return [Row(each.label, [c.only_if(c.key in options) for c in each.controls]) for each in rows]


def _on_gain_curve(bench: Bench, pointing: Pointing) -> None:
    if pointing.is_click and (figure := bench.easel.painting.figure) and figure.axes:
        place = (figure.transFigure + figure.axes[0].transData.inverted()).transform(pointing.place)
        bench.chosen["count"] = max(int(place[0]), 0)


def figures(bench: Bench) -> Page:
    session, snapshot, (name, options) = bench.session, bench.session.snapshot, _figure(bench)
    which = choice(
        "figure", "What to show", name, bench.kept("figure")[1], analysing.offered(snapshot)
    )
    count = bench.kept("count", len(snapshot.ids) if snapshot else 0)
    counting = row(
        "grain count",
        number(
            "count",
            "Click the curve, or type how many of its candidates to keep",
            *count,
            is_whole=True,
        ),
        button(
            "fit count",
            "Fit this many",
            "Fit that many candidates in place of the present grains",
            partial(running.fit_count, session, count[0]),
        ),
    )
    measure = button(
        "measure first",
        "Measure shapes",
        "This figure is only an estimate until then",
        partial(shapes.measure, session),
    )
    saving = row(
        "width (mm)",
        number("width", "Of every figure that is saved", *bench.kept("width"), "85 or 170"),
        save_button(bench, "save figure", name, options),
    )
    return [
        Group(
            [
                line(which, measure.only_if(analysing.lacks_map(snapshot, name))),
                *_option_rows(bench, name),
                *_shown(
                    bench, "figure", partial(_on_gain_curve, bench) if name == "gain" else nothing
                ),
                counting.only_if(name == "gain"),
            ]
        ),
        Group([saving], stays=True),
    ]


def _alignment(bench: Bench) -> dict[str, Any]:
    options = {
        key: bench.chosen[key] for key in ("target", "along", "vertical") if bench.chosen.get(key)
    }
    return options | {"grains": bench.session.selection.grains[:1] or None}


def paint_alignment(bench: Bench) -> None:
    _paint(bench, "alignment", _alignment(bench))


def align(bench: Bench) -> Page:
    def take_click() -> None:
        bench.chosen["target"] = analysing.clicked_plane(bench.session)

    picture, caption = _shown(bench, "alignment")
    rows = [
        row(
            "target",
            text(
                "target",
                "A direction as in [1 1 0], or a plane's normal as in (1 1 1)",
                *bench.kept("target"),
                "[uvw] or (hkl)",
            ),
            choice("along", "Where the target is to point", *bench.kept("along"), AIMS),
            button(
                "take click",
                "From click",
                "Take the planes that reflect where you last clicked the image",
                take_click,
            ),
        ),
        row(
            "then vertical",
            text(
                "vertical",
                "A second direction, if the stage has the axes for it",
                *bench.kept("vertical"),
                "optional",
            ),
        ),
        caption,
        picture,
    ]
    return [
        Group(rows),
        Group(
            [line(save_button(bench, "save pattern", "alignment", _alignment(bench)))], stays=True
        ),
    ]


def _other(bench: Bench) -> Any:
    """The run to compare with, as it was when it was chosen."""
    return bench.chosen.get("other")


def paint_comparison(bench: Bench) -> None:
    _paint(bench, "comparison", {"other": _other(bench)}) if _other(bench) else bench.easel.clear()


def compare(bench: Bench) -> Page:
    session, other = bench.session, _other(bench)
    choose = partial(analysing.compare_with, session, bench.kept("other")[1])
    about = (
        f"This run is the state before, and {other.state.path.name} the one after."
        if other
        else "Choose a later run of the same sample. It may have been remounted."
    )
    table = exporting.suggested_path(session.snapshot, "pairs.csv")
    saving = line(
        file_button(
            "save pairs",
            "Save table…",
            "A row for each grain of either run",
            Browse("save", "Table (*.csv)"),
            partial(exporting.save_comparison, session, other),
            table,
        ),
        save_button(bench, "save comparison", "comparison", {"other": other}),
    )
    rows = [
        line(
            file_button(
                "other",
                "Compare with…",
                "Pair this run's grains with those of another",
                Browse("folder"),
                choose,
            )
        ),
        line(words("states", about)),
        *_shown(bench, "comparison"),
    ]
    return [Group(rows), Group([saving.only_if(other)], stays=True)]

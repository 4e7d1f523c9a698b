"""A run as HTML: the summary for a notebook, and the whole report."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

from napari_laueot.formats import atomic
from napari_laueot.formats.yaml_file import dump_yaml
from napari_laueot.outputs import summary
from napari_laueot.outputs.export import HTML_SUFFIXES, check_output
from napari_laueot.outputs.grain_table import GRAIN_COLUMNS, cell_text, shown_columns
from napari_laueot.outputs.history import PAPER, curation_log, methods
from napari_laueot.outputs.verdict import COLOURS, result_verdict
from napari_laueot.store.snapshot import Snapshot

NOTEBOOK_ROWS = 10
MOST_POINTS = 300  # orientations in a pole figure. More are shown as contours.
STYLE = """
body{font:15px/1.4 sans-serif;margin:2em auto;max-width:1200px;padding:0 1em}
pre{white-space:pre-wrap}
.verdict{font-size:19px;font-weight:bold;border-left:6px solid;padding-left:.5em}
.table{max-height:32em;overflow:auto}
table{border-collapse:collapse;font-size:13px;white-space:nowrap;width:100%}
td,th{padding:.15em .4em;text-align:right}
th{position:sticky;top:0;background:#fff}
tr:nth-child(even){background:#f2f2f2}
.figures{display:grid;grid-template-columns:1fr 1fr;gap:2em}
figure{margin:0;break-inside:avoid}
figure img{display:block;margin:auto;max-width:100%}
.wide{grid-column:span 2}
@media print{.table{max-height:none}}
"""


def _grain_table(snapshot: Snapshot, most: int | None = None) -> str:
    shown = shown_columns(snapshot)
    columns = [
        [escape(cell_text(name, value)) for value in values[:most].tolist()]
        for name, values in shown.items()
    ]
    head = "".join(f"<th>{GRAIN_COLUMNS[name][0]}</th>" for name in shown)
    rows = ("<tr><td>" + "</td><td>".join(row) + "</td></tr>" for row in zip(*columns, strict=True))
    rest = len(snapshot.ids) - len(columns[0])
    return f"<table><tr>{head}</tr>{''.join(rows)}</table>" + f"<p>and {rest:,} more</p>" * bool(
        rest
    )


def summary_html(snapshot: Snapshot, most: int | None = NOTEBOOK_ROWS) -> str:
    text = "".join(
        f"<p><strong>Note:</strong> {escape(note.text)}</p>" for note in summary.notes(snapshot)
    )
    text += "<pre>" + escape("\n".join(summary.facts(snapshot))) + "</pre>"
    return text + (_grain_table(snapshot, most) if len(snapshot.ids) and most != 0 else "")


def _figures(snapshot: Snapshot) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and the options of each that this run has. No shapes are measured for them."""
    from napari_laueot.outputs.scan_maps import quantities

    count, is_scan = len(snapshot.ids), bool(snapshot.crystals)
    yield "overlay", {}
    if is_scan and count:
        yield from (("map", {"quantity": each.name}) for each in quantities(snapshot))
    elif snapshot.shapes and count:
        yield "slices", {}
        yield from [("slices", {"colour": "confidence"}), ("volume", {})] * bool(
            snapshot.shapes.check
        )
    if count > 1:
        yield "sizes", {}
        yield from [("aspect_ratios", {}), ("boundaries", {})] * bool(
            is_scan or snapshot.measured_shapes
        )
    for name in ("pole_figure", "inverse_pole_figure") * bool(count):
        yield name, {"contours": count > MOST_POINTS}
    yield from ((name, {}) for name in ("residuals", "gain", "intensities", "spectrum", "progress"))
    yield from [("frames", {})] * (len(snapshot.state.setup.omega_deg) > 1)


def _captioned(snapshot: Snapshot) -> Iterator[str]:
    from napari_laueot.outputs.figures.catalogue import draw
    from napari_laueot.outputs.figures.drawing import COLUMN_IN, png

    drawn = (draw(snapshot, name, **options) for name, options in _figures(snapshot))
    for number, (figure, about) in enumerate((each for each in drawn if each[1].numbers), 1):
        picture, caption = base64.b64encode(png(figure, 140)).decode(), escape(about.caption)
        yield (
            f'<figure class="{"wide" * int(figure.get_figwidth() > COLUMN_IN)}">'
            f'<img alt="{caption}" src="data:image/png;base64,{picture}">'
            f"<figcaption><strong>Figure {number}.</strong> {caption}</figcaption></figure>"
        )


def _folded(title: str, text: str) -> str:
    return f"<details><summary>{title}</summary><pre>{escape(text)}</pre></details>"


def write_report(snapshot: Snapshot, path: Path) -> None:
    state, (level, verdict) = snapshot.state, result_verdict(snapshot)
    check_output(state, path, HTML_SUFFIXES)
    made_with = {key: state.fitted.attrs[key] for key in ("settings", "versions")}
    made_with["detection"] = (state.spots_attrs or {})["detection"]
    edits = "".join(f"<li>{escape(words)}</li>" for words in curation_log(state))
    versions = ", ".join(f"{name} {each}" for name, each in made_with["versions"].items())
    page = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
        f"<title>{escape(state.path.name)}</title><style>{STYLE}</style>",
        f"<h1>Laue indexing of {escape(state.path.name)}</h1>",
        f'<p class="verdict" style="border-color:{COLOURS[level]}">{escape(verdict)}</p>',
        summary_html(snapshot, 0),
        f'<h2>Grains</h2><div class="table">{_grain_table(snapshot)}</div>',
        '<h2>Figures</h2><div class="figures">',
        *_captioned(snapshot),
        "</div><h2>Curation</h2>",
        f"<ol>{edits}</ol>" if edits else "<p>The user has made no edit.</p>",
        f"<h2>Methods</h2><p>{escape(methods(snapshot))}</p>",
        f"<p>[1] {escape(PAPER)}. Please cite it.</p><p>Versions: {escape(versions)}.</p>",
        _folded("The experiment", dump_yaml(state.experiment.describe())),
        _folded("The settings", json.dumps(made_with, indent=1)),
        "</html>",
    ]
    atomic.write_text(path, "\n".join(page))

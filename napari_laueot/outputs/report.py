"""A run as HTML: the summary for a notebook, and the whole report."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator
from html import escape
from pathlib import Path

from napari_laueot.formats import atomic
from napari_laueot.formats.yaml_file import dump_yaml
from napari_laueot.outputs import summary
from napari_laueot.outputs.export import HTML_SUFFIXES, check_output
from napari_laueot.store.snapshot import Snapshot

# The columns that a person reads, with their headings and formats.
GRAIN_COLUMNS = {
    "grain": ("grain", "d"),
    "n_matched": ("spots", "d"),
    "phi1_deg": ("φ1 (°)", ".3f"),
    "Phi_deg": ("Φ (°)", ".3f"),
    "phi2_deg": ("φ2 (°)", ".3f"),
    "x_mm": ("x (mm)", ".3f"),
    "y_mm": ("y (mm)", ".3f"),
    "z_mm": ("z (mm)", ".3f"),
    "sigma_orientation_deg": ("± (°)", ".4f"),
    "sigma_position_mm": ("± (mm)", ".3f"),
    "volume_share": ("volume", ".2%"),
    "sigma_volume_share": ("± (volume)", ".2%"),
    "phase": ("phase", ""),
    "completeness": ("complete", ".2f"),
    "rms_deg": ("rms (°)", ".3f"),
    "log_odds": ("log odds", ".0f"),
    "n_model": ("model spots", "d"),
    "twins": ("twins", ""),
}
NOTEBOOK_ROWS = 10
STYLE = (
    "body{font:15px sans-serif;margin:2em auto;max-width:75em;padding:0 1em}img{max-width:100%}"
    "table{border-collapse:collapse}td,th{padding:.15em "
    ".6em;text-align:right}tr:nth-child(even){background:#f2f2f2}"
)


def _grain_table(snapshot: Snapshot, most: int | None = None) -> str:
    grains = snapshot.grains.isel(grain=slice(most))
    columns = [
        [escape(format(value, spec)) for value in grains[name].values.tolist()]
        for name, (_, spec) in GRAIN_COLUMNS.items()
    ]
    head = "".join(f"<th>{heading}</th>" for heading, _ in GRAIN_COLUMNS.values())
    rows = ("<tr><td>" + "</td><td>".join(row) + "</td></tr>" for row in zip(*columns, strict=True))
    rest = len(snapshot.ids) - grains.sizes["grain"]
    return f"<table><tr>{head}</tr>{''.join(rows)}</table>" + f"<p>and {rest:,} more</p>" * bool(
        rest
    )


def summary_html(snapshot: Snapshot, most: int | None = NOTEBOOK_ROWS) -> str:
    text = "".join(
        f"<p><strong>Note:</strong> {escape(note.text)}</p>" for note in summary.notes(snapshot)
    )
    text += "<pre>" + escape("\n".join(summary.facts(snapshot))) + "</pre>"
    return text + (_grain_table(snapshot, most) if len(snapshot.ids) and most != 0 else "")


def _image(name: str, png: bytes) -> str:
    return f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _maps(snapshot: Snapshot) -> Iterator[str]:
    from napari_laueot.outputs.map_plots import plot_map
    from napari_laueot.outputs.plots import png
    from napari_laueot.outputs.scan_maps import quantities
    from napari_laueot.outputs.slices import plot_slices

    if snapshot.crystals and len(snapshot.ids):
        yield "<h2>Maps</h2>"
        for name in (each.name for each in quantities(snapshot)):
            yield _image(name, png(plot_map(snapshot, name)))
    elif shapes := snapshot.shapes:
        yield "<h2>Sections through the map</h2>"
        for colour in ("ipf", "confidence") if shapes.check else ("ipf",):
            yield _image(colour, png(plot_slices(lambda: snapshot, colour)))


def write_report(snapshot: Snapshot, path: Path) -> None:
    from napari_laueot.outputs.plots import PLOTS, plot, png

    state = snapshot.state
    check_output(state, path, HTML_SUFFIXES)
    made_with = {key: state.fitted.attrs[key] for key in ("settings", "versions")}
    made_with["detection"] = (state.spots_attrs or {})["detection"]
    skipped = ("overlay",) if state.fitted.attrs.get("history") else ("overlay", "progress")
    pictures = (
        _image(name, png(plot(snapshot, name)))
        for name in ("overlay", *(name for name in PLOTS if name not in skipped))
    )
    page = [
        '<!DOCTYPE html><html lang="en"><meta '
        f'charset="utf-8"><title>{escape(state.path.name)}</title>',
        f"<style>{STYLE}</style><h1>Laue indexing of {escape(state.path.name)}</h1>",
        summary_html(snapshot, 0),
        *_maps(snapshot),
        "<h2>Plots</h2>",
        *pictures,
        "<h2>Grains</h2>",
        _grain_table(snapshot),
        f"<h2>Experiment</h2><pre>{escape(dump_yaml(state.experiment.describe()))}</pre>",
        f"<h2>Made with</h2><pre>{escape(json.dumps(made_with, indent=1))}</pre></html>",
    ]
    atomic.write_text(path, "\n".join(page))

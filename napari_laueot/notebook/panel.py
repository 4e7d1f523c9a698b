"""What the browser shows beside the picture, as plain values."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from napari_laueot.outputs.report import GRAIN_COLUMNS
from napari_laueot.outputs.scan_maps import LAYERS
from napari_laueot.outputs.style import SPOT_GROUPS, grain_colours, group_label
from napari_laueot.outputs.verdict import COLOURS
from napari_laueot.workbench.exporting import KINDS, suggested_path
from napari_laueot.workbench.mapping import current_map, map_labels
from napari_laueot.workbench.plotting import PLOT_NAMES, has_plot
from napari_laueot.workbench.review import LISTS, Review
from napari_laueot.workbench.selection import Selection
from napari_laueot.workbench.session import Session
from napari_laueot.workbench.verdict import Advice, verdict

MOST_ROWS = 1000  # of the grain table: sorting reaches the others


def head(session: Session, notes: list[Advice]) -> dict[str, Any]:
    level, words = verdict(session)
    listed = [
        {
            "words": note.words,
            "colour": COLOURS[note.level],
            "remedies": [remedy.label for remedy in note.remedies],
        }
        for note in notes
    ]
    return {"words": words, "colour": COLOURS[level], "notes": listed}


def status(session: Session, preview_words: str) -> dict[str, Any]:
    question = session.question
    return {
        "message": "Error: " * session.is_error + session.message,
        "is_error": session.is_error,
        "fault": session.fault,
        "question": question and {"words": question.words, "yes": question.yes, "no": question.no},
        "busy": session.jobs.busy,
        "preview": preview_words,
    }


def controls(session: Session) -> dict[str, Any]:
    selection, snapshot = session.selection, session.snapshot
    legend = [
        {
            "group": group,
            "words": group_label(group, count),
            "shown": group not in selection.hidden,
            "has_spots": group in SPOT_GROUPS,
        }
        for group, count in selection.overlay.counts.items()
    ]
    return {
        "extent": _extent(selection),
        "spot_px": selection.overlay.layout.spot_px,
        "frames": len(snapshot.state.setup.omega_deg) if snapshot else 1,
        "is_scan": bool(snapshot and snapshot.state.experiment.scan),
        "has_images": bool(snapshot and snapshot.frames),
        "threshold": session.draft.entries.detection["threshold"],
        "legend": legend,
        "grains": selection.grains,
        "grain": selection.grain,
        "paths": {what: _short(suggested_path(snapshot, what)) for what in KINDS if snapshot},
    }


def _short(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _extent(selection: Selection) -> list[int]:
    layout = selection.overlay.layout
    return [int(layout.shape[:, 0].max()), int(layout.left[-1] + layout.shape[-1, 1])]


def table(session: Session, column: int, is_falling: bool) -> dict[str, Any]:
    """A chosen grain has its row, however far down it is."""
    snapshot = session.snapshot
    headings = [heading for heading, _ in GRAIN_COLUMNS.values()]
    if snapshot is None or snapshot.state.fit is None:
        return {"headings": headings, "rows": [], "more": 0}
    values = {"grain": snapshot.ids} | snapshot.grain_columns
    order = np.argsort(values[list(GRAIN_COLUMNS)[column]], kind="stable")
    order = order[:: -1 if is_falling else 1]
    is_chosen = np.isin(snapshot.ids[order], session.selection.grains)
    order = order[(np.arange(len(order)) < MOST_ROWS) | is_chosen]
    columns = [
        [format(value, spec) for value in values[name][order].tolist()]
        for name, (_, spec) in GRAIN_COLUMNS.items()
    ]
    colours = (
        (255 * grain_colours(snapshot.colour_ids(snapshot.ids[order]))[:, :3]).astype(int).tolist()
    )
    rows = [{"rgb": rgb, "cells": cells} for rgb, *cells in zip(colours, *columns, strict=True)]
    return {"headings": headings, "rows": rows, "more": len(snapshot.ids) - len(rows)}


def figure(session: Session, label: str) -> dict[str, Any]:
    """The plot with this label. None is drawn while its tab is closed, and the label empty."""
    snapshot, name, picture = session.snapshot, PLOT_NAMES.get(label), b""
    if snapshot and name and has_plot(snapshot, name):
        from napari_laueot.outputs.plots import plot, png  # slow to load

        picture = png(plot(snapshot, name, session.selection.solo or None))
    return {"labels": list(PLOT_NAMES), "png": base64.b64encode(picture).decode()}


def scan_map(session: Session) -> tuple[dict[str, Any], Any]:
    """The map with its choices, and its figure's axes."""
    from napari_laueot.outputs.figures.drawing import new_figure, png
    from napari_laueot.outputs.figures.scan_map import draw_map  # slow to load

    if not (shown := current_map(session)):
        return {"png": ""}, None
    selection, figure = session.selection, new_figure()
    axes = draw_map(figure, shown, selection.frame, selection.grains)
    return {
        "png": base64.b64encode(png(figure)).decode(),
        "maps": map_labels(shown.snapshot),
        "layers": LAYERS,
        "name": shown.quantity.name,
        "layer": shown.layer,
        "tolerance_deg": shown.crystals.tolerance_deg,
    }, axes


def gallery(review: Review) -> dict[str, Any]:
    cards = [
        {
            "spot": card.spot,
            "png": base64.b64encode(imagecodecs.png_encode(card.picture)).decode(),
            "caption": card.caption,
            "words": card.words,
        }
        for card in review.cards
    ]
    about = {"lists": list(LISTS), "name": review.name, "words": review.words}
    return about | {"spot": review.chosen, "cards": cards}

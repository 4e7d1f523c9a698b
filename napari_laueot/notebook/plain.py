"""What the browser shows beside the picture, as plain values."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from napari_laueot.outputs.grain_table import GRAIN_COLUMNS, cell_text, shown_columns
from napari_laueot.outputs.style import grain_colours
from napari_laueot.workbench.controls import Control
from napari_laueot.workbench.desk import TABS, TOOLTIPS, Desk
from napari_laueot.workbench.session import Session

MOST_ROWS = 2000  # of the grain table: sorting reaches the others


def encoded(png: bytes | bytearray) -> str:
    return base64.b64encode(png).decode()


def _short(name: str) -> str:
    path = Path(name)
    return str(path.relative_to(Path.cwd())) if path.is_relative_to(Path.cwd()) else name


def _value(desk: Desk, control: Control) -> Any:
    """A picture and the table have messages of their own, since they are large."""
    if control.kind == "cards":
        return [
            {"spot": card.spot, "caption": card.caption, "words": card.words}
            | {"png": encoded(imagecodecs.png_encode(card.picture))}
            | {"is_chosen": card.spot == desk.bench.review.chosen}
            for card in control.value
        ]
    if control.kind == "file":
        return _short(control.value)
    return None if control.kind == "picture" else control.value


def page(desk: Desk, name: str) -> dict[str, Any]:
    names = "key", "kind", "tooltip", "label", "choices", "colour", "is_shown", "is_enabled"

    def described(control: Control) -> dict[str, Any]:
        return {each: getattr(control, each) for each in names} | {"value": _value(desk, control)}

    groups = [
        vars(group)
        | {
            "rows": [
                {"label": r.label, "controls": list(map(described, r.controls))} for r in group.rows
            ]
        }
        for group in desk.describe(name)
    ]
    return {"name": name, "groups": groups}


def tabs(desk: Desk) -> dict[str, Any]:
    return {
        "tabs": list(TABS),
        "pages": TABS[desk.tab],
        "tab": desk.tab,
        "page": desk.page,
        "tooltips": TOOLTIPS,
    }


def status(desk: Desk) -> dict[str, Any]:
    session, question = desk.session, desk.session.question
    return {
        "message": "Error: " * session.is_error + session.message,
        "is_error": session.is_error,
        "fault": session.fault,
        "question": question and {"words": question.words, "yes": question.yes, "no": question.no},
        "busy": session.jobs.busy,
        "pointer": desk.pointer_words,
        "grains": session.selection.grains,
    }


def table(session: Session, by: str, is_falling: bool, also: list[int]) -> dict[str, Any]:
    """The grains that are named `also` have their rows, however far down."""
    snapshot, shown = session.snapshot, shown_columns(session.snapshot)
    ids = shown["grain"]
    order = np.argsort(shown.get(by, ids), kind="stable")[:: -1 if is_falling else 1]
    order = order[(np.arange(len(order)) < MOST_ROWS) | np.isin(ids[order], also)]
    columns = [
        [cell_text(name, value) for value in values[order].tolist()]
        for name, values in shown.items()
    ]
    rgba = grain_colours(snapshot.colour_ids(ids[order]) if snapshot else ids)
    colours = (255 * rgba[:, :3]).astype(int).tolist()
    rows = [{"rgb": rgb, "cells": cells} for rgb, *cells in zip(colours, *columns, strict=True)]
    headings = [[name, GRAIN_COLUMNS[name][0]] for name in shown]
    return {"headings": headings, "rows": rows, "more": len(ids) - len(rows)}

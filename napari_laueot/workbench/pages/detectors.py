"""The form's rows for the data and the detectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_laueot.formats.pose import PLACES
from napari_laueot.workbench import loading
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.blanks import Keys, pose_in, set_pose
from napari_laueot.workbench.controls import (
    Browse,
    Row,
    button,
    choice,
    line,
    nothing,
    number,
    row,
    text,
    tick,
)
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.pages.form import chooser, editing, of_key, put, with_part

FLIPS = {
    "flip_rows": ("rows", "Row 0 is at the other edge: at the bottom, as the sample sees it"),
    "flip_cols": ("columns", "Column 0 is at the other edge: at the right, as the sample sees it"),
    "transposed": ("swap", "Rows and columns are exchanged"),
}
CORRECTIONS = {
    "dark": "Frames without beam, to subtract",
    "flat": "Frames of even illumination, to divide by",
    "mask": "An image that is not 0 where pixels are to be ignored",
}


def _of_pose(draft: Draft, name: str, part: int | None = None) -> tuple[Any, Callable[[Any], None]]:
    """The value and the action of a control for one number or word of the pose."""
    entry = draft.detector_entry
    pose = pose_in(entry)
    now = getattr(pose, name)

    def change(value: Any) -> None:
        new: Any = (
            (value or type(now)()) if part is None else tuple(with_part(now, part, value or 0.0))
        )
        set_pose(entry, replace(pose, **{name: new}))

    return (now or None) if part is None else round(now[part], 6), editing(draft, change)


def _resize(entry: Keys, key: str, value: Any) -> None:
    """The distance and the beam's pixel stay."""
    pose = pose_in(entry)
    put(entry, key, value)
    set_pose(entry, pose)


def _pixel_mm(entry: Keys) -> list[float | None]:
    """From row to row, and from column to column if that differs."""
    size_mm = entry.get("pixel_size_mm")
    return size_mm if isinstance(size_mm, list) else [size_mm, None]


def _set_pixel(entry: Keys, part: int, size_mm: float | None) -> None:
    height_mm, width_mm = with_part(_pixel_mm(entry), part, size_mm)
    _resize(
        entry, "pixel_size_mm", height_mm and ([height_mm, width_mm] if width_mm else height_mm)
    )


def _set_shape(entry: Keys, part: int, count: int | None) -> None:
    """One number gives a square, with the beam in its middle."""
    shape = count and with_part(entry.get("shape", [count] * 2), part, count)
    if shape and "shape" not in entry:
        set_pose(entry, replace(pose_in(entry), centre_px=tuple((np.array(shape) - 1) / 2)))
    _resize(entry, "shape", shape)


def data_rows(bench: Bench) -> list[Row]:
    session, draft = bench.session, bench.session.draft
    entry, layers = draft.detector_entry, list(draft.arrays())
    index = min(draft.detector, len(draft.entries.experiment["detectors"]) - 1)
    images, layer = (partial(loading.name_frames, session, key) for key in ("images", "layer"))
    of_list = draft.entries.experiment.get("spots"), partial(loading.name_spot_list, session)
    return [
        chooser(
            draft,
            "detector",
            index,
            partial(setattr, draft, "detector"),
            partial(loading.add_detector, draft),
        ),
        row(
            "images",
            text(
                "images",
                "A folder, a stack, or a pattern such as back/*.tif",
                entry.get("images"),
                images,
                "folder, stack or pattern",
                Browse("folder"),
            ),
        ),
        row(
            "or layer",
            choice(
                "layer",
                "An Image layer that is open, in place of image files",
                entry.get("layer"),
                layer,
                {None: "none"} | {name: f"“{name}”" for name in layers},
            ),
        ).only_if(layers),
        row(
            "or spot list",
            text(
                "spot list",
                "A CSV, ImageJ's table of points or a LaueTools peak list",
                *of_list,
                "in place of images",
                Browse("open"),
            ),
        ),
    ]


def pose_rows(bench: Bench) -> list[Row]:
    draft, abilities = bench.session.draft, bench.abilities
    entry, places = draft.detector_entry, {"": "where?"} | {place: place for place in PLACES}
    shape = (
        number(
            name,
            f"The frame's {name}, in pixels",
            entry.get("shape", [None] * 2)[n],
            editing(draft, partial(_set_shape, entry, n)),
            name,
            is_whole=True,
        )
        for n, name in enumerate(("rows", "columns"))
    )
    centre = (
        number(
            f"beam {name}",
            f"The {name} that the beam meets, or that faces the sample",
            *_of_pose(draft, "centre_px", n),
            least=-math.inf,
        )
        for n, name in enumerate(("row", "column"))
    )
    tilts = (
        number(
            f"tilt {axis}",
            f"The rotation about the lab's {axis} (x: beam, z: up), in degrees",
            *_of_pose(draft, "tilt_deg", n),
            "0",
            least=-180,
        )
        for n, axis in enumerate("xyz")
    )
    flips = (tick(name, label, tip, *_of_pose(draft, name)) for name, (label, tip) in FLIPS.items())
    mask = "Finish the mask" if abilities.is_drawing_mask() else "Draw a mask"
    return [
        row("shape (px)", *shape).only_if(not loading.has_frames(entry)),
        row(
            "pixel size (mm)",
            number(
                "pixel",
                "From one row to the next",
                _pixel_mm(entry)[0],
                editing(draft, partial(_set_pixel, entry, 0)),
                "?",
            ),
        ),
        row(
            "distance (mm)",
            choice(
                "place",
                "Where the detector stands: back is upstream, and left is +y",
                *_of_pose(draft, "place"),
                places,
            ),
            number(
                "distance",
                "From the sample to the detector. A ruler will do",
                *_of_pose(draft, "distance_mm"),
                "?",
            ),
        ),
        row("beam centre (px)", *centre),
        row("tilts x, y, z (°)", *tilts),
        row("flips", *flips),
        row(
            "beamstop (mm)",
            number(
                "beamstop",
                "The radius of a blind disc or hole about the middle of the detector",
                *of_key(draft, entry, "hole_radius_mm"),
                "radius, if any",
            ),
        ),
        line(
            button(
                "draw mask",
                mask,
                "Draw around what is to be ignored",
                abilities.draw_mask or nothing,
            )
        ).only_if(abilities.draw_mask),
    ]


def expert_rows(bench: Bench) -> list[Row]:
    draft = bench.session.draft
    entry = draft.detector_entry
    width = _pixel_mm(entry)[1], editing(draft, partial(_set_pixel, entry, 1))
    return [
        *(
            row(key, text(key, tip, *of_key(draft, entry, key), "optional", Browse("open")))
            for key, tip in CORRECTIONS.items()
        ),
        row(
            "pixel width (mm)",
            number("pixel width", "From one column to the next", *width, "square"),
        ),
        row(
            "bend radius (mm)",
            number(
                "bend",
                "Of the cylinder that the columns wrap round",
                *of_key(draft, entry, "bend_radius_mm"),
                "flat",
            ),
        ),
    ]

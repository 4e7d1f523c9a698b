"""The form's section for the detectors and their images."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from napari_laueot.formats.pose import PLACES, Pose
from napari_laueot.widgets.controls import (
    LARGEST,
    choice,
    column,
    number,
    path_row,
    row,
    text,
    tick,
    whole,
)
from napari_laueot.widgets.form.section import ListSection, put, reveal, show
from napari_laueot.workbench.blanks import pose_in, set_pose
from napari_laueot.workbench.loading import add_detector, has_frames

if TYPE_CHECKING:
    from napari_laueot.widgets.form import ExperimentForm


class Detectors(ListSection):
    key, noun = "detectors", "detector"

    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.files = {
            "images": text(
                "images",
                "A folder, a stack, or a pattern such as back/*.tif",
                "folder, stack or pattern",
            ),
            "dark": text("dark", "Frames without beam, to subtract", "optional"),
            "flat": text("flat", "Frames of even illumination, to divide by", "optional"),
            "mask": text(
                "mask", "An image that is not 0 where pixels are to be ignored", "optional"
            ),
        }
        self.layer = choice(
            "or layer", "An Image layer that is open, in place of image files", [("none", None)]
        )
        self.shape = [
            whole(name, f"The frame's {name}, in pixels", blank=name)
            for name in ("rows", "columns")
        ]
        self.pixel = number("pixel size (mm)", "From one row to the next", decimals=6, blank="?")
        self.pixel_width = number(
            "pixel width (mm)", "From one column to the next", decimals=6, blank="square"
        )
        self.bend = number(
            "bend radius (mm)", "Of the cylinder that the columns wrap round", blank="flat"
        )
        self.place = choice(
            "place",
            "Where it stands: back is upstream, and left is +y",
            [("place?", ""), *((place, place) for place in PLACES)],
        )
        self.distance = number(
            "distance",
            "From the sample to the detector, towards its place, in mm",
            decimals=3,
            blank="?",
        )
        self.centre = [
            number(
                name,
                f"The {name} that the beam meets, or the line from the sample towards the place. "
                "Or drag the cross on the image",
                low=-LARGEST,
            )
            for name in ("row", "column")
        ]
        self.tilt = [
            number(
                axis,
                f"The turn about lab {axis} (x: beam, z: up), in degrees",
                decimals=3,
                low=-180,
            )
            for axis in "xyz"
        ]
        self.flips = [
            tick("rows", "Row 0 is at the other edge: at the bottom, as the sample sees it"),
            tick("cols", "Column 0 is at the other edge: at the right, as the sample sees it"),
            tick("swap", "Rows and columns are exchanged"),
        ]
        self.hole = number(
            "hole radius (mm)", "A blind disc about the middle of the detector", blank="none"
        )
        for key, line in self.files.items():
            self.on(partial(self._write_file, key), line)
        self.on(lambda: put(self.entry, "layer", self.layer.value), self.layer)
        self.on(lambda: put(self.entry, "hole_radius_mm", self.hole.value), self.hole)
        self.on(lambda: put(self.entry, "bend_radius_mm", self.bend.value), self.bend)
        self.on(
            self._write_pose,
            self.pixel,
            self.pixel_width,
            self.place,
            self.distance,
            *self.shape,
            *self.centre,
            *self.tilt,
            *self.flips,
        )
        self.shape_row = row(*self.shape, label="shape (px)")
        self.widget = column(
            self.chooser,
            path_row(self.files["images"], "folder"),
            self.layer,
            self.shape_row,
            self.pixel,
            row(self.place, self.distance, label="distance (mm)"),
            row(*self.centre, label="beam centre (px)"),
            row(*self.tilt, label="tilts x, y, z (°)"),
            row(*self.flips, label="flips"),
            self.hole,
        )
        self.corrections = column(
            *(path_row(self.files[key], "open") for key in ("dark", "flat", "mask")),
            self.pixel_width,
            self.bend,
        )

    @property
    def index(self) -> int:
        return self.form.draft.detector

    @index.setter
    def index(self, index: int) -> None:
        self.form.draft.detector = index

    def append(self) -> None:
        add_detector(self.form.draft)

    def _write_file(self, key: str) -> None:
        put(self.entry, key, self.files[key].value.strip())

    def _write_pose(self) -> None:
        (row_px, col_px), (x, y, z) = (
            (box.value for box in self.centre),
            (box.value for box in self.tilt),
        )
        pose = Pose(
            self.place.value,
            self.distance.value,
            (row_px, col_px),
            (x, y, z),
            *(box.value for box in self.flips),
        )
        shape = [box.value for box in self.shape]
        height_mm, width_mm = self.pixel.value, self.pixel_width.value
        size_mm = [height_mm, width_mm] if width_mm else height_mm
        put(self.entry, "shape", all(shape) and shape)
        put(self.entry, "pixel_size_mm", height_mm and size_mm)
        set_pose(self.entry, pose)

    def fill(self) -> None:
        super().fill()
        entry, pose = self.entry, pose_in(self.entry)
        for key, line in self.files.items():
            line.value = entry.get(key, "")
        self.layer.choices = [("none", None), *((name, name) for name in self.form.draft.arrays())]
        self.layer.value = entry.get("layer") if entry.get("layer") in self.layer.choices else None
        reveal(self.layer, len(self.layer.choices) > 1)
        reveal(self.shape_row, not has_frames(entry))
        size_mm = entry.get("pixel_size_mm") or 0
        controls = (
            *self.shape,
            self.pixel,
            self.pixel_width,
            self.bend,
            self.hole,
            self.place,
            self.distance,
            *self.centre,
            *self.tilt,
            *self.flips,
        )
        values = (
            *entry.get("shape", (0, 0)),
            *(size_mm if isinstance(size_mm, list) else (size_mm, 0)),
            entry.get("bend_radius_mm", 0),
            entry.get("hole_radius_mm", 0),
            pose.place,
            pose.distance_mm,
            *pose.centre_px,
            *(round(angle, 6) + 0.0 for angle in pose.tilt_deg),
            pose.flip_rows,
            pose.flip_cols,
            pose.transposed,
        )
        show(controls, values)

"""The experiment as a form. It edits the keys of an experiment file, and only those that the user
touches, so that loading and saving loses no digit and no key that the form does not show."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Container
from psygnal import Signal

from napari_laueot.io.experiment import KEV_ANGSTROM
from napari_laueot.pose import PLACES, Pose, pose_keys, pose_of
from napari_laueot.presets import falcon
from napari_laueot.widgets.controls import (
    LARGEST,
    Fold,
    button,
    choice,
    column,
    number,
    path_row,
    row,
    text,
    tick,
    whole,
)

Entry = dict[str, Any]


def _put(entry: Entry, key: str, value: Any) -> None:
    """A blank control leaves its key out."""
    entry.pop(key, None)
    if value:
        entry[key] = value


def _show(controls: Sequence[Any], values: Sequence[Any]) -> None:
    for control, value in zip(controls, values, strict=True):
        control.value = value


class _Section:
    """Controls that write to the experiment when the user, not `fill`, changes them."""

    def __init__(self, form: ExperimentForm) -> None:
        self.form = form

    def on(self, write: Callable[[], Any], *controls: Any) -> None:
        def changed() -> None:
            if not self.form.filling:
                write()
                self.form.edited.emit()

        for control in controls:
            control.changed.connect(changed)


class _List(_Section):
    """One of several phases or detectors at a time."""

    key, noun = "", ""

    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.which = choice(self.noun, f"The {self.noun} to edit", [0])
        self.which.changed.connect(form.refill)
        self.name = text("name", f"Any name for this {self.noun}")
        self.on(lambda: _put(self.entry, "name", self.name.value.strip()), self.name)
        self.chooser = row(
            self.which,
            self.name,
            button("+", f"Add a {self.noun}", self._add),
            button("−", f"Remove this {self.noun}", self._remove),
            label=self.noun,
        )

    @property
    def entries(self) -> list[Entry]:
        return self.form.content[self.key]

    @property
    def entry(self) -> Entry:
        return self.entries[min(self.which.value, len(self.entries) - 1)]

    def _add(self) -> None:
        fresh = {
            key: value
            for key, value in self.entry.items()
            if key not in ("images", "dark", "flat", "mask")
        }
        self.entries.append(copy.deepcopy(fresh) | {"name": f"{self.noun} {len(self.entries) + 1}"})
        self.form.fill()
        self.which.value = len(self.entries) - 1
        self.form.edited.emit()

    def _remove(self) -> None:
        if len(self.entries) > 1:
            del self.entries[self.which.value]
            self.form.fill()
            self.form.edited.emit()

    def fill(self) -> None:
        index = min(self.which.value, len(self.entries) - 1)
        self.which.choices = [
            (f"{i + 1} of {len(self.entries)}", i) for i in range(len(self.entries))
        ]
        self.which.value = index
        self.name.value = self.entry.get("name", "")


class _Phases(_List):
    key, noun = "phases", "phase"

    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.cif = text(
            "CIF", "A crystal structure file, in place of the group and the cell", "optional"
        )
        self.group = text("space group", "A symbol such as Fm-3m or P63/mmc, or a number")
        self.cell = [number(name, f"Cell edge {name}, in Å", decimals=4) for name in "abc"]
        self.cell += [number(name, f"Cell angle {name}, in degrees") for name in "αβγ"]
        self.d_min = number(
            "smallest d (Å)",
            "The smallest spacing that gives a visible spot",
            decimals=3,
            blank="estimate",
        )
        self.on(self._write_structure, self.cif, self.group, *self.cell)
        self.on(lambda: _put(self.entry, "d_min_A", self.d_min.value), self.d_min)
        self.widget = column(
            self.chooser,
            path_row(self.cif, "open", "CIF (*.cif)"),
            self.group,
            row(*self.cell[:3], label="a, b, c (Å)"),
            row(*self.cell[3:], label="α, β, γ (°)"),
            self.d_min,
        )

    def _write_structure(self) -> None:
        cif, entry = self.cif.value.strip(), self.entry
        if cif or entry.get("space_group") != self.group.value:  # these belong to the old structure
            entry.pop("atoms", None)
            entry.pop("hkl", None)
        _put(entry, "cif", cif)
        _put(entry, "space_group", not cif and self.group.value)
        _put(entry, "cell", not cif and [box.value for box in self.cell])
        self._enable()

    def _enable(self) -> None:
        self.group.enabled = "cif" not in self.entry
        for box in self.cell:
            box.enabled = self.group.enabled

    def fill(self) -> None:
        super().fill()
        self.cif.value, self.group.value = (
            self.entry.get("cif", ""),
            self.entry.get("space_group", ""),
        )
        for box, value in zip(self.cell, self.entry.get("cell", ()), strict=False):
            box.value = value
        self.d_min.value = self.entry.get("d_min_A", 0)
        self._enable()


class _Detectors(_List):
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
            whole(name, f"The frame's {name}, in pixels", 2, low=2) for name in ("rows", "columns")
        ]
        self.pixel = number(
            "pixel size (mm)", "The edge of one pixel", decimals=6, low=1e-6, value=0.1
        )
        self.place = choice(
            "place", "Where it stands: back is upstream, and left is +y", list(PLACES)
        )
        self.distance = number(
            "distance", "From the sample to the detector, towards its place, in mm", decimals=3
        )
        self.centre = [
            number(
                name,
                f"The {name} that the beam meets, or the line from the sample towards the place",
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
        self.on(lambda: _put(self.entry, "layer", self.layer.value), self.layer)
        self.on(lambda: _put(self.entry, "hole_radius_mm", self.hole.value), self.hole)
        self.on(
            self._write_pose,
            self.pixel,
            self.place,
            self.distance,
            *self.shape,
            *self.centre,
            *self.tilt,
            *self.flips,
        )
        self.widget = column(
            self.chooser,
            path_row(self.files["images"], "folder"),
            self.layer,
            row(*self.shape, label="shape (px)"),
            self.pixel,
            row(self.place, self.distance, label="distance (mm)"),
            row(*self.centre, label="beam centre (px)"),
            row(*self.tilt, label="tilts x, y, z (°)"),
            row(*self.flips, label="flips"),
            self.hole,
        )
        self.corrections = column(
            *(path_row(self.files[key], "open") for key in ("dark", "flat", "mask"))
        )

    def _write_file(self, key: str) -> None:
        _put(self.entry, key, self.files[key].value.strip())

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
        self.entry.update(
            {"shape": shape, "pixel_size_mm": self.pixel.value},
            **pose_keys(pose, shape, self.pixel.value),
        )

    def take_shape(self, shape: tuple[int, ...]) -> None:
        """New frames of another shape keep the pose, with the beam centre in their middle."""
        entry = self.entry
        if entry["shape"] != list(shape):
            pose = replace(pose_of(entry), centre_px=((shape[0] - 1) / 2, (shape[1] - 1) / 2))
            entry.update(
                {"shape": list(shape)}, **pose_keys(pose, list(shape), entry["pixel_size_mm"])
            )

    def fill(self) -> None:
        super().fill()
        entry, pose = self.entry, pose_of(self.entry)
        for key, line in self.files.items():
            line.value = entry.get(key, "")
        self.layer.choices = [("none", None), *((name, name) for name in self.form.layer_names())]
        self.layer.value = entry.get("layer") if entry.get("layer") in self.layer.choices else None
        controls = (
            *self.shape,
            self.pixel,
            self.hole,
            self.place,
            self.distance,
            *self.centre,
            *self.tilt,
            *self.flips,
        )
        values = (
            *entry["shape"],
            entry["pixel_size_mm"],
            entry.get("hole_radius_mm", 0),
            pose.place,
            pose.distance_mm,
            *pose.centre_px,
            *(round(angle, 6) + 0.0 for angle in pose.tilt_deg),
            pose.flip_rows,
            pose.flip_cols,
            pose.transposed,
        )
        _show(controls, values)


class _Beam(_Section):
    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.band = [
            number(end, f"The {end} end of the beam's spectrum", 1, decimals=3, low=0.001)
            for end in ("low", "high")
        ]
        self.unit = choice("unit", "Wavelength or photon energy", ["Å", "keV"])
        self.start = number("start", "The first frame's angle, in degrees", low=-LARGEST)
        self.step = number(
            "step", "From one frame to the next, in degrees", decimals=3, low=-LARGEST
        )
        self.count = whole("count", "The number of frames", 1, low=1)
        self.angles = text(
            "or angles (°)",
            "A list, a text file, or file names with {} for the angle",
            "list, file or scan_{}.tif",
        )
        self.size = [
            number(
                axis, f"The edge along {axis} of the box that holds the grains, in mm; 0 fixes them"
            )
            for axis in "xyz"
        ]
        self.spots = text(
            "spot list", "A CSV or a LaueTools peak list, in place of images", "in place of images"
        )
        self.noise = number(
            "ray noise (°)",
            "The standard deviation of a ray's direction",
            decimals=3,
            blank="estimate",
        )
        self.axis = [
            number(axis, f"The {axis} part of the stage's right-handed axis", decimals=3, low=-1)
            for axis in "xyz"
        ]
        self.scan = [
            whole(
                name,
                f"The {name} of a raster scan, whose frames are indexed one by one",
                blank="no scan",
            )
            for name in ("rows", "columns")
        ]
        self.unit.changed.connect(form.refill)
        self.on(self._write_band, *self.band)
        self.on(self._write_angles, self.start, self.step, self.count, self.angles)
        self.on(
            lambda: _put(form.content, "sample_size_mm", [box.value for box in self.size]),
            *self.size,
        )
        self.on(
            lambda: _put(form.content, "rotation_axis", [box.value for box in self.axis]),
            *self.axis,
        )
        self.on(lambda: _put(form.content, "noise_deg", self.noise.value), self.noise)
        self.on(lambda: _put(form.content, "spots", self.spots.value.strip()), self.spots)
        self.on(self._write_scan, *self.scan)
        self.widget = column(
            row(*self.band, self.unit, label="band"),
            row(self.start, self.step, self.count, label="ω₀, Δω (°), frames"),
            self.angles,
            row(*self.size, label="sample box (mm)"),
        )
        self.expert = column(
            path_row(self.spots, "open"),
            self.noise,
            row(*self.axis, label="stage axis"),
            row(*self.scan, label="scan (points)"),
        )

    def _in_unit(self, values: list[float]) -> list[float]:
        return sorted(
            values if self.unit.value == "Å" else (KEV_ANGSTROM / value for value in values)
        )

    def _write_band(self) -> None:
        self.form.content["wavelength_A"] = self._in_unit([box.value for box in self.band])

    def _write_scan(self) -> None:
        shape = [box.value for box in self.scan]
        _put(
            self.form.content,
            "scan",
            all(shape) and self.form.content.get("scan", {}) | {"shape": shape},
        )
        self._write_angles()

    def _write_angles(self) -> None:
        given: Any = self.angles.value.strip()
        if "{}" in given:
            given = {"names": given}
        elif re.fullmatch(r"[-+\d.,;\s]+", given):
            given = re.split(r"[,;\s]+", given.strip(",;"))
        steps = {"start": self.start.value, "step": self.step.value, "count": self.count.value}
        self.form.content["omega_deg"] = (
            [self.start.value] if "scan" in self.form.content else given or steps
        )

    def _fill_angles(self, given: Any) -> None:
        if isinstance(given, list):
            angles = np.array(given, float)
            step = round(float(angles[-1] - angles[0]) / max(len(angles) - 1, 1), 3)
            if np.allclose(
                angles, round(angles[0], 2) + step * np.arange(len(angles)), rtol=0, atol=1e-9
            ):
                given = {"start": angles[0], "step": step, "count": len(angles)}
            else:
                given = ", ".join(map(str, given))
        if isinstance(given, dict) and "step" in given:
            self.start.value, self.step.value, self.count.value = (
                given["start"],
                given["step"],
                given["count"],
            )
            given = ""
        self.angles.value = given["names"] if isinstance(given, dict) else given

    def fill(self) -> None:
        content = self.form.content
        values = (
            *self._in_unit(content["wavelength_A"]),
            *content["sample_size_mm"],
            *content.get("rotation_axis", (0, 0, 1)),
            *content.get("scan", {}).get("shape", (0, 0)),
            content.get("noise_deg", 0),
            content.get("spots", ""),
        )
        _show((*self.band, *self.size, *self.axis, *self.scan, self.noise, self.spots), values)
        self._fill_angles(content["omega_deg"])


class ExperimentForm:
    """`content` holds the keys of an experiment file. A detector may name a `layer` besides."""

    edited = Signal()

    def __init__(self, layer_names: Callable[[], list[str]]) -> None:
        self.layer_names, self.filling = layer_names, False
        self.content: Entry = falcon()
        self.detectors, self.phases, self.beam = _Detectors(self), _Phases(self), _Beam(self)
        self.widget: Container = column(
            Fold("Detectors and images", self.detectors.widget, unfolded=True),
            Fold("Crystal", self.phases.widget, unfolded=True),
            Fold("Beam, angles and sample", self.beam.widget, unfolded=True),
            Fold("Expert", column(self.beam.expert, self.detectors.corrections, labels=False)),
            labels=False,
        )
        self.fill()

    def refill(self, *_: Any) -> None:
        if not self.filling:
            self.fill()

    def fill(self, content: Entry | None = None) -> None:
        """Show `content`, or what the form holds already."""
        self.content, self.filling = content or self.content, True
        try:
            for section in (self.detectors, self.phases, self.beam):
                section.fill()
        finally:
            self.filling = False

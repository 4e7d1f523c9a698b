"""The form's section for the beam, the angles and the sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_laueot.formats.experiment import KEV_ANGSTROM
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
from napari_laueot.widgets.form.section import Section, put, reveal, show
from napari_laueot.widgets.form.stage import Stage, typed_angles
from napari_laueot.workbench.blanks import is_series
from napari_laueot.workbench.loading import has_frames
from napari_laueot.workbench.mapping import SURFACES

if TYPE_CHECKING:
    from napari_laueot.widgets.form import ExperimentForm

NO_SIZE = -0.01  # the lowest value of a box, which shows as blank
FROM_FILE = "as in the experiment file"


def _axes_of(content: dict[str, Any]) -> dict[str, list[float]]:
    return {key: axis for key, axis in content.get("scan", {}).items() if key.endswith("_axis")}


class Beam(Section):
    def __init__(self, form: ExperimentForm) -> None:
        super().__init__(form)
        self.band = [
            number(end, f"The {end} end of the beam's spectrum", decimals=3, blank=end)
            for end in ("low", "high")
        ]
        self.unit = choice("unit", "Wavelength or photon energy", ["Å", "keV"])
        self.radiation = choice(
            "radiation",
            "With a phase's atoms, it gives the structure factors",
            [("not stated", ""), ("neutrons", "neutron"), ("X-rays", "xray")],
        )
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
                axis,
                f"The edge along {axis} of the box that holds the grains, in mm; 0 fixes them",
                low=NO_SIZE,
                blank=axis,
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
                f"The {name} of a raster scan, whose points each have their own grains",
                blank="no scan",
            )
            for name in ("rows", "columns")
        ]
        self.scan_step = [
            number(name, f"From one {name} of the scan to the next", decimals=4, low=-LARGEST)
            for name in ("row", "column")
        ]
        self.snake = tick("every other row runs backwards", "As in a snake scan")
        self.surface = choice(
            "scan surface",
            "Its tilt from the beam, towards a detector above. Columns advance along −y, and rows "
            "upwards. Give any other axes in the experiment file",
            ["not stated", *SURFACES, FROM_FILE],
        )
        self.unit.changed.connect(form.refill)
        self.on(self._write_band, *self.band)
        self.on(self._write_angles, self.start, self.step, self.count, self.angles)
        self.on(self._write_size, *self.size)
        self.on(
            lambda: put(form.content, "rotation_axis", [box.value for box in self.axis]), *self.axis
        )
        self.on(lambda: put(form.content, "noise_deg", self.noise.value), self.noise)
        self.on(lambda: put(form.content, "spots", self.spots.value.strip()), self.spots)
        self.on(lambda: put(form.content, "radiation", self.radiation.value), self.radiation)
        self.on(self._write_scan, *self.scan, *self.scan_step, self.snake, self.surface)
        self.steps = row(self.start, self.step, self.count, label="ω₀, Δω (°), frames")
        self.widget = column(
            row(self.unit, *self.band, label="band"),
            self.steps,
            self.angles,
            row(*self.size, label="sample box (mm)"),
        )
        self.stage = Stage(form)
        self.expert = column(
            path_row(self.spots, "open"),
            self.radiation,
            self.noise,
            row(*self.axis, label="stage axis"),
            *self.stage.controls,
            row(*self.scan, label="scan (points)"),
            row(*self.scan_step, label="scan step (µm)"),
            self.snake,
            self.surface,
        )

    def _in_unit(self, values: list[float]) -> list[float]:
        """From Å, or back. An end that is blank stays so."""
        if self.unit.value == "keV":
            values = [value and KEV_ANGSTROM / value for value in values[::-1]]
        return sorted(values) if all(values) else values

    def _write_size(self) -> None:
        """One number gives a cube."""
        size_mm = [box.value for box in self.size]
        put(
            self.form.content,
            "sample_size_mm",
            max(size_mm) >= 0 and [each if each >= 0 else max(size_mm) for each in size_mm],
        )

    def _write_band(self) -> None:
        self.form.content["wavelength_A"] = self._in_unit([box.value for box in self.band])

    def _write_scan(self) -> None:
        """One step gives a square grid. With none it is 0, which is a blank to fill in."""
        shape = [box.value for box in self.scan]
        down_um, across_um = (box.value for box in self.scan_step)
        step_mm = [round(each / 1000, 9) for each in (down_um or across_um, across_um or down_um)]
        scan: dict[str, Any] = {"shape": shape, "step_mm": step_mm, "snake": self.snake.value}
        axes = _axes_of(self.form.content) if self.surface.value == FROM_FILE else {}
        scan |= SURFACES.get(self.surface.value, axes)
        put(self.form.content, "scan", all(shape) and scan)
        self._write_angles()

    def _write_angles(self) -> None:
        given: Any = self.angles.value.strip()
        given = {"names": given} if "{}" in given else typed_angles(given)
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
            *self._in_unit(content.get("wavelength_A", [0, 0])),
            *content.get("sample_size_mm", [NO_SIZE] * 3),
            *content.get("rotation_axis", (0, 0, 1)),
            *content.get("scan", {}).get("shape", (0, 0)),
            content.get("noise_deg", 0),
            content.get("spots", ""),
        )
        show((*self.band, *self.size, *self.axis, *self.scan, self.noise, self.spots), values)
        scan = content.get("scan", {})
        steps_um = [1000 * each for each in scan.get("step_mm", (0, 0))]
        show((*self.scan_step, self.snake), (*steps_um, scan.get("snake", False)))
        axes = _axes_of(content)
        names = (name for name, each in SURFACES.items() if each == axes)
        self.surface.value = next(names, FROM_FILE if axes else "not stated")
        self.radiation.value = content.get("radiation", "")
        self._fill_angles(content["omega_deg"])
        self.stage.fill()
        has_data = any(map(has_frames, content["detectors"]))
        self.count.enabled = not has_data
        for control in (self.steps, self.angles):
            reveal(control, not has_data or is_series(content) or "scan" in content)

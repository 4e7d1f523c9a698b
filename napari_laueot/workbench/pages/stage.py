"""The form's rows for how the sample moves: its angles, or the points of a raster scan."""

from __future__ import annotations

import math
import re
from functools import partial
from typing import Any

from laueot.model.geometry import AXIS_NAMES
from napari_laueot.workbench.blanks import Keys, as_steps, blank_experiment, is_series
from napari_laueot.workbench.controls import Row, choice, line, number, row, text, tick
from napari_laueot.workbench.draft import Draft
from napari_laueot.workbench.loading import has_frames
from napari_laueot.workbench.mapping import SURFACES
from napari_laueot.workbench.pages.form import editing, put, with_part

MEASUREMENTS = {False: "a rotation series, or one frame", True: "a raster scan"}
FROM_FILE = "as in the experiment file"
ANY = -math.inf


def _typed_angles(given: str) -> Any:
    """A list of numbers, names with {} for the angle, or else the name of a file."""
    if re.fullmatch(r"[-+\d.,;\s]+", given):
        return re.split(r"[,;\s]+", given.strip(",;"))
    return {"names": given} if "{}" in given else given


def _angles_text(given: Any) -> str:
    if isinstance(given, list):
        return ", ".join(map(str, given if len(set(given)) > 1 else given[:1]))
    return given["names"] if isinstance(given, dict) else given


def _angle_rows(draft: Draft) -> list[Row]:
    experiment = draft.entries.experiment
    steps, has_data = (
        as_steps(experiment["omega_deg"]),
        any(map(has_frames, experiment["detectors"])),
    )
    before = steps or blank_experiment()["omega_deg"]

    def set_steps(key: str, value: float | None) -> None:
        experiment["omega_deg"] = before | {key: value or blank_experiment()["omega_deg"][key]}

    def set_list(typed: str) -> None:
        experiment["omega_deg"] = _typed_angles(typed) or before

    start, step, count = (
        ((steps or {}).get(key), editing(draft, partial(set_steps, key)))
        for key in ("start", "step", "count")
    )
    is_asked = "scan" not in experiment and (not has_data or is_series(experiment))
    listed = "" if steps else _angles_text(experiment["omega_deg"])
    return [
        row(
            "ω₀, Δω (°), frames",
            number("first angle", "The first frame's angle, in degrees", *start, "ω₀", least=ANY),
            number(
                "step",
                "From one frame to the next, in degrees",
                step[0] or None,
                step[1],
                "Δω",
                least=ANY,
            ).only_if(is_asked),
            number("frames", "The number of frames", *count, "frames", least=1, is_whole=True)
            .enabled_if(not has_data)
            .only_if(is_asked),
        ),
        row(
            "or angles (°)",
            text(
                "angles",
                "A list, a text file, or file names with {} for the angle",
                listed,
                editing(draft, set_list),
                "list, file or scan_{}.tif",
            ),
        ).only_if(is_asked),
    ]


def _set_measurement(experiment: Keys, is_scan: bool) -> None:
    steps = as_steps(experiment["omega_deg"]) or blank_experiment()["omega_deg"]
    put(experiment, "scan", is_scan and {"shape": [0, 0], "step_mm": [0, 0]})
    experiment["omega_deg"] = steps | {"step": 0.0} if is_scan else steps


def _scan_rows(draft: Draft) -> list[Row]:
    scan = draft.entries.experiment.get("scan", {})
    shape, step_mm = scan.get("shape", [0, 0]), scan.get("step_mm", [0, 0])
    axes = {key: axis for key, axis in scan.items() if key.endswith("_axis")}
    surface = next(
        (name for name, each in SURFACES.items() if each == axes), FROM_FILE if axes else ""
    )

    def set_shape(part: int, count: int | None) -> None:
        scan["shape"] = with_part(shape, part, count or 0)

    def set_step(part: int, step_um: float | None) -> None:
        """One step gives a square grid."""
        new_mm = round((step_um or 0) / 1000, 9)
        scan["step_mm"] = (
            with_part(step_mm, part, new_mm) if new_mm and all(step_mm) else [new_mm] * 2
        )

    def set_surface(name: str) -> None:
        for key in axes if name != FROM_FILE else ():
            del scan[key]
        scan.update(SURFACES.get(name, {}))

    points = (
        number(
            f"scan {name}s",
            f"The {name}s of the scan",
            shape[n] or None,
            editing(draft, partial(set_shape, n)),
            f"{name}s",
            is_whole=True,
        )
        for n, name in enumerate(("row", "column"))
    )
    steps = (
        number(
            f"{name} step",
            f"From one {name} of the scan to the next",
            1000 * step_mm[n] or None,
            editing(draft, partial(set_step, n)),
            name,
            least=ANY,
        )
        for n, name in enumerate(("row", "column"))
    )
    surfaces = {"": "not stated"} | {
        name: name for name in (*SURFACES, *[FROM_FILE] * (surface == FROM_FILE))
    }
    tooltip = (
        "Its tilt from the beam, towards a detector above. Columns advance along −y, and rows "
        "upwards. Give any other axes in the experiment file"
    )
    snake = scan.get("snake"), editing(draft, partial(scan.__setitem__, "snake"))
    rows = (
        row("scan (points)", *points),
        row("scan step (µm)", *steps),
        row("surface", choice("surface", tooltip, surface, editing(draft, set_surface), surfaces)),
        line(tick("snake", "every other row runs backwards", "As in a snake scan", *snake)),
    )
    return [each.only_if(scan) for each in rows]


def rows(draft: Draft) -> list[Row]:
    experiment = draft.entries.experiment
    tooltip = "A raster scan has other grains at each of its points"
    measurement = "scan" in experiment, editing(draft, partial(_set_measurement, experiment))
    return [
        row("measurement", choice("measurement", tooltip, *measurement, MEASUREMENTS)),
        *_angle_rows(draft),
        *_scan_rows(draft),
    ]


def expert_rows(draft: Draft) -> list[Row]:
    experiment = draft.entries.experiment
    axis, axes = experiment.get("rotation_axis", [0, 0, 1]), experiment.get("goniometer", {})

    def set_axis(part: int, value: float) -> None:
        experiment["rotation_axis"] = with_part(axis, part, value)

    def set_goniometer(typed: str) -> None:
        """Each new axis stands at 0 until its angles are given."""
        words = (re.findall(r"[^\s,:\[\]]+", each) for each in typed.split(";"))
        put(
            experiment, "goniometer", named := {each[0].lower(): each[1:] for each in words if each}
        )
        put(experiment, "rotation_axis", not named and axis)
        for name in AXIS_NAMES[1:]:
            put(experiment, f"{name}_deg", name in named and experiment.get(f"{name}_deg", [0]))

    def set_angles(key: str, typed: str) -> None:
        put(experiment, key, _typed_angles(typed))

    parts = (
        number(
            f"axis {name}",
            f"The {name} part of the stage's right-handed axis",
            axis[n],
            editing(draft, partial(set_axis, n)),
            least=ANY,
        )
        for n, name in enumerate("xyz")
    )
    goniometer = "; ".join(" ".join(map(str, [name, *each])) for name, each in axes.items())
    tooltip = "Each axis' name and lab direction with all angles at 0, the outermost first"
    return [
        row("stage axis", *parts).only_if(not axes),
        row(
            "or goniometer",
            text(
                "goniometer",
                tooltip,
                goniometer,
                editing(draft, set_goniometer),
                "omega 0 0 1; chi 1 0 0; phi 0 0 1",
            ),
        ),
        *(
            row(
                f"{name} (°)",
                text(
                    name,
                    "One angle, a list or a text file",
                    _angles_text(experiment.get(f"{name}_deg", "")),
                    editing(draft, partial(set_angles, f"{name}_deg")),
                    "one, a list or a file",
                ),
            ).only_if(name in axes)
            for name in AXIS_NAMES[1:]
        ),
    ]

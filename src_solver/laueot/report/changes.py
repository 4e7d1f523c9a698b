"""What calibration has changed, in the user's terms: from what, to what, and how surely."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from laueot import tuning
from laueot.model.adjustments import NUDGE, Group, adjusted, quarter_turns
from laueot.model.forward import hit_offset_mm
from laueot.model.geometry import Detector, Setup, unit
from laueot.model.stage import slip_poses, stage_angles_deg, stage_axes, stage_rotations

ALONG = math.cos(math.radians(20))  # a direction this near to an axis is told in its terms


class Reading(NamedTuple):
    stated: float
    now: float
    error: float

    def value(self, unit: str = "") -> str:
        decimals = self._decimals()
        error = f" ± {self.error:.{decimals}f}" if round(self.error, decimals) else ""
        return f"{round(self.now, decimals) + 0.0:.{decimals}f}{error}{unit}"

    def change(self, unit: str = "") -> str:
        return f"from {round(self.stated, self._decimals()) + 0.0:.10g} to {self.value(unit)}"

    def _decimals(self) -> int:
        return int(np.clip(-math.floor(math.log10(self.error / 2)), 0, 5)) if self.error else 2


def _line_of_sight(stated: Detector) -> np.ndarray:
    """The lab axis that a detector faces or, if it faces none, its normal."""
    normal = stated.axes[2]
    return np.round(normal) if np.abs(normal).max() > ALONG else normal


def _pose(stated: Detector, detector: Detector) -> list[float]:
    """The distance and the pixel along the line of sight, and the tilts from the stated pose."""
    offset_mm = hit_offset_mm(detector, np.zeros((1, 3)), _line_of_sight(stated)[None])[0]
    distance_mm = math.hypot(*detector.offset_to_lab_mm(offset_mm))
    axes = detector.axes
    for _ in range(quarter_turns(stated, detector) % 4):
        axes = np.array([-axes[1], axes[0], axes[2]])
    tilts_deg = Rotation.from_matrix(axes.T @ stated.axes).as_rotvec(degrees=True)
    return [distance_mm, *detector.offset_to_pixel(offset_mm), *tilts_deg]


def _slip(setup: Setup, frame: int) -> tuple[np.ndarray, np.ndarray]:
    """The turn in degrees and the shift in mm, (3,) each, since the frame before."""
    turn, shift_mm = slip_poses(setup)
    turn_deg = Rotation.from_matrix(turn[frame - 1].T @ turn[frame]).as_rotvec(degrees=True)
    return turn_deg, shift_mm[frame] - shift_mm[frame - 1]


Reader = Callable[[Callable[[Setup], object]], list[Reading]]


def _about_detector(stated: Detector, index: int, read: Reader) -> str:
    distance, row, col, *tilts = read(lambda setup: _pose(stated, setup.detectors[index]))
    is_in_beam = abs(_line_of_sight(stated)[0]) == 1
    point = "the beam centre" if is_in_beam else "the point that faces the sample"
    return (
        f"Detector {stated.name} was calibrated: its distance {distance.change(' mm')}; {point} "
        f"in rows {row.change()} and in columns {col.change()}; tilted about x, y and z by "
        f"{', '.join(tilt.value('°') for tilt in tilts)}."
    )


def _about_slip(now: Setup, frame: int, read: Reader) -> str:
    turn, shift = read(lambda setup: np.linalg.norm(_slip(setup, frame), axis=1))
    size = f"by {turn.value('°')} and {shift.value(' mm')}"
    if sum(np.ptp(each) > 0 for each in stage_angles_deg(now).values()) > 1:
        # A list of settings need not be in the order of time.
        return (
            f"On frame {frame} and those with higher numbers, the sample sits otherwise, {size}. "
            "The grains are given as they were on frame 0."
        )
    where = f"Before frame {frame} (ω = {now.omega_deg[frame]:g}°)"
    turn_deg = _slip(now, frame)[0]
    for name, axis in list(stage_axes(now).items())[:1]:
        axis_in_sample = unit(np.array(axis, float)) @ stage_rotations(now)[frame]
        if abs(unit(turn_deg + 1e-12) @ axis_in_sample) > ALONG:
            (jump,) = read(lambda setup: _slip(setup, frame)[0] @ axis_in_sample)  # noqa: B023
            return (
                f"{where} the stage jumped, as by a lost step: from there on, {name} is off by "
                f"{jump.value('°')}. The fit allows for that."
            )
    return (
        f"{where} the sample slipped, {size}. The grains are given as they were on the first frame."
    )


def _about_distortion(stated: Detector, now: Detector) -> str:
    pixels = np.indices((5, 5)).reshape(2, -1).T / 4 * np.subtract(now.shape, 1)
    moved_mm = now.pixel_to_offset_mm(pixels) - stated.pixel_to_offset_mm(pixels)
    return (
        f"The image of detector {now.name} is distorted. It was corrected, by up to "
        f"{np.abs(moved_mm / now.pixel_mm).max():.2g} pixels."
    )


def _about_array(read: Reader) -> str:
    parts = read(lambda setup: np.mean([each.center_mm for each in setup.detectors], 0))
    changes = (f"{axis} {each.change(' mm')}" for axis, each in zip("xyz", parts, strict=True))
    return f"The detectors were moved as one body: their middle's {'; '.join(changes)}."


def _about_source(stated: Setup, now: Setup, read: Reader) -> str:
    if not now.source_distance_mm:
        return "The beam was found to be parallel."
    (distance,) = read(lambda setup: setup.source_distance_mm or 0)
    if stated.source_distance_mm:
        return f"The source's distance was refined {distance.change(' mm')}."
    return f"The beam is not parallel: it comes from a source {distance.value(' mm')} upstream."


def _about_group(stated: Setup, now: Setup, group: Group, read: Reader) -> str:
    kind, which = group
    if kind == "detector":
        return _about_detector(stated.detectors[which], which, read)
    if kind == "slip":
        return _about_slip(now, which, read)
    if kind == "distortion":
        return _about_distortion(stated.detectors[which], now.detectors[which])
    if kind == "array":
        return _about_array(read)
    if kind == "source":
        return _about_source(stated, now, read)
    if kind == "slope":
        rows, columns = read(lambda setup: setup.surface_slope or (0, 0))
        return (
            "The surface slopes against the scan. For each mm of the scan, the beam meets it "
            f"{rows.value(' mm')} farther downstream from row to row, and {columns.value(' mm')} "
            "from column to column."
        )
    if kind == "step":
        steps_deg = np.abs(np.diff(stage_angles_deg(now)["omega"]))
        step_deg = float(np.median(steps_deg[steps_deg > 0]))
        (step,) = read(lambda setup: step_deg * (setup.omega_scale or 1))
        return f"The stage's step was refined {step.change('°')}."
    if kind == "axis":
        name = list(stage_axes(now))[which]
        parts = read(lambda setup: unit(np.array(stage_axes(setup)[name], float)))
        before = ", ".join(f"{each.stated:.4g}" for each in parts)
        after = ", ".join(each.value() for each in parts)
        return f"The stage's axis {name} was refined from ({before}) to ({after})."

    def shape(setup: Setup) -> list[float]:
        a, b, c, *angles_deg = setup.phases[which].cell
        return [b / a, c / a, *angles_deg]

    readings = zip(("b/a", "c/a", "α", "β", "γ"), read(shape), strict=True)
    changes = [f"{name} {each.change()}" for name, each in readings if each.error > 1e-8]
    return (
        f"The cell of {now.phases[which].name} was refined: {'; '.join(changes) or 'no change'}. "
        "Spot positions do not show its volume."
    )


def describe_changes(
    stated: Setup, now: Setup, columns: Mapping[Group, np.ndarray], covariance: np.ndarray
) -> Iterator[str]:
    """`columns` are those of each group's motions in `covariance`."""
    moved = [group.which for group in columns if group.kind == "detector"]
    if len(moved) >= tuning.WITNESSES:
        shifts_mm = [math.dist(*(s.detectors[n].center_mm for s in (stated, now))) for n in moved]
        yield (
            f"{len(moved)} detectors were calibrated, and moved by up to {max(shifts_mm):.2g} mm. "
            "The saved experiment has their poses."
        )
    for group, mine in columns.items():
        nudged = [adjusted(now, {group: motion}) for motion in NUDGE * np.eye(len(mine))]
        errors = covariance[np.ix_(mine, mine)]
        if group.kind != "detector" or len(moved) < tuning.WITNESSES:
            yield _about_group(stated, now, group, _reader(stated, now, nudged, errors))


def _reader(stated: Setup, now: Setup, nudged: list[Setup], covariance: np.ndarray) -> Reader:
    """Takes any measure of a set-up to its readings. `nudged` are moved along each motion."""

    def read(measure: Callable[[Setup], object]) -> list[Reading]:
        setups = stated, now, *nudged
        before, after, *others = (np.ravel(np.array(measure(each), float)) for each in setups)
        slopes = (np.array(others) - after) / NUDGE
        errors = np.sqrt(np.einsum("pi,pq,qi->i", slopes, covariance, slopes).clip(0))
        return [Reading(*each) for each in zip(before, after, errors, strict=True)]

    return read

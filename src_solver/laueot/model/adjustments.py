"""The groups of parameters that calibration can adjust, and the motions of each.

Motions are in units of the errors that `tuning` expects of a stated set-up.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from laueot import tuning
from laueot.model.crystal import Phase, cell_of
from laueot.model.geometry import BEAM, Detector, Setup, Slip, rotation_matrix, triple, unit
from laueot.model.stage import stage_angles_deg, stage_axes, with_axes
from laueot.model.tables import STRAIN_BASIS

NUDGE = 1e-4  # of a unit, for a derivative
POSE_MOTIONS = [f"{motion} {axis}" for motion in ("shift along", "tilt about") for axis in "xyz"]


class Group(NamedTuple):
    """`kind` is detector, array, distortion, cell, axis, step, source, slope or slip. The array
    is all detectors as one body. `which` is the number of that detector, phase or axis, or the
    frame of that slip."""

    kind: str
    which: int = 0


def detector_groups(setup: Setup) -> tuple[Group, ...]:
    return tuple(Group("detector", index) for index in range(len(setup.detectors)))


def list_groups(setup: Setup) -> Iterator[Group]:
    """All that have a motion, and the slips and distortions that the set-up has already."""
    yield from detector_groups(setup)
    if len(setup.detectors) > 1:
        yield Group("array")
    for index, phase in enumerate(setup.phases):
        if len(_cell_strains(phase)):
            yield Group("cell", index)
    for index, (name, angles_deg) in enumerate(stage_angles_deg(setup).items()):
        if np.ptp(angles_deg) and len(_axis_tips(setup, index)):
            yield Group("axis", index)
        if np.ptp(angles_deg) and name == "omega":
            yield Group("step")
    if setup.source_distance_mm or any(setup.sample_size_mm):
        yield Group("source")
    if len(setup.place_mm) > 1:
        yield Group("slope")
    yield from (Group("slip", slip.frame) for slip in setup.slips)
    yield from (
        Group("distortion", n) for n, each in enumerate(setup.detectors) if each.distortion_mm
    )


def _cell_strains(phase: Phase) -> np.ndarray:
    """(S, 3, 3) a basis of the strains without trace that keep the phase's symmetry."""
    turns = phase.symmetry
    kept = np.einsum("rab,sbc,rdc,tad->st", turns, STRAIN_BASIS, turns, STRAIN_BASIS, optimize=True)
    share, mixes = np.linalg.eigh(kept / len(turns))
    return np.einsum("st,sab->tab", mixes[:, share > 0.5], STRAIN_BASIS)


def _axis_tips(setup: Setup, index: int) -> np.ndarray:
    """(K, 3) the directions in which an axis may tip. The outermost does not tip about the beam:
    that would be a turn of the whole lab."""
    axis = unit(np.array(list(stage_axes(setup).values())[index], float))
    if index:
        return np.linalg.svd(axis[None])[2][1:]
    towards_beam = BEAM - axis[0] * axis
    return unit(towards_beam)[None] if np.linalg.norm(towards_beam) > 0.1 else np.zeros((0, 3))


def motion_names(setup: Setup, group: Group) -> list[str]:
    if group.kind == "detector":
        return [f"{motion} of {setup.detectors[group.which].name}" for motion in POSE_MOTIONS]
    if group.kind == "distortion":
        return [f"the distortion of {setup.detectors[group.which].name}"] * 16
    if group.kind == "array":
        return [f"{motion} of all detectors" for motion in POSE_MOTIONS]
    if group.kind == "slip":
        return [f"{motion} of the sample on frame {group.which}" for motion in POSE_MOTIONS]
    if group.kind == "cell":
        phase = setup.phases[group.which]
        return [f"the cell of {phase.name}"] * len(_cell_strains(phase))
    if group.kind == "axis":
        return ["the stage's axis"] * len(_axis_tips(setup, group.which))
    if group.kind == "slope":
        return [f"the surface's slope from {each} to {each}" for each in ("row", "column")]
    return [{"step": "the stage's step", "source": "the source's distance"}[group.kind]]


def roll_of_lab(setup: Setup) -> dict[Group, np.ndarray]:
    """The motions that turn every detector about the beam. Unless the stage turns, the grains can
    follow, and no spot moves."""
    shifts = np.cross(BEAM, unit(np.array([each.center_mm for each in setup.detectors])))
    motions = (np.r_[shift / tuning.SHIFT, BEAM / tuning.TILT_RAD] for shift in shifts)
    return dict(zip(detector_groups(setup), motions, strict=True))


def pose_units(detector: Detector) -> np.ndarray:
    """(6,) the units of a detector's motions, in mm and degrees."""
    shift_mm = tuning.SHIFT * math.hypot(*detector.center_mm)
    return np.repeat([shift_mm, math.degrees(tuning.TILT_RAD)], 3)


def pose_change(before: Detector, after: Detector) -> np.ndarray:
    """(6,) the shift in mm and the tilt in degrees, along the lab's axes."""
    tilt = Rotation.from_matrix(after.axes.T @ before.axes)
    return np.r_[np.subtract(after.center_mm, before.center_mm), tilt.as_rotvec(degrees=True)]


def moved_detector(detector: Detector, motion: np.ndarray) -> Detector:
    """Shifted by `motion[:3]`, and tilted about its centre by `motion[3:]`."""
    center_mm = detector.center_mm + (motion * pose_units(detector))[:3]
    axes = detector.axes @ rotation_matrix(motion[3:] * tuning.TILT_RAD).T
    return detector.posed(center_mm, axes)


def _distorted(detector: Detector, motion: np.ndarray) -> Detector:
    change_mm = tuning.DISTORTION * motion * detector.half_size_mm.repeat(len(motion) // 2)
    limit_mm = tuning.MAX_DISTORTION / 3 * detector.half_size_mm.min()  # a fit must not run away
    distortion_mm = (change_mm + (detector.distortion_mm or 0)).clip(-limit_mm, limit_mm)
    return replace(detector, distortion_mm=tuple(distortion_mm.tolist()))


def carried(detector: Detector, before: Detector, after: Detector) -> Detector:
    """As a part of a rigid body that holds another detector, which has moved."""
    if detector == before:
        return after
    turn = before.axes.T @ after.axes
    center_mm = after.center_mm + np.subtract(detector.center_mm, before.center_mm) @ turn
    return detector.posed(center_mm, detector.axes @ turn)


def _moved_array(detectors: Sequence[Detector], motion: np.ndarray) -> list[Detector]:
    """As `moved_detector`, about the mean of their centres."""
    centers_mm = np.array([each.center_mm for each in detectors])
    middle_mm, turn = centers_mm.mean(0), rotation_matrix(motion[3:] * tuning.TILT_RAD).T
    shift_mm = motion[:3] * tuning.SHIFT * np.linalg.norm(centers_mm, axis=1).mean()
    centers_mm = middle_mm + shift_mm + (centers_mm - middle_mm) @ turn
    return [each.posed(centers_mm[n], each.axes @ turn) for n, each in enumerate(detectors)]


def _moved_source_mm(setup: Setup, motion: float) -> float | None:
    """The motion is one of 1 / distance, so a parallel beam can get a source."""
    nearest_mm = min(math.hypot(*each.center_mm) for each in setup.detectors)
    per_mm = 1 / (setup.source_distance_mm or math.inf)
    per_mm += tuning.DIVERGENCE_ERROR * motion / nearest_mm
    return max(1 / per_mm, 2 * max(setup.sample_size_mm)) if per_mm > 0 else None


def _strained(phase: Phase, motion: np.ndarray) -> Phase:
    strain = np.einsum("s,sab->ab", tuning.STRAIN_SPREAD * motion, _cell_strains(phase))
    axes_A = ((np.eye(3) + strain) @ np.linalg.inv(phase.reciprocal_axes)).T
    return replace(phase, cell=cell_of(axes_A))


def _slipped(slips: Sequence[Slip], frame: int, motion: np.ndarray) -> tuple[Slip, ...]:
    before = [Slip(0), *(slip for slip in slips if slip.frame <= frame)][-1]
    turn = Rotation.from_rotvec(motion[3:] * tuning.TILT_RAD)
    turn *= Rotation.from_rotvec(before.turn_deg, degrees=True)
    shift_mm = before.shift_mm + motion[:3] * tuning.SLIP_MM
    new = Slip(frame, triple(turn.as_rotvec(degrees=True)), triple(shift_mm))
    others = [slip for slip in slips if slip.frame != frame]
    return tuple(sorted([*others, new], key=lambda slip: slip.frame))


def adjusted(setup: Setup, motions: dict[Group, np.ndarray]) -> Setup:
    """After the motions (M,) of each group, which are those of `motion_names`."""
    detectors, phases, axes = list(setup.detectors), list(setup.phases), stage_axes(setup)
    slips, scale, source_mm = setup.slips, setup.omega_scale, setup.source_distance_mm
    slope = setup.surface_slope
    for (kind, which), motion in motions.items():
        if kind == "detector":
            detectors[which] = moved_detector(detectors[which], motion)
        elif kind == "distortion":
            detectors[which] = _distorted(detectors[which], motion)
        elif kind == "array":
            detectors = _moved_array(detectors, motion)
        elif kind == "cell":
            phases[which] = _strained(phases[which], motion)
        elif kind == "slip":
            slips = _slipped(slips, which, motion)
        elif kind == "axis":
            name, tip = list(axes)[which], tuning.TILT_RAD * motion @ _axis_tips(setup, which)
            axes[name] = triple(unit(unit(np.array(axes[name], float)) + tip))
        elif kind == "slope":
            slope = tuple((tuning.SLOPE_ERROR * motion + (slope or 0)).tolist())
        elif kind == "step":
            scale = (scale or 1) * math.exp(tuning.STEP_ERROR * motion[0])
        else:
            source_mm = _moved_source_mm(setup, float(motion[0]))
    return replace(
        setup if axes == stage_axes(setup) else with_axes(setup, axes),
        detectors=tuple(detectors),
        phases=tuple(phases),
        slips=slips,
        omega_scale=scale,
        surface_slope=slope,
        source_distance_mm=source_mm,
    )


def _moved_as_one(stated: Setup, now: Setup) -> list[int]:
    """The most detectors, if they are two or more, that have made one and the same motion."""
    pairs = list(zip(stated.detectors, now.detectors, strict=True))
    bodies: list[list[int]] = [[]]
    for before, after in (pair for pair in pairs if (pair[0].pose != pair[1].pose).any()):
        gaps = [np.abs(carried(a, before, after).pose - b.pose).max() for a, b in pairs]
        bodies.append(np.flatnonzero(np.array(gaps) < 1e-6).tolist())
    return max((body for body in bodies if len(body) != 1), key=len)


def changed_groups(stated: Setup, now: Setup) -> tuple[Group, ...]:
    """Those in which the two set-ups differ."""
    body = _moved_as_one(stated, now)

    def value(setup: Setup, group: Group) -> object:
        poses = [each.pose.tolist() for each in setup.detectors]
        of_kind: dict[str, dict[int, object]] = {
            "detector": {n: pose for n, pose in enumerate(poses) if n not in body},
            "array": {0: [poses[n] for n in body]},
            "distortion": dict(enumerate(each.distortion_mm for each in setup.detectors)),
            "cell": dict(enumerate(phase.cell for phase in setup.phases)),
            "axis": dict(enumerate(stage_axes(setup).values())),
            "slip": {slip.frame: slip for slip in setup.slips},
            "slope": {0: setup.surface_slope},
            "step": {0: setup.omega_scale},
            "source": {0: setup.source_distance_mm},
        }
        return of_kind[group.kind].get(group.which)

    return tuple(group for group in list_groups(now) if value(stated, group) != value(now, group))


def quarter_turns(stated: Detector, now: Detector) -> int:
    """From -1 to 2: how often the rows have turned towards the columns."""
    along_rows, along_cols, _ = stated.axes @ now.axes[0]
    return (round(math.atan2(along_cols, along_rows) / (math.pi / 2)) + 1) % 4 - 1


def detectors_differ(one: Setup, other: Setup) -> bool:
    """By more than a stated set-up is expected to err."""
    return any(
        quarter_turns(a, b)
        or math.dist(a.center_mm, b.center_mm) > tuning.SHIFT * math.hypot(*a.center_mm)
        for a, b in zip(one.detectors, other.detectors, strict=True)
    )

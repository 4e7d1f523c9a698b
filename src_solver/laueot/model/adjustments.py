"""The parts of a set-up that calibration can adjust, and the motions of each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from laueot.model.crystal import Phase, reciprocal_axes, symmetry
from laueot.model.forward import triple
from laueot.model.geometry import BEAM, Detector, Setup, Slip, detector_axes, rotation_matrix, unit
from laueot.model.stage import stage_angles_deg, stage_axes, with_axes
from laueot.model.strain import STRAIN_BASIS

# Motions are in units of the errors that we expect of a stated set-up.
SHIFT = 0.02  # of a detector's distance
TILT_RAD = math.radians(1)
SOURCE = 0.05  # of its distance
STEP = 0.005  # of the stage's step
CELL = 0.01  # as a strain
SLIP_MM = 0.5

POSE_MOTIONS = [f"{motion} {axis}" for motion in ("shift along", "tilt about") for axis in "xyz"]


class Part(NamedTuple):
    """`kind` is detector, cell, axis, step, source or slip. `which` is the number of that
    detector, phase or axis, or the frame of that slip."""

    kind: str
    which: int = 0


def detector_parts(setup: Setup) -> tuple[Part, ...]:
    return tuple(Part("detector", index) for index in range(len(setup.detectors)))


def list_parts(setup: Setup) -> Iterator[Part]:
    """All that have a motion, and the slips that the set-up has already."""
    yield from detector_parts(setup)
    for index, phase in enumerate(setup.phases):
        if len(_cell_strains(phase)):
            yield Part("cell", index)
    for index, (name, angles_deg) in enumerate(stage_angles_deg(setup).items()):
        if np.ptp(angles_deg) and len(_axis_tips(setup, index)):
            yield Part("axis", index)
        if np.ptp(angles_deg) and name == "omega":
            yield Part("step")
    if setup.source_distance_mm:
        yield Part("source")
    yield from (Part("slip", slip.frame) for slip in setup.slips)


def _cell_strains(phase: Phase) -> np.ndarray:
    """(S, 3, 3) a basis of the strains without trace that keep the phase's symmetry."""
    turns = symmetry(phase)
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


def motion_names(setup: Setup, part: Part) -> list[str]:
    if part.kind == "detector":
        return [f"{motion} of {setup.detectors[part.which].name}" for motion in POSE_MOTIONS]
    if part.kind == "slip":
        return [f"{motion} of the sample on frame {part.which}" for motion in POSE_MOTIONS]
    if part.kind == "cell":
        phase = setup.phases[part.which]
        return [f"the cell of {phase.name}"] * len(_cell_strains(phase))
    if part.kind == "axis":
        return ["the stage's axis"] * len(_axis_tips(setup, part.which))
    return [{"step": "the stage's step", "source": "the source's distance"}[part.kind]]


def roll_of_lab(setup: Setup) -> dict[Part, np.ndarray]:
    """The motions that turn every detector about the beam. Unless the stage turns, the grains can
    follow, and no spot moves."""
    return {
        Part("detector", index): np.r_[
            np.cross(BEAM, unit(np.array(each.center_mm))) / SHIFT, BEAM / TILT_RAD
        ]
        for index, each in enumerate(setup.detectors)
    }


def moved_detector(detector: Detector, motion: np.ndarray) -> Detector:
    """Shifted by `motion[:3]`, and tilted about its centre by `motion[3:]`."""
    center_mm = detector.center_mm + motion[:3] * SHIFT * math.hypot(*detector.center_mm)
    row_axis, col_axis = detector_axes(detector)[:2] @ rotation_matrix(motion[3:] * TILT_RAD).T
    return replace(
        detector, center_mm=triple(center_mm), row_axis=triple(row_axis), col_axis=triple(col_axis)
    )


def _strained(phase: Phase, motion: np.ndarray) -> Phase:
    strain = np.einsum("s,sab->ab", CELL * motion, _cell_strains(phase))
    a, b, c = ((np.eye(3) + strain) @ np.linalg.inv(reciprocal_axes(phase))).T
    lengths_A = np.linalg.norm([a, b, c], axis=1)
    angles_deg = [
        math.degrees(math.acos(unit(one) @ unit(two))) for one, two in ((b, c), (a, c), (a, b))
    ]
    return replace(phase, cell=tuple(np.round([*lengths_A, *angles_deg], 11).tolist()))


def _slipped(slips: Sequence[Slip], frame: int, motion: np.ndarray) -> tuple[Slip, ...]:
    before = [Slip(0), *(slip for slip in slips if slip.frame <= frame)][-1]
    turn = Rotation.from_rotvec(motion[3:] * TILT_RAD) * Rotation.from_rotvec(before.turn_deg, True)
    shift_mm = before.shift_mm + motion[:3] * SLIP_MM
    new = Slip(frame, triple(turn.as_rotvec(degrees=True)), triple(shift_mm))
    others = [slip for slip in slips if slip.frame != frame]
    return tuple(sorted([*others, new], key=lambda slip: slip.frame))


def adjusted(setup: Setup, motions: dict[Part, np.ndarray]) -> Setup:
    detectors, phases, axes = list(setup.detectors), list(setup.phases), stage_axes(setup)
    slips, scale, source_mm = setup.slips, setup.omega_scale, setup.source_distance_mm
    for (kind, which), motion in motions.items():
        if kind == "detector":
            detectors[which] = moved_detector(detectors[which], motion)
        elif kind == "cell":
            phases[which] = _strained(phases[which], motion)
        elif kind == "slip":
            slips = _slipped(slips, which, motion)
        elif kind == "axis":
            name, tip = list(axes)[which], TILT_RAD * motion @ _axis_tips(setup, which)
            axes[name] = triple(unit(unit(np.array(axes[name], float)) + tip))
        elif kind == "step":
            scale = (scale or 1) * math.exp(STEP * motion[0])
        elif source_mm:
            source_mm *= math.exp(SOURCE * motion[0])
    return replace(
        setup if axes == stage_axes(setup) else with_axes(setup, axes),
        detectors=tuple(detectors),
        phases=tuple(phases),
        slips=slips,
        omega_scale=scale,
        source_distance_mm=source_mm,
    )


def changed_parts(stated: Setup, now: Setup) -> tuple[Part, ...]:
    def value(setup: Setup, part: Part) -> object:
        of_kind: dict[str, dict[int, object]] = {
            "detector": dict(enumerate(setup.detectors)),
            "cell": dict(enumerate(phase.cell for phase in setup.phases)),
            "axis": dict(enumerate(stage_axes(setup).values())),
            "slip": {slip.frame: slip for slip in setup.slips},
            "step": {0: setup.omega_scale},
            "source": {0: setup.source_distance_mm},
        }
        return of_kind[part.kind].get(part.which)

    return tuple(part for part in list_parts(now) if value(stated, part) != value(now, part))

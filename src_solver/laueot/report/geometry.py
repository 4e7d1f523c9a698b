"""What a finished fit says of its geometry: the changes, their errors, and any pattern that is
left in the residuals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.model.adjustments import (
    NUDGE,
    Group,
    adjusted,
    list_groups,
    motion_names,
    pose_change,
    quarter_turns,
)
from laueot.model.geometry import Setup
from laueot.model.mistakes import mirror_image
from laueot.model.notes import Note
from laueot.proposals.distortion import find_pattern
from laueot.proposals.parameters import demanded
from laueot.refine.calibrate import Equations, rotations_by_frame
from laueot.refine.doubts import allow_likely_strain, setup_covariance
from laueot.refine.joint_fit import Fit
from laueot.refine.sensitivity import Sensitivity
from laueot.report.changes import describe_changes


def _held_motions(setup: Setup, free: Sequence[Group], held: np.ndarray) -> Iterator[str]:
    names = [name for group in free for name in motion_names(setup, group)]
    for direction in np.abs(held):
        largest = np.flatnonzero(direction > 0.5 * direction.max())
        yield " with ".join(dict.fromkeys(names[index] for index in largest))


def _about_turns(stated: Setup, now: Setup) -> Iterator[Note]:
    for index, (before, after) in enumerate(zip(stated.detectors, now.detectors, strict=True)):
        if quarter_turns(before, after):
            words = f"The spots on {after.name} index only if it is turned by 90°, and so it was."
            remedies = []
            if other := mirror_image(now, index):
                words += (
                    f" They fit equally well if {other.words}, which would give the mirror images "
                    "of these grains. Only you can tell which is true."
                )
                remedies = [other.remedy]
            yield Note("set-up", words, tuple(remedies))


def _about_calibration(
    equations: Equations, covariance: np.ndarray, stated: Setup, free: Sequence[Group]
) -> list[Note]:
    now, held = equations.rows.setup, equations.errors(free)[1]
    changes = describe_changes(stated, now, {g: equations.columns[g] for g in free}, covariance)
    notes = [*_about_turns(stated, now), *(Note("calibrated", each) for each in changes)]
    if len(held):
        names = "; ".join(dict.fromkeys(_held_motions(now, free, held)))
        words = f"Calibration held what the data cannot determine: {names}."
        notes.append(Note("held", f"{words} The errors allow for that, so nothing need be done."))
    return notes


def _with_covariances(equations: Equations, covariance: np.ndarray, free: Sequence[Group]) -> Setup:
    """With the `pose_covariance` of each detector that has been calibrated."""
    setup = equations.rows.setup
    groups = [group for group in free if group.kind in ("detector", "array")]
    motions = NUDGE * np.eye(6)
    nudged = [adjusted(setup, {group: motion}).detectors for group in groups for motion in motions]
    covariance = covariance[np.ix_(equations.of(groups), equations.of(groups))]
    detectors = list(setup.detectors)
    for index, detector in enumerate(detectors):
        if rows := [n for n, each in enumerate(nudged) if each[index] != detector]:
            slopes = np.array([pose_change(detector, nudged[n][index]) for n in rows]) / NUDGE
            own = slopes.T @ covariance[np.ix_(rows, rows)] @ slopes
            detectors[index] = replace(detector, pose_covariance=tuple(map(tuple, own.tolist())))
    return replace(setup, detectors=tuple(detectors))


def _of_unrefined_strain(equations: Equations, free: Sequence[Group]) -> np.ndarray:
    """(N, 11, 11) what the strain that the data leave possible adds. `equations` then allow it."""
    rigid, columns = equations.covariance, equations.of(free)
    before = equations.shift - equations.follow @ equations.likeliest(columns)
    allow_likely_strain(equations)
    shift = equations.shift - equations.follow @ equations.likeliest(columns) - before
    return equations.covariance - rigid + shift[:, :, None] * shift[:, None]


def _distortion(rows: Sensitivity, free: Sequence[Group]) -> tuple[np.ndarray | float, list[Note]]:
    """The grains' errors take in how far they would move if the distortion were allowed for."""
    if not (pattern := find_pattern(rows, free)):
        return 0.0, []
    words = (
        f"A smooth pattern over the detector makes {pattern.share:.0%} of the residuals' variance, "
        "and no move of the detector removes it. The grains' errors have been widened for it. If a "
        "lens distorts the images, undistort them."
    )
    notes = [Note("pattern", words)] * bool(pattern.share > tuning.NOTABLE_EFFECT**2)
    return pattern.shift[:, :, None] * pattern.shift[:, None], notes


def _wobble(rows: Sensitivity) -> tuple[np.ndarray | float, list[Note]]:
    """The grains' errors take in the usual turn of a frame. It need not average out: a stage's
    errors drift, or repeat with its gears."""
    matrix, vector = rotations_by_frame(rows)
    turn_rad = np.linalg.solve(matrix, vector[..., None])[..., 0]
    total, by_chance = float(rows.residual.square().sum()), 3 * len(np.unique(rows.frame))
    explained = float((turn_rad * vector).sum())
    variance = (total - explained) / max(2 * float(rows.weight.sum()) - by_chance, 1)
    excess = explained - by_chance * variance
    if (
        excess <= variance * (by_chance + 2 * tuning.DECISIVE)
        or rows.step.graph.scene.views.is_scan
    ):
        return 0.0, []
    turn_rad = turn_rad[np.unique(rows.frame)]
    turn_deg = math.degrees(np.median(np.linalg.norm(turn_rad, axis=1)))
    words = (
        f"The sample seems to turn at random from frame to frame, by about {turn_deg:.2g}°, "
        f"which makes {excess / total:.0%} of the residuals' variance. The grains' errors have "
        "been widened for it. Check the stage."
    )
    covariance = np.zeros((len(rows.of_grain),) * 2)
    covariance[:3, :3] = turn_rad.T @ turn_rad * excess / explained / len(turn_rad)
    is_notable = excess > tuning.NOTABLE_EFFECT**2 * total
    return covariance, [Note("pattern", words)] if is_notable else []


def _about_held_setup(rows: Sensitivity) -> Iterator[Note]:
    groups, sigmas = demanded(rows, ())
    if sigmas > tuning.NOTABLE_EFFECT:
        suspect = motion_names(rows.setup, groups[0])[0]
        cause = {
            "detector": "a detector may be out of place",
            "array": "the detectors may be out of place",
            "slip": "the sample may have slipped",
        }
        yield Note(
            "systematic",
            f"The residuals are systematic, by {sigmas:.1f} times the noise: "
            f"{cause.get(groups[0].kind, f'{suspect} may be off')}. Try calibrating (--calibrate).",
            ({"action": "refit", "settings": {"calibrate": True}},),
        )


class Review(NamedTuple):
    """What the fit's covariances (N, 11, 11) lack, in radians, mm and strain. Also the set-up with
    its own errors, and the notes."""

    own: np.ndarray  # each grain's by itself
    shared: np.ndarray  # from the set-up
    setup: Setup
    notes: list[Note]


def review_geometry(fit: Fit, stated: Setup, is_held: bool) -> Review:
    rows = fit.sensitivity(tuning.LARGE_SAMPLE if fit.free else tuning.SMALL_SAMPLE)
    # A strain is measured from the stated cell, so any error of that cell is a part of it.
    doubted = (group for group in list_groups(rows.setup) if group.kind != "cell")
    equations = Equations(rows, list(dict.fromkeys([*fit.free, *doubted])))
    own = _of_unrefined_strain(equations, fit.free)
    covariance = setup_covariance(equations, fit.free)
    shared = equations.follow @ covariance @ equations.follow.mT
    notes = _about_calibration(equations, covariance, stated, fit.free)
    if is_held:
        notes += _about_held_setup(rows)
    if not any(note.kind == "systematic" for note in notes):
        for widening, more in (_distortion(rows, fit.free), _wobble(rows)):
            shared, notes = shared + widening, notes + more
    units = rows.unit.cpu().numpy()
    squares = units[:, :, None] * units[:, None]
    setup = _with_covariances(equations, covariance, fit.free)
    return Review(own * squares, shared * squares, setup, notes)

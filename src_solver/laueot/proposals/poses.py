"""Detectors elsewhere, where the stated poses are too far off for a fit to mend."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.adjustments import carried
from laueot.model.geometry import (
    BEAM,
    Detector,
    Setup,
    at_distance,
    first_poles,
    rotation_matrix,
    with_detector,
)
from laueot.model.mistakes import flips
from laueot.model.notes import Note
from laueot.model.stage import stage_rotations, stage_settings
from laueot.proposals.flips import suspect_detectors
from laueot.search.candidates import Candidate, Matcher, best_first
from laueot.search.poles import PoleSearch
from laueot.search.pose_scan import scan_poses
from laueot.search.sharpness import outline, sharpest_pose

RIVAL_GEOMETRY = Note(
    "set-up",
    "Another orientation, with the detector elsewhere, explains these few spots about as well. "
    "Measure the distance and the beam centre, state them, and index again.",
)


def _range_penalty() -> float:
    """The log of the volume of a ruler's errors over that of the errors that a fit expects, for a
    detector that is about twice as wide as it is far."""
    shifts = tuning.ROUGH_DISTANCE * (2 * tuning.ROUGH_CENTRE) ** 2 / tuning.SHIFT**3
    return math.log(shifts * (tuning.ROUGH_TILT_RAD / tuning.TILT_RAD) ** 2)


def _bodies(setup: Setup, detectors: Sequence[int]) -> list[list[int]]:
    """Those that hold these detectors. Panels that lie side by side in one plane are one body."""
    poses = np.array([each.pose for each in setup.detectors])
    normal, distance_mm = poses[:, 3], (poses[:, 0] * poses[:, 3]).sum(1)
    is_level = np.abs(distance_mm[:, None] / distance_mm - 1) < tuning.ROUGH_DISTANCE
    is_beside = is_level & (normal @ normal.T > math.cos(tuning.ROUGH_TILT_RAD))
    return [np.flatnonzero(row).tolist() for row in np.unique(is_beside[detectors], axis=0)]


def _with_body(setup: Setup, body: Sequence[int], before: Detector, after: Detector) -> Setup:
    for index in body:
        setup = with_detector(setup, index, carried(setup.detectors[index], before, after))
    return setup


def _from_series(matcher: Matcher, bodies: list[list[int]], task: Task) -> Iterator[Proposal]:
    scene, setup = matcher.scene, matcher.scene.setup
    for done, body in enumerate(bodies):
        task.progress("Looking for the geometry", done / len(bodies))
        if found := sharpest_pose(scene, body):
            setup = _with_body(setup, body, outline([setup.detectors[n] for n in body]), found)
    if setup != scene.setup:
        search = PoleSearch(Matcher(scene.moved(setup), matcher.poles, None), workers=task.workers)
        if grains := search.probe(len(tuning.BLUR_FACTORS)):
            words = "Move to the sharpest pole figure"
            yield Proposal(words, setup=setup, start=grains, penalty=_range_penalty())


def _unrolled(stated: Setup, detector: Detector, grain: Candidate) -> tuple[Detector, Candidate]:
    """Turned about the beam, until the detector faces it from the stated side. No spot shows that
    turn, unless the stage turns or another detector stays."""
    normals = np.array([stated.detectors[0].axes[2], detector.axes[2]])
    if len(stated.detectors) > 1 or stage_settings(stated).any() or abs(normals[0, 0]) > 0.9:
        return detector, grain
    roll = rotation_matrix(np.subtract(*np.arctan2(normals[:, 2], normals[:, 1])) * BEAM)
    stage = stage_rotations(stated)[0]
    grain = replace(grain, orientation=stage.T @ roll @ stage @ grain.orientation)
    return detector.posed(roll @ detector.center_mm, detector.axes @ roll.T), grain


def _from_one_frame(matcher: Matcher, task: Task) -> Iterator[Proposal]:
    setup, view = matcher.scene.setup, int(np.bincount(matcher.scene.view).argmax())
    poses = scan_poses(matcher, view, task.progress)[:3]
    for log_odds, detector, grain in poses:
        if log_odds > max(poses[0].log_odds - 3 * tuning.DECISIVE, 0):
            detector, grain = _unrolled(setup, detector, grain)
            index = view % len(setup.detectors)
            moved = _with_body(setup, _bodies(setup, [index])[0], setup.detectors[index], detector)
            words = f"Move detector {detector.name} to {np.round(detector.center_mm, 1)} mm"
            proposal = Proposal(words, setup=moved, start=[grain], penalty=_range_penalty())
            yield replace(proposal, doubt=RIVAL_GEOMETRY)


def _nearby_distances(setup: Setup) -> Iterator[Proposal]:
    """A few spots of high indices give a quick vote nothing. They need the whole search."""
    for steps in (2, -2, 4, -4):
        scale = math.exp(steps * tuning.SHIFT)
        words = f"Scale the distance by {scale:.3f}"
        yield Proposal(words, setup=at_distance(setup, scale), start=[], penalty=_range_penalty())


def other_poses(description: Description, task: Task) -> Iterator[Proposal]:
    """Of the flips that have been named, only a quarter turn is no mirror image, and is tried."""
    scene, setup = description.scene, description.scene.setup
    notes = (note for note in description.notes if note.kind == "set-up")
    remedies = [each for note in notes for each in note.remedies]
    if any("distance_scale" not in each["changes"] for each in remedies):
        mistakes = (each for index in range(len(setup.detectors)) for each in flips(setup, index))
        for each in [m for m in mistakes if m.remedy in remedies and "by 90°" in m.words][:1]:
            yield Proposal("Turn a detector by 90°", setup=each.setup, start=[])
        return
    is_trusted = description.is_convincing() and not best_first(description.grains)[0].is_rough
    detectors = suspect_detectors(scene, description.fit if is_trusted else None)
    if len(scene) and (detectors or not description.grains):
        matcher = Matcher(scene, first_poles(setup), None)
        bodies = _bodies(setup, detectors)
        # The banks of a larger instrument are not placed by ruler.
        has_peaks = scene.angle.max() >= tuning.PERSISTENCE and len(bodies) < tuning.WITNESSES
        found = list(_from_series(matcher, bodies, task)) if has_peaks else []
        is_sparse = np.bincount(scene.view).max() <= tuning.POSE_SPOTS[0]
        can_vote = is_sparse or not (has_peaks and matcher.is_series)
        if not found and can_vote and (not description.grains or len(setup.detectors) == 1):
            found = list(_from_one_frame(matcher, task))
        yield from found
        if not description.grains and len(scene) <= tuning.POSE_SPOTS[0]:
            yield from _nearby_distances(setup)

"""Detectors elsewhere, where the stated poses are too far off for a fit to mend."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.geometry import first_poles, with_detector
from laueot.model.mistakes import flips
from laueot.model.notes import Note
from laueot.proposals.flips import suspect_detectors
from laueot.search.candidates import Matcher
from laueot.search.poles import PoleSearch
from laueot.search.pose_scan import scan_poses
from laueot.search.sharpness import sharpest_pose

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


def _from_series(matcher: Matcher, detectors: Sequence[int], task: Task) -> Iterator[Proposal]:
    scene, setup = matcher.scene, matcher.scene.setup
    for done, index in enumerate(detectors):
        task.progress("Looking for the geometry", done / len(detectors))
        setup = with_detector(setup, index, sharpest_pose(scene, index) or setup.detectors[index])
    if setup != scene.setup:
        search = PoleSearch(Matcher(scene.moved(setup), matcher.poles, None), workers=task.workers)
        if grains := search.probe(len(tuning.BLUR_FACTORS)):
            words = "Move to the sharpest pole figure"
            yield Proposal(words, setup=setup, start=grains, penalty=_range_penalty())


def _from_one_frame(matcher: Matcher, task: Task) -> Iterator[Proposal]:
    setup, view = matcher.scene.setup, int(np.bincount(matcher.scene.view).argmax())
    poses = scan_poses(matcher, view, task.progress)[:3]
    for log_odds, detector, grain in poses:
        if log_odds > max(poses[0].log_odds - 3 * tuning.DECISIVE, 0):
            moved = with_detector(setup, view % len(setup.detectors), detector)
            words = f"Move detector {detector.name} to {np.round(detector.center_mm, 1)} mm"
            proposal = Proposal(words, setup=moved, start=[grain], penalty=_range_penalty())
            yield replace(proposal, doubt=RIVAL_GEOMETRY)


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
    detectors = suspect_detectors(scene, description.fit if description.is_convincing() else None)
    if len(scene) and (detectors or not description.grains):
        matcher = Matcher(scene, first_poles(setup), None)
        # The panels of a larger array are not placed by ruler.
        if matcher.is_series and len(detectors) < tuning.WITNESSES:
            yield from _from_series(matcher, detectors, task)
        elif not description.grains or len(setup.detectors) == 1:
            yield from _from_one_frame(matcher, task)

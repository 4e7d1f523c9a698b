"""A flipped image, or a stage that turns the other way.

Its mend decides the grains' handedness, so it is only named. The grains that rest on it go.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task, fit_alone
from laueot.compare.evidence import log_evidence
from laueot.compare.loop import Proposal
from laueot.matching.scene import Scene
from laueot.model.adjustments import Group
from laueot.model.geometry import Setup, triple
from laueot.model.mistakes import flips, reversals
from laueot.model.notes import MEND_THE_SETUP, Note
from laueot.model.stage import stage_rotations
from laueot.refine.joint_fit import Fit
from laueot.search.candidates import Candidate, Matcher
from laueot.search.poles import PoleSearch


def _by_detector(fit: Fit) -> np.ndarray:
    """(2, N, D) each grain's matches, and its model spots, on each detector."""
    detectors = len(fit.graph.scene.setup.detectors)
    return fit.counts(fit.graph.lit.view % detectors, detectors)


def suspect_detectors(scene: Scene, fit: Fit | None) -> list[int]:
    """Those that the strongest grain is missing from or, without one, all that have spots."""
    detectors = len(scene.setup.detectors)
    suspects = np.bincount(scene.view % detectors, minlength=detectors) >= tuning.ENOUGH_SPOTS
    if fit:
        matches, due = _by_detector(fit)[:, fit.assignment.rank.argmin()]
        expected = due * matches.max() / max(due[matches.argmax()], 1)
        suspects &= expected - 2 * matches > tuning.DECISIVE
    return np.flatnonzero(suspects).tolist()


def _mirrored(stated: Setup, other: Setup, scene: Scene, grain: Candidate) -> Candidate:
    """The mirror image of a grain: it gives the same first frame in the stated set-up."""
    frame, detector = divmod(int(scene.view[0]), len(stated.detectors))
    now, then = (s.detectors[detector].axes @ stage_rotations(s)[frame] for s in (stated, other))
    mirror = now.T @ then
    orientation = mirror @ grain.orientation * np.sign(np.linalg.det(mirror))
    return replace(grain, orientation=orientation, position_mm=triple(mirror @ grain.position_mm))


def _gain(
    now: Description, scene: Scene, other: Setup, known: Sequence[Candidate], task: Task
) -> float:
    """Of another set-up on one detector's spots, for the `known` grains or any that it shows."""
    noise_deg = None if known else scene.setup.noise_deg
    matcher = Matcher(scene.moved(other), now.poles, noise_deg and math.radians(noise_deg))
    pool, starts = matcher.pool(), known or PoleSearch(matcher).probe()
    if not (grains := matcher.admit(pool, (matcher.refine(pool, each) for each in starts))[0]):
        return -math.inf
    over_chance = sum(each.log_odds - tuning.DECISIVE for each in grains)
    if not (known or over_chance > tuning.CLEAR or any(each.is_complete for each in grains)):
        return -math.inf  # a wrong pose leaves such partial fits under any flip
    # A flip may do no more than mend a wrong centre, so both set-ups may move the detector.
    free = (Group("detector", int(scene.view[0]) % len(other.detectors)),)
    unchanged = known or [_mirrored(scene.setup, other, scene, each) for each in grains]
    stated = Matcher(scene, now.poles, matcher.noise_rad)
    unchanged = [stated.refine(stated.pool(), each) for each in unchanged]
    lead = log_evidence(fit_alone(matcher.scene, grains, task, free))
    lead -= log_evidence(fit_alone(scene, unchanged, task, free))
    return min(lead, over_chance) - tuning.DECISIVE


def flipped_images(description: Description, task: Task) -> Iterator[Proposal]:
    """For each of the `suspect_detectors`, the best of its flips and of the stage's reversals."""
    scene, setup, fit = description.scene, description.scene.setup, description.fit
    for index in () if description.has_note("set-up") else suspect_detectors(scene, fit):
        matches = _by_detector(fit)[0] if fit else np.zeros((0, index + 1))
        home = matches[fit.assignment.rank.argmin()].argmax() if fit else index
        known = description.loosened(np.argsort(-matches[:, home])[: tuning.WITNESSES])
        own, gains = scene.only(scene.view % len(setup.detectors) == index), list[float]()
        mistakes = [*(() if known else reversals(setup)), *flips(setup, index)]
        for mistake in mistakes:
            task.progress("Trying the usual set-up mistakes", len(gains) / len(mistakes))
            gains.append(_gain(description, own, mistake.setup, known, task))
        # Mirror images fit equally well, though each probe may have found other grains.
        likeliest = list(compress(mistakes, np.array(gains) > max(gains) / 2))
        words = ", or if ".join(each.words for each in likeliest)
        name, remedies = setup.detectors[index].name, tuple(each.remedy for each in likeliest)
        note = Note("set-up", f"The spots on {name} index if {words}. {MEND_THE_SETUP}", remedies)
        rows = np.flatnonzero(2 * matches[:, index] > matches.sum(1)).tolist()
        yield Proposal(f"Flip detector {name}", dict.fromkeys(rows), gain=max(gains), note=note)

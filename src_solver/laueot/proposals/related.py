"""A grain turned to a related orientation, which explains much the same spots.

Where most reflections are shared, a detector that is a little out of place can tip the balance. So
each orientation is fitted with the detectors free to move.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task, fit_alone
from laueot.compare.evidence import log_evidence
from laueot.compare.loop import Proposal
from laueot.model.adjustments import detector_groups
from laueot.model.crystal import ambiguous_settings, pseudo_symmetry
from laueot.model.geometry import first_poles
from laueot.model.notes import Note
from laueot.model.relations import sharing_turns
from laueot.refine.joint_fit import Fit
from laueot.search.candidates import Matcher, as_places

AS_WELL = (
    "{Named}: a related orientation, such as a twin's, explains the spots about as well. The "
    "orientation may be wrong, so confirm it on more frames."
)


def _best_relative(description: Description, fit: Fit, n: int, task: Task) -> Proposal | None:
    """For grain n, on the spots that the others leave, if a single-grain fit brings one close."""
    scene = description.scene.only(np.isin(fit.assignment.holder, (-1, n)))
    grain, matcher = description.grains[n], Matcher(scene, first_poles(scene.setup), None)
    phase, poles = scene.setup.phases[grain.phase], matcher.poles[grain.phase]
    rotations = [np.eye(3), *sharing_turns(phase)]
    if ambiguous_settings(phase, poles) == 1:  # or they would tie, and a note says so
        rotations += list(pseudo_symmetry(phase))
    wider = replace(grain, width_rad=2 * grain.width_rad)
    starts = [replace(wider, orientation=grain.orientation @ R) for R in rotations]
    present, *others = matcher.refine_many(matcher.pool(), poles, grain.phase, as_places(starts))
    close = [each for each in others if each.log_odds > max(present.log_odds, tuning.DECISIVE) / 2]
    if not close:
        return None
    free = detector_groups(scene.setup)
    fits = (fit_alone(scene, [each], task, free) for each in (present, *close))
    own, *theirs = map(log_evidence, fits)
    words, doubt = f"Turn grain {n} to a relative", Note("ambiguous", AS_WELL, grains=(n,))
    return Proposal(words, {n: close[np.argmax(theirs)]}, gain=max(theirs) - own, doubt=doubt)


def _worst_fitted(fit: Fit) -> list[int]:
    """The grains of pseudo-symmetric phases that fit worse than most, the worst first. One in a
    wrong setting can look complete, but it misses its spots by the lattice's distortion."""
    noise_rad, phases = fit.assignment.noise_rad, fit.graph.scene.setup.phases
    has_settings = np.array([len(pseudo_symmetry(each)) > 0 for each in phases])
    spots = fit.graph.per_grain(fit.belief.probability).cpu().numpy()
    error_rad = noise_rad / (2 * np.sqrt(spots + 1))
    usual_rad = np.quantile(noise_rad, 0.5, method="lower")
    stands_out = noise_rad > usual_rad + tuning.OUTLIER_SIGMAS * error_rad
    rows = np.flatnonzero(stands_out & has_settings[fit.graph.grains.phase])
    return rows[np.argsort(-noise_rad[rows])].tolist()


def related_orientations(description: Description, task: Task) -> Iterator[Proposal]:
    """For the strongest grains if they are not complete, since weaker ones cannot place a detector.
    Then for the worst fitted, for as long as that turns any."""
    if not ((fit := description.fit) and (verdict := description.verdict)):
        return
    by_odds = np.argsort([-each.log_odds for each in verdict.grains])[: tuning.WITNESSES].tolist()
    strongest, in_vain = [n for n in by_odds if not verdict.grains[n].is_complete], 0
    for n in dict.fromkeys(strongest + _worst_fitted(fit)):
        if n >= task.protected and in_vain < tuning.WITNESSES:
            proposal = _best_relative(description, fit, n, task)
            yield from filter(None, [proposal])
            in_vain += n not in strongest and not (proposal and (proposal.gain or 0) > 0)

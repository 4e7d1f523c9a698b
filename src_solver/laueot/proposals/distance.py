"""All detectors at another distance, which is only named. The grains go.

A distance that is far off smears each grain, so that a part of its pattern fits another
orientation, or all of it only within degrees. A smaller error is left to calibration.
"""

import math
from collections.abc import Iterator

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task, fit_alone
from laueot.compare.evidence import log_evidence
from laueot.compare.loop import Proposal
from laueot.matching.scene import Scene
from laueot.model.crystal import misorientation_deg
from laueot.model.geometry import at_distance
from laueot.model.notes import MEND_THE_SETUP, Note
from laueot.search.candidates import Candidate, Matcher


def other_distance(description: Description, task: Task) -> Iterator[Proposal]:
    """The best of a scan over the distance, if the strongest grain's matches are degrees wide."""
    if not description.fit:
        return
    setup = description.scene.setup
    rows = description.fit.assignment.rank.argsort()[: tuning.WITNESSES]
    known = description.loosened(rows)
    noise_deg = math.degrees(description.grains[rows[0]].width_rad)
    if not description.grains[rows[0]].is_rough or description.has_note("set-up"):
        return

    def fitted_at(scale: float) -> tuple[float, Scene, list[Candidate]]:
        scene = description.scene.moved(at_distance(setup, scale))
        matcher = Matcher(scene, description.poles, None)
        return scale, scene, [matcher.refine(matcher.pool(), grain) for grain in known]

    trials = map(fitted_at, np.exp(tuning.ROUGH_DISTANCE * np.linspace(-1.75, 1.75, 15)).tolist())
    scale, scene, grains = max(trials, key=lambda trial: sum(each.log_odds for each in trial[2]))
    moved_deg = [
        misorientation_deg(setup.phases[old.phase], old.orientation[None], new.orientation[None])
        for old, new in zip(known, grains, strict=True)
    ]
    if not math.isclose(scale, 1) and max(np.median(moved_deg), noise_deg) > tuning.ROUGH_DEG:
        gain = log_evidence(fit_alone(scene, grains, task)) - tuning.DECISIVE
        present = [description.grains[n] for n in rows]
        gain -= log_evidence(fit_alone(description.scene, present, task))
        words = f"the detectors stand at about {scale:.2f} times their stated distance"
        remedy = {"action": "describe", "changes": {"distance_scale": round(scale, 2)}}
        note = Note("set-up", f"The spots index if {words}. {MEND_THE_SETUP}", (remedy,))
        everyone = dict.fromkeys(range(len(description.grains)))
        yield Proposal(f"Scale the distance by {scale:.2f}", everyone, gain=gain, note=note)

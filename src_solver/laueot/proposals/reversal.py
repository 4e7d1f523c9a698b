"""One axis of a goniometer that turns the other way. It is only named, and all grains go.

A crystal then passes for several, each on the frames that share one angle of that axis.
"""

from collections.abc import Iterator

from laueot import tuning
from laueot.compare.description import Description, Task, fit_alone
from laueot.compare.evidence import log_evidence
from laueot.compare.loop import Proposal
from laueot.model.mistakes import reversals
from laueot.model.notes import MEND_THE_SETUP, Note
from laueot.proposals.slips import absences
from laueot.search.candidates import Matcher, best_first
from laueot.search.poles import PoleSearch


def reversed_axes(description: Description, task: Task) -> Iterator[Proposal]:
    """If the strongest grain is absent from some frames, and one crystal then explains far more."""
    scene, fit = description.scene, description.fit
    mistakes = list(reversals(scene.setup))
    if not fit or len(mistakes) < 2 or description.has_note("set-up"):
        return
    strongest = int(fit.assignment.rank.argmin())
    if absences(fit)[strongest].clip(0).sum() < tuning.DECISIVE:
        return
    present = log_evidence(fit_alone(scene, [description.grains[strongest]], task))
    for mistake in mistakes:
        matcher = Matcher(scene.moved(mistake.setup), description.poles, description.noise_rad)
        if found := best_first(PoleSearch(matcher, workers=task.workers).probe()):
            # Another crystal than the strongest may have been found, with somewhat more spots.
            gain = log_evidence(fit_alone(matcher.scene, found[:1], task)) / 1.5 - present
            note = Note(
                "set-up", f"The spots index if {mistake.words}. {MEND_THE_SETUP}", (mistake.remedy,)
            )
            everyone = dict.fromkeys(range(len(description.grains)))
            yield Proposal(f"Try if {mistake.words}", everyone, gain=gain, note=note)

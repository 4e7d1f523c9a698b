"""Propose another description, refit, compare. A proposal is accepted if the evidence rises."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from laueot import tuning
from laueot.compare.description import Description, Task, fit_jointly, fit_with_poles
from laueot.model.adjustments import Group, changed_groups, detectors_differ
from laueot.model.geometry import Setup
from laueot.model.notes import Note
from laueot.model.relations import shape_difference
from laueot.search.candidates import Candidate

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Proposal:
    """How another description differs from the present one.

    Attributes
    ----------
    words : for the log.
    grains : by row, what takes a grain's place. None removes it.
    setup : in place of the present one. What differs in it is refined from then on.
    start : in place of all the grains.
    free : more of the set-up to refine.
    has_strain : refine the grains' strains from now on.
    gain : in evidence, if it follows from a few grains alone. Otherwise a refit shows it.
    penalty : Occam's, for a set-up that was picked from a wider range than a fit assumes.
    unreported : the evidence of an unlisted crystal that takes the place of the `grains`.
    note, doubt : for the user, if it is accepted, and if it loses by less than `DECISIVE`.
    """

    words: str
    grains: Mapping[int, Candidate | None] = field(default_factory=dict)
    setup: Setup | None = None
    start: Sequence[Candidate] | None = None
    free: tuple[Group, ...] = ()
    has_strain: bool = False
    gain: float | None = None
    penalty: float = 0.0
    unreported: float = 0.0
    note: Note | None = None
    doubt: Note | None = None


Kind = Callable[[Description, Task], Iterable[Proposal]]
Refit = Callable[[Description, Task], Description]


class _Tried(NamedTuple):
    proposal: Proposal
    gain: float
    refitted: Description | None

    def excludes(self, other: "_Tried") -> bool:
        is_whole = bool(self.refitted or other.refitted)
        return is_whole or not self.proposal.grains.keys().isdisjoint(other.proposal.grains)


def _renumbered(notes: Iterable[Note], kept: Sequence[int]) -> Iterator[Note]:
    """For when only the grains in the rows `kept` are left. A note goes with its last grain."""
    new_row = {old: new for new, old in enumerate(kept)}
    for note in notes:
        if (rows := tuple(new_row[n] for n in note.grains if n in new_row)) or not note.grains:
            yield replace(note, grains=rows)


def proposed(now: Description, proposals: Sequence[Proposal], task: Task) -> Description:
    """With all of these changes, apart from those to protected grains."""
    scene, free, grains = now.scene, now.free, dict[int, Candidate | None](enumerate(now.grains))
    for each in proposals:
        scene = scene.moved(each.setup) if each.setup else scene
        free = (*free, *each.free, *changed_groups(now.scene.setup, scene.setup))
        grains = grains if each.start is None else dict(enumerate(each.start))
        grains |= {n: grain for n, grain in each.grains.items() if n >= task.protected}
    notes = (*now.notes, *(each.note for each in proposals if each.note))
    notes = tuple(_renumbered(notes, [n for n, grain in grains.items() if grain]))
    unreported = now.unreported + sum(each.unreported for each in proposals)
    free = tuple(dict.fromkeys(free))
    has_strain = now.has_strain or any(each.has_strain for each in proposals)
    new = replace(now, scene=scene, free=free, has_strain=has_strain)
    new = replace(new, notes=notes, unreported=unreported)
    kept = list(filter(None, grains.values()))
    has_same_grains = [*map(id, kept)] == [*map(id, now.grains)]
    is_same = has_same_grains and scene is now.scene
    is_same &= (free, has_strain) == (now.free, now.has_strain)
    new = new if is_same else new.with_grains(kept)
    changes = (pair for each in proposals for pair in each.grains.items())
    has_other_phase = any(grain and grain.phase != now.grains[n].phase for n, grain in changes)
    return new.with_useful_poles() if has_other_phase else new


def _without_phase(now: Description, index: int, evidence: float) -> Description:
    """For a cell that a fit has deformed into another lattice, with this evidence."""
    words = (
        f"The lattice of {now.scene.setup.phases[index].name} fits only when deformed by more than "
        f"{tuning.MAX_STRAIN:.0%}. Check the space group and the cell."
    )
    others = now.with_grains([each for each in now.grains if each.phase != index])
    notes = (*(note for note in now.notes if not note.grains), Note("lattice", words))
    return replace(others, notes=notes, unreported=0.0 if others.grains else evidence)


def _try(now: Description, proposal: Proposal, task: Task, refit: Refit) -> _Tried:
    if proposal.gain is not None:
        return _Tried(proposal, proposal.gain, None)
    other = refit(proposed(now, [proposal], task), task)
    gain = other.evidence - proposal.penalty - now.evidence
    for index, phase in enumerate(now.scene.setup.phases):
        if shape_difference(phase, other.scene.setup.phases[index]) > tuning.MAX_STRAIN:
            return _Tried(proposal, gain, _without_phase(now, index, other.evidence))
    detectors = other.scene.setup.detectors
    distortion = max(each.largest_distortion_mm / each.half_size_mm.min() for each in detectors)
    is_possible = other.grains and distortion < tuning.MAX_DISTORTION
    return _Tried(proposal, gain if is_possible else -math.inf, other)


def _is_close(loser: _Tried, winner: _Tried | None) -> bool:
    """Whether it is about as likely as what is kept, and has not merely come to the same."""
    if loser.refitted and not (winner and winner.refitted):
        return False
    if loser.refitted and winner and winner.refitted:
        setups = loser.refitted.scene.setup, winner.refitted.scene.setup
        return detectors_differ(*setups) and loser.gain > winner.gain - tuning.DECISIVE
    return loser.gain > -tuning.DECISIVE


def decide(now: Description, kind: Kind, task: Task, refit: Refit = fit_with_poles) -> Description:
    """With each proposal of one kind that gains, unless a better one excludes it. If its gain was
    known, the result is not fitted yet."""
    accepted: list[_Tried] = []
    doubts: list[Note] = []
    tried = [_try(now, proposal, task, refit) for proposal in kind(now, task)]
    for each in sorted(tried, key=lambda each: -each.gain):
        better = next((other for other in accepted if other.excludes(each)), None)
        is_accepted = each.gain > 0 and not better
        decision = "accepted" if is_accepted else "rejected"
        log.info("%s: gain %+.1f, %s", each.proposal.words, each.gain, decision)
        if is_accepted:
            accepted.append(each)
        elif each.proposal.doubt and _is_close(each, better):
            doubts.append(each.proposal.doubt)
    refitted = accepted[0].refitted if accepted else None
    new = refitted or proposed(now, [each.proposal for each in accepted], task)
    return replace(new, notes=(*new.notes, *doubts))


def improve(
    description: Description, task: Task, kinds: Iterable[Kind], refit: Refit = fit_with_poles
) -> Description:
    """Ask each kind in turn for proposals, until it has none that gains.

    Parameters
    ----------
    refit : brings a proposed description to its best, if its gain is not known.
    """
    for kind in kinds:
        rounds, before = 0, None
        while True:
            description = description if description.fit else fit_jointly(description, task)
            if description.grains is before or rounds == tuning.MAX_ROUNDS:
                break
            before, description = description.grains, decide(description, kind, task, refit)
            rounds += len(description.grains) >= len(before)  # removals end by themselves
    return description

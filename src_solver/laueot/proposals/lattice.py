"""Another lattice in place of a phase's. It is only named, and that phase then has no grains."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task, fit_alone, fit_jointly
from laueot.compare.evidence import log_evidence
from laueot.compare.loop import Proposal
from laueot.model.notes import Note
from laueot.search.candidates import Candidate
from laueot.search.lattices import Lattice, best_lattice


def _is_strained_away(lattice: Lattice) -> bool:
    return lattice.strain > tuning.MAX_STRAIN / min(lattice.cells, 2)


def _is_relative(lattice: Lattice) -> bool:
    """A cell of the same symmetry leaves the orientations right, and only weak reflections may tell
    it from the stated one."""
    return lattice.is_symmetric and lattice.cells <= tuning.MAX_SUPERCELL


def _evidences(subject: Description, n: int, lattice: Lattice, task: Task) -> tuple[float, float]:
    """Of the lattice, and of grain n with any others whose spots it takes, such as twins."""
    assert subject.fit
    scene, holder = subject.scene, subject.fit.assignment.holder
    old = subject.grains[n]
    start = Candidate(0, lattice.orientation, old.position_mm, lattice.noise_rad, frame=old.frame)
    as_lattice = scene.moved(replace(scene.setup, phases=(lattice.phase,)))
    other = fit_alone(as_lattice, [start], task, strain=True)
    taken, held = (np.bincount(holder + 1, w)[1:] for w in (other.assignment.holder >= 0, None))
    grains = [subject.grains[row] for row in np.union1d(np.flatnonzero(2 * taken > held), n)]
    stated = fit_alone(scene, grains, task, strain=not _is_strained_away(lattice))
    return log_evidence(other) - tuning.DECISIVE, log_evidence(stated)


def _remark(description: Description, name: str, other: str, lattice: Lattice) -> str:
    """About a lattice that does not rule the stated one out."""
    if lattice.cells > 1 and not description.grains:
        return f"The lattice of {name} fits only in part, and {other} fits better."
    return (lattice.strain > tuning.STRAIN_SPREAD) * (
        f"The cell of {name} fits far better when deformed by {lattice.strain:.1%}, which is no "
        "elastic strain. A detector that is out of place does the same."
    )


def is_about_cell(note: Note) -> bool:
    """Whether it is a `_remark` on grains that stay."""
    return note.kind == "lattice" and bool(note.grains) and not note.remedies


def other_lattices(description: Description, task: Task) -> Iterator[Proposal]:
    """For the strongest grain of each phase or, with none, for the search's best loser."""
    if description.has_note("set-up", "lattice"):
        return
    subject, check = description, " Check the space group and the cell."
    if not description.grains and (loser := description.effort.best_loser):
        alone = description.with_grains([loser]).with_useful_poles()
        subject = fit_jointly(alone, Task(task.settings))
    if not subject.fit:
        return
    phases = subject.scene.setup.phases
    known, by_rank = subject.fit.assignment, subject.fit.assignment.rank.argsort()
    for n in by_rank[np.unique(known.grains.phase[by_rank], return_index=True)[1]]:
        phase, lattice = known.grains.phase[n], best_lattice(subject.scene, known, n)
        name = phases[phase].name
        is_named = lattice.centring and lattice.cells > 1
        rows = dict.fromkeys(n for n, g in enumerate(description.grains) if g.phase == phase)
        other = f"a {lattice.centring} lattice" if is_named else "another lattice"
        if _is_strained_away(lattice) or not _is_relative(lattice):
            own, stated = _evidences(subject, n, lattice, task)
            words = f"The lattice of {name} fits only in part, and {other} fits better.{check}"
            # A wrong distance looks like a strained relative, so that may not outvote a pose.
            may_be_pose = _is_relative(lattice) and lattice.strain < tuning.MAX_STRAIN
            proposal = Proposal(f"Replace {name} by {other}", rows, note=Note("lattice", words))
            yield replace(proposal, gain=own - stated, unreported=0 if may_be_pose else own)
            if own > stated:
                continue
        if remark := _remark(description, name, other, lattice):
            note = Note("lattice", remark + check, grains=tuple(rows), trust=1 / 2)
            yield Proposal(f"Question the cell of {name}", gain=lattice.gain, note=note)
        elif lattice.cells > 1 and _is_relative(lattice) and not phases[phase].atoms:
            words = (
                f"The strongest grain of {name} shows little but the reflections of {other}. "
                "Either the others are weak, or the space group is wrong: check it."
            )
            note = Note("absences", words)
            own, stated = _evidences(subject, n, lattice, task)
            yield Proposal(f"Question the absences of {name}", gain=own - stated, note=note)

"""Whether to trust a result, in one line."""

from __future__ import annotations

from typing import Literal

from laueot.model.notes import GRAVE, Note
from napari_laueot.formats.text import counted, listed
from napari_laueot.outputs.summary import notes
from napari_laueot.store.snapshot import Snapshot

Level = Literal["plain", "good", "caution", "bad"]
COLOURS: dict[Level, str] = {"plain": "#888", "good": "#3a6", "caution": "#e93", "bad": "#e44"}
# What each kind of note holds against the result. The others only inform.
DOUBTS = {
    "outdated": "it is out of date",
    "no grain": "frames gave no grain",
    "set-up": "the set-up is in doubt",
    "lattice": "the lattice fits only in part",
    "unexplained": "most bright spots are unexplained",
    "outside": "grains lie outside the box",
    "pin": "a pin does not fit",
    "doubtful": "some grains are doubtful",
    "copies": "a grain is there twice",
    "ambiguous": "other orientations fit as well",
    "absences": "the space group is in doubt",
    "phase": "some grains' phases are undecided",
    "systematic": "the residuals are systematic",
    "pattern": "a pattern is left in the residuals",
    "or strain": "strain may have passed for geometry",  # in stored runs
    "convergence": "the fit has not converged",
    "noise": "the stated noise is off",
    "other": "there are notes",
}


def level_of(note: Note) -> Level:
    return "bad" if note.kind in GRAVE else "caution" if note.kind in DOUBTS else "plain"


def result_verdict(snapshot: Snapshot) -> tuple[Level, str]:
    if not len(snapshot.ids):
        return "bad", "No grain was found."
    found = [note for note in notes(snapshot) if note.kind in DOUBTS]
    share = (snapshot.labels.grain >= 0).mean() if len(snapshot.labels.grain) else 0
    count = len(set(snapshot.colour_ids(snapshot.ids).tolist()))
    noun = "crystal" if snapshot.crystals else "grain"
    result = f"{counted(count, noun)}, with {share:.0%} of the spots"
    if not found:
        return "good", f"No fault found: {result}."
    level = level_of(found[0])
    doubts = listed(list(dict.fromkeys(DOUBTS[n.kind] for n in found if level_of(n) == level)))
    if level == "bad":
        return level, f"Do not trust this yet: {doubts}."
    return level, f"Use with care: {result}, but {doubts}."

"""What the solver has to say, as data: about a solution, and about each outlier."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

MOST_NAMED = 12
MEND_THE_SETUP = "State what is true of your instrument, and index again."
# The kinds of note that put the result itself in doubt.
GRAVE = (
    "outdated",
    "no grain",
    "set-up",
    "lattice",
    "unexplained",
    "outside",
    "pin",
    "doubtful",
    "copies",
)
# What each kind of note holds against the result. The others only inform.
DOUBTS = {
    "outdated": "it is out of date",
    "set-up": "the set-up is in doubt",
    "lattice": "the lattice fits only in part",
    "unexplained": "most bright spots are unexplained",
    "outside": "grains lie outside the sample",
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


class Reason(IntEnum):
    """Why a spot is likely to be an outlier. Stores keep these numbers."""

    NONE = 0  # it is not one
    UNEXPLAINED = 1  # noise, or a grain that was not found
    REPEAT = 2  # its reflection has a spot already
    DISPLACED = 3  # its model spot has none, but lies too far off
    UNLISTED = 4  # on a pole of a grain, but beyond the band, the spacings or the space group
    AFTERGLOW = 5
    STILL = 6
    MARKED = 7
    DELETED = 8  # its grain was

    @property
    def words(self) -> str:
        return self.name.lower() if self else ""


FIT_REASONS = [each.words for each in Reason if Reason.NONE < each < Reason.MARKED]


def some_of(names: Sequence[Any]) -> str:
    return ", ".join(map(str, names[:MOST_NAMED])) + ", …" * (len(names) > MOST_NAMED)


def named_grains(grains: Sequence[int]) -> str:
    """As in "grain 7" or "grains 3, 7"."""
    return f"grain{'s' * (len(grains) > 1)} {some_of(grains)}"


@dataclass(frozen=True)
class Note:
    """One thing that the user should know.

    Attributes
    ----------
    kind
        docs/results.md lists them.
    words
        What was seen, what it means for the result, and what to do. In it, "{grains}" stands for
        the numbers of `grains`, and "{named}" or "{Named}" for those after the word "grain".
    remedies
        Each has been tried, and has won. Its "action" is "refit" with "settings", "describe" with
        the "changes" to the experiment's keys, or "merge".
    grains
        The grains that it is about: their rows in a solution, and their ids in a run.
    trust
        The probability that it leaves them of being of their stated phase.
    """

    kind: str
    words: str
    remedies: tuple[Mapping[str, Any], ...] = ()
    grains: tuple[int, ...] = ()
    trust: float = 1.0

    @property
    def text(self) -> str:
        named = named_grains(self.grains)
        words = self.words.replace("{named}", named).replace("{Named}", named.capitalize())
        return words.replace("{grains}", some_of(self.grains))


def merged(notes: Iterable[Note]) -> list[Note]:
    """With one note for all the grains that have the same words."""
    by_words: dict[str, Note] = {}
    for note in notes:
        grains = {*note.grains, *by_words.get(note.words, note).grains}
        by_words[note.words] = replace(note, grains=tuple(sorted(grains)))
    return list(by_words.values())

"""Whether to trust a result, in one line."""

from __future__ import annotations

from typing import Literal

from laueot.model.notes import DOUBTS, GRAVE, Note, named_grains
from napari_laueot.formats.text import counted, listed
from napari_laueot.outputs.summary import notes
from napari_laueot.store.snapshot import Snapshot

Level = Literal["plain", "good", "caution", "bad"]
COLOURS: dict[Level, str] = {"plain": "#888", "good": "#3a6", "caution": "#e93", "bad": "#e44"}
FEW = 0.2  # the share of the grains up to which a doubt about them leaves the others sound


def level_of(note: Note) -> Level:
    return "bad" if note.kind in GRAVE else "caution" if note.kind in DOUBTS else "plain"


def result_verdict(snapshot: Snapshot) -> tuple[Level, str]:
    if not len(snapshot.ids):
        return "bad", "No grain was found."
    ids, noun = set(snapshot.ids.tolist()), "crystal" if snapshot.crystals else "grain"
    # A note about grains that have all been deleted is answered.
    found = [
        n for n in notes(snapshot) if n.kind in DOUBTS and (not n.grains or ids & set(n.grains))
    ]
    share = (snapshot.labels.grain >= 0).mean() if len(snapshot.labels.grain) else 0
    count = len(set(snapshot.colour_ids(snapshot.ids).tolist()))
    result = f"{counted(count, noun)}, with {share:.0%} of the spots"
    if not found:
        return "good", f"No fault found: {result}."
    named = sorted(ids & {grain for note in found for grain in note.grains})
    general = [note for note in found if not note.grains or len(named) > FEW * len(ids)]
    if not general:
        return (
            "caution",
            f"{result.capitalize()}. Check {named_grains(named)}: the others show no fault.",
        )
    level = level_of(general[0])
    doubts = listed(list(dict.fromkeys(DOUBTS[n.kind] for n in general if level_of(n) == level)))
    if level == "bad":
        return level, f"Do not trust this yet: {doubts}."
    return level, f"Use with care: {result}, but {doubts}."

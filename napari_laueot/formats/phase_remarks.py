"""What the description of a phase leaves open, or does not say."""

from __future__ import annotations

from functools import lru_cache

from laueot.model.crystal import Phase, hidden_system, laue_class, open_settings


@lru_cache(64)
def phase_remarks(phase: Phase) -> tuple[str, ...]:
    remarks = []
    taken, *others = open_settings(phase)
    if others:
        why = "which suits its atoms" if phase.atoms else "the usual setting for its cell"
        remarks.append(
            f"space group {phase.space_group} was taken as {taken}, {why}. If you mean "
            f"{' or '.join(others)}, give that symbol: it may allow other reflections."
        )
    if system := hidden_system(phase):
        remarks.append(
            f"its atoms are {system}, with more symmetry than {taken} (Laue class "
            f"{laue_class(phase)}), so equivalent orientations count as different ones. Give the "
            "full space group."
        )
    return tuple(remarks)

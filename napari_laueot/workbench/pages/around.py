"""What is in sight above and below every page."""

from __future__ import annotations

from functools import partial

from napari_laueot.outputs.history import edit_in_words
from napari_laueot.outputs.verdict import COLOURS
from napari_laueot.workbench import curating, running
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.controls import Group, Page, button, line, words
from napari_laueot.workbench.verdict import verdict


def head(bench: Bench) -> Page:
    level, sentence = verdict(bench.session)
    return [Group([line(words("verdict", sentence, COLOURS[level]))])]


def foot(bench: Bench) -> Page:
    session = bench.session
    state = session.snapshot.state if session.snapshot else None
    undo, redo = (
        "Take back the last edit (Ctrl+Z)",
        "Bring back the last edit that was undone (Ctrl+Y)",
    )
    if state and state.curation and state.curation.active:
        undo += f": {edit_in_words(state, state.curation.active[-1])}"
    actions = (
        (
            "index",
            "Index",
            "Find the grains afresh. Imports and detects first, if need be",
            running.index,
        ),
        (
            "refit",
            "Refit (R)",
            "Fit the present grains under your edits and settings",
            running.refit,
        ),
        (
            "search",
            "Search again",
            "Refit, and look for grains among the unexplained spots",
            running.search_again,
        ),
        ("undo", "Undo", undo, curating.undo),
        ("redo", "Redo", redo, curating.redo),
    )
    buttons = (button(key, label, tip, partial(act, session)) for key, label, tip, act in actions)
    return [Group([line(*buttons)])]

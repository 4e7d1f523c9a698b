"""The pages that show a result and curate it."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

from laueot.model.notes import FIT_REASONS
from napari_laueot.formats.text import counted
from napari_laueot.outputs import style
from napari_laueot.outputs.verdict import COLOURS
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.workbench import curating
from napari_laueot.workbench.bench import Bench
from napari_laueot.workbench.controls import (
    Control,
    Group,
    Page,
    Row,
    button,
    choice,
    line,
    number,
    row,
    tick,
    words,
)
from napari_laueot.workbench.review import LISTS
from napari_laueot.workbench.verdict import advice

RULES = {
    "residual_above_px": (
        "residual above (px)",
        "Matched spots farther than this from their predicted spot",
    ),
    "intensity_below": ("intensity below", "Spots fainter than this"),
    "probability_below": ("probability below", "Matched spots less sure than this"),
}


def verdict(bench: Bench) -> Page:
    """The notes, the gravest first and each after its remedies, and then the summary."""
    grave: list[Row] = []
    plain: list[Row] = []
    for n, note in enumerate(advice(bench.session)):
        rows = plain if note.level == "plain" else grave
        remedies = (
            button(f"remedy {n}: {each.label}", each.label, "Act on the note below", each.apply)
            for each in note.remedies
        )
        rows += [line(*remedies), line(words(f"note {n}", note.words, COLOURS[note.level]))]
    summary = bench.session.facts() or "There is no run yet."
    return [Group([*grave, line(words("summary", summary)), *plain])]


@lru_cache(1)
def _misorientation(snapshot: Snapshot, one: int, other: int) -> str:
    from napari_laueot.analysis.misorientations import misorientation_words
    from napari_laueot.outputs.tables import misorientation

    return misorientation_words(misorientation(snapshot, one, other))


def grains(bench: Bench) -> Page:
    session, chosen = bench.session, bench.session.selection.grains
    pair = (
        _misorientation(session.snapshot, *chosen) if session.snapshot and len(chosen) == 2 else ""
    )
    tooltip = "Choose rows to see those grains alone, or two for their angle. Headings sort"
    show_all = partial(session.selection.choose_grains, [], solo=False)
    buttons = line(
        button("show all", "Show all", "Show every grain again", show_all),
        button(
            "delete",
            "Delete",
            "Remove the chosen grains. Undo brings them back",
            partial(curating.delete_grains, session),
        ),
        button(
            "merge",
            "Merge",
            "Make one grain of the chosen grains",
            partial(curating.merge_grains, session),
        ),
    )
    return [
        Group(
            [line(Control("table", "table", tooltip)), line(words("misorientation", pair)), buttons]
        )
    ]


def _legend(bench: Bench) -> list[Row]:
    selection = bench.session.selection
    counts, stacked, times = selection.overlay.counts, selection.stacked, selection.magnification
    style_row = row(
        "residuals ×",
        number(
            "magnification",
            "Draw each residual this many times longer",
            times or None,
            lambda new: selection.set_style(stacked, new or 0),
            "off",
        ),
        tick(
            "stacked",
            "all frames at once",
            "Show the spots of all frames on this one",
            stacked,
            lambda new: selection.set_style(new, times),
        ),
    )
    groups = (
        line(
            tick(
                f"show {name}",
                style.group_label(group, counts.get(group, 0)),
                "Show these marks",
                group not in selection.hidden,
                partial(selection.show_group, group),
            ),
            button(
                f"select {name}",
                "select",
                "Select those in view",
                partial(selection.choose_group, group),
            ).only_if(group in style.SPOT_GROUPS),
        ).only_if(group in counts)
        for group, name in enumerate(style.GROUP_WORDS)
    )
    return [style_row, *groups]


def _rules(bench: Bench) -> list[Row]:
    session = bench.session
    rules: dict[str, Any] = {name: bench.chosen.get(name) for name in (*RULES, "reason")}
    count, total = (
        curating.rule_count(session.snapshot, **rules),
        len(session.selection.overlay.ids),
    )
    label = f"Exclude {counted(count, 'spot')} of {total:,}" if count else "No spot meets a rule"
    reasons = {None: "off"} | {each: each for each in FIT_REASONS}
    return [
        *(
            row(name, number(key, tip, *bench.kept(key), "off"))
            for key, (name, tip) in RULES.items()
        ),
        row(
            "outliers that are",
            choice("reason", "The outliers of this kind", *bench.kept("reason"), reasons),
        ),
        line(
            button(
                "exclude by rule",
                label,
                "Exclude the spots that meet any of these rules",
                partial(curating.mark_by_rule, session, **rules),
            )
        ),
    ]


def spots(bench: Bench) -> Page:
    session, selection = bench.session, bench.session.selection

    def edit(key: str, label: str, tooltip: str, act: Any) -> Control:
        return button(key, label, tooltip, partial(act, session))

    editing = [
        line(
            words(
                "selecting",
                "Click a spot to select it. With Shift, click to add one, or drag a lasso.",
            )
        ),
        line(
            edit(
                "exclude", "Exclude (M)", "Keep the selected spots out of every fit", curating.mark
            ),
            edit(
                "include",
                "Include (U)",
                "Leave the selected spots to the fit again",
                curating.unmark,
            ),
            edit(
                "add spot",
                "Add a spot (N)",
                "At the last click, for a spot that detection missed",
                curating.add_spot,
            ),
        ),
        line(
            edit(
                "exclude region",
                "Exclude region (G)",
                "Exclude the spots within the lasso, on all frames",
                curating.mark_region,
            ),
            edit(
                "exclude frame",
                "Exclude this frame",
                "Exclude all spots on the frame that is shown",
                curating.mark_frame,
            ),
        ),
        line(
            edit(
                "pin",
                "Pin to grain (P)",
                "Give the selected spots to the chosen grain",
                curating.pin,
            ),
            number(
                "grain",
                "The id of the chosen grain",
                selection.grain,
                selection.type_grain,
                "no grain",
                is_whole=True,
            ),
        ),
    ]
    return [
        Group(editing),
        Group(_rules(bench), "Exclude by rule", is_open=False),
        Group(_legend(bench), "Marks on the image"),
    ]


def review(bench: Bench) -> Page:
    going = bench.review
    cards = Control("cards", "cards", "The raw image around each spot", going.cards, going.choose)
    return [
        Group(
            [
                line(
                    choice("review", "Which spots to go through", *bench.kept("review"), LISTS),
                    button(
                        "page before",
                        "‹",
                        "The page before",
                        lambda: going.go_to(going.at - going.page),
                    ),
                    button(
                        "next page",
                        "›",
                        "The next page",
                        lambda: going.go_to(going.at + going.page),
                    ),
                ),
                line(words("review place", going.words)),
                line(
                    button(
                        "exclude card",
                        "Exclude (M)",
                        "Keep this spot out of every fit, and move on",
                        going.mark,
                    ),
                    button(
                        "keep card",
                        "Keep (K)",
                        "Leave this spot to the fit, and move on",
                        going.keep,
                    ),
                    button(
                        "pin card",
                        "Pin (P)",
                        "Give it to its grain or the nearest, and move on",
                        going.pin,
                    ),
                    button(
                        "last card",
                        "Back (B)",
                        "To the spot before",
                        lambda: going.go_to(going.at - 1),
                    ),
                ),
                line(cards),
            ]
        )
    ]

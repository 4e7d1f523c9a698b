"""One view of a session: its open page, and what each control does. A front end only shows it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from psygnal import Signal

from napari_laueot.formats.text import counted
from napari_laueot.outputs.verdict import COLOURS
from napari_laueot.workbench.bench import Abilities, Bench
from napari_laueot.workbench.controls import Control, Mistyped, Page, Pointing, controls_in
from napari_laueot.workbench.guidance import next_step
from napari_laueot.workbench.keys import action_of
from napari_laueot.workbench.pages import analyse, around, check, export, index, maps, set_up
from napari_laueot.workbench.session import Session

TABS = {
    "Set up": ("Set up",),
    "Index": ("Index",),
    "Check and curate": ("Verdict", "Grains", "Spots", "Review"),
    "Analyse": ("Map", "Figures", "Align", "Compare"),
    "Export": ("Export",),
}
TOOLTIPS = {
    "Set up": "The data, the instrument and the crystal",
    "Index": "How spots are detected and grains are found",
    "Check and curate": "Whether to trust the result, and what to leave out",
    "Verdict": "The notes on the result with their remedies, and its summary",
    "Grains": "The table of grains",
    "Spots": "Exclude, pin and add spots, and choose the marks on the image",
    "Review": "Go through the spots that deserve a look",
    "Analyse": "Maps, figures, alignment and comparison",
    "Map": "The grains' shapes, or a raster scan's maps",
    "Figures": "Sizes, boundaries, texture and the fit, for the screen and for print",
    "Align": "The stage's angles that bring a direction along the beam",
    "Compare": "Follow the grains into another run of this sample",
    "Export": "Tables, maps, the report and the geometry",
}
HEAD, FOOT = "head", "foot"  # are always in sight
PAGES: dict[str, Callable[[Bench], Page]] = {
    HEAD: around.head,
    FOOT: around.foot,
    "Set up": set_up.page,
    "Index": index.page,
    "Verdict": check.verdict,
    "Grains": check.grains,
    "Spots": check.spots,
    "Review": check.review,
    "Map": maps.page,
    "Figures": analyse.figures,
    "Align": analyse.align,
    "Compare": analyse.compare,
    "Export": export.page,
}
# What each page with a picture asks its easel for.
PICTURES: dict[str, Callable[[Bench], None]] = {
    "Map": maps.paint,
    "Figures": analyse.paint_figure,
    "Align": analyse.paint_alignment,
    "Compare": analyse.paint_comparison,
}


class Desk:
    changed = Signal()  # anything that it describes
    pointed = Signal()  # its `pointer_words`

    def __init__(self, session: Session, abilities: Abilities | None = None) -> None:
        self.session, self.bench = session, Bench(session, abilities or Abilities())
        self.page, self._stage = next_step(session).page, self._reached()
        self._last_pages = {tab: pages[0] for tab, pages in TABS.items()}
        self._mistyped: dict[str, tuple[str, str, Any]] = {}  # the text, why, and the value then
        selection, bench = session.selection, self.bench
        self._signals = (
            session.draft.changed,
            session.said,
            session.jobs.busy_changed,
            selection.view_changed,
            selection.spots_changed,
            selection.grains_changed,
            bench.preview.changed,
            bench.review.changed,
            bench.easel.changed,
        )
        session.changed.connect(self._lead_on)
        for signal in self._signals:
            signal.connect(self._on_change)

    def close(self) -> None:
        self.go_to("Export")  # which has nothing to keep up
        self.session.changed.disconnect(self._lead_on)
        for signal in self._signals:
            signal.disconnect(self._on_change)

    def _on_change(self) -> None:
        self.changed.emit()
        self.pointed.emit()

    def _reached(self) -> object:
        state = self.session.snapshot.state if self.session.snapshot else None
        return state and (state.path, state.stage, state.lineage)

    def _lead_on(self) -> None:
        """When a step is done, unless the user is watching a figure grow."""
        self.bench.hovered = ""
        if self._reached() != self._stage and self.page not in PICTURES:
            self.go_to(next_step(self.session).page)
        self._stage = self._reached()
        self._on_change()

    @property
    def tab(self) -> str:
        return next(tab for tab, pages in TABS.items() if self.page in pages)

    def go_to(self, name: str) -> None:
        """A page, or the page of a tab that was open last."""
        self.page, self.bench.hovered = self._last_pages.get(name, name), ""
        self._last_pages[self.tab] = self.page
        self._follow_page()
        self._on_change()

    def _follow_page(self) -> None:
        self.bench.review.open(self.bench.chosen["review"] if self.page == "Review" else "")

    def keep_up(self) -> None:
        """Ask for what the open page shows, and drop the rest. A front end calls this before it
        reads the description, so that many changes cost one request."""
        PICTURES.get(self.page, lambda bench: bench.easel.clear())(self.bench)
        self.bench.preview.follow(self.page == "Index" and self.bench.chosen["preview"])

    def describe(self, name: str) -> Page:
        """A box that is mistyped keeps its text, until its value changes in another way."""

        def marked(control: Control) -> Control:
            typed, _, then = self._mistyped.get(control.key, ("", "", None))
            if then is not None and (then != control.value or not control.is_shown):
                del self._mistyped[control.key]
            is_mistyped = control.key in self._mistyped
            return replace(control, value=typed, colour=COLOURS["bad"]) if is_mistyped else control

        return [
            replace(
                group, rows=[replace(r, controls=list(map(marked, r.controls))) for r in group.rows]
            )
            for group in PAGES[name](self.bench)
        ]

    def find(self, key: str) -> tuple[str, Control] | None:
        """With its page. None if it has gone, as a note's button does with its note."""
        found = (
            (name, control)
            for name in dict.fromkeys((self.page, *PAGES))
            for control in controls_in(PAGES[name](self.bench))
            if control.key == key
        )
        return next(found, None)

    def _require_readable(self) -> None:
        for key in list(self._mistyped):
            if found := self.find(key):
                self.describe(found[0])
                if key in self._mistyped:
                    self.go_to(found[0])
                    raise Mistyped(f"mend the box with the red frame: {self._mistyped[key][1]}")

    def _take(self, control: Control, value: Any) -> Any:
        was_mistyped = self._mistyped.pop(control.key, None)
        try:
            outcome = control.act(value)
        except Mistyped as error:
            self._mistyped[control.key] = value, str(error), control.value
            raise
        return "" if was_mistyped and outcome is None else outcome

    def act(self, key: str, value: Any = None) -> None:
        """The user has pressed the control with this key, or has given it a value."""
        if not (found := self.find(key)) or not (control := found[1]).is_enabled:
            return

        def press() -> Any:
            self._require_readable()
            return control.act() if control.kind == "button" else control.act(value)

        if control.kind in ("button", "file"):
            self.session.attempt(press)
        elif control.kind != "choice" or value in control.choices:
            self.session.guarded(lambda: self._take(control, value))
        self._follow_page()
        self.changed.emit()

    def key_action(self, key: str) -> Callable[[], None] | None:
        """What a key such as "Ctrl+Z" does now, if anything."""
        if (action := action_of(key, self.session, self.bench.review)) is None:
            return None

        def press() -> None:
            if key == "R":
                self._require_readable()
            action()

        return lambda: self.session.guarded(press)

    def hover(self, words: str) -> None:
        if words != self.bench.hovered:
            self.bench.hovered = words
            self.pointed.emit()

    def point(self, key: str, pointing: Pointing) -> None:
        """At the picture with this key."""
        if found := self.find(key):
            self.session.guarded(lambda: found[1].act(pointing))
            self._on_change() if pointing.is_click else self.pointed.emit()

    @property
    def pointer_words(self) -> str:
        """What is under the mouse or, failing that, what is selected."""
        count = len(self.session.selection.spots)
        return self.bench.hovered or f"{counted(count, 'spot')} selected" * bool(count)

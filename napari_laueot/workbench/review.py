"""Going through a list of spots one by one, with a cut-out of each."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np
from psygnal import Signal

from laueot.runtime.errors import InputError
from napari_laueot.outputs import layers, style
from napari_laueot.outputs.cutouts import cutouts
from napari_laueot.store.snapshot import Snapshot
from napari_laueot.stored_run import StoredRun
from napari_laueot.workbench import curating, suspects
from napari_laueot.workbench.session import Session

MOST_OF_A_KIND = 20  # in the short list
PIN_REACH = 3  # in sizes of a spot's mark: how far from a spot its model spot is looked for
SUSPECTS = {
    "doubtful labels": suspects.doubtful,
    "spots that pull their grain": suspects.pulling,
    "bright outliers": suspects.bright_outliers,
}
EVERY_SUSPECT, OF_GRAIN = "the most deserving of each kind", "the chosen grain's spots"
WHY = {
    EVERY_SUSPECT: "The other lists have the rest.",
    "doubtful labels": "The fit is less than 90% sure of these, the least sure first.",
    "spots that pull their grain": "These lie unusually far from their predicted spots.",
    "bright outliers": "No grain explains these. Many may mean that one is missing.",
    OF_GRAIN: "",
}
LISTS = (EVERY_SUSPECT, *SUSPECTS, OF_GRAIN)


@dataclass(frozen=True)
class Card:
    spot: int
    picture: np.ndarray  # (side, side, 3)
    caption: str  # two short lines
    words: str


def _caption(snapshot: Snapshot, row: int) -> str:
    spot = snapshot.spots.isel(spot=row)
    if spot.marked or spot.pinned or spot.kept:
        return (
            "excluded\n"
            if spot.marked
            else f"pinned to\ngrain {int(spot.grain)}"
            if spot.pinned
            else "kept\n"
        )
    what = f"grain {int(spot.grain)}" if spot.grain >= 0 else spot.reason.item() or "new"
    if spot.probability < suspects.SURE:
        return f"{what}\n{float(spot.probability):.0%} sure"
    if np.isfinite(spot.residual_px):
        return f"{what}\n{float(spot.residual_px):.2f} px off"
    return f"{what}\n" + (f"{float(spot.intensity):.3g}" if np.isfinite(spot.intensity) else "")


class Review:
    """
    Attributes
    ----------
    name
        One of `LISTS`, or empty while the review is closed.
    spots, at
        The ids of the list, and the place in it. It is drawn up anew after each fit, and not
        after each edit, so that nothing moves under the user's hand.
    page
        How many cards the front end has room for.
    cards
        Those of the page that holds `at`, once they have been read.
    """

    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self.name, self.page = session, "", 15
        self.spots, self.at = np.zeros(0, int), 0
        self.cards: list[Card] = []
        self._source: object = None
        self._wanted: object = None
        session.changed.connect(self._follow)
        session.selection.grains_changed.connect(self._follow)
        session.selection.spots_changed.connect(self._on_spots)

    @property
    def spot(self) -> int | None:
        return int(self.spots[self.at]) if self.at < len(self.spots) else None

    @property
    def chosen(self) -> int | None:
        """The spot whose card is highlighted: the present one, unless others are selected."""
        return self.spot if set(self._session.selection.spots) <= {self.spot} else None

    def _on_spots(self) -> None:
        if self.name:
            self.changed.emit()

    @property
    def words(self) -> str:
        if len(self.spots):
            return f"Spot {self.at + 1:,} of {len(self.spots):,}. {WHY[self.name]}"
        if not (self._session.snapshot and self._session.snapshot.state.fit_has_these_spots):
            return "Index first."
        return "Choose a grain first." if self.name == OF_GRAIN else "There are none."

    def open(self, name: str) -> None:
        """With no name, close. A new list begins with its first spot as the chosen one."""
        if name != self.name:
            if name:
                self._session.selection.choose_nothing()
            self.name = name
            self._follow()

    def make_room(self, cards: int) -> None:
        if cards != self.page:
            self.page = cards
            self._renew_cards()

    def _rows(self, snapshot: Snapshot) -> np.ndarray:
        if self.name == OF_GRAIN:
            return np.flatnonzero(np.isin(snapshot.labels.grain, self._session.selection.grains))
        if self.name in SUSPECTS:
            return SUSPECTS[self.name](snapshot)
        rows = np.concatenate([find(snapshot)[:MOST_OF_A_KIND] for find in SUSPECTS.values()])
        return rows[np.sort(np.unique(rows, return_index=True)[1])]

    def _follow(self) -> None:
        snapshot, source = self._session.snapshot, None
        if self.name and snapshot and snapshot.state.fit_has_these_spots:
            fit, grains = snapshot.state.fitted.attrs, self._session.selection.grains
            source = fit["spots"], fit["token"], self.name, self.name == OF_GRAIN and list(grains)
        if snapshot and source and source != self._source:
            self.spots, self.at = snapshot.state.curated.ids[self._rows(snapshot)], 0
        ids = self._session.selection.overlay.ids if source else self.spots[:0]
        self._source, self.spots = source, self.spots[np.isin(self.spots, ids)]
        self.at = min(self.at, max(len(self.spots) - 1, 0))
        self._renew_cards()

    def _renew_cards(self) -> None:
        snapshot, first = self._session.snapshot, self.at - self.at % self.page
        spots = self.spots[first : first + self.page].tolist()
        if [card.spot for card in self.cards] != spots:
            self.cards = []
        self.changed.emit()
        if (wanted := (snapshot, spots)) == self._wanted:
            return
        self._wanted = wanted

        def read() -> list[Card]:
            if not (snapshot and spots) or wanted is not self._wanted:
                return []
            rows = np.searchsorted(snapshot.state.curated.ids, spots)
            pictures = cutouts(snapshot, rows)
            return [
                Card(spot, picture, _caption(snapshot, row), self._about(snapshot, row))
                for spot, row, picture in zip(spots, rows, pictures, strict=True)
            ]

        def show(outcome: Future[list[Card]]) -> None:
            if wanted is self._wanted:
                self.cards = outcome.result()
                self.changed.emit()

        if spots:
            self._session.jobs.glance(read, show)

    @staticmethod
    def _about(snapshot: Snapshot, row: int) -> str:
        frame = snapshot.state.curated.spots.frame[row]
        return (
            f"{layers.describe_spot(snapshot, row)}, at {layers.frame_label(snapshot.state, frame)}"
        )

    def go_to(self, at: int) -> None:
        if len(self.spots):
            self.at = min(max(at, 0), len(self.spots) - 1)
            self._session.selection.focus_on(int(self.spots[self.at]))
            self._renew_cards()

    def choose(self, spot: int) -> None:
        self.go_to(int(np.argmax(self.spots == spot)))

    def _decide(
        self, edit: Callable[[StoredRun, int], None], on_selection: Callable[[Session], None]
    ) -> None:
        """On the highlighted card or, if the user has selected other spots, on those."""

        def edit_and_move_on(run: StoredRun) -> str:
            if (spot := self.spot) is None:
                raise InputError("there is no spot to review")
            words = curating.reported(run, lambda: edit(run, spot))
            self._session.show(run)
            is_last = self.at + 1 == len(self.spots)
            self.go_to(self.at + 1)
            return words + " That was the last." * is_last

        if self.chosen is None and len(self._session.selection.spots):
            on_selection(self._session)
        else:
            self._session.edit(edit_and_move_on)

    def mark(self) -> None:
        self._decide(StoredRun.mark_outliers, curating.mark)

    def keep(self) -> None:
        self._decide(StoredRun.keep_spots, curating.keep)

    def _likeliest_grain(self, spot: int) -> int:
        """Its own or, for an outlier, that of the nearest model spot without a spot."""
        overlay = self._session.selection.overlay
        row = np.searchsorted(overlay.ids, spot)
        if overlay.spots.grain[row] >= 0:
            return int(overlay.spots.grain[row])
        apart, marks = overlay.model_places - overlay.spot_places[row], overlay.model_spots
        is_free = (apart[:, 0] == 0) & (marks.kind != style.Kind.MODEL)
        is_free &= np.isin(marks.grain, overlay.grains)
        distance_px = np.where(is_free, np.hypot(*apart[:, 1:].T), np.inf)
        if distance_px.min(initial=np.inf) > PIN_REACH * overlay.layout.spot_px:
            raise InputError(f"no grain lacks a spot near spot {spot}, so there is none to pin to")
        return int(marks.grain[distance_px.argmin()])

    def pin(self) -> None:
        self._decide(lambda run, spot: run.pin(spot, self._likeliest_grain(spot)), curating.pin)

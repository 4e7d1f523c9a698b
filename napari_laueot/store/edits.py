"""The user's edits, as a list that is replayed. Nothing measured or fitted is ever changed.

An edit is a dict with a `kind`:

- "mark", "unmark" and "pin" name `spots`, and a pin names a `grain`. A mark may keep the `rules`,
  the `frames` or the `region` that chose its spots, and `more_regions` on other detectors.
- "keep" names `spots` that the user has looked at and left to the fit. It changes no fit, so one
  that lifts a mark or a pin is an "unmark" that says `kept`.
- "add" has a `place` (detector, frame, row, col) and the id of its `spot`.
- "delete" names `grains`. If it names a grain to merge them `into`, their spots go there.
- In a scan, "join" makes one crystal of those of its `grains`, "part" makes its `grains` a crystal
  of their own, and "tolerance" has the `deg` within which rows join. They change no fit.

Grain ids mean something within one `lineage`: the fits that descend from one indexing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from laueot.model.tables import Spots, joined

Edit = Mapping[str, Any]
SAME_SPOT_PX = 2.0
OF_CRYSTALS = ("join", "part", "tolerance")


@dataclass(frozen=True)
class Curation:
    """`edits[:cursor]` hold. The others are undone, and can be redone."""

    edits: Sequence[Edit]
    cursor: int
    next_spot: int  # ids are never used twice, so a fit cannot mistake one added spot for another

    @property
    def active(self) -> Sequence[Edit]:
        return self.edits[: self.cursor]

    def with_edit(self, edit: Edit) -> Curation:
        return Curation(
            [*self.active, edit], self.cursor + 1, self.next_spot + (edit["kind"] == "add")
        )

    def moved(self, steps: int) -> Curation:
        return Curation(
            self.edits, min(max(self.cursor + steps, 0), len(self.edits)), self.next_spot
        )


@dataclass(frozen=True)
class Curated:
    """The I spots, detected and added, under a list of edits."""

    ids: np.ndarray  # (I,) rising
    spots: Spots
    marked: np.ndarray  # (I,) bool
    pinned: np.ndarray  # (I,) a grain's id, or -1
    kept: np.ndarray  # (I,) bool
    removed: dict[int, int]  # a grain's id, and that of the grain that has its spots now, or -1


def replay(detected: Spots, edits: Sequence[Edit], lineage: str | None) -> Curated:
    added = [edit for edit in edits if edit["kind"] == "add" and edit["spot"] >= len(detected)]
    ids, spots = (
        np.r_[np.arange(len(detected)), [edit["spot"] for edit in added]].astype(int),
        detected,
    )
    if added:
        place = np.array([edit["place"] for edit in added])
        detector, frame = place[:, :2].T.astype(int)
        by_user = Spots(detector, frame, place[:, 2:], np.full(len(added), np.nan))
        spots = joined([detected, by_user])
    marked, pinned = np.zeros(len(ids), bool), np.full(len(ids), -1)
    kept = np.zeros(len(ids), bool)
    removed: dict[int, int] = {}
    for edit in edits:
        current = edit.get("lineage", lineage) == lineage
        if "spots" in edit:
            rows = np.searchsorted(ids, edit["spots"])
            kept[rows] = edit["kind"] == "keep" or edit.get("kept", False)
            if edit["kind"] != "keep":
                marked[rows] = edit["kind"] == "mark"
                pinned[rows] = edit.get("grain", -1) if current else -1
        elif edit["kind"] == "delete" and current:
            heir = edit.get("into", -1)
            removed = {old: heir if new in edit["grains"] else new for old, new in removed.items()}
            removed |= dict.fromkeys(edit["grains"], heir)
            pinned[np.isin(pinned, edit["grains"])] = heir
    return Curated(ids, spots, marked, pinned, kept, removed)


def in_area(spots: Spots, edit: Edit) -> np.ndarray:
    """(I,) which spots are on the `frames`, or within the `region`, of an edit."""
    if "frames" in edit:
        return np.isin(spots.frame, edit["frames"])
    from skimage.measure import points_in_poly

    inside = np.zeros(len(spots), bool)
    for region in (edit["region"], *edit.get("more_regions", ())):
        rows = spots.detector == region["detector"]
        inside[rows] |= points_in_poly(spots.pixel[rows], np.array(region["corners"]))
    return inside


def with_frames_moved(curation: Curation, moves: np.ndarray) -> Curation:
    """The same edits, once frame t has become frame `moves[t]`."""

    def moved(place: Sequence[float]) -> list[float]:
        return [place[0], frame_now(place[1]), *place[2:]]

    def frame_now(frame: float) -> int:
        return int(moves[int(frame)] if frame < len(moves) else frame)

    edits = [dict(edit) for edit in curation.edits]
    for edit in edits:
        if "place" in edit:
            edit["place"] = moved(edit["place"])
        if "absent" in edit:
            edit["absent"] = list(map(moved, edit["absent"]))
        if "frames" in edit:
            edit["frames"] = list(map(frame_now, edit["frames"]))
    return Curation(edits, curation.cursor, curation.next_spot)


def carry_over(curation: Curation, old: Spots, new: Spots) -> Curation:
    """The same edits for newly detected spots, by position. A place where there is no spot now is
    kept as `absent`, for the next detection."""
    from scipy.spatial import KDTree

    def places(spots: Spots) -> np.ndarray:
        return np.c_[spots.detector, spots.frame, spots.pixel]

    def nearest(among: Curated, wanted: np.ndarray) -> np.ndarray:
        apart = np.array([1e6, 1e6, 1, 1])
        rows = KDTree(places(among.spots) * apart).query(
            wanted * apart, distance_upper_bound=SAME_SPOT_PX
        )[1]
        return np.append(among.ids, -1)[rows]

    edits, next_spot, fresh = (
        [dict(edit) for edit in curation.edits],
        len(new),
        replay(new, [], None),
    )
    before = replay(old, curation.edits, None)
    for edit in edits:
        if edit["kind"] == "add":
            edit["spot"] = int(nearest(fresh, np.array([edit["place"]]))[0])
            if edit["spot"] < 0:
                edit["spot"], next_spot = next_spot, next_spot + 1
    for number, edit in enumerate(edits):
        if "spots" not in edit:
            continue
        now = replay(new, [each for each in edits[:number] if each["kind"] == "add"], None)
        if "frames" in edit or "region" in edit:
            edit["spots"] = now.ids[in_area(now.spots, edit)].tolist()
            continue
        rows = np.searchsorted(before.ids, edit["spots"])
        wanted = np.r_[places(before.spots)[rows], np.reshape(edit.get("absent", []), (-1, 4))]
        found = nearest(now, wanted)
        edit["spots"], edit["absent"] = found[found >= 0].tolist(), wanted[found < 0].tolist()
    return Curation(edits, curation.cursor, next_spot)

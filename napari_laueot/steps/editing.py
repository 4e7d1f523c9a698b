"""The curation methods of `Run`. Each checks its input, and saves one edit at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from laueot.runtime.errors import InputError
from napari_laueot.formats.text import suggestion
from napari_laueot.store import groups, records
from napari_laueot.store.edits import Curation, Edit, in_area
from napari_laueot.store.state import State, StateReader
from napari_laueot.store.tables import Results

Ids = int | Iterable[int] | ArrayLike


def checked_ids(given: Any, known: np.ndarray, noun: str) -> list[int]:
    ids = np.atleast_1d(
        list(given) if isinstance(given, set | Iterable) and not hasattr(given, "shape") else given
    )
    if ids.size and (ids.dtype.kind not in "iuf" or (ids != ids.round()).any()):
        raise InputError(f"give the {noun}s as whole numbers, not as {ids.dtype} values")
    if (unknown := ~np.isin(ids, known)).any():
        raise InputError(f"there is no {noun} {ids[unknown][0]}")
    return np.unique(ids).astype(int).tolist()


def detector_index(state: State, detector: str | int) -> int:
    names = [each.name for each in state.setup.detectors]
    if isinstance(detector, str):
        if detector not in names:
            raise InputError(f"unknown detector {detector!r}: {suggestion(detector, names)}")
        return names.index(detector)
    return checked_ids(detector, np.arange(len(names)), "detector")[0]


def frame_indices(state: State, frames: Ids) -> list[int]:
    return checked_ids(frames, np.arange(len(state.setup.omega_deg)), "frame")


class Editing:
    _reader: StateReader

    def _results(self) -> Results:
        raise NotImplementedError

    def _curate(self, change: Callable[[Results, Curation], Curation]) -> None:
        with groups.locked(self._reader.path):
            results = self._results()
            before = results.state.curation
            if before is None:
                _ = results.state.curated  # says why there are no spots
            elif (after := change(results, before)) != before:
                records.write_curation(self._reader.path / "spots", after)

    def _edit(self, make: Callable[[Results], Edit]) -> Edit:
        made: dict[str, Any] = {}

        def change(results: Results, curation: Curation) -> Curation:
            made.update(make(results))
            return (
                curation
                if made.get("spots") == [] or made.get("grains") == []
                else curation.with_edit(made)
            )

        self._curate(change)
        return made

    def _label(self, kind: str, spots: Ids) -> None:
        self._edit(
            lambda now: {"kind": kind, "spots": checked_ids(spots, now.state.curated.ids, "spot")}
        )

    def mark_outliers(self, spots: Ids) -> None:
        """Keep these spots, by id, out of every fit."""
        self._label("mark", spots)

    def unmark_outliers(self, spots: Ids) -> None:
        """Leave these spots to the fit again. This also lifts a pin."""
        self._label("unmark", spots)

    def mark_by_rule(
        self,
        *,
        residual_above_px: float | None = None,
        intensity_below: float | None = None,
        probability_below: float | None = None,
    ) -> int:
        """Mark the spots that meet any of the rules given, and return their number. Residual and
        probability apply to matched spots. Pinned spots are spared."""

        def make(now: Results) -> Edit:
            spots = now.spots
            chosen = np.zeros(spots.sizes["spot"], bool)
            if residual_above_px is not None:
                chosen |= spots.residual_px.values > residual_above_px
            if intensity_below is not None:
                chosen |= spots.intensity.values < intensity_below
            if probability_below is not None:
                chosen |= (spots.probability.values < probability_below) & (spots.grain.values >= 0)
            chosen &= ~spots.marked.values & ~spots.pinned.values
            return {"kind": "mark", "spots": spots.spot.values[chosen].tolist()}

        return len(self._edit(make)["spots"])

    def _mark_area(self, area: Callable[[State], dict[str, Any]]) -> int:
        def make(now: Results) -> Edit:
            edit, curated = area(now.state), now.state.curated
            return {
                "kind": "mark",
                "spots": curated.ids[in_area(curated.spots, edit)].tolist(),
                **edit,
            }

        return len(self._edit(make)["spots"])

    def mark_region(self, detector: str | int, corners: ArrayLike) -> int:
        """Mark the spots within a polygon of (row, col) corners on all frames, and return their
        number."""
        polygon = np.asarray(corners, float)
        if (
            polygon.ndim != 2
            or polygon.shape[1] != 2
            or len(polygon) < 3
            or not np.isfinite(polygon).all()
        ):
            raise InputError("a region is three or more (row, col) corners")
        return self._mark_area(
            lambda state: {
                "region": {"detector": detector_index(state, detector), "corners": polygon.tolist()}
            }
        )

    def mark_frames(self, frames: Ids) -> int:
        """Mark all spots on these frames, counted from 0, and return their number."""
        return self._mark_area(lambda state: {"frames": frame_indices(state, frames)})

    def pin(self, spots: Ids, grain: int) -> None:
        """Give these spots to a grain, whatever the fit would say."""
        self._edit(
            lambda now: {
                "kind": "pin",
                "lineage": now.state.fitted.attrs["lineage"],
                "spots": checked_ids(spots, now.state.curated.ids, "spot"),
                "grain": checked_ids(grain, now.ids, "grain")[0],
            }
        )

    def add_spot(self, detector: str | int, frame: int, row: float, col: float) -> int:
        """Add a spot that detection missed, and return its id."""

        def make(now: Results) -> Edit:
            state = now.state
            index = detector_index(state, detector)
            rows, cols = state.setup.detectors[index].shape
            if not (-0.5 <= row <= rows - 0.5 and -0.5 <= col <= cols - 0.5):
                raise InputError(
                    f"pixel ({row:g}, {col:g}) is off the detector, of shape [{rows}, {cols}]"
                )
            assert state.curation
            place = [index, frame_indices(state, frame)[0], float(row), float(col)]
            return {"kind": "add", "spot": state.curation.next_spot, "place": place}

        return self._edit(make)["spot"]

    def delete_grains(self, grains: Ids) -> None:
        """Remove these grains, by id. Their spots are outliers until a refit."""
        self._edit(
            lambda now: {
                "kind": "delete",
                "lineage": now.state.fitted.attrs["lineage"],
                "grains": checked_ids(grains, now.ids, "grain"),
            }
        )

    def merge_grains(self, grains: Ids) -> int:
        """Make one grain of these. The most significant takes the others' spots, and its id is
        returned."""

        def make(now: Results) -> Edit:
            fit = now.state.fitted
            rows = np.flatnonzero(np.isin(fit.roster.ids, checked_ids(grains, now.ids, "grain")))
            if len(rows) < 2 or len(set(fit.roster.grains.phase[rows])) > 1:
                raise InputError("only two or more grains of one phase can be merged")
            heir, *others = fit.roster.ids[rows[np.argsort(-fit.quality.log_odds[rows])]].tolist()
            return {
                "kind": "delete",
                "lineage": fit.attrs["lineage"],
                "grains": others,
                "into": heir,
            }

        return self._edit(make)["into"]

    def undo(self) -> None:
        """Take back the last edit, if there is one. A refit is not an edit."""
        if self._results().state.curation:
            self._curate(lambda _, curation: curation.moved(-1))

    def redo(self) -> None:
        """Bring back the last edit that was undone, if there is one."""
        if self._results().state.curation:
            self._curate(lambda _, curation: curation.moved(1))

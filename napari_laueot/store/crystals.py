"""A scan's crystals: its rows as they join by themselves, under the user's edits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laueot.model.geometry import Setup
from laueot.model.tables import Grains
from napari_laueot.formats.schema import Scan
from napari_laueot.store.edits import Edit

TOLERANCE_DEG = 2.0  # above a crystal's bend from point to point, and below most boundaries
WHOLE_SCAN = 0.9  # the share of the points at which a substrate is found


@dataclass(frozen=True)
class Crystals:
    """Of the N rows that have these `ids`. `edits` are those of their lineage."""

    setup: Setup
    scan: Scan
    grains: Grains
    ids: np.ndarray
    edits: Sequence[Edit]

    @cached_property
    def place(self) -> np.ndarray:
        """(N, 2) each row's row and column in the scan."""
        return np.stack(self.scan.place(self.grains.frame), 1)

    @property
    def tolerance_deg(self) -> float:
        stated = [edit["deg"] for edit in self.edits if edit["kind"] == "tolerance"]
        return stated[-1] if stated else TOLERANCE_DEG

    @cached_property
    def crystal(self) -> np.ndarray:
        """(N,) the id of each row's crystal, which is the lowest id among its rows."""
        from laueot.scans.crystals import join_rows

        label = join_rows(self.setup.phases, self.grains, self.place, self.tolerance_deg)
        for edit in self.edits:
            is_named = np.isin(self.ids, edit.get("grains", []))
            if edit["kind"] == "join":
                label[np.isin(label, label[is_named])] = label.max(initial=0) + 1
            elif edit["kind"] == "part":
                label[is_named] = label.max(initial=0) + 1
        lowest = np.full(label.max(initial=0) + 1, self.ids.max(initial=0))
        np.minimum.at(lowest, label, self.ids)
        return lowest[label]

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Those that a scan adds to the table of grains."""
        from laueot.scans.crystals import Bending

        bending = Bending(
            self.setup.phases, self.grains, self.place, self.scan.step_mm, self.crystal
        )
        columns = {
            "frame": self.grains.frame,
            "scan_row": self.place[:, 0],
            "scan_col": self.place[:, 1],
            "crystal": self.crystal,
            "kam_deg": bending.kam_deg(),
            "grod_deg": bending.grod_deg(),
        }
        if (axes := self.scan.map_axes()) is not None:
            columns["gnd_per_m2"] = bending.dislocations_per_m2(axes)
        return columns

    @cached_property
    def twins(self) -> list[tuple[int, int, str]]:
        """Each pair of crystals that touch in a twin relation, once, with its law."""
        from laueot.model.relations import find_twins
        from laueot.scans.crystals import neighbours

        pairs = neighbours(self.place)
        pairs = pairs[np.not_equal(*self.crystal[pairs.T])]
        touching, first = np.unique(np.sort(self.crystal[pairs], 1), axis=0, return_index=True)
        # Each pair is compared where it meets, and apart from all other pairs.
        meeting = self.grains[pairs[first].ravel()]
        meeting = replace(meeting, frame=np.arange(len(meeting)) // 2)
        found = find_twins(self.setup, meeting)
        return [(int(touching[a // 2, 0]), int(touching[a // 2, 1]), law) for a, _, law in found]

    @cached_property
    def is_substrate(self) -> np.ndarray:
        """(N,) the rows of a crystal that lies under the whole scan, and under either another phase
        or a film on most points. A crystal with a few twins in it is none."""
        frame, is_under = self.grains.frame, np.zeros(len(self.ids), bool)
        points = len(np.unique(frame))
        crystals, rows = np.unique(self.crystal, return_counts=True)
        for crystal in crystals[rows >= WHOLE_SCAN * points]:
            own = self.crystal == crystal
            is_apart = not np.isin(self.grains.phase[~own], self.grains.phase[own]).all()
            is_under |= own & (is_apart or 2 * len(np.unique(frame[~own])) >= points)
        return is_under & ~is_under.all()

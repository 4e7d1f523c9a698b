"""The grain map, as the store keeps it."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from laueot.model.grain_map import Check, Shapes
from napari_laueot.formats import atomic
from napari_laueot.store import groups
from napari_laueot.store.groups import Attrs

CELL_AXES = ("z", "y", "x")


@dataclass(frozen=True)
class MapRecord:
    """The rows of its `shapes` are those of the grains with these `ids`."""

    shapes: Shapes
    ids: np.ndarray
    attrs: Attrs

    @staticmethod
    def of(shapes: Shapes, ids: np.ndarray, made_from: Attrs) -> MapRecord:
        attrs = {
            "token": groups.new_token(),
            **made_from,
            "kind": shapes.kind,
            "remark": shapes.remark,
        }
        attrs |= {"origin_mm": shapes.origin_mm.tolist(), "step_mm": shapes.step_mm.tolist()}
        return MapRecord(shapes, ids, attrs | {"check": shapes.check and asdict(shapes.check)})

    def for_grains(self, ids: np.ndarray) -> Shapes:
        """With the rows of these grains. The cells of any other are empty."""
        if np.array_equal(ids, self.ids):
            return self.shapes
        shapes, (_, now, then) = self.shapes, np.intersect1d(ids, self.ids, return_indices=True)
        new_row, covariance = np.full(len(self.ids) + 1, -1, np.int32), np.zeros((len(ids), 6, 6))
        new_row[then], covariance[now] = now, shapes.covariance[then]
        return replace(shapes, row=new_row[shapes.row], covariance=covariance)


def write_map(run: Path, record: MapRecord) -> None:
    shapes = record.shapes
    columns = {
        "grain": (CELL_AXES, np.append(record.ids, -1).astype(np.int32)[shapes.row]),
        "confidence": (CELL_AXES, shapes.confidence),
        "ids": (("mapped_grain",), record.ids.astype(np.int32)),
        "covariance": (("mapped_grain", "turn_or_place", "turn_or_place_2"), shapes.covariance),
    }
    with atomic.new_folder(run / "map") as staged:
        groups.write_table(staged, columns, record.attrs)


def read_map(group: Path, attrs: Attrs) -> MapRecord:
    table = groups.read_table(group)
    ids = table["ids"].astype(int)
    row_of = np.full(ids.max(initial=0) + 2, -1, np.int32)
    row_of[ids] = np.arange(len(ids))
    shapes = Shapes(
        kind=attrs["kind"],
        row=row_of[table["grain"]],
        origin_mm=np.array(attrs["origin_mm"]),
        step_mm=np.array(attrs["step_mm"]),
        confidence=table["confidence"],
        covariance=table["covariance"],
        check=attrs["check"] and Check(**attrs["check"]),
        remark=attrs["remark"],
    )
    return MapRecord(shapes, ids, attrs)

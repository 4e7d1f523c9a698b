"""A phase as the map formats describe it: a Laue class, a cell and a plain name.

They have one code for each class, which fixes where its axes lie. A crystal in another setting
gets another cell of the same lattice.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laueot.model.crystal import Phase
from laueot.model.geometry import unit

# The new a, b and c as rows, in terms of the old.
FROM_RHOMBOHEDRAL = np.array([[1, -1, 0], [0, 1, -1], [1, 1, 1]])
FROM_312 = np.array([[1, -1, 0], [1, 2, 0], [0, 0, 1]])


@dataclass(frozen=True)
class MapCell:
    axes: np.ndarray  # (3, 3) a, b and c as rows, in our crystal frame, in Å
    space_group: int  # 0 where the number would contradict the cell
    unique_axis: int | None = None  # of a monoclinic cell

    @property
    def parameters(self) -> np.ndarray:
        """a, b and c, then α, β and γ in degrees."""
        a, b, c = unit(self.axes)
        return np.r_[
            np.linalg.norm(self.axes, axis=1), np.degrees(np.arccos([b @ c, c @ a, a @ b]))
        ]

    @property
    def frame_on_a(self) -> np.ndarray:
        """x along a, y, and z along c*, as columns."""
        a, b, _ = self.axes
        return _frame(a, np.cross(a, b))

    @property
    def frame_on_c(self) -> np.ndarray:
        """x along a*, y, and z along c, as columns."""
        _, b, c = self.axes
        return _frame(np.cross(b, c), c)


def _frame(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return unit(np.array([x, np.cross(z, x), z])).T


def _is_symmetry_axis(phase: Phase, direction: np.ndarray) -> bool:
    along = unit(direction)
    return int(np.count_nonzero(phase.symmetry @ along @ along > 0.999)) > 1


def map_cell(phase: Phase, unique_axes: tuple[int, ...]) -> MapCell:
    """Trigonal on hexagonal axes, with any twofold axis along a. A monoclinic cell keeps its unique
    axis if that is one of the `unique_axes`, and else gets the first of them."""
    axes, number = np.linalg.inv(phase.reciprocal_axes).T, phase.group.number
    if phase.laue_class == "2/m":
        twofold = min(phase.symmetry, key=np.trace)
        unique = int(np.argmax([axis @ twofold @ axis for axis in unit(axes)]))
        wanted = unique if unique in unique_axes else unique_axes[0]
        return MapCell(np.roll(axes, wanted - unique, 0), number, wanted)
    if phase.laue_class in ("-3", "-3m") and not np.allclose(np.abs(phase.symmetry[:, 2, 2]), 1):
        return MapCell(FROM_RHOMBOHEDRAL @ axes, number)
    if phase.laue_class == "-3m" and not _is_symmetry_axis(phase, axes[0]):
        return MapCell(FROM_312 @ axes, 0)
    return MapCell(axes, number)


def _spelled(letter: str) -> str:
    words = unicodedata.name(letter, "").split()
    if words[:1] != ["GREEK"] or "LETTER" not in words:
        return "" if unicodedata.combining(letter) else letter
    name = words[-1].replace("LAMDA", "LAMBDA")
    return name.capitalize() if letter.isupper() else name.lower()


def plain_names(phases: Sequence[Phase]) -> list[str]:
    """One word of ASCII for each, and no two alike: α-Fe becomes alpha-Fe."""
    names: list[str] = []
    for number, phase in enumerate(phases, 1):
        text = "".join(map(_spelled, unicodedata.normalize("NFKD", phase.name)))
        text = re.sub("['\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}]", "_prime", text)
        name = re.sub(r"[^\w.+-]+", "_", text, flags=re.ASCII).lstrip("_.+-") or f"phase_{number}"
        while name in names:
            name += f"_{number}"
        names.append(name)
    return names

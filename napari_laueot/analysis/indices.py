"""Directions [uvw] and planes (hkl): as users type them, and as pictures and tables show them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import gemmi
import numpy as np

from laueot.model.crystal import Phase
from laueot.model.geometry import unit
from laueot.runtime.errors import InputError

OVERBAR = "\N{COMBINING OVERLINE}"
LARGEST_INDEX = 4  # of a direction that is called low-index
SLACK_DEG = 0.5  # within which a direction counts as met exactly
AXES = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1)}


def with_overbars(indices: Sequence[int]) -> str:
    """As in 11̅0. Spaces part them only if one has two digits."""
    digits = ["".join(digit + OVERBAR * (n < 0) for digit in str(abs(n))) for n in indices]
    return (" " if max(map(abs, indices)) > 9 else "").join(digits)


def has_hexagonal_axes(phase: Phase) -> bool:
    return phase.group.crystal_system_str() in ("hexagonal", "trigonal") and phase.group.ext != "R"


def _basis(phase: Phase, is_plane: bool) -> np.ndarray:
    """a*, b* and c*, or a, b and c, as rows in the crystal frame."""
    return phase.reciprocal_axes if is_plane else np.linalg.inv(phase.reciprocal_axes).T


class Indices(NamedTuple):
    """A plane (hkl) or a direction [uvw] of a phase."""

    phase: Phase
    values: tuple[int, ...]
    is_plane: bool

    @property
    def vector(self) -> np.ndarray:
        """(3,) the unit normal or direction, in the crystal frame."""
        return unit(np.array(self.values) @ _basis(self.phase, self.is_plane))

    def equivalents(self) -> list[Indices]:
        """Under the Laue class, so with both signs. It is the first itself."""
        basis = _basis(self.phase, self.is_plane)
        rotated = (np.array(self.values) @ basis @ self.phase.symmetry) @ np.linalg.inv(basis)
        whole = np.r_[[self.values], rotated, -rotated].round().astype(int).tolist()
        return [self._replace(values=each) for each in dict.fromkeys(map(tuple, whole))]

    def family_axes(self) -> np.ndarray:
        """(M, 3) the unit vectors of one of each two opposite equivalents."""
        return np.array([each.vector for each in self.equivalents() if each.values > (0, 0, 0)])

    def _written(self) -> Sequence[int]:
        """Miller and Bravais' four on hexagonal axes."""
        if not has_hexagonal_axes(self.phase):
            return self.values
        a, b, c = self.values
        if self.is_plane:
            return a, b, -a - b, c
        four = np.array([2 * a - b, 2 * b - a, -a - b, 3 * c])
        return (four // np.gcd.reduce(four)).tolist()

    def text(self, *, as_family: bool = False, overbars: bool = False) -> str:
        written = self._written()
        opening, closing = (("[]", "()"), ("<>", "{}"))[as_family][self.is_plane]
        inner = with_overbars(written) if overbars else " ".join(map(str, written))
        return opening + inner + closing


def _typed_numbers(text: str) -> list[str]:
    """Of "1 -1 0", "1,-1,0", "1-10" or "11̅0", in any brackets."""
    text = re.sub(f"(\\d)[{OVERBAR}\N{COMBINING MACRON}]", r"-\1", re.sub("[−–]", "-", text))
    words = re.split(r"[\s,;]+", text.strip().strip("[]<>⟨⟩(){}").strip())
    return re.findall(r"-?.", words[0]) if len(words) == 1 else words


def read_indices(given: Any, phase: Phase, is_plane: bool) -> Indices:
    """From numbers or text. Brackets in a text overrule `is_plane`."""
    words = _typed_numbers(str(given)) if np.ndim(given) == 0 else list(map(str, given))
    if isinstance(given, str) and given.strip()[:1] in set("[<⟨({"):
        is_plane = given.strip()[0] in "({"
    if len(words) not in (3, 4) or not all(re.fullmatch(r"[-+]?\d{1,2}(\.0)?", w) for w in words):
        raise InputError(f"{given!r} is not three whole indices, such as 1 -1 0")
    values = [int(float(word)) for word in words]
    if len(values) == 4:
        a, b, third, c = values
        if not has_hexagonal_axes(phase):
            raise InputError(f"{given!r}: {phase.name} has no hexagonal axes: give three indices")
        if a + b + third:
            raise InputError(f"{given!r}: the first three of four indices must add up to 0")
        values = [a, b, c] if is_plane else [a - third, b - third, c]
    if not any(values):
        raise InputError(f"{given!r} has no direction")
    return Indices(phase, tuple(values), is_plane)


def read_axis(given: Any) -> np.ndarray:
    """(3,) a unit vector, from "x", "y" or "z", or from three numbers."""
    words: Any = given
    if isinstance(given, str):
        words = AXES.get(given.strip().lower()) or _typed_numbers(given)
    try:
        axis = np.array(words, float)
    except (TypeError, ValueError):
        axis = np.zeros(0)
    if axis.shape != (3,) or not np.isfinite(axis).all() or not axis.any():
        raise InputError(f"{given!r} is no axis: give x, y, z or three numbers, such as 1 1 0")
    return unit(axis)


def axis_name(axis: np.ndarray) -> str:
    """Of a unit vector (3,)."""
    named = (name for name, each in AXES.items() if np.allclose(axis, each))
    return next(named, "({:.3g}, {:.3g}, {:.3g})".format(*axis / np.abs(axis).max()))


@lru_cache(16)
def _low_indices(phase: Phase, is_plane: bool) -> tuple[np.ndarray, np.ndarray]:
    """Coprime indices (M, 3), and how many are at least as simple as each (M,). Simple ones are
    short in a cell with the same angles and equal edges."""
    box = np.indices((4 * LARGEST_INDEX + 1,) * 3).reshape(3, -1).T - 2 * LARGEST_INDEX
    box = box[np.gcd.reduce(box, axis=1) == 1]
    cell = gemmi.UnitCell(1, 1, 1, *phase.cell[3:])
    basis = np.array(cell.frac.mat.tolist()) if is_plane else np.array(cell.orth.mat.tolist()).T
    length = np.linalg.norm(box @ basis, axis=1).round(6)
    is_low = length <= (LARGEST_INDEX + 1) * length.min()
    return box[is_low], np.sort(length).searchsorted(length[is_low], "right")


def nearest_indices(phase: Phase, vector: np.ndarray, is_plane: bool) -> tuple[Indices, float]:
    """The low-index plane or direction that describes a unit `vector` (3,) of the crystal frame,
    and the angle to it in degrees. A simpler one wins unless it is much farther off."""
    indices, rank = _low_indices(phase, is_plane)
    cosine = unit(indices @ _basis(phase, is_plane)) @ vector
    off_deg = np.degrees(np.arccos(cosine.clip(-1, 1)))
    best = int(np.argmin(np.sqrt(rank) * (off_deg + SLACK_DEG) ** 2))
    return Indices(phase, tuple(indices[best].tolist()), is_plane), float(off_deg[best])

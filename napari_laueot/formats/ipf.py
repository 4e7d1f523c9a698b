"""The inverse pole figure of any Laue class, and its colours.

The key is the polar one of Nolze and Hielscher, J. Appl. Cryst. 49 (2016) 1786, with the corners
red, green and blue as in TSL's. The sector's centre is white, and no colour occurs twice.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from laueot.model.crystal import Phase
from laueot.model.geometry import unit
from laueot.model.tables import Grains
from napari_laueot.formats.orientation import stereographic

X, Y, Z = np.eye(3)
# The azimuths in degrees between which a sector lies, about the main axis and from a two-fold one.
WEDGES = {
    "2/m": (0, 180),
    "mmm": (0, 90),
    "4/m": (0, 90),
    "4/mmm": (0, 45),
    "-3": (0, 120),
    "-3m": (-30, 30),
    "6/m": (0, 60),
    "6/mmm": (0, 30),
}
# The outline of each other sector, anticlockwise, and which of its points are red, green and blue.
OUTLINES = {
    "-1": ([X, [-1, 3**0.5, 0], [-1, -(3**0.5), 0]], [0, 1, 2]),
    "m-3": ([Z, [1, 0, 1], [1, 1, 1], [0, 1, 1]], [0, 1, 3]),
    "m-3m": ([Z, [1, 0, 1], [1, 1, 1]], [0, 1, 2]),
}


def pure_colours(hue: np.ndarray) -> np.ndarray:
    """(N, 3) the saturated RGB of hues (N,), in turns from red."""
    return np.clip(np.abs((6 * hue[:, None] + [0, 4, 2]) % 6 - 3) - 1, 0, 1)


def _key_axes(phase: Phase) -> np.ndarray:
    """Rows (3, 3) in the crystal frame: z along the main axis, and x along the nearest two-fold
    one. They differ from the crystal's for a unique b, rhombohedral axes and -31m."""
    if phase.laue_class in ("-1", "mmm", "m-3", "m-3m"):
        return np.eye(3)
    turns = Rotation.from_matrix(phase.symmetry).as_rotvec()
    turns = turns[np.linalg.norm(turns, axis=1) > 0.1]
    main = unit(turns[np.linalg.norm(turns, axis=1).argmin()])
    main *= np.sign(main @ [1, 2, 4])
    across = [sign * each for each in unit(turns) if abs(each @ main) < 0.1 for sign in (1, -1)]
    across = across or [Y if abs(main @ X) > 0.99 else X]
    x = max(across, key=lambda each: each @ [1, 0.01, 0])
    x = unit(x - (x @ main) * main)
    return np.array([x, np.cross(main, x), main])


def _outline(name: str) -> tuple[np.ndarray, list[int]]:
    if name in OUTLINES:
        points, coloured = OUTLINES[name]
        return unit(np.array(points, float)), coloured
    azimuth = np.radians(np.linspace(*WEDGES[name], 3))  # in two steps, as one may be 180°
    return np.r_[[Z], np.c_[np.cos(azimuth), np.sin(azimuth), np.zeros(3)]], [0, 1, 3]


class Sector:
    """The part of the sphere that holds one of each set of equivalent directions. All directions
    that it takes and gives are in the crystal frame.

    Attributes
    ----------
    corners
        (3, 3) the directions coloured red, green and blue.
    """

    def __init__(self, phase: Phase) -> None:
        self._operations = np.concatenate([phase.symmetry, -phase.symmetry])
        self._axes = _key_axes(phase)
        outline, coloured = _outline(phase.laue_class)
        outline = outline @ self._axes
        self._outline, self.corners = outline, outline[coloured]
        self._walls = unit(np.cross(outline, np.roll(outline, -1, 0)))  # inward normals
        sphere = unit(np.random.default_rng(0).normal(size=(2000, 3)))
        self._centre = unit(self.reduce(sphere).mean(0))
        if phase.laue_class == "-1":
            self._centre = Z

    def rim(self) -> np.ndarray:
        """(R, 3) directions close to each other along its edge."""
        share = np.linspace(0, 1, 40, endpoint=False)[:, None]
        ends = zip(self._outline, np.roll(self._outline, -1, 0), strict=True)
        return unit(np.concatenate([(1 - share) * one + share * other for one, other in ends]))

    def _depth(self, direction: np.ndarray) -> np.ndarray:
        """(N,) the sine of the angle to the nearest wall, negative outside."""
        return (direction @ self._walls.T).min(1)

    def holds(self, direction: np.ndarray) -> np.ndarray:
        """(N,) which of the directions (N, 3) lie in the sector."""
        return self._depth(direction) >= -1e-9

    def reduce(self, direction: np.ndarray) -> np.ndarray:
        """The equivalents (N, 3) of directions (N, 3) that lie in the sector."""
        depths = [self._depth(direction @ each.T) for each in self._operations]
        return np.einsum("nab,nb->na", self._operations[np.argmax(depths, 0)], direction)

    def project(self, direction: np.ndarray) -> np.ndarray:
        """(N, 2) the places in the figure of directions (N, 3) in the sector."""
        x, y, z = (direction @ self._axes.T).T
        return stereographic(np.c_[x, y, np.abs(z)])

    def direction_at(self, place: np.ndarray) -> np.ndarray:
        """(N, 3) the directions at places (N, 2) of the figure."""
        square = (place**2).sum(1, keepdims=True)
        return np.c_[2 * place, 1 - square] / (1 + square) @ self._axes

    def _azimuth(self, direction: np.ndarray) -> np.ndarray:
        """(N,) about the centre, from the red corner, in turns."""
        side = unit(np.cross(self._centre, self.corners[0]))
        red = np.cross(side, self._centre)
        return np.arctan2(direction @ side, direction @ red) / (2 * np.pi) % 1

    def colours(self, direction: np.ndarray) -> np.ndarray:
        """(N, 3) RGB from 0 to 1."""
        direction = self.reduce(unit(direction))
        cosine = direction @ self._centre
        outward = direction - cosine[:, None] * self._centre
        sine = np.linalg.norm(outward, axis=1)
        # The great circle from the centre c along u meets the wall n where tan θ = -n·c / n·u.
        to_wall = np.arctan2(sine[:, None] * (self._walls @ self._centre), -outward @ self._walls.T)
        saturation = np.arctan2(sine, cosine) / np.maximum(to_wall.min(1), 1e-12)
        turns = [0, *self._azimuth(self.corners[1:]), 1]
        hue = np.interp(self._azimuth(direction), turns, [0, 1 / 3, 2 / 3, 1])
        return 1 - saturation.clip(0, 1)[:, None] * (1 - pure_colours(hue))


def ipf_colours(phases: Sequence[Phase], grains: Grains, axis: int = 2) -> np.ndarray:
    """(N, 3) by the crystal direction that lies along this `axis`: z by default."""
    rgb = np.zeros((len(grains), 3))
    for index, phase in enumerate(phases):
        mine = grains.phase == index
        rgb[mine] = Sector(phase).colours(grains.orientation[mine, axis])
    return rgb

"""Other ways to write an orientation, and its colour in an inverse pole figure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from laueot.model.crystal import Phase, symmetry
from laueot.model.geometry import unit
from laueot.model.tables import Grains


def bunge_euler_deg(orientation: np.ndarray) -> np.ndarray:
    """(N, 3) φ1, Φ, φ2 with U = Rz(φ1) Rx(Φ) Rz(φ2)."""
    w, x, y, z = quaternion(orientation).T
    total, difference = np.arctan2(z, w), np.arctan2(y, x)
    tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
    return np.degrees(np.c_[total + difference, tilt, total - difference]) % 360


def quaternion(orientation: np.ndarray) -> np.ndarray:
    """(N, 4) the unit quaternions of U (N, 3, 3), scalar first and not negative."""
    trace = np.trace(orientation, axis1=1, axis2=2)
    turned = orientation.transpose(0, 2, 1)
    outer = np.empty((len(orientation), 4, 4))  # 4 q qᵀ
    outer[:, 0, 0] = 1 + trace
    outer[:, 0, 1:] = outer[:, 1:, 0] = (orientation - turned)[:, [2, 0, 1], [1, 2, 0]]
    outer[:, 1:, 1:] = orientation + turned + (1 - trace)[:, None, None] * np.eye(3)
    longest = unit(outer[np.arange(len(outer)), outer.diagonal(axis1=1, axis2=2).argmax(1)])
    return longest * np.where(longest[:, :1] < 0, -1, 1)


def stereographic(direction: np.ndarray) -> np.ndarray:
    """(..., 2) the projection from the south pole of whichever end points up."""
    return (
        direction[..., :2]
        * np.where(direction[..., 2:] < 0, -1, 1)
        / (1 + np.abs(direction[..., 2:]))
    )


class Sector:
    """The part of the sphere that holds one of each set of equivalent directions.

    Attributes
    ----------
    centre
        The sector is all that is nearer to this direction than to its equivalents.
    corners
        (3, 3) the directions coloured red, green and blue.
    """

    def __init__(self, phase: Phase) -> None:
        rotations = symmetry(phase)
        self._operations = np.concatenate([rotations, -rotations])
        if len(rotations) >= 12 and not np.allclose(np.abs(rotations[:, 2, 2]), 1):
            self.corners = unit(np.array([[0.0, 0, 1], [1, 0, 1], [1, 1, 1]]))
        else:
            angle = min(2 * np.pi / len(rotations), np.pi / 2)
            self.corners = np.array([[0.0, 0, 1], [1, 0, 0], [np.cos(angle), np.sin(angle), 0]])
        self.centre = unit(self.corners.sum(0))

    def holds(self, direction: np.ndarray) -> np.ndarray:
        """(N,) which of the crystal directions (N, 3) lie in the sector."""
        nearest = np.full(len(direction), -1.0)
        for image in self.centre @ self._operations:
            np.maximum(nearest, direction @ image, out=nearest)
        return direction @ self.centre >= nearest - 1e-9

    def reduce(self, direction: np.ndarray) -> np.ndarray:
        """The equivalents (N, 3) of crystal directions (N, 3) that lie in the sector."""
        best = (direction @ (self.centre @ self._operations).T).argmax(1)
        return np.einsum("nab,nb->na", self._operations[best], direction)

    def colours(self, direction: np.ndarray) -> np.ndarray:
        """(N, 3) RGB from 0 to 1. In a Laue class of low symmetry, colours repeat across the
        sector."""
        share = np.sqrt(np.abs(self.reduce(direction) @ np.linalg.inv(self.corners)))
        return share / share.max(1, keepdims=True)


def ipf_colours(phases: Sequence[Phase], grains: Grains) -> np.ndarray:
    """(N, 3) by the crystal direction that lies along the sample's z axis."""
    rgb = np.zeros((len(grains), 3))
    for index, phase in enumerate(phases):
        rgb[grains.phase == index] = Sector(phase).colours(
            grains.orientation[grains.phase == index, 2]
        )
    return rgb

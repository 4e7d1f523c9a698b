"""Spots and grains, as columns of equal length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from laueot.runtime.errors import InputError

Table = TypeVar("Table")
SHAPES = ("moments_px2", "error_px2")  # the columns that a table of spots may lack
# A deviatoric strain's five components: an orthonormal basis of the symmetric, traceless tensors.
STRAIN_BASIS = np.array(
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([-1, -1, 2]) / np.sqrt(6),
        *(np.abs(np.cross(np.eye(3), axis)) / np.sqrt(2) for axis in np.eye(3)),
    ]
)


@dataclass(frozen=True)
class Spots:
    """I measured spots.

    Parameters
    ----------
    detector, frame
        (I,) indices into the set-up's `detectors` and `omega_deg`.
    pixel
        (I, 2) row and column.
    intensity
        (I,) in any unit; NaN where unknown.
    moments_px2, error_px2
        (I, 2, 2) in rows and columns: each spot's second moments, and the covariance of its centre.
        NaN where unknown, as by default.
    """

    detector: np.ndarray
    frame: np.ndarray
    pixel: np.ndarray
    intensity: np.ndarray
    moments_px2: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 2)))
    error_px2: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 2)))

    def __post_init__(self) -> None:
        count = len(self.detector)
        if self.pixel.shape != (count, 2) or not len(self.frame) == len(self.intensity) == count:
            raise InputError("spots need a detector, a frame, a (row, col) and an intensity each")
        if not np.isfinite(self.pixel).all():
            raise InputError("a spot's row or column is not a finite number")
        for name in SHAPES:
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.broadcast_to(np.float32("nan"), (count, 2, 2)))
            if getattr(self, name).shape != (count, 2, 2):
                raise InputError(f"{name} must hold a 2 by 2 matrix for each spot")

    def __len__(self) -> int:
        return len(self.detector)

    def __getitem__(self, rows: np.ndarray | slice) -> Spots:
        return rows_in(self, rows)

    @property
    def has_shape(self) -> np.ndarray:
        """(I,)"""
        return np.isfinite(self.moments_px2[:, 0, 0] + self.error_px2[:, 0, 0])


def joined(parts: Sequence[Table]) -> Table:
    """At least one table of any one kind, end to end."""
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*map(np.concatenate, columns))


def rows_in(table: Table, rows: np.ndarray | slice) -> Table:
    """Those of a table of any kind."""
    return type(table)(*(column[rows] for column in vars(table).values()))


def principal_axes(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of second moments (I, 2, 2): the long and the short standard deviation (I,), and the angle
    of the long one in radians, from the row axis towards the column axis."""
    down, mixed, across = moments[:, 0, 0], moments[:, 0, 1], moments[:, 1, 1]
    mean, split = (down + across) / 2, np.hypot((down - across) / 2, mixed)
    angle_rad = np.arctan2(2 * mixed, down - across) / 2
    return np.sqrt(mean + split), np.sqrt((mean - split).clip(0)), angle_rad


@dataclass(frozen=True)
class Grains:
    """N grains.

    Parameters
    ----------
    phase
        (N,) indices into the set-up's `phases`.
    orientation
        (N, 3, 3) rotations U from the crystal frame to the sample frame.
    position_mm
        (N, 3) in the sample frame.
    strain
        (N, 3, 3) symmetric and without trace, in the crystal frame. None by default.
    frame
        (N,) in a raster scan, the one frame that each is on. By default −1, for every frame.
    """

    phase: np.ndarray
    orientation: np.ndarray
    position_mm: np.ndarray
    strain: np.ndarray = field(default_factory=lambda: np.zeros((0, 3, 3)))
    frame: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def __post_init__(self) -> None:
        count = len(self.phase)
        if not len(self.frame):
            object.__setattr__(self, "frame", np.full(count, -1))
        if not len(self.strain):
            object.__setattr__(self, "strain", np.zeros((count, 3, 3)))
        if self.orientation.shape != (count, 3, 3) or self.position_mm.shape != (count, 3):
            raise InputError("grains need a phase, a 3 by 3 orientation and a position each")
        product = self.orientation @ self.orientation.transpose(0, 2, 1)
        if not np.allclose(product, np.eye(3), atol=1e-3):
            raise InputError("an orientation is not a rotation matrix")
        if (np.linalg.det(self.orientation) < 0).any():
            raise InputError("an orientation is left-handed: its determinant is -1")

    def __len__(self) -> int:
        return len(self.phase)

    def __getitem__(self, rows: np.ndarray | slice) -> Grains:
        return rows_in(self, rows)


def check_indices(what: str, indices: np.ndarray, count: int) -> None:
    if ((indices < 0) | (indices >= count)).any():
        raise InputError(f"{what} is not one of the set-up's {count}")


def normal_maps(grains: Grains) -> np.ndarray:
    """(N, 3, 3) matrices that take a plane normal of the unstrained crystal to the sample frame."""
    return grains.orientation @ np.linalg.inv(np.eye(3) + grains.strain)


def join_grains(parts: Sequence[Grains]) -> Grains:
    none = Grains(np.zeros(0, int), np.zeros((0, 3, 3)), np.zeros((0, 3)))
    return joined([none, *parts])

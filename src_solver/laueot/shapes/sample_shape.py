"""The part of its box that a sample fills, as the grains' centres and volumes show it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

CELLS = 48  # along the longest edge of what the grains span
NEIGHBOURS = 4  # whose distance shows how closely the grains are packed
BRIDGED = (
    2.5  # in mean radii: a hollow in which no ball of this radius fits is a gap between grains
)


class SampleShape:
    """In D dimensions. Each grain is a ball of its volume, and the gaps between them are closed."""

    def __init__(self, centres_mm: np.ndarray, share: np.ndarray, size_mm: np.ndarray) -> None:
        """`centres_mm` (N, D) lie in the box about the origin with the edges `size_mm` (D,)."""
        count, dimensions = centres_mm.shape
        self.low_mm, self.high_mm = -size_mm / 2, size_mm / 2
        self._filled, self._step_mm, self._corner_mm = np.ones((1,) * dimensions, bool), 1.0, 0.0
        if count <= 2**dimensions + NEIGHBOURS:  # too few to show more than the box does
            return
        reach_mm = np.median(KDTree(centres_mm).query(centres_mm, [NEIGHBOURS + 1])[0])
        mean_mm = max(reach_mm / NEIGHBOURS ** (1 / dimensions), size_mm.max() / CELLS**2)
        radius_mm = mean_mm * (share * count) ** (1 / dimensions)
        low_mm = (centres_mm - radius_mm[:, None]).min(0)
        high_mm = (centres_mm + radius_mm[:, None]).max(0)
        self._step_mm = step_mm = float((high_mm - low_mm).max()) / CELLS
        bridged = max(BRIDGED * mean_mm / step_mm, 1.5)
        self._corner_mm = low_mm - (bridged + 2) * step_mm
        is_empty = np.ones(((high_mm - low_mm) / step_mm + 2 * bridged + 6).astype(int), bool)
        for centre, radius in zip(self._in_cells(centres_mm), radius_mm / step_mm, strict=True):
            box = tuple(slice(int(at - radius), int(at + radius) + 2) for at in centre)
            squares = sum((axis - at) ** 2 for axis, at in zip(np.ogrid[box], centre, strict=True))
            is_empty[box] &= squares > max(radius, 1) ** 2
        is_near = ndimage.distance_transform_edt(is_empty) <= bridged
        self._filled = ndimage.distance_transform_edt(ndimage.binary_fill_holes(is_near)) > bridged
        self.low_mm = np.maximum(self.low_mm, low_mm - step_mm)
        self.high_mm = np.minimum(self.high_mm, high_mm + step_mm)

    def _in_cells(self, points_mm: np.ndarray) -> np.ndarray:
        return (points_mm - self._corner_mm) / self._step_mm

    def holds(self, points_mm: np.ndarray) -> np.ndarray:
        """(P,) for points (P, D)."""
        is_inside = ((points_mm >= self.low_mm) & (points_mm <= self.high_mm)).all(1)
        filled, cells = self._filled.astype(np.float32), self._in_cells(points_mm).T
        return is_inside & (ndimage.map_coordinates(filled, cells, order=1, mode="nearest") >= 0.5)

"""The part of its box that a sample fills, as the grains' centres and volumes show it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from laueot import tuning

CELLS = 48  # along the longest edge of what the grains span


class SampleShape:
    """In D dimensions. Each grain is a ball of its volume, and the gaps between them are closed.

    Attributes
    ----------
    radius_mm : (N,) of those balls.
    volume : in mm to the power of D, within the box.
    """

    def __init__(self, centres_mm: np.ndarray, share: np.ndarray, size_mm: np.ndarray) -> None:
        """`centres_mm` (N, D) lie in the box about the origin with the edges `size_mm` (D,)."""
        (count, dimensions), mean_mm = centres_mm.shape, size_mm.min() / 2
        if neighbours := min(tuning.WITNESSES - 1, count - 1):  # show how closely they are packed
            reach_mm = np.median(KDTree(centres_mm).query(centres_mm, [neighbours + 1])[0])
            packed_mm = reach_mm / (tuning.WITNESSES - 1) ** (1 / dimensions)
            mean_mm = max(packed_mm, size_mm.max() / CELLS / count ** (1 / dimensions))
        self.radius_mm = radius_mm = mean_mm * (share * count) ** (1 / dimensions)
        low_mm = (centres_mm - radius_mm[:, None]).min(0)
        high_mm = (centres_mm + radius_mm[:, None]).max(0)
        self._step_mm = step_mm = float((high_mm - low_mm).max()) / CELLS
        bridged = max(tuning.BRIDGED * mean_mm / step_mm, 1.5)
        self._corner_mm = low_mm - (bridged + 2) * step_mm
        is_empty = np.ones(((high_mm - low_mm) / step_mm + 2 * bridged + 6).astype(int), bool)
        for centre, radius in zip(self._in_cells(centres_mm), radius_mm / step_mm, strict=True):
            box = tuple(slice(int(at - radius), int(at + radius) + 2) for at in centre)
            squares = sum((axis - at) ** 2 for axis, at in zip(np.ogrid[box], centre, strict=True))
            is_empty[box] &= squares > max(radius, 1) ** 2
        is_near = ndimage.distance_transform_edt(is_empty) <= bridged
        depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(is_near))
        self._depth_mm = step_mm * (depth - bridged)
        filled_mm = self._corner_mm + step_mm * np.argwhere(self._depth_mm > 0)
        self.volume = (np.abs(filled_mm) <= size_mm / 2).all(1).sum() * step_mm**dimensions

    def _in_cells(self, points_mm: np.ndarray) -> np.ndarray:
        return (points_mm - self._corner_mm) / self._step_mm

    def depth_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """(P,) of points (P, D) below the surface. It is negative outside."""
        cells = self._in_cells(points_mm).T
        return ndimage.map_coordinates(self._depth_mm, cells, order=1, mode="nearest")

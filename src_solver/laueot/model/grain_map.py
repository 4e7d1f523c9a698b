"""Which grain fills each cell of the sample, and how well that is known."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Check:
    """Of a map that was fitted to the frames. Two halves of them each gave a map of their own."""

    frames: int  # that were used
    chi2: dict[str, float]  # a pixel, on unseen frames, of "voxels", "ellipsoids" and "balls"
    resolution_mm: float  # the blur's full width at half height, as a length in the sample
    agreement: float  # the share of the filled cells that have the same grain in both halves
    boundaries_apart_mm: float  # between the halves, on average
    blur_px: list[list[float]]  # of each detector: its core's σ, and the shares of its two halos


@dataclass(frozen=True)
class Shapes:
    """A map of N grains. The arrays of cells run along z, y and x of the sample frame.

    Attributes
    ----------
    kind
        "voxels" are fitted to the pixels, "ellipsoids" to the spots' second moments, and an
        "estimate" only to the grains' centres and volumes.
    row
        Of each cell's grain, or -1 where there is none.
    origin_mm, step_mm
        (3,) along x, y and z: the centre of the first cell, and the step to the next.
    confidence
        From 0 to 1, that a cell is right. NaN throughout an estimate.
    covariance
        (N, 6, 6) of the lattice's turn in radians and of the place in mm, over each grain.
    remark
        Why the map is of no finer kind.
    """

    kind: str
    row: np.ndarray
    origin_mm: np.ndarray
    step_mm: np.ndarray
    confidence: np.ndarray
    covariance: np.ndarray
    check: Check | None = None
    remark: str = ""

    def centres_mm(self, index: np.ndarray) -> np.ndarray:
        """(..., 3) x, y and z of the cells with this `index` (..., 3) along z, y and x."""
        return self.origin_mm + index[..., ::-1] * self.step_mm

"""The parts of some frames that reflections can light, packed into one picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.fft import next_fast_len
from torch import Tensor

from laueot.shapes.lights import Lights

BLOCK_PX = 4  # a cut-out is made of such squares


class Frame(NamedTuple):
    """Where spots add h to a pixel, its variance is `variance` + `gain` h."""

    image: np.ndarray  # (rows, columns) without its background. NaN for a pixel to ignore.
    variance: np.ndarray  # (rows, columns)
    gain: float

    def binned(self, binning: int) -> "Frame":
        """With the sums over squares of pixels."""
        rows, columns = np.array(self.image.shape) // binning * binning
        image, variance = np.zeros((2, rows // binning, columns // binning), np.float32)
        for down, across in np.ndindex(binning, binning):
            image += self.image[down:rows:binning, across:columns:binning]
            variance += self.variance[down:rows:binning, across:columns:binning]
        return Frame(image, variance, self.gain)


class Cutout(NamedTuple):
    data: np.ndarray  # (2, rows, columns) the image and its variance, which is inf to ignore it
    first_px: np.ndarray  # (2,) on its frame
    lights: np.ndarray  # the rows of those that it holds
    gain: float


@dataclass
class Sheet:
    """Of one detector. Its k reflections come grain by grain.

    Attributes
    ----------
    mapping : (k, 2, 7) as in `Lights`, but onto the sheet.
    flux, shift_px : (k,) and (k, 2), which a fit changes. The `mapping` includes the shift.
    """

    detector: int
    image: Tensor
    variance: Tensor
    gain: float
    mapping: Tensor
    flux: Tensor
    shift_px: Tensor
    grain: Tensor

    @property
    def fitted(self) -> dict[str, Tensor]:
        """What a fit replaces."""
        return {"mapping": self.mapping, "flux": self.flux, "shift_px": self.shift_px}


def cut_out(frame: Frame, first_px: np.ndarray, is_own: np.ndarray, lights: np.ndarray) -> Cutout:
    """The pixels from `first_px` on that are marked in `is_own`. They may lie beyond the frame."""
    data = np.zeros((2, *is_own.shape), np.float32)
    low, high = np.clip([first_px, first_px + is_own.shape], 0, frame.image.shape)
    there, here = tuple(map(slice, low, high)), tuple(map(slice, low - first_px, high - first_px))
    if (high > low).all():
        data[0][here], data[1][here] = frame.image[there], frame.variance[there]
    is_used = is_own & np.isfinite(data[0]) & (data[1] > 0)
    data[0][~is_used], data[1][~is_used] = 0, np.inf
    return Cutout(data, first_px, lights, frame.gain)


def cutouts(frame: Frame, lights: Lights, rows: np.ndarray) -> list[Cutout]:
    """For the `lights` in these `rows`. Those that may overlap share one."""
    centre_px, reach_px = lights.mapping[rows, :, -1], lights.reach_px[rows]
    low, high = (((centre_px + sign * reach_px) // BLOCK_PX).astype(int) for sign in (-1, 1))
    origin = low.min(0)
    is_lit = np.zeros(high.max(0) + 1 - origin, bool)
    for (top, left), (bottom, right) in zip(low - origin, high + 1 - origin, strict=True):
        is_lit[top:bottom, left:right] = True
    label = ndimage.label(is_lit)[0]
    of_light, found = label[tuple((low - origin).T)], []
    for number, box in enumerate(ndimage.find_objects(label), 1):
        is_own = (label[box] == number).repeat(BLOCK_PX, 0).repeat(BLOCK_PX, 1)
        first_px = (origin + [each.start for each in box]) * BLOCK_PX
        found.append(cut_out(frame, first_px, is_own, rows[of_light == number]))
    return found


def _shelved(sizes: np.ndarray) -> np.ndarray:
    """(C, 2) the first pixels of rectangles (C, 2) that stand in rows, the tallest first."""
    width = max(sizes[:, 1].max(), np.sqrt(sizes.prod(1).sum()))
    corners, top, left, bottom = np.zeros_like(sizes), 0, 0, 0
    for n in np.argsort(-sizes[:, 0], kind="stable"):
        if left + sizes[n, 1] > width:
            top, left = bottom, 0
        corners[n] = top, left
        left, bottom = left + sizes[n, 1], max(bottom, top + sizes[n, 0])
    return corners


def packed(parts: Sequence[Cutout], lights: Lights, device: str) -> Sheet:
    """At least one cut-out, all of one detector."""
    sizes = np.array([part.data.shape[1:] for part in parts])
    corners = _shelved(sizes)
    shape = [next_fast_len(each, real=True) for each in (corners + sizes).max(0)]
    data = np.zeros((2, *shape), np.float32)
    data[1] = np.inf
    for part, corner, size in zip(parts, corners, sizes, strict=True):
        data[:, *map(slice, corner, corner + size)] = part.data
    rows = np.concatenate([part.lights for part in parts])
    mapping, counts = lights.mapping[rows], [len(part.lights) for part in parts]
    mapping[..., -1] += (corners - [part.first_px for part in parts]).repeat(counts, 0)
    order = np.argsort(lights.grain[rows], kind="stable")
    rows, single = rows[order], partial(torch.as_tensor, dtype=torch.float32, device=device)
    return Sheet(
        detector=int(lights.detector[rows[0]]),
        image=single(data[0]),
        variance=single(data[1]),
        gain=float(np.median([part.gain for part in parts])),
        mapping=single(mapping[order]),
        flux=single(lights.flux[rows]),
        shift_px=single(np.zeros((len(rows), 2))),
        grain=torch.as_tensor(lights.grain[rows], device=device),
    )

"""From the grains' shares of the cells to one grain for each cell, and how two such maps differ."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from laueot.shapes.cells import FLOOR, Box, Cells, shares


def _halved_boxes(cells: Cells, log_share: Tensor) -> Iterator[Box]:
    return map(Box.halved, cells.boxes(log_share))


def labelled(cells: Cells, log_share: Tensor) -> np.ndarray:
    """(x, y, z) on cells of half the size: the grain with the largest share, or -1 where empty
    space has more than all the grains together."""
    best, total = log_share.new_zeros(2, *cells.grid.halved().shape)
    label = torch.zeros_like(best, dtype=torch.int32)
    for n, box in enumerate(_halved_boxes(cells, log_share[None])):
        share, at = shares(box.log_share[0]), box.slices
        if n == len(cells.rows):
            label.masked_fill_(share > total, -1)
        else:
            label[at].masked_fill_(share > best[at], n)
            best[at] = torch.maximum(best[at], share)
            total[at] += share
    return label.cpu().numpy()


def confidence_in(label: np.ndarray, cells: Cells, log_share: Tensor) -> np.ndarray:
    """(x, y, z) the share that each cell's `label` has of it, on average over the maps (H, P)."""
    own, total = log_share.new_zeros(2, len(log_share), *label.shape)
    labels = torch.as_tensor(label, device=log_share.device)
    for n, box in enumerate(_halved_boxes(cells, log_share)):
        share = box.log_share.exp() * (box.log_share > FLOOR)
        total[:, *box.slices] += share
        own[:, *box.slices] += share * (labels[box.slices] == (n if n < len(cells.rows) else -1))
    return (own / (total + 1e-9)).mean(0).cpu().numpy()


def compared(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The share of the filled cells that agree, and the boundaries' mean distance in cells. That
    is the volume that differs over their area, which faces of cells overstate by a half."""
    differing = int(np.count_nonzero(one != other))
    filled = int(np.count_nonzero((one >= 0) | (other >= 0)))
    steps = (np.diff(each, axis=axis) for each in (one, other) for axis in range(3))
    faces = sum(int(np.count_nonzero(each)) for each in steps) / 2
    return 1 - differing / max(filled, 1), 1.5 * differing / max(faces, 1)

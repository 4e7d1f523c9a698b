"""Which grains of a map touch, and over what area."""

from __future__ import annotations

import numpy as np

from napari_laueot.analysis.microstructure import Columns, Microstructure
from napari_laueot.analysis.misorientations import misorientation_columns

PATCH_CELLS = 6  # along each edge of a block within which a boundary counts as flat


def contacts(row: np.ndarray, step_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows (P, 2) that share a face, lower first, and the areas (P,) between them. In
    two dimensions those are lengths. Row -1 is the outside.

    The faces of cells form stairs, which overstate an area by up to √3. But the faces across one
    axis add up to the boundary's projection along it, and the area of a flat patch is the root of
    the sum of the squares of its projections.

    Parameters
    ----------
    row : each cell's grain, or -1, along D axes.
    step_um : (D,) along the same axes.
    """
    padded, faces = np.pad(row, 1, constant_values=-1), []
    blocks = np.array(padded.shape) // PATCH_CELLS + 1
    for axis, step in enumerate(np.eye(row.ndim, dtype=int)):
        at = np.argwhere(np.diff(padded, axis=axis))
        sides = np.sort([padded[tuple(at.T)], padded[tuple((at + step).T)]], 0)
        block = np.ravel_multi_index(tuple(at.T // PATCH_CELLS), blocks)
        faces.append(np.c_[sides.T + 1, block, np.full(len(at), axis)])
    low, high, block, axis_of = np.concatenate(faces).T
    rows = int(row.max(initial=0)) + 2
    patches, patch = np.unique((low * rows + high) * blocks.prod() + block, return_inverse=True)
    projection = np.zeros((len(patches), row.ndim))
    np.add.at(projection, (patch, axis_of), (step_um.prod() / step_um)[axis_of])
    pairs, pair = np.unique(patches // blocks.prod(), return_inverse=True)
    area = np.bincount(pair, np.linalg.norm(projection, axis=1), len(pairs))
    return np.stack(np.divmod(pairs, rows), 1) - 1, area


def boundary_table(sample: Microstructure, row: np.ndarray, step_um: np.ndarray) -> Columns:
    """A row for each pair of neighbours in a map, as `contacts` takes it."""
    pairs, area = contacts(row, step_um)
    is_inner = pairs[:, 0] >= 0
    name = "area_um2" if row.ndim == 3 else "length_um"
    return misorientation_columns(sample, pairs[is_inner]) | {name: area[is_inner]}

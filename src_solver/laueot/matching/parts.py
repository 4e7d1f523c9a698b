"""The light of one reflection may be listed as several spots, its *parts*: those of a lumpy grain,
of a grain in pieces, or the knots of a streak.

Each spot has a *head*, the row of the part that stands for all. A whole spot is its own head.
"""

import numpy as np
from scipy.spatial import KDTree

from laueot.model.solution import ModelSpots
from laueot.model.tables import Spots

APART_PX = 1e6  # between the sheets of `nearest_on_sheet`


def heads_of(group: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """(I,) the brightest spot of each one's `group` (I,), which is -1 for a spot by itself."""
    order = np.lexsort((-np.nan_to_num(intensity), group))
    head = order[group[order].searchsorted(group)]
    return np.where(group < 0, np.arange(len(group)), head)


def whole_spots(spots: Spots, head: np.ndarray) -> Spots:
    """With the sum of its parts in the row of each `head` (I,): their light, their centroid and
    their second moments about it. The other rows stay as they are."""
    parts = np.flatnonzero(np.bincount(head, minlength=len(head))[head] > 1)
    if not len(parts):
        return spots
    heads, owner = np.unique(head[parts], return_inverse=True)
    whole, some = spots[np.arange(len(spots))], spots[parts]

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(heads), *values.shape[1:]))
        np.add.at(sums, owner, values)
        return sums

    whole.intensity[heads] = total(some.intensity)
    share = (some.intensity / whole.intensity[head[parts]])[:, None, None]
    whole.pixel[heads] = total(share[:, 0] * some.pixel)
    apart_px = some.pixel - whole.pixel[head[parts]]
    scatter_px2 = apart_px[:, :, None] * apart_px[:, None]
    whole.moments_px2[heads] = total(share * (some.moments_px2 + scatter_px2))
    whole.error_px2[heads] = total(share**2 * some.error_px2)
    return whole


def sigmas_apart(step: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """(...) the length of each `step` (..., D), in standard deviations of second `moments`."""
    return np.sqrt(np.einsum("...a,...ab,...b->...", step, np.linalg.inv(moments), step))


def nearest_on_sheet(
    asked: Spots, among: Spots | ModelSpots, count: int = 1, sheets: tuple[np.ndarray, ...] = ()
) -> np.ndarray:
    """(I, count) the rows `among` that are nearest to each of those `asked` about, on the same
    detector and frame, or -1. With `sheets`, a number for each row of either, those agree too."""
    tables = zip((asked, among), sheets or (0, 0), strict=True)
    wanted, offered = (
        np.c_[APART_PX * np.c_[each.detector, each.frame, sheet + 0 * each.frame], each.pixel]
        for each, sheet in tables
    )
    rows = KDTree(offered).query(wanted, range(1, count + 1), distance_upper_bound=APART_PX / 2)[1]
    return np.where(rows < len(offered), rows, -1)

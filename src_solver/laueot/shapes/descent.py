"""Fit a map to the pixels: mirror descent on the cells' shares, a few frames at a time.

Each reflection has a scale of its own, so the pixels tell a grain's shape and size, but not how
brightly it shines. The blur is learnt along the way, which works because boundaries stay sharp.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from laueot import tuning
from laueot.shapes.cells import Cells, shares
from laueot.shapes.pixels import improve_blur, improve_reflections, misfit_of, shape_slopes
from laueot.shapes.projector import Blur, Cloud, as_points
from laueot.shapes.sheets import Sheet
from laueot.shapes.start import Start


class Descent:
    """Of one map.

    Attributes
    ----------
    log_share : (P,) of the `cells`.
    blurs : of each detector, in binned pixels.
    """

    def __init__(
        self, cells: Cells, log_share: Tensor, start: Start, blurs: Sequence[Blur]
    ) -> None:
        self.cells, self.log_share, self.blurs = cells, log_share, list(blurs)
        places_mm = (cells.grid.centres_mm(cells.index[rows]) for rows in cells.rows)
        offsets_mm = map(np.subtract, places_mm, start.centres_mm)
        self._points = [as_points(each, log_share.device) for each in offsets_mm]
        of_empty_space = (0, len(log_share) - cells.rows[-1].stop)
        self._offset_mm = functional.pad(torch.cat(self._points, 1)[:3], of_empty_space)
        self._volume_share = log_share.new_tensor(start.volume_share)
        self._velocity = torch.zeros_like(log_share)

    def clouds(self) -> list[Cloud]:
        share, parts = shares(self.log_share), zip(self._points, self.cells.rows, strict=True)
        return [Cloud(points, share[rows] / share[rows].sum()) for points, rows in parts]

    def fit_reflections(self, sheets: Sequence[Sheet], with_blur: bool) -> tuple[Tensor, Tensor]:
        """On a sheet of each detector. Returns the `shape_slopes` (P,) and their curvature (N,)."""
        clouds = self.clouds()
        slope, curvature = torch.zeros_like(self.log_share), torch.ones_like(self._volume_share)
        for sheet in sheets:
            misfit = misfit_of(sheet, clouds, self.blurs[sheet.detector])
            slope[: self.cells.rows[-1].stop] += shape_slopes(sheet, clouds, misfit)
            curvature += improve_reflections(sheet, clouds, misfit)
            if with_blur:
                self.blurs[sheet.detector] = improve_blur(sheet, misfit)
        return slope, curvature

    def _spring(self, log_share: Tensor) -> Tensor:
        """(P,) log odds that draw a shape to its grain's centre, as far as it lies farther from
        that than the spots' centres can err. It is quadratic in the distance."""
        cells, weight = self.cells, shares(log_share) ** 2  # what is faint will not be on the map
        squares_mm2, total = self._offset_mm.square().sum(0), cells.per_grain(weight)
        sums_mm = torch.stack([cells.per_grain(weight * each) for each in self._offset_mm])
        size_mm2 = cells.per_grain(weight * squares_mm2) / total + cells.grid.cell_mm**2
        apart = ((sums_mm / total).square().sum(0) / size_mm2).sqrt()
        excess = (apart - tuning.CENTRE_ERROR).clamp_(min=0)
        farther = (squares_mm2 * cells.from_grain(1 / size_mm2)).clamp_(max=tuning.SHAPE_REACH) - 1
        return -tuning.CENTRE_TIE * cells.from_grain(excess) * farther

    def step(self, sheets: Sequence[Sheet], with_blur: bool, pace: float) -> None:
        """As `fit_reflections`, and then a step of the map, at this share of the full `pace`."""
        cells, (slope, curvature) = self.cells, self.fit_reflections(sheets, with_blur)
        # Only a grain's rim can change, so the thinner that is, the longer a step is safe.
        rim = cells.rims(self.log_share)
        curvature += tuning.FAINT_RIM * rim * cells.volumes(self.log_share)
        length = pace * tuning.SHAPE_STEP / (rim + tuning.NEGLIGIBLE) / curvature
        self._velocity *= tuning.SHAPE_MOMENTUM
        self._velocity += (slope * cells.from_grain(length)).clamp_(-1, 1)
        priors = self._spring(self.log_share) - tuning.GAP_CLOSING * cells.gaps(self.log_share)
        moved = cells.normalised(self.log_share + self._velocity + priors)
        volume = cells.volumes(moved)  # which smoothing would shrink
        volume = volume.lerp(self._volume_share * volume.sum(), tuning.VOLUME_TIE)
        tidied = cells.smoothed(moved, tuning.SMOOTHING) + tuning.GATHERING * cells.gathering(moved)
        self.log_share = cells.with_volumes(cells.normalised(tidied), volume)

    def settled(self, log_shares: Tensor) -> Tensor:
        """(P,) the mean of some maps (H, P) on the same cells. Where they have a small grain in
        different places, that would lose it, so each grain keeps its volume and its centre."""
        cells = self.cells
        volume = torch.stack([*map(cells.volumes, log_shares)]).mean(0)
        log_share = cells.normalised(log_shares.mean(0))
        for _ in range(2 * tuning.MAX_ROUNDS):
            change = self._spring(log_share) + tuning.GATHERING * cells.gathering(log_share)
            log_share = cells.with_volumes(cells.normalised(log_share + change), volume)
        return log_share

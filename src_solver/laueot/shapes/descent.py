"""Fit a map to the pixels: mirror descent on the cells' shares, a few frames at a time.

Each reflection has a scale of its own, so the pixels tell a grain's shape and size, but not how
brightly it shines. The blur is learnt along the way, which works because boundaries stay sharp.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from laueot import tuning
from laueot.shapes.cells import Cells, shares
from laueot.shapes.clouds import Clouds, tiled
from laueot.shapes.pixels import improve_blur, improve_reflections, misfit_of, point_slopes
from laueot.shapes.projector import Blur
from laueot.shapes.sheets import Sheet
from laueot.shapes.start import Start


class Guess(NamedTuple):
    """One map on its way."""

    log_share: Tensor  # (P,) of the cells
    velocity: Tensor | float  # (P,)
    blurs: Sequence[Blur]  # of each detector, in binned pixels


class Descent:
    """The steps of any map on these `cells`. It keeps no state, so they can run anywhere."""

    def __init__(self, cells: Cells, start: Start) -> None:
        self.cells = cells
        places_mm = (cells.grid.centres_mm(cells.index[rows]) for rows in cells.rows)
        offsets_mm = list(map(np.subtract, places_mm, start.centres_mm))
        self._even = even = Clouds.even(offsets_mm, cells.grain.device)
        self._tiles, self._slot = tiled(even.points, even.grain, even.grains)
        self._of_empty_space = 0, len(cells.grain) - len(even.grain)
        self._offset_mm = functional.pad(even.points[:3], self._of_empty_space)
        self._volume_share = even.weight.new_tensor(start.volume_share)

    def clouds(self, log_share: Tensor) -> Clouds:
        share = shares(log_share[: len(self._slot)])
        return replace(self._even, weight=share / self._even.per_grain(share))

    def fit_reflections(self, guess: Guess, sheets: Sequence[Sheet]) -> None:
        """Their scales and shifts alone."""
        clouds = self.clouds(guess.log_share)
        for sheet in sheets:
            improve_reflections(
                sheet, clouds, misfit_of(sheet, clouds, guess.blurs[sheet.detector])
            )

    def _slopes(
        self, guess: Guess, sheets: Sequence[Sheet], with_blur: bool
    ) -> tuple[Tensor, Tensor, list[Blur]]:
        """On a sheet of each detector, whose reflections it fits too: the slope (P,) of the log
        likelihood in each weight, where the grain's other weights make up for it; the curvature
        (N,) in each grain's log brightness; and the blurs."""
        clouds, blurs = self.clouds(guess.log_share), list(guess.blurs)
        slope, curvature = torch.zeros_like(clouds.weight), torch.ones_like(self._volume_share)
        for sheet in sheets:
            misfit = misfit_of(sheet, clouds, blurs[sheet.detector])
            slope += point_slopes(sheet, self._tiles, misfit).view(-1).index_select(0, self._slot)
            curvature += improve_reflections(sheet, clouds, misfit)
            if with_blur:
                blurs[sheet.detector] = improve_blur(sheet, misfit)
        slope -= clouds.per_grain(clouds.weight * slope)
        return functional.pad(slope, self._of_empty_space), curvature, blurs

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

    def step(self, guess: Guess, sheets: Sequence[Sheet], with_blur: bool, pace: float) -> Guess:
        """Of the reflections and of the map, at this share of the full `pace`."""
        cells, log_share = self.cells, guess.log_share
        slope, curvature, blurs = self._slopes(guess, sheets, with_blur)
        # Only a grain's rim can change, so the thinner that is, the longer a step is safe.
        rim = cells.rims(log_share)
        curvature += tuning.FAINT_RIM * rim * cells.volumes(log_share)
        length = pace * tuning.SHAPE_STEP / (rim + tuning.NEGLIGIBLE) / curvature
        velocity = (slope * cells.from_grain(length)).clamp_(-1, 1)
        velocity += tuning.SHAPE_MOMENTUM * guess.velocity
        priors = self._spring(log_share) - tuning.GAP_CLOSING * cells.gaps(log_share)
        moved = cells.normalised(log_share + velocity + priors)
        volume = cells.volumes(moved)  # which smoothing would shrink
        volume = volume.lerp(self._volume_share * volume.sum(), tuning.VOLUME_TIE)
        tidied = cells.smoothed(moved, tuning.SMOOTHING) + tuning.GATHERING * cells.gathering(moved)
        return Guess(cells.with_volumes(cells.normalised(tidied), volume), velocity, blurs)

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

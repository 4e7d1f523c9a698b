"""A spot is its grain's projection, blurred. Here is that law and its adjoint, in torch."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laueot import tuning
from laueot.shapes.clouds import Tiles
from laueot.shapes.sheets import Sheet

SPLAT_PX2 = 1 / 6  # the variance that sharing a point's light among four pixels adds


class Blur(NamedTuple):
    """Of one detector: a Gaussian core, and two Gaussian halos with these shares of the light."""

    core_px2: float
    halos: tuple[float, ...] = (0.0, 0.0)

    def binned(self, binning: float) -> "Blur":
        """For pixels that are so many times as large. Their own width adds to the core."""
        return self._replace(core_px2=(self.core_px2 - 1 / 12) / binning**2 + 1 / 12)

    def terms(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For the Fourier transform of a picture: its transfer function, and the derivatives
        (3, ...) of that in the core's variance and in the halos."""
        down = torch.fft.fftfreq(like.shape[0]).to(like.device)
        across = torch.fft.rfftfreq(like.shape[1]).to(like.device)
        decay = -2 * math.pi**2 * (down[:, None] ** 2 + across**2)
        core = (decay * (self.core_px2 - SPLAT_PX2)).exp_()
        halos = [
            (decay * (self.core_px2 * each**2)).clamp_(min=-50).exp_() - core
            for each in tuning.HALO_WIDTHS
        ]
        transfer = core + self.halos[0] * halos[0] + self.halos[1] * halos[1]
        return transfer, torch.stack([decay * core * (1 - sum(self.halos)), *halos])


def blurred(picture: Tensor, transfer: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(picture) * transfer, picture.shape)


def project(sheet: Sheet, tiles: Tiles) -> Tensor:
    """The light on each pixel of the sheet, before its blur."""
    width, size = sheet.image.shape[1], sheet.image.numel()
    light = sheet.image.new_zeros(size)
    for reflection, tile in tiles.pieces(sheet.grain):
        place = sheet.mapping.index_select(0, reflection) @ tiles.points.index_select(0, tile)
        corner = place.floor()
        down, across = place.sub_(corner).unbind(1)
        pixel = corner[:, 1].long().add_(corner[:, 0].long(), alpha=width).view(-1)
        pixel.clamp_(0, size - width - 2)  # for a point that has strayed off the sheet
        upper = tiles.weight.index_select(0, tile).mul_(sheet.flux[reflection, None])
        lower = down * upper
        for line, first in ((upper.sub_(lower), 0), (lower, width)):
            right = line * across
            light[first:].scatter_add_(0, pixel, line.sub_(right).view(-1))
            light[first + 1 :].scatter_add_(0, pixel, right.view(-1))
    return light.view(sheet.image.shape)


def back_project(
    pictures: Tensor, sheet: Sheet, tiles: Tiles
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each batch of `Tiles.pieces`: its reflections (J,), its tiles (J,), and (C, J, L) each of
    C `pictures` where each point falls."""
    half = (pictures.new_tensor(pictures.shape[1:]) - 1) / 2
    scaled = (sheet.mapping / half[:, None]).flip(1)  # for `grid_sample`: from −1 to 1, x first
    scaled[..., -1] -= 1
    for reflection, tile in tiles.pieces(sheet.grain):
        place = scaled.index_select(0, reflection) @ tiles.points.index_select(0, tile)
        values = functional.grid_sample(pictures[None], place.mT[None], align_corners=True)
        yield reflection, tile, values[0]

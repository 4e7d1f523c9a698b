"""A spot is its grain's projection, blurred. Here is that law and its adjoint, in torch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from laueot import tuning
from laueot.shapes.sheets import Sheet

SPLAT_PX2 = 1 / 6  # the variance that sharing a point's light among four pixels adds


class Cloud(NamedTuple):
    """One grain, as n points."""

    points: Tensor  # (7, n) the place from its centre in mm, three normal deviates, and 1
    weight: Tensor  # (n,) adding up to 1

    def lit(self, most: int | None = None) -> "Cloud":
        """Without the points that give next to no light, and thinned out to `most` of the rest."""
        rows = torch.nonzero(self.weight >= self.weight.max() / 1000)[:, 0]
        rows = rows[:: len(rows) // most + 1] if most else rows
        weight = self.weight.index_select(0, rows)
        return Cloud(self.points.index_select(1, rows), weight / weight.sum())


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


def project(sheet: Sheet, clouds: Sequence[Cloud]) -> Tensor:
    """The light on each pixel of the sheet, before its blur."""
    width, size = sheet.image.shape[1], sheet.image.numel()
    light = sheet.image.new_zeros(size)
    for rows, cloud in zip(sheet.rows, clouds, strict=True):
        if rows.start == rows.stop:
            continue
        points, weight = cloud.lit()
        place = sheet.mapping[rows].transpose(0, 1) @ points
        corner = place.floor()
        down, across = place.sub_(corner).view(2, -1)
        pixel = corner[1].long().add_(corner[0].long(), alpha=width).view(-1)
        pixel.clamp_(0, size - width - 2)  # for a point that has strayed off the sheet
        upper = (sheet.flux[rows, None] * weight).view(-1)
        lower = down.mul_(upper)
        for line, first in ((upper.sub_(lower), 0), (lower, width)):
            right = line * across
            light[first:].scatter_add_(0, pixel, line.sub_(right))
            light[first + 1 :].scatter_add_(0, pixel, right)
    return light.view(sheet.image.shape)


def back_project(pictures: Tensor, mapping: Tensor, points: Tensor) -> Tensor:
    """(C, n, k) each of C `pictures` where each of n `points` falls, in each of k reflections."""
    half = (pictures.new_tensor(pictures.shape[1:]) - 1) / 2
    scaled = (mapping / half[:, None]).flip(1)  # as `grid_sample` has it: from −1 to 1, x first
    scaled[..., -1] -= 1
    place = (points.T @ scaled.view(-1, len(points)).T).view(1, -1, len(mapping), 2)
    return functional.grid_sample(pictures[None], place, align_corners=True)[0]


def as_points(offset_mm: np.ndarray, device: torch.device | str) -> Tensor:
    """(7, n) for a `Cloud`, from places (n, 3) about its grain's centre."""
    deviates = np.random.default_rng(0).normal(size=offset_mm.shape)
    points = np.c_[offset_mm, deviates - deviates.mean(0), np.ones(len(offset_mm))]
    return torch.as_tensor(np.ascontiguousarray(points.T, np.float32), device=device)


def even_cloud(offset_mm: np.ndarray, device: str) -> Cloud:
    weight = torch.full((len(offset_mm),), 1 / len(offset_mm), device=device)
    return Cloud(as_points(offset_mm, device), weight)

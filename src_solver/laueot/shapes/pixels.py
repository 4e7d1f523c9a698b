"""How well some clouds explain a sheet's pixels, and the steps that fit all but their shapes: each
reflection's scale and shift, and the blur."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from laueot import tuning
from laueot.ot.plan import sum_by
from laueot.shapes.clouds import Clouds, Tiles
from laueot.shapes.projector import Blur, back_project, blurred, project
from laueot.shapes.sheets import Sheet


class Misfit(NamedTuple):
    """Of one sheet, pixel by pixel."""

    blur: Blur
    light: Tensor  # before the blur
    model: Tensor
    weight: Tensor
    pull: Tensor  # the slope of the log likelihood in `light`


def pixel_variance(sheet: Sheet, light: Tensor) -> Tensor:
    """With the counting noise of this `light`, and the share of it that no model gets right."""
    light = light.clamp(min=0)
    return sheet.variance + light * (sheet.gain + tuning.PIXEL_ERROR**2 * light)


def misfit_of(sheet: Sheet, clouds: Clouds, blur: Blur) -> Misfit:
    """The residuals follow Student's t, so that a stranger's spot pulls little."""
    transfer, light = blur.terms(sheet.image)[0], project(sheet, clouds.lit)
    model = blurred(light, transfer)
    residual = sheet.image - model
    weight = 1 / (pixel_variance(sheet, model) + residual**2 / tuning.PIXEL_FREEDOM)
    return Misfit(blur, light, model, weight, blurred(weight * residual, transfer))


def _improve_shifts(sheet: Sheet, slope: Tensor, precision: Tensor, grains: int) -> None:
    """One Newton step, from the `slope` (k, 2) and the `precision` (k, 2, 2) of the log likelihood.
    What a shift of the whole grain would explain is left to its shape."""
    prior = torch.eye(3, device=slope.device) / tuning.SHIFT_PX**2
    precision, slope = precision + prior[:2, :2], slope - sheet.shift_px @ prior[:2, :2]
    shift_px = sheet.shift_px + torch.linalg.solve(precision, slope).clamp_(-0.5, 0.5)
    of_place = sheet.mapping[..., :3]
    weighted = of_place.mT @ precision
    matrix = sum_by(weighted @ of_place, sheet.grain, grains).double()
    pull = sum_by(weighted @ shift_px[..., None], sheet.grain, grains).double()
    ridge = 1e-5 * matrix.diagonal(0, 1, 2).sum(1) + 1e-9  # one spot fixes only two directions
    common_mm = torch.linalg.solve(matrix + ridge[:, None, None] * prior, pull).float()
    shift_px -= (of_place @ common_mm[sheet.grain])[..., 0]
    sheet.mapping = sheet.mapping + functional.pad((shift_px - sheet.shift_px)[..., None], (6, 0))
    sheet.shift_px = shift_px


def improve_reflections(sheet: Sheet, clouds: Clouds, misfit: Misfit) -> Tensor:
    """One Newton step for each one's scale and shift. Those that overlap share the correction.
    Returns the curvature (N,) of the log likelihood in each grain's log brightness."""
    stiffness = misfit.weight * misfit.model.clamp(min=0)
    pictures = torch.stack([misfit.pull, stiffness, *torch.gradient(misfit.pull)])
    sample = clouds.sample
    parts = back_project(pictures, sheet, sample)
    sums = torch.cat([(values * sample.weight[tile]).sum(2) for _, tile, values in parts], 1)
    of_scale, curvature, *of_shift = sums * sheet.flux
    moments = (sample.points[:, :6] * sample.weight[:, None]) @ sample.points[:, :6].mT
    spread, blur_px2 = sheet.mapping[..., :6], misfit.blur.core_px2 * torch.eye(2).to(sums)
    spot_px2 = spread @ moments[sheet.grain] @ spread.mT + blur_px2
    precision = curvature[:, None, None] * spot_px2.inverse()
    _improve_shifts(sheet, torch.stack(of_shift, 1), precision, clouds.grains)
    sheet.flux = sheet.flux * (1 + of_scale / (curvature + 1)).clamp_(0.5, 2)
    return sum_by(curvature, sheet.grain, clouds.grains)


def point_slopes(sheet: Sheet, tiles: Tiles, misfit: Misfit) -> Tensor:
    """(T, L) of the log likelihood in the weight of each point."""
    slopes = torch.zeros_like(tiles.weight)
    for reflection, tile, pulls in back_project(misfit.pull[None], sheet, tiles):
        slopes.index_add_(0, tile, pulls[0].mul_(sheet.flux[reflection, None]))
    return slopes


def improve_blur(sheet: Sheet, misfit: Misfit) -> Blur:
    """One Gauss-Newton step, in which the scale of all reflections is free too."""
    blur = misfit.blur
    of_blur = blurred(misfit.light, blur.terms(sheet.image)[1])
    terms = torch.cat([of_blur, misfit.model[None]]).flatten(1)
    weighted = terms * misfit.weight.view(-1)
    matrix = (weighted @ terms.T).double().cpu().numpy() + np.eye(len(terms))
    pull = (weighted @ (sheet.image - misfit.model).view(-1)).double().cpu().numpy()
    is_free = np.array([True, *(np.array(blur.halos) > 0) | (pull[1:3] > 0), True])
    step = np.zeros(len(terms))
    step[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], pull[is_free])
    core_px2 = np.clip(blur.core_px2 + step[0], max(blur.core_px2 / 2, 1 / 12), 2 * blur.core_px2)
    return Blur(float(core_px2), tuple(np.clip(blur.halos + step[1:3], 0, 0.4).tolist()))


def best_model(sheet: Sheet, clouds: Clouds, blur: Blur, steps: int) -> Tensor:
    """The picture that these clouds give, after so many steps for the reflections."""
    for _ in range(steps):
        improve_reflections(sheet, clouds, misfit_of(sheet, clouds, blur))
    return blurred(project(sheet, clouds.lit), blur.terms(sheet.image)[0])

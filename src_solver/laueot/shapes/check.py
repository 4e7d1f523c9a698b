"""How well a map predicts the frames that it has not seen, beside ellipsoids and balls."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import qmc

from laueot import tuning
from laueot.runtime.workers import thread_map
from laueot.shapes.clouds import Clouds
from laueot.shapes.descent import Descent, Guess
from laueot.shapes.halves import Half
from laueot.shapes.pixels import best_model, pixel_variance
from laueot.shapes.start import ball_radius_mm

RIVALS = ("voxels", "ellipsoids", "balls")


def balls(volume_mm3: np.ndarray, device: str) -> Clouds:
    cube = qmc.Sobol(3, scramble=False).random_base2(11) * 2 - 1
    unit_ball = cube[np.square(cube).sum(1) < 1]
    return Clouds.even([radius_mm * unit_ball for radius_mm in ball_radius_mm(volume_mm3)], device)


def unseen_chi2(
    descent: Descent, guesses: Sequence[Guess], halves: Sequence[Half], plainer: Sequence[Clouds]
) -> dict[str, float]:
    """Of each of the `RIVALS`, over the pixels that any of them lights on a group of the other
    half's frames. Each fits the reflections' scales and shifts for itself. All have the same blur
    and the same variances.

    Parameters
    ----------
    plainer : the grains as ellipsoids, and as balls.
    """

    def squares_of(half: int) -> torch.Tensor:
        rivals, squares = [descent.clouds(guesses[half].log_share), *plainer], []
        for sheet in halves[1 - half][0]:
            blur = guesses[half].blurs[sheet.detector]
            models = torch.stack([best_model(sheet, each, blur, steps=2) for each in rivals])
            is_lit = models.amax(0) > tuning.OUTLIER_SIGMAS * sheet.variance.sqrt()
            variance = pixel_variance(sheet, sheet.image)
            squares.append(((sheet.image - models) ** 2 / variance)[:, is_lit])
        return torch.cat(squares, 1)

    chi2 = torch.cat(list(thread_map(squares_of, (0, 1))), 1).mean(1)
    return dict(zip(RIVALS, chi2.tolist(), strict=True))


def best_kind(chi2: dict[str, float]) -> str:
    """The finest of the `RIVALS` that is clearly better than all the coarser ones."""
    for rank, kind in enumerate(RIVALS[:-1], 1):
        if chi2[kind] < (1 - tuning.SHAPE_GAIN) * min(chi2[each] for each in RIVALS[rank:]):
            return kind
    return RIVALS[-1]

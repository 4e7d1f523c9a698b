"""The forward model: which reflections of a grain reach a detector, and where."""

from collections.abc import Sequence

import numpy as np
import torch

from laueot.model import rays
from laueot.model.crystal import Poles
from laueot.model.geometry import Detector, Setup
from laueot.model.solution import ModelSpots
from laueot.model.tables import Grains, normal_maps
from laueot.model.views import Reflections, Views, batches, is_on_detector, make_views, model_spots


def hit_offset_mm(detector: Detector, origin_mm: np.ndarray, ray: np.ndarray) -> np.ndarray:
    """(S, 2) where rays from `origin_mm` meet the surface. Both are (S, 3) in the lab frame."""
    pose, curvature = detector.pose[..., None], np.array([detector.curvature_per_mm])
    arrays = ray.T, origin_mm.T, pose, curvature
    return rays.meet_detector(*map(torch.from_numpy, arrays))[0].numpy().T


def _reflections(views: Views, poles: Poles, grains: Grains) -> tuple[np.ndarray, Reflections]:
    """The grain (K,) and the reflection of each model spot, for grains of one phase."""
    frame, detector = np.divmod(np.arange(len(views.pose)), len(views.extent_mm))
    # The tensors' last axes are grains, views and poles.
    normal = torch.from_numpy(np.einsum("nab,mb->anm", normal_maps(grains), poles.normal))
    normal = rays.normalised(normal)[:, :, None]
    position_mm = torch.from_numpy(grains.position_mm.T.astype(float))[..., None, None]
    central = torch.from_numpy(views.beam[frame].T)[:, None, :, None]
    pose = torch.from_numpy(views.pose).permute(1, 2, 0)[:, :, None, :, None]
    curvature = torch.from_numpy(views.curvature_per_mm[detector, None])

    beam = rays.incident_beam(central, position_mm, views.divergence_per_mm)
    ray = rays.reflected_ray(beam, normal)
    offset_mm = rays.meet_detector(ray, position_mm, pose, curvature)[0].movedim(0, -1).numpy()
    longest_A = rays.first_order_wavelength_A(beam, normal, torch.from_numpy(poles.spacing_A))
    hits = np.nonzero(is_on_detector(offset_mm, views.extent_mm[detector, None]))
    grain, view, pole = hits

    first_order_A, (shortest_A, limit_A) = longest_A.numpy()[hits], poles.band_A
    lowest = np.minimum(np.ceil(first_order_A / limit_A), poles.next_order.shape[1] - 1)
    order = poles.next_order[pole, lowest.astype(int)]
    kept = (order > 0) & (first_order_A >= order * shortest_A)
    sign = np.where(rays.dot(normal, beam).numpy()[hits] > 0, -1, 1)
    spacing_A, wavelength_A = np.array([poles.spacing_A[pole], first_order_A]) / order.clip(1)
    columns = view, pole, sign * order, offset_mm[hits], spacing_A, wavelength_A
    return grain[kept], Reflections(*(column[kept] for column in columns))


def predict(setup: Setup, poles: Sequence[Poles], grains: Grains) -> ModelSpots:
    """The model spots of `grains` that lie within the band and on a detector (the paper's equation
    11), given the poles of each phase."""
    views, parts = make_views(setup), []
    for rows in (np.zeros(0, int), *batches(views, poles, grains.phase)):
        phase = grains.phase[rows].max(initial=0)
        grain, lit = _reflections(views, poles[phase], grains[rows])
        parts.append((rows[grain], *lit))
    grain, *columns = map(np.concatenate, zip(*parts, strict=True))
    by_grain = np.argsort(grain, kind="stable")
    lit = Reflections(*(column[by_grain] for column in columns))
    return model_spots(setup, poles, grains, grain[by_grain], lit)

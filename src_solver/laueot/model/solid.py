"""A simulated sample whose grains fill space, and the light that it throws, traced ray by ray."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from laueot.model import rays
from laueot.model.forward import hit_offset_mm
from laueot.model.geometry import BEAM, Setup, rotation_matrix, unit
from laueot.model.simulation import INTENSITY_NOISE, random_grains
from laueot.model.solution import ModelSpots
from laueot.model.stage import stage_rotations
from laueot.model.tables import Grains
from laueot.runtime.errors import InputError

POINTS_PER_GRAIN, MOST_GRAINS = 6000, 300
FILLED = 0.85  # of each edge of the sample's box


@dataclass(frozen=True)
class Solid:
    """N grains in a cylinder about z. Each is the part that is nearest to its seed, by a measure of
    its own, so that the boundaries are curved."""

    grains: Grains  # at their centroids
    size_mm: np.ndarray  # (3,) of the cylinder
    seeds_mm: np.ndarray  # (N, 3)
    squeezes: np.ndarray  # (N, 3, 3)
    clouds_mm: tuple[np.ndarray, ...] = ()  # (n, 3) random points, equally dense in each grain

    def grain_at(self, place_mm: np.ndarray) -> np.ndarray:
        """(...) for places (..., 3): the grain's row, or -1 outside the sample."""
        apart = [
            np.square((place_mm - seed) @ squeeze).sum(-1)
            for seed, squeeze in zip(self.seeds_mm, self.squeezes, strict=True)
        ]
        x, y, z = np.moveaxis(2 * place_mm / self.size_mm, -1, 0)
        return np.where((x**2 + y**2 < 1) & (np.abs(z) < 1), np.argmin(apart, 0), -1)

    @property
    def volume_share(self) -> np.ndarray:
        counts = np.array([len(each) for each in self.clouds_mm])
        return counts / counts.sum()


def random_solid(setup: Setup, count: int, seed: int) -> Solid:
    size_mm, rng = FILLED * np.array(setup.sample_size_mm), np.random.default_rng(seed)
    if not (size_mm.all() and 1 <= count <= MOST_GRAINS):
        raise InputError(f"shapes need 1 to {MOST_GRAINS} grains, and no 0 in sample_size_mm")
    grains = random_grains(setup, count, rng)
    squeezes = rotation_matrix(rng.normal(0, 2, (count, 3))) * rng.uniform(0.7, 1.3, (count, 1, 3))
    solid = Solid(grains, size_mm, grains.position_mm * [0.6, 0.6, 0.8], squeezes)
    places_mm = rng.uniform(-0.5, 0.5, (POINTS_PER_GRAIN * count, 3)) * size_mm
    row = solid.grain_at(places_mm)
    clouds_mm = tuple(np.r_[places_mm[row == n], solid.seeds_mm[[n]]] for n in range(count))
    centres_mm = np.array([each.mean(0) for each in clouds_mm])
    return replace(solid, grains=replace(grains, position_mm=centres_mm), clouds_mm=clouds_mm)


def solid_light(
    setup: Setup,
    solid: Solid,
    model: ModelSpots,
    view: tuple[int, int],
    blur_px: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """(rows, columns) the counts to expect on one `view`, which is a detector and a frame. The
    `model` spots are those of the solid's grains."""
    detector, stage = setup.detectors[view[0]], stage_rotations(setup)[view[1]]
    divergence, light = 1 / (setup.source_distance_mm or np.inf), np.zeros(detector.shape)
    for row in np.flatnonzero((model.detector == view[0]) & (model.frame == view[1])):
        places_mm = solid.clouds_mm[model.grain[row]] @ stage.T
        spot_mm = detector.offset_to_lab_mm(detector.pixel_to_offset_mm(model.pixel[row]))
        centre_mm = places_mm.mean(0)
        normal = unit(unit(spot_mm - centre_mm) - unit(BEAM + divergence * centre_mm))
        ray = rays.reflected_ray(unit(BEAM + divergence * places_mm).T, normal[:, None]).T
        pixel = (
            detector.offset_to_pixel(hit_offset_mm(detector, places_mm, ray)).round().astype(int)
        )
        pixel = pixel[((pixel >= 0) & (pixel < detector.shape)).all(1)]
        # Only plausible: wide spacings are brighter.
        np.add.at(
            light, tuple(pixel.T), model.spacing_A[row] ** 1.5 * rng.lognormal(0, INTENSITY_NOISE)
        )
    return ndimage.gaussian_filter(light, blur_px)

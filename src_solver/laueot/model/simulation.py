"""Simulated measurements: grains, and the spots that they throw."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from laueot.model.forward import hit_offset_mm, predict
from laueot.model.geometry import Detector, Setup, first_poles, unit
from laueot.model.stage import stage_rotations
from laueot.model.tables import Grains, Spots
from laueot.model.views import is_on_detector
from laueot.runtime.errors import InputError

DEFAULT_REFLECTIONS = 150  # Friedel pairs, for a phase that states no smallest spacing
MAX_GRAINS = 100_000
INTENSITY_NOISE = 0.2  # of the log, as measured on a real iron polycrystal


@dataclass(frozen=True)
class Simulation:
    grains: Grains
    spots: Spots
    label: np.ndarray  # (I,) each spot's grain; -1 for a spurious one


def random_grains(setup: Setup, count: int, rng: np.random.Generator) -> Grains:
    """Even in orientation and over the sample's box, with the phases in turn."""
    if not 0 <= count <= MAX_GRAINS:
        raise InputError(f"the number of grains must be from 0 to {MAX_GRAINS:,}, not {count}")
    orientation = Rotation.from_quat(rng.normal(size=(count, 4)), scalar_first=True).as_matrix()
    position_mm = rng.uniform(-0.5, 0.5, (count, 3)) * setup.sample_size_mm
    return Grains(np.arange(count) % len(setup.phases), orientation, position_mm)


def _scatter(
    detector: Detector,
    pixel: np.ndarray,
    origin_mm: np.ndarray,
    noise_rad: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Where the rays from `origin_mm` (lab) to `pixel` land once noise has turned them."""
    ray = unit(detector.offset_to_lab_mm(detector.pixel_to_offset_mm(pixel)) - origin_mm)
    ray += noise_rad * rng.normal(size=ray.shape)
    return detector.offset_to_pixel(hit_offset_mm(detector, origin_mm, ray))


def simulate(
    setup: Setup,
    grains: Grains | int,
    *,
    noise_deg: float = 0.1,
    outliers: float = 0.1,
    missing: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """The spots of the given grains, or of that many random ones. Their intensities scatter by 20%.

    Parameters
    ----------
    outliers
        Spurious spots per true spot, even over the detectors.
    missing
        The share of true spots that is dropped at random.
    """
    if not (0 <= noise_deg <= 5 and 0 <= outliers <= 100 and 0 <= missing < 1 and seed >= 0):
        raise InputError(
            "noise_deg must be from 0 to 5, outliers from 0 to 100, missing from 0 to below 1, "
            "and seed 0 or more"
        )
    rng = np.random.default_rng(seed)
    grains = grains if isinstance(grains, Grains) else random_grains(setup, grains, rng)
    poles = first_poles(setup, DEFAULT_REFLECTIONS)
    model = predict(setup, poles, grains)
    stage = stage_rotations(setup)[model.frame]
    origin_mm = np.einsum("jab,jb->ja", stage, grains.position_mm[model.grain])
    # Only plausible: wide spacings and large grains are brighter.
    intensity = 1000 * model.spacing_A**1.5 * rng.lognormal(0, 0.3, len(grains))[model.grain]

    real, extra = len(intensity), round(outliers * len(intensity))
    detector = np.r_[model.detector, rng.integers(len(setup.detectors), size=extra)]
    frame = np.r_[model.frame, rng.integers(len(setup.omega_deg), size=extra)]
    label = np.r_[model.grain, np.full(extra, -1)]
    intensity = np.r_[intensity, rng.choice(intensity, extra)]
    pixel = np.r_[model.pixel, rng.random((extra, 2))]
    kept = (label < 0) | (rng.random(len(label)) >= missing)
    for index, device in enumerate(setup.detectors):
        on = np.flatnonzero(detector == index)
        true, spurious = on[on < real], on[on >= real]
        pixel[true] = _scatter(device, pixel[true], origin_mm[true], math.radians(noise_deg), rng)
        pixel[spurious] *= np.array(device.shape) - 1
        extent_mm = np.append(device.half_size_mm, device.hole_radius_mm)
        kept[on] &= is_on_detector(device.pixel_to_offset_mm(pixel[on]), extent_mm)
    intensity *= rng.lognormal(0, INTENSITY_NOISE, len(intensity))
    order = np.lexsort((pixel[:, 0], frame, detector))  # hides which spots belong together
    order = order[kept[order]]
    spots = Spots(detector, frame, pixel, intensity)
    return Simulation(grains, spots[order], label[order])

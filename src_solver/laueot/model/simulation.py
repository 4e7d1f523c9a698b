"""Simulated measurements: grains, and the spots that they throw."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from laueot.model.forward import hit_offset_mm, predict
from laueot.model.geometry import Detector, Setup, first_poles, rotation_matrix, unit
from laueot.model.stage import at_points, lab_origins_mm, stage_rotations
from laueot.model.tables import STRAIN_BASIS, Grains, Spots, joined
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


def random_scan(setup: Setup, place: np.ndarray, crystals: int, seed: int = 0) -> Grains:
    """One grain for each frame, at its row and column `place` (T, 2). The crystals are cells about
    random points. Across its width, each bends by about 0.2°, and its strain changes by 10⁻³."""
    rng = np.random.default_rng(seed)
    seeds = random_grains(setup, max(crystals, 1), rng)
    centres = rng.uniform(place.min(0), place.max(0), (len(seeds), 2))
    crystal = KDTree(centres).query(place)[1]
    offset = (place - centres[crystal]) / math.sqrt(len(place) / len(seeds))
    bend_rad = np.radians(rng.normal(0, 0.2, (len(seeds), 3, 2)))[crystal] @ offset[..., None]
    strain = (
        rng.normal(0, 1e-3, (len(seeds), 5, 3))[crystal]
        @ np.c_[offset, np.ones(len(place))][..., None]
    )
    return Grains(
        seeds.phase[crystal],
        rotation_matrix(bend_rad[..., 0]) @ seeds.orientation[crystal],
        np.zeros((len(place), 3)),
        np.einsum("ns,sab->nab", strain[..., 0], STRAIN_BASIS),
        np.arange(len(place)),
    )


def simulate_scan(setup: Setup, grains: Grains, seed: int = 0, **options: Any) -> Simulation:
    """As `simulate`, for grains that are each on one frame."""
    spots, labels = [], []
    for frame in np.unique(grains.frame).tolist():
        rows, point = np.flatnonzero(grains.frame == frame), at_points(setup, np.array([frame]))
        # A scan's sloping surface takes the grain along the beam, and not the lab the other way.
        here = replace(grains[rows], position_mm=grains.position_mm[rows] - lab_origins_mm(point))
        found = simulate(
            replace(point, place_mm=()), here, seed=seed * len(setup.omega_deg) + frame, **options
        )
        spots.append(replace(found.spots, frame=np.full(len(found.spots), frame)))
        labels.append(np.append(rows, -1)[found.label])
    return Simulation(grains, joined(spots), np.concatenate(labels))

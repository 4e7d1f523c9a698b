"""How a spot moves on its detector, for a place within its grain and for a turn of the lattice."""

import numpy as np

from laueot.model import rays
from laueot.model.forward import hit_offset_mm
from laueot.model.geometry import BEAM, Setup, unit
from laueot.model.solution import ModelSpots
from laueot.model.stage import lab_origins_mm, stage_rotations
from laueot.model.tables import Spots

STEP = 1e-6  # of the differences, in radians and in mm


def pixel_slopes(setup: Setup, position_mm: np.ndarray, spots: Spots | ModelSpots) -> np.ndarray:
    """(K, 2, 6) the rows and columns by which each spot moves, for each radian that its lattice
    turns about the sample's x, y and z, and for each mm that its source shifts from
    `position_mm` (K, 3)."""
    stages, origins_mm = stage_rotations(setup), lab_origins_mm(setup)
    divergence = 1 / (setup.source_distance_mm or np.inf)
    slopes = np.zeros((len(position_mm), 2, 6))
    for index, detector in enumerate(setup.detectors):
        on = np.flatnonzero(spots.detector == index)
        stage, offset_mm = stages[spots.frame[on]], detector.pixel_to_offset_mm(spots.pixel[on])
        lab_mm = np.einsum("kab,kb->ka", stage, position_mm[on] - origins_mm[spots.frame[on]])
        beam = unit(BEAM + divergence * lab_mm)
        normal = unit(unit(detector.offset_to_lab_mm(offset_mm) - lab_mm) - beam)
        steps = STEP * stage.transpose(2, 0, 1)  # along the sample's axes, in the lab frame
        turned = [(lab_mm, unit(normal + np.cross(step, normal))) for step in steps]
        shifted = [(lab_mm + step, normal) for step in steps]
        pixels = []
        for place_mm, plane in [(lab_mm, normal), *turned, *shifted]:
            ray = rays.reflected_ray(unit(BEAM + divergence * place_mm).T, plane.T).T
            pixels.append(detector.offset_to_pixel(hit_offset_mm(detector, place_mm, ray)))
        slopes[on] = np.stack([each - pixels[0] for each in pixels[1:]], -1) / STEP
    return slopes

"""The paper's simulated samples, and scoring against their truth."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from laueot import Detector, Phase, Setup
from laueot.model.crystal import misorientation_deg

SAME_GRAIN_DEG = 0.25
SAMPLE_A = Phase("A", "Fm-3m", (3.592,) * 3 + (90,) * 3, 0.595)
SAMPLE_B = Phase("B", "Pm-3m", (2.872,) * 3 + (90,) * 3, 0.595)


def instrument(
    phase,
    frames=12,
    noise_deg=0.143,
    distances_mm=(160, 160),
    band_A=(0.6, 6.0),
    size_mm=4,
    step_deg=None,
):
    detectors = tuple(
        Detector(name, (4000, 4000), 0.103, (x, 0, 0), (0, 0, -1), (0, y, 0), 20)
        for name, x, y in (("back", -distances_mm[0], 1), ("forward", distances_mm[1], -1))
    )
    angles = tuple(np.arange(frames) * (step_deg or 360 / frames))
    return Setup((phase,), band_A, detectors, angles, (size_mm,) * 3, noise_deg=noise_deg)


@dataclass(frozen=True)
class Score:
    found: int
    extra: int
    orientation_deg: float  # medians over the grains found
    position_mm: float
    misassigned: float  # of the true spots


def score(setup, truth, grains, label=None):
    angle = misorientation_deg(setup.phases[0], grains.orientation, truth.grains.orientation)
    mine, true = linear_sum_assignment(np.minimum(angle, SAME_GRAIN_DEG))
    close = angle[mine, true] < SAME_GRAIN_DEG
    mine, true = mine[close], true[close]
    if not len(mine):
        return Score(0, len(grains), np.nan, np.nan, 1.0)
    partner = np.full(len(grains) + 1, -1)
    partner[mine] = true
    wrong = np.nan if label is None else (partner[label] != truth.label)[truth.label >= 0].mean()
    offset_mm = np.linalg.norm(grains.position_mm[mine] - truth.grains.position_mm[true], axis=1)
    return Score(
        len(mine),
        len(grains) - len(mine),
        np.median(angle[mine, true]),
        np.median(offset_mm),
        wrong,
    )


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

"""Detectors that are not where, or not the way round, that the set-up says."""

from dataclasses import replace

import numpy as np
import pytest

from laueot import Settings, index, simulate
from support import BACK, BCC, FORWARD, neutron, pair, turn

STATED = neutron(BCC, frames=30)
HELD = Settings(calibrate=False)


def moved(detector, shift_mm, axis, angle_deg):
    row_axis, col_axis = (
        tuple(turn(axis, angle_deg) @ each) for each in (detector.row_axis, detector.col_axis)
    )
    return replace(
        detector,
        center_mm=tuple(np.add(detector.center_mm, shift_mm)),
        row_axis=row_axis,
        col_axis=col_axis,
    )


TRUE = replace(
    STATED,
    detectors=(moved(BACK, [2, -2, 1], [1, 2, -1], 1), moved(FORWARD, [-1, 2, -2], [2, -1, 1], 1)),
)


@pytest.mark.parametrize("count", [1, 10])
def test_calibration_from_3_mm_and_1_degree(count):
    sim = simulate(TRUE, count)
    solution = index(STATED, sim.spots, Settings(calibrate=True))
    pair(STATED, solution.grains, sim.grains, within_deg=0.03)
    found, true = (
        np.array([[d.center_mm, d.row_axis, d.col_axis] for d in s.detectors])
        for s in (solution.setup, TRUE)
    )
    error_mm = found[:, 0] - true[:, 0]
    assert error_mm - [0, 0, error_mm[:, 2].mean()] == pytest.approx(0, abs=0.25)
    assert found[:, 1:] == pytest.approx(true[:, 1:], abs=2e-3)
    assert np.median(solution.quality.noise_deg) == pytest.approx(0.1, rel=0.1)
    if count == 1:  # one grain cannot tell its own height from that of both detectors
        assert any(
            "held" in note and "shift along z of back with" in note for note in solution.notes
        )


@pytest.mark.parametrize("noise_deg", [None, 0.1])
def test_systematic_residuals_suggest_calibrating_and_split_no_grain(noise_deg):
    solution = index(replace(STATED, noise_deg=noise_deg), simulate(TRUE, 6).spots, HELD)
    assert len(solution.grains) == 6
    assert any("--calibrate" in note for note in solution.notes)


@pytest.mark.slow
def test_a_held_distance_that_is_a_fifth_off_gives_no_grain_and_a_hint():
    far = tuple(
        replace(each, center_mm=tuple(1.2 * np.array(each.center_mm))) for each in STATED.detectors
    )
    solution = index(replace(STATED, detectors=far), simulate(STATED, 6).spots, HELD)
    assert len(solution.grains) == 0
    assert "distance" in solution.notes[0]
    assert solution.findings[1].remedies[0]["changes"]["distance_scale"] == pytest.approx(
        1 / 1.2, abs=0.03
    )

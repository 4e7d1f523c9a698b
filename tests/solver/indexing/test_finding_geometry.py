"""With no option, a set-up changes where the data demand it, and nowhere else."""

from dataclasses import replace

import numpy as np
import pytest

from laueot import Settings, index, simulate
from laueot.model.geometry import Slip
from support import BACK, BCC, FORWARD, TOP, by_ruler, calibrations, neutron, pair, xray

STATED = neutron(BCC)


def found(stated, true, grains=6, within_deg=0.03, **noise):
    sim = simulate(true, grains, **{"noise_deg": 0.05} | noise)
    solution = index(stated, sim.spots)
    pair(stated, solution.grains, sim.grains, within_deg=within_deg)
    return solution


def test_only_the_detector_that_is_out_of_place_moves():
    solution = found(replace(STATED, detectors=(BACK, by_ruler(FORWARD, 1.02, 0, 0))), STATED)
    assert solution.setup.detectors[0] == BACK
    (words,) = calibrations(solution)
    assert "forward" in words and "from 127.5 to 12" in words
    assert solution.setup.detectors[1].center_mm == pytest.approx((125, 0, 0), abs=0.1)


def test_a_series_from_ruler_numbers():
    true = neutron(BCC, frames=30)
    rough = by_ruler(BACK, 1.25, [0, 25, -25]), by_ruler(FORWARD, 0.78, [0, -30, 10])
    solution = found(replace(true, detectors=rough), true)
    distances_mm = [each.center_mm[0] for each in solution.setup.detectors]
    assert distances_mm == pytest.approx([-165, 125], abs=0.1)


def test_one_frame_from_ruler_numbers_and_a_quarter_turn():
    turned = replace(TOP, row_axis=TOP.col_axis, col_axis=(-1, 0, 0))
    stated = replace(xray(), detectors=(by_ruler(turned, 1.2, [9, 0, 0], 0),))
    solution = found(stated, xray(), grains=1, within_deg=1, noise_deg=0.02)
    assert solution.setup.detectors[0].center_mm == pytest.approx((0, 0, 70), abs=1.2)
    note = solution.findings[0]
    assert "turned by 90°" in note.text and "mirror images" in note.text
    pose = {
        key: tuple(note.remedies[0]["changes"][key])
        for key in ("center_mm", "row_axis", "col_axis")
    }
    mirrored = replace(stated, detectors=(replace(TOP, **pose),))
    spots = simulate(xray(), 1, noise_deg=0.02).spots
    other = index(mirrored, spots, Settings(calibrate=False))
    assert np.array_equal(other.matches.grain, solution.matches.grain)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"slips": (Slip(9, (4, 5, 0)),)}, "frame 9 (ω = 270°) the sample slipped, by 6.4"),
        ({"slips": (Slip(3, (0, 0, -30)),)}, "frame 3 (ω = 90°) the stage jumped"),
    ],
)
def test_a_slip_that_no_fit_can_follow_is_mended_and_named(change, words):
    (note,) = calibrations(found(STATED, replace(STATED, **change)))
    assert words in note


@pytest.mark.slow
def test_noise_finds_no_geometry():
    spots = simulate(xray(), 1).spots
    noise = replace(spots, pixel=np.random.default_rng(0).uniform(0, 2047, spots.pixel.shape))
    solution = index(xray(), noise)
    assert not len(solution.grains) and solution.setup == xray()

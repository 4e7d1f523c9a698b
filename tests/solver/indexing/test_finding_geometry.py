"""With no option, a set-up changes where the data demand it, and nowhere else."""

from dataclasses import replace

import numpy as np
import pytest

from laueot import Settings, index, simulate
from laueot.model.geometry import Slip
from support import BACK, BCC, FORWARD, TITANIUM, TOP, neutron, pair, turn, xray

STATED = neutron(BCC)


def found(stated, true, grains=6, within_deg=0.03, **noise):
    sim = simulate(true, grains, **{"noise_deg": 0.05} | noise)
    solution = index(stated, sim.spots)
    pair(stated, solution.grains, sim.grains, within_deg=within_deg)
    return solution


def said(solution):
    return [note.text for note in solution.findings if note.kind == "calibrated"]


def by_ruler(detector, scale, shift_mm, tilt_deg=3):
    tilt = turn([0, 1, 1], tilt_deg)
    return replace(
        detector,
        center_mm=tuple(scale * np.array(detector.center_mm) + shift_mm),
        row_axis=tuple(tilt @ detector.row_axis),
        col_axis=tuple(tilt @ detector.col_axis),
    )


def test_only_the_detector_that_is_out_of_place_moves():
    solution = found(replace(STATED, detectors=(BACK, by_ruler(FORWARD, 1.02, 0, 0))), STATED)
    assert solution.setup.detectors[0] == BACK
    (words,) = said(solution)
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
        ({"omega_scale": 0.9955}, "step was refined from 30 to 29.86"),
        ({"rotation_axis": (0.01, 0, 1)}, "axis omega was refined"),
        (
            {"slips": (Slip(5, (0.2, -0.1, 0.1), (0.3, 0, 0)),)},
            "frame 5 (ω = 150°) the sample slipped",
        ),
        ({"slips": (Slip(9, (4, 5, 0)),)}, "frame 9 (ω = 270°) the sample slipped, by 6.4"),
        ({"slips": (Slip(3, (0, 0, -30)),)}, "frame 3 (ω = 90°) the stage jumped"),
    ],
)
def test_a_fault_of_the_stage_is_mended_and_named(change, words):
    (note,) = said(found(STATED, replace(STATED, **change)))
    assert words in note


def test_a_stage_that_wobbles_is_not_said_to_slip():
    true = neutron(BCC, frames=24)
    jitter_deg = np.random.default_rng(0).normal(0, 0.03, 24)
    solution = found(true, replace(true, omega_deg=tuple(true.omega_deg + jitter_deg)))
    assert not said(solution)
    assert any("at random from frame to frame" in note for note in solution.notes)


def test_the_ratios_of_a_cell():
    stated = neutron(replace(TITANIUM, cell=(2.951, 2.951, 4.8, 90, 90, 120)))
    solution = found(stated, neutron(TITANIUM))
    a, b, c, *angles = solution.setup.phases[0].cell
    assert (b / a, c / a, *angles) == pytest.approx((1, 4.684 / 2.951, 90, 90, 120), abs=3e-4)
    assert "c/a from 1.6265" in said(solution)[0]


def test_the_distance_of_a_source():
    true = replace(STATED, source_distance_mm=80)
    solution = found(replace(true, source_distance_mm=100), true, noise_deg=0.02)
    assert solution.setup.source_distance_mm == pytest.approx(80, abs=2)


def test_stated_errors_take_in_the_geometry():
    stated, squares = replace(STATED, detectors=(by_ruler(FORWARD, 1.02, 1, 0.5),)), []
    for seed in range(6):
        sim = simulate(replace(STATED, detectors=(FORWARD,)), 3, noise_deg=0.05, seed=seed)
        solution = index(stated, sim.spots)
        order = pair(stated, solution.grains, sim.grains, within_deg=0.1)
        error_mm = solution.grains.position_mm - sim.grains.position_mm[order]
        squares.append(error_mm**2 / solution.quality.covariance.diagonal(0, 1, 2)[:, 3:6])
    assert np.sqrt(np.mean(squares)) == pytest.approx(1, abs=0.4)


def test_a_turn_about_the_beam_is_no_error_of_one_frame():
    stated = replace(xray(), detectors=(by_ruler(TOP, 1.03, 0, 0),))
    solution = found(stated, xray(), grains=1, within_deg=0.3, noise_deg=0.02)
    sigma_deg = np.degrees(np.sqrt(solution.quality.covariance[0].diagonal()[:3]))
    assert said(solution) and sigma_deg.max() < 0.3


def test_a_lens_is_reported_and_widens_the_errors():
    sim = simulate(STATED, 6, noise_deg=0.05)
    offset = sim.spots.pixel - 499.5
    barrel = 1 - 0.02 * np.square(offset / 499.5).sum(1, keepdims=True) / 2
    solution = index(STATED, replace(sim.spots, pixel=499.5 + offset * barrel))
    order = pair(STATED, solution.grains, sim.grains, within_deg=0.2)
    assert any("as by a lens" in note for note in solution.notes)
    error_mm = solution.grains.position_mm - sim.grains.position_mm[order]
    variance = solution.quality.covariance.diagonal(0, 1, 2)[:, 3:6]
    assert np.sqrt(np.mean(error_mm**2 / variance)) < 2


def test_noise_finds_no_geometry():
    spots = simulate(xray(), 1).spots
    noise = replace(spots, pixel=np.random.default_rng(0).uniform(0, 2047, spots.pixel.shape))
    solution = index(xray(), noise)
    assert not len(solution.grains) and solution.setup == xray()

"""A refit of the true grains changes a set-up where the data demand it, and nowhere else."""

from dataclasses import replace

import numpy as np
import pytest

from laueot import refit, simulate
from laueot.model.geometry import Slip
from support import BCC, FORWARD, TITANIUM, TOP, by_ruler, calibrations, neutron, pair, xray

STATED = neutron(BCC)


def refitted(stated, true, grains=6, within_deg=0.03, noise_deg=0.05):
    sim = simulate(true, grains, noise_deg=noise_deg)
    solution = refit(stated, sim.spots, sim.grains)
    pair(stated, solution.grains, sim.grains, within_deg=within_deg)
    return solution


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"omega_scale": 0.9955}, "step was refined from 30 to 29.86"),
        ({"rotation_axis": (0.01, 0, 1)}, "axis omega was refined"),
        (
            {"slips": (Slip(5, (0.2, -0.1, 0.1), (0.3, 0, 0)),)},
            "frame 5 (ω = 150°) the sample slipped",
        ),
    ],
)
def test_a_fault_of_the_stage_is_mended_and_named(change, words):
    (note,) = calibrations(refitted(STATED, replace(STATED, **change)))
    assert words in note


def test_a_stage_that_wobbles_is_not_said_to_slip():
    true = neutron(BCC, frames=24)
    jitter_deg = np.random.default_rng(0).normal(0, 0.03, 24)
    solution = refitted(true, replace(true, omega_deg=tuple(true.omega_deg + jitter_deg)))
    assert not calibrations(solution)
    assert any("at random from frame to frame" in note for note in solution.notes)


def test_the_ratios_of_a_cell():
    stated = neutron(replace(TITANIUM, cell=(2.951, 2.951, 4.8, 90, 90, 120)))
    solution = refitted(stated, neutron(TITANIUM))
    a, b, c, *angles = solution.setup.phases[0].cell
    assert (b / a, c / a, *angles) == pytest.approx((1, 4.684 / 2.951, 90, 90, 120), abs=3e-4)
    assert "c/a from 1.6265" in calibrations(solution)[0]


def test_the_distance_of_a_source():
    true = replace(STATED, source_distance_mm=80)
    solution = refitted(replace(true, source_distance_mm=100), true, noise_deg=0.02)
    assert solution.setup.source_distance_mm == pytest.approx(80, abs=2)


@pytest.mark.slow
def test_stated_errors_take_in_the_geometry():
    stated, squares = replace(STATED, detectors=(by_ruler(FORWARD, 1.02, 1, 0.5),)), []
    for seed in range(6):
        sim = simulate(replace(STATED, detectors=(FORWARD,)), 3, noise_deg=0.05, seed=seed)
        solution = refit(stated, sim.spots, sim.grains)
        order = pair(stated, solution.grains, sim.grains, within_deg=0.1)
        error_mm = solution.grains.position_mm - sim.grains.position_mm[order]
        squares.append(error_mm**2 / solution.quality.covariance.diagonal(0, 1, 2)[:, 3:6])
    assert np.sqrt(np.mean(squares)) == pytest.approx(1, abs=0.4)


def test_a_turn_about_the_beam_is_no_error_of_one_frame():
    stated = replace(xray(), detectors=(by_ruler(TOP, 1.03, 0, 0),))
    solution = refitted(stated, xray(), grains=1, within_deg=0.3, noise_deg=0.02)
    sigma_deg = np.degrees(np.sqrt(solution.quality.covariance[0].diagonal()[:3]))
    assert calibrations(solution) and sigma_deg.max() < 0.3


def test_a_lens_is_corrected():
    sim = simulate(STATED, 6, noise_deg=0.05)
    offset = sim.spots.pixel - 499.5
    barrel = 1 - 0.02 * np.square(offset / 499.5).sum(1, keepdims=True) / 2
    solution = refit(STATED, replace(sim.spots, pixel=499.5 + offset * barrel), sim.grains)
    order = pair(STATED, solution.grains, sim.grains, within_deg=0.2)
    assert any("distorted. It was corrected" in note for note in solution.notes)
    assert solution.quality.noise_deg.max() < 0.06
    error_mm = solution.grains.position_mm - sim.grains.position_mm[order]
    variance = solution.quality.covariance.diagonal(0, 1, 2)[:, 3:6]
    assert np.sqrt(np.mean(error_mm**2 / variance)) < 2

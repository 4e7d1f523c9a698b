from dataclasses import replace

import numpy as np
import pytest

from laueot import Phase, Settings, Spots, index, simulate
from laueot.model.geometry import unit
from laueot.model.tables import STRAIN_BASIS
from napari_laueot.formats.experiment import read_experiment
from support import (
    BACK,
    FORWARD,
    SHARED,
    TITANIUM,
    TOP,
    angles_deg,
    grains_of,
    needs_shared,
    neutron,
    pair,
    random_orientations,
    some,
    turn,
    unstated,
    xray,
)

GAN = Phase("GaN", "P63mc", (3.189, 3.189, 5.185, 90, 90, 120), 0.45)
STRAIN = 1e-3 * np.array([[1.0, 0.5, -0.3], [0.5, -1.6, 0.8], [-0.3, 0.8, 0.6]])


@pytest.mark.parametrize("detector", [TOP, BACK, FORWARD], ids=lambda each: each.name)
def test_reflection_back_reflection_and_transmission(detector):
    setup = replace(xray(), detectors=(detector,))
    sim = simulate(setup, 6, noise_deg=0.02, missing=0.2)
    pair(setup, index(unstated(setup), sim.spots).grains, sim.grains)


def test_a_phase_that_is_offered_but_absent_gets_no_grain():
    sim = simulate(xray(GAN), 4, noise_deg=0.02)
    both = unstated(xray(GAN, *xray().phases))
    pair(both, index(both, sim.spots).grains, sim.grains)


def test_a_phase_that_is_present_but_not_offered_makes_no_ghosts():
    both = xray(*xray().phases, GAN)
    sim = simulate(both, 6, noise_deg=0.02)
    pair(xray(), index(unstated(xray()), sim.spots).grains, sim.grains[sim.grains.phase == 0])


def test_a_weak_grain_of_ten_spots_is_found_beside_a_strong_one():
    sim = simulate(xray(), 2, noise_deg=0.02, outliers=0.1, seed=2)
    of_weak = np.flatnonzero(sim.label == 1)
    brightest = of_weak[np.argsort(-sim.spots.intensity[of_weak])][:30:3]
    spots = some(sim.spots, np.r_[np.flatnonzero(sim.label != 1), brightest])
    pair(xray(), index(unstated(xray()), spots).grains, sim.grains)


def test_one_frame_gives_the_depth_of_a_layer():
    setup = replace(xray(), sample_size_mm=(2, 2, 2))
    true = grains_of(random_orientations(2), [[0, 0, 0], [0.6, 0, 0]])
    solution = index(setup, simulate(setup, true, noise_deg=0.01).spots)
    assert solution.grains.position_mm == pytest.approx(
        true.position_mm[pair(setup, solution.grains, true)], abs=0.03
    )


def test_a_crowded_noisy_frame_gives_few_grains_and_no_guesses():
    setup = neutron(frames=1)
    sim = simulate(setup, 250, noise_deg=0.2, missing=0.25, outliers=0.2)
    found = index(setup, sim.spots).grains
    if len(found):
        assert (
            angles_deg(setup.phases[0], found.orientation, sim.grains.orientation).min(1).max()
            < 0.5
        )


def strained_spots(setup, orientation, hkl):
    """From the strained cell itself, with none of the solver's strain code."""
    cell = np.array([[2.951, -2.951 / 2, 0], [0, 2.951 * np.sqrt(3) / 2, 0], [0, 0, 4.684]])
    normal = unit(hkl @ np.linalg.inv(orientation @ (np.eye(3) + STRAIN) @ cell))
    ray = [1, 0, 0] - 2 * normal[:, :1] * normal
    pixel = 70 * ray[:, :2] / ray[:, 2:] * [1, -1] / 0.08 + 1023.5
    pixel += np.random.default_rng(0).normal(0, 0.1, pixel.shape)
    return Spots(np.zeros(len(hkl), int), np.zeros(len(hkl), int), pixel, np.ones(len(hkl)))


def test_strain_is_refined_with_honest_errors_and_never_splits_a_grain():
    setup, true = xray(replace(TITANIUM, d_min_A=0.35)), grains_of(random_orientations(1))
    hkl = index(
        setup, simulate(setup, true, noise_deg=0.002, outliers=0).spots, Settings(grain_count=1)
    )
    true = hkl.grains
    spots = strained_spots(setup, true.orientation[0], hkl.model_spots.hkl)
    plain = index(setup, spots, Settings(calibrate=False, strain=False))
    refined = index(setup, spots)
    assert refined.setup == setup  # the strain has not passed for geometry
    pair(setup, plain.grains, true, within_deg=0.15)
    pair(setup, refined.grains, true, within_deg=0.01)
    assert refined.quality.noise_deg[0] < plain.quality.noise_deg[0] / 4
    to_found = refined.grains.orientation[0].T @ true.orientation[0]
    error = np.einsum(
        "sab,ab->s", STRAIN_BASIS, refined.grains.strain[0] - to_found @ STRAIN @ to_found.T
    )
    stated = np.sqrt(refined.quality.covariance[0].diagonal()[6:])
    # Most of that error is the doubt about the detector's pose.
    assert stated.max() < 2e-4 and (np.abs(error) < 4 * stated).all()


@needs_shared
def test_many_loose_matches_do_not_spare_a_wrong_lattice_its_rivals():
    carbide = read_experiment(SHARED / "cases" / "sic-strained" / "experiment.yaml")
    absent = Phase("absent", "R-3m:R", (4.622728,) * 3 + (82.787593,) * 3)
    setup = replace(carbide.setup, phases=(absent,))
    assert not len(index(setup, carbide.spots, Settings(calibrate=False)).grains)


def test_an_aligned_crystal_whose_only_strong_pole_is_behind_the_beamstop():
    setup = neutron(TITANIUM, frames=1, detectors=(BACK,), sample_size_mm=(0, 0, 0))
    true = grains_of([turn([0, 1, 0], 90) @ turn([0, 0, 1], 7)])
    found = index(setup, simulate(setup, true, noise_deg=0.01, outliers=0).spots).grains
    assert len(found) == 1 and angles_deg(TITANIUM, found.orientation, true.orientation) < 0.1

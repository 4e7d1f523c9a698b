"""A scan is one sample under one set-up."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from laueot import Phase, Settings, tuning
from laueot.indexing import Start
from laueot.model.simulation import simulate_scan
from laueot.model.tables import STRAIN_BASIS, join_grains
from laueot.runtime.progress import silent
from laueot.runtime.workers import thread_map
from laueot.scans.solving import solve_scan
from support import BCC, FCC, TOP, angles_deg, grains_of, random_orientations, turn, unstated, xray

METAL = replace(FCC, d_min_A=0.3)


def scanned(true, grains, stated=None, **settings):
    """Of `grains` that are in the order of their frames."""
    angles_deg, start = (0.0,) * (grains.frame.max() + 1), Start(join_grains([]), search=True)
    spots = simulate_scan(replace(true, omega_deg=angles_deg), grains, noise_deg=0.01).spots
    setup = replace(unstated(stated or true), omega_deg=angles_deg)
    none = np.zeros(len(spots), bool)
    return solve_scan(setup, spots, start, Settings(**settings), none, silent, thread_map)


def in_a_line(orientations):
    return replace(grains_of(orientations), frame=np.arange(len(orientations)))


@pytest.mark.parametrize("stretch_points", [400, 10])
def test_a_detector_out_of_place_gives_no_false_strain(stretch_points, monkeypatch):
    monkeypatch.setattr(tuning, "STRETCH_POINTS", stretch_points)
    strains = np.einsum(
        "ns,sab->nab", np.random.default_rng(0).normal(0, 5e-4, (4, 5)), STRAIN_BASIS
    )
    true = in_a_line(random_orientations(4).repeat(5, 0))
    true = replace(true, strain=strains.repeat(5, 0))
    stated = replace(xray(METAL), detectors=(replace(TOP, center_mm=(1.5, 0, 77)),))
    solution = scanned(xray(METAL), true, stated)
    found = solution.grains
    assert np.array_equal(found.frame, true.frame)
    assert solution.setup.detectors[0].center_mm == pytest.approx(TOP.center_mm, abs=0.05)

    turns = found.orientation.mT @ true.orientation
    error = np.einsum("nab,sab->ns", turns @ true.strain @ turns.mT - found.strain, STRAIN_BASIS)
    stated_error = np.sqrt(solution.quality.covariance.diagonal(0, 1, 2)[:, 6:])
    assert np.sqrt(np.mean((error / stated_error) ** 2)) < 2 and np.abs(error).max() < 1e-3
    assert (solution.model_spots.frame == found.frame[solution.model_spots.grain]).all()
    matched = solution.matches.grain >= 0
    of_model = solution.model_spots.grain[solution.matches.model_spot[matched]]
    assert matched.mean() > 0.8 and np.array_equal(of_model, solution.matches.grain[matched])


def test_a_crystal_has_one_setting_in_all_stretches(monkeypatch):
    """Here it is given in two, each with its own strain and indices."""
    monkeypatch.setattr(tuning, "STRETCH_POINTS", 3)
    setup, quarter = replace(xray(METAL), omega_deg=(0.0,) * 6), METAL.symmetry[5]
    strain = np.einsum("s,sab->ab", [8e-4, -3e-4, 5e-4, 0, -6e-4], STRAIN_BASIS)
    true = replace(in_a_line(random_orientations(1).repeat(6, 0)), strain=np.array([strain] * 6))
    spots = simulate_scan(setup, true, noise_deg=0.005).spots

    def fitted(orientation):
        start, none = Start(in_a_line(orientation), search=False), np.zeros(len(spots), bool)
        settings = Settings(strain=True, calibrate=False)
        return solve_scan(setup, spots, start, settings, none, silent, thread_map)

    alike = fitted(true.orientation)
    mixed = fitted(np.r_[true.orientation[:3], true.orientation[3:] @ quarter])
    assert mixed.grains.orientation == pytest.approx(alike.grains.orientation, abs=1e-5)
    assert mixed.grains.strain == pytest.approx(alike.grains.strain, abs=1e-5)
    of_strain = [each.quality.covariance[:, 6:, 6:] for each in (mixed, alike)]
    assert of_strain[0] == pytest.approx(of_strain[1], abs=0.02 * of_strain[1].max())
    is_matched = (alike.matches.grain >= 0) & (mixed.matches.grain >= 0)
    hkl = [each.model_spots.hkl[each.matches.model_spot[is_matched]] for each in (mixed, alike)]
    assert is_matched.mean() > 0.8 and np.array_equal(*hkl)


def test_a_sloping_surface_is_measured_and_gives_no_false_strain():
    place_mm = 0.5 * (np.indices((4, 5)).reshape(2, -1).T - [1.5, 2])
    true = in_a_line(random_orientations(2).repeat(10, 0))
    true.position_mm[:, 0] = place_mm @ [0.1, -0.05]
    solution = scanned(replace(xray(METAL), place_mm=tuple(map(tuple, place_mm))), true)
    assert solution.setup.surface_slope == pytest.approx([0.1, -0.05], abs=0.01)
    assert not solution.quality.strained.any() and "surface slopes" in " ".join(solution.notes)


def test_a_grain_is_not_carried_across_a_domain_wall():
    phase = Phase("BaTiO3", "P4/mmm", (3.992, 3.992, 4.036, 90, 90, 90), 0.45)
    first = random_orientations(1, 2)[0]
    true = in_a_line([first] * 3 + [first @ turn([1 / 3.992, 0, 1 / 4.036], 180)] * 3)
    found = scanned(xray(phase), true).grains
    assert np.diag(angles_deg(phase, found.orientation, true.orientation)).max() < 0.02


def test_a_crystal_keeps_its_setting_however_far_it_bends():
    """On the way, another setting becomes the nearest to the sample's axes."""
    tilt = turn([1, 2, 0], 9)
    true = in_a_line([turn([0, 0, 1], deg) @ tilt for deg in np.arange(43, 47.1, 0.4)])
    found = scanned(xray(METAL), true).grains.orientation
    assert len(found) == len(true)
    assert np.degrees(Rotation.from_matrix(found[1:] @ found[:-1].mT).magnitude()).max() < 0.5


def test_a_crystal_of_an_unlisted_lattice_is_left_out_at_all_its_points():
    true = in_a_line(random_orientations(2, 4).repeat(4, 0))
    true.phase[4:] = 1
    solution = scanned(xray(METAL, replace(BCC, d_min_A=0.3)), true, xray(METAL))
    assert solution.grains.frame.tolist() == [0, 1, 2, 3]
    assert any(note.kind == "lattice" and note.remedies for note in solution.findings)


def test_a_stated_count_is_each_points():
    true = replace(grains_of(random_orientations(4)), frame=np.array([0, 0, 1, 1]))
    assert scanned(xray(METAL), true, grain_count=1).grains.frame.tolist() == [0, 1]

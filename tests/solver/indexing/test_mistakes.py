"""Seeded mistakes in a description. With default options, every row must hold within its errors."""

from dataclasses import replace

import numpy as np
import pytest

from described import TASK, described
from laueot import Phase, Settings, Spots, index, refit, simulate
from laueot.compare.loop import improve
from laueot.model.crystal import misorientation_deg
from laueot.model.forward import predict
from laueot.model.geometry import BEAM, first_poles, rotation_matrix, unit
from laueot.model.simulation import random_grains
from laueot.model.stage import stage_rotations
from laueot.model.tables import STRAIN_BASIS
from laueot.proposals.parameters import free_parameters
from support import BACK, BCC, FORWARD, angles_deg, neutron, unstated, xray

TILES = tuple(
    replace(BACK, name=f"m{y}{z}", shape=(300, 300), center_mm=(-165, y, z), hole_radius_mm=0)
    for y in (-130, 0, 130)
    for z in (-130, 130)
)


def shifted(setup, shift_mm):
    moved = (replace(d, center_mm=tuple(np.add(d.center_mm, shift_mm))) for d in setup.detectors)
    return replace(setup, detectors=tuple(moved))


def nothing(rng):
    return (neutron(BCC),) * 2


def forgotten_source(rng):
    true = replace(neutron(BCC), source_distance_mm=rng.uniform(80, 400))
    return true, replace(true, source_distance_mm=None)


def panels_moved_as_one(rng):
    true = replace(neutron(BCC, frames=20), detectors=TILES)
    return true, shifted(true, rng.normal(0, 1.5, 3) * [1, 1, 0])


def sample_off_the_point(rng):
    return xray(), shifted(xray(), [rng.uniform(-0.5, 0.5), 0, rng.uniform(-0.5, 0.5)])


def distance_off(rng):
    return xray(), shifted(xray(), [0, 0, 70 * rng.choice([-1, 1]) * rng.uniform(0.02, 0.08)])


def distorted(rng):
    lens = replace(FORWARD, distortion_mm=tuple(rng.normal(0, 0.3, 16)))
    return replace(neutron(BCC), detectors=(BACK, lens)), neutron(BCC)


def strained(grains, rng, size):
    strain = np.einsum("ns,sab->nab", rng.normal(0, size, (len(grains), 5)), STRAIN_BASIS)
    return replace(grains, strain=strain)


def errors_in_sigmas(solution, true):
    """Each reported grain's true error of orientation, over the stated one."""
    phase = solution.setup.phases[0]
    angles_deg = misorientation_deg(phase, solution.grains.orientation, true.orientation)
    assert sorted(angles_deg.argmin(1)) == list(range(len(true)))
    stated_rad = np.sqrt(solution.quality.covariance[:, :3, :3].trace(0, 1, 2))
    assert np.degrees(stated_rad).max() < 0.2
    return np.radians(angles_deg.min(1)) / stated_rad


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 4, 5))]
)
@pytest.mark.parametrize(
    "mistake",
    [nothing, forgotten_source, panels_moved_as_one, sample_off_the_point, distance_off, distorted],
)
def test_the_errors_hold_whatever_was_left_unsaid(mistake, seed):
    rng = np.random.default_rng(seed)
    true, stated = mistake(rng)
    count = 2 if len(true.omega_deg) == 1 else 6
    size = [0, 1e-3, 3e-4][seed % 3]
    grains = strained(random_grains(true, count, rng), rng, size)
    spots = simulate(true, grains, noise_deg=0.02, seed=seed).spots
    solution = index(unstated(stated), spots)
    assert np.sqrt(np.mean(errors_in_sigmas(solution, grains) ** 2)) < 2.5
    assert np.median(solution.quality.noise_deg) < 0.023
    if size != 3e-4:  # which two grains on one frame can barely show
        assert solution.quality.strained.any() == bool(size)


def test_a_source_that_was_not_stated_is_measured():
    true = replace(neutron(BCC), source_distance_mm=150)
    solution = index(neutron(BCC), simulate(true, 6, noise_deg=0.02).spots)
    assert solution.setup.source_distance_mm == pytest.approx(150, rel=0.1)
    assert any("not parallel" in note for note in solution.notes)


def test_a_distortion_is_measured_and_a_held_one_is_reported():
    true, stated = distorted(np.random.default_rng(0))
    sim = simulate(true, 6, noise_deg=0.02)
    found = refit(stated, sim.spots, sim.grains).setup.detectors
    assert not found[0].distortion_mm
    cubic = np.reshape([found[1].distortion_mm, true.detectors[1].distortion_mm], (2, 2, 8))[
        ..., 4:
    ]
    assert cubic[0] == pytest.approx(cubic[1], abs=0.15)
    held = refit(stated, sim.spots, sim.grains, Settings(calibrate=False))
    assert held.setup == stated and {"pattern", "systematic"} & {n.kind for n in held.findings}


def test_a_distorted_pixel_comes_back_from_its_place():
    lens = distorted(np.random.default_rng(0))[0].detectors[1]
    pixel = np.random.default_rng(1).uniform(0, 999, (50, 2))
    assert np.abs(lens.pixel_to_offset_mm(pixel) - FORWARD.pixel_to_offset_mm(pixel)).max() > 0.3
    assert lens.offset_to_pixel(lens.pixel_to_offset_mm(pixel)) == pytest.approx(pixel, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_crystal_off_the_calibrated_point_shows_no_strain(seed):
    sim = simulate(xray(), 1, noise_deg=0.01, seed=seed)
    solution = refit(shifted(xray(), [0.3, 0, 0]), sim.spots, sim.grains, Settings(strain=True))
    strain = np.einsum("ab,sab->s", solution.grains.strain[0], STRAIN_BASIS)
    assert np.abs(strain / np.sqrt(solution.quality.covariance[0].diagonal()[6:])).max() < 4


def test_a_calibration_that_is_used_again_brings_its_errors_along():
    """Twelve rough spots in back-reflection fix the distance only roughly."""
    camera = replace(BACK, center_mm=(-60, 0, 0), pixel_size_mm=0.06, hole_radius_mm=3)
    true, sigmas = replace(xray(), detectors=(camera,)), []
    for seed in range(8):
        first = simulate(true, 1, noise_deg=0.15, outliers=0, seed=seed)
        calibrated = refit(true, first.spots[:12], first.grains, Settings(calibrate=True)).setup
        (found,) = calibrated.detectors
        sigmas.append((found.center_mm[0] + 60) / found.pose_covariance[0][0] ** 0.5)
    assert 0.2 < np.sqrt(np.mean(np.square(sigmas))) < 2

    second, held = simulate(true, 1, noise_deg=0.15, seed=9), Settings(strain=True, calibrate=False)
    bare = replace(calibrated, detectors=(replace(found, pose_covariance=()),))
    whole, without = (
        refit(each, second.spots, second.grains, held).quality.covariance[0].diagonal()
        for each in (calibrated, bare)
    )
    assert (whole >= without).all() and whole[:3].sum() > 3 * without[:3].sum()


def test_a_strain_that_may_not_be_refined_widens_the_errors():
    rng = np.random.default_rng(0)
    grains = strained(random_grains(xray(), 6, rng), rng, 1e-3)
    spots = simulate(xray(), grains, noise_deg=0.01).spots
    solution = refit(xray(), spots, grains, Settings(strain=False))
    assert not solution.quality.strained.any()
    assert 0.3 < np.sqrt(np.mean(errors_in_sigmas(solution, grains) ** 2)) < 2


def test_one_strained_grain_among_many_has_the_strains_refined():
    rng, setup = np.random.default_rng(0), neutron(BCC)
    grains = strained(random_grains(setup, 20, rng), rng, 1e-3)
    grains.strain[1:] = 0
    solution = refit(setup, simulate(setup, grains, noise_deg=0.03).spots, grains)
    assert solution.grains.strain[0] == pytest.approx(grains.strain[0], abs=3e-4)


def test_a_pseudo_cubic_grain_takes_the_setting_with_the_least_strain():
    setup = xray(Phase("BaTiO3", "P4/mmm", (3.992, 3.992, 4.036, 90, 90, 90), 0.5))
    rng = np.random.default_rng(3)
    grains = strained(random_grains(setup, 3, rng), rng, 1e-3)
    spots = simulate(setup, grains, noise_deg=0.01).spots
    solution = index(shifted(setup, [0.6, 0, 1]), spots)
    assert errors_in_sigmas(solution, grains).max() < 3.5
    assert np.abs(solution.grains.strain).max() < 4e-3


def test_a_cell_that_refines_to_a_cube_leaves_its_axes_open():
    cube = Phase("BaTiO3", "P4/mmm", (4.0, 4.0, 4.0, 90, 90, 90), 0.5)
    rng = np.random.default_rng(0)
    grains = strained(random_grains(xray(cube), 4, rng), rng, 1e-3)
    spots = simulate(xray(cube), grains, noise_deg=0.01).spots
    solution = refit(xray(replace(cube, cell=(4.0, 4.0, 4.004, 90, 90, 90))), spots, grains)
    assert (solution.quality.setting_log_odds < 4.6).all()
    assert any(note.kind == "ambiguous" for note in solution.findings)


def test_a_reversed_axis_of_a_goniometer_is_named_and_gives_no_grain():
    chi_deg, phi_deg = np.repeat([0.0, 30, 60], 4), np.tile([0.0, 40, 80, 120], 3)
    angles = {"omega_deg": (0.0,) * 12, "chi_deg": tuple(chi_deg), "phi_deg": tuple(phi_deg)}
    true = replace(neutron(BCC), goniometer=(("chi", (1, 0, 0)), ("phi", (0, 0, 1))), **angles)
    stated = replace(true, goniometer=(("chi", (-1, 0, 0)), ("phi", (0, 0, 1))))
    solution = index(stated, simulate(true, 2, noise_deg=0.03).spots)
    assert not len(solution.grains) and "negate the axis chi" in " ".join(solution.notes)


@pytest.mark.parametrize("seed", range(3))
def test_the_volumes_errors_hold_in_an_absorbing_sample(seed):
    """A ball with μ = 0.4/mm, over 30°. The volumes differ from equal ones only by absorption."""
    setup = replace(neutron(BCC), omega_deg=tuple(np.linspace(0, 30, 10)))
    rng = np.random.default_rng(seed)
    grains = random_grains(setup, 15, rng)
    model = predict(setup, first_poles(setup), grains)
    start_mm = np.einsum(
        "jab,jb->ja", stage_rotations(setup)[model.frame], grains.position_mm[model.grain]
    )
    ends_mm = [
        each.offset_to_lab_mm(each.pixel_to_offset_mm(model.pixel)) for each in setup.detectors
    ]
    path_mm = 0
    for way in (-BEAM, unit(np.choose(model.detector[:, None], ends_mm) - start_mm)):
        along_mm = (start_mm * way).sum(1)
        path_mm += np.sqrt(along_mm**2 + 2.6**2 - (start_mm**2).sum(1)) - along_mm
    intensity = model.spacing_A**2 * np.exp(-0.4 * path_mm) * rng.lognormal(0, 0.2, len(path_mm))
    spots = Spots(
        model.detector, model.frame, model.pixel + rng.normal(0, 0.3, model.pixel.shape), intensity
    )
    quality = refit(setup, spots, grains).quality
    sigmas = (quality.volume_share - 1 / 15) / quality.sigma_volume_share
    assert 0.2 < np.sqrt(np.mean(sigmas**2)) < 2


def test_two_grains_on_one_frame_have_sure_shares():
    sim = simulate(xray(), 2, noise_deg=0.01)
    assert refit(xray(), sim.spots, sim.grains).quality.sigma_volume_share.max() < 0.05


def test_faint_noise_is_not_counted_as_bright_spots():
    sim = simulate(neutron(BCC), 3, noise_deg=0.05, outliers=4)
    spots = replace(sim.spots, intensity=sim.spots.intensity * np.where(sim.label < 0, 0.01, 1))
    assert not refit(neutron(BCC), spots, sim.grains).notes


def test_a_lone_grain_with_swapped_axes_does_not_bend_the_cell():
    setup = xray(Phase("zirconia", "P21/m", (5.151, 5.212, 5.317, 90, 99.23, 90), 0.5))
    sim = simulate(setup, 1, noise_deg=0.02)
    a, _, c = np.linalg.inv(setup.phases[0].reciprocal_axes).T
    swapped = sim.grains.orientation @ rotation_matrix(np.pi * unit(unit(a) + unit(c)))
    description = described(setup, sim.spots, replace(sim.grains, orientation=swapped), 1.0)
    best = improve(description, TASK, [free_parameters])
    assert best.scene.setup.phases == setup.phases
    assert (
        angles_deg(setup.phases[0], best.fit.graph.grains.orientation, sim.grains.orientation) < 0.1
    )

"""Intensities against sums that are written out here, apart from the solver's model."""

from dataclasses import replace

import gemmi
import numpy as np
import pytest
from scipy.spatial import KDTree

from laueot import Grains, Phase, Settings, index, refit, simulate
from laueot.indexing import Start, solve
from laueot.model.crystal import list_poles
from laueot.model.forward import predict
from laueot.model.reflectivity import list_orders, log_strengths, reflectivity
from laueot.model.simulation import random_grains
from support import BCC, FCC, neutron, pair, some, turn

SITES = (("Si", 0.4697, 0, 2 / 3), ("O", 0.4135, 0.2669, 0.7858))
QUARTZ = Phase("quartz", "P3221", (4.916, 4.916, 5.405, 90, 90, 120), 1.0, SITES)
SALT = Phase(
    "NaCl", "Fm-3m", (5.64, 5.64, 5.64, 90, 90, 90), 1.0, (("Na", 0, 0, 0), ("Cl", 0.5, 0, 0))
)
LENGTHS_FM = {"Si": 4.149, "O": 5.803, "Na": 3.63, "Cl": 9.577}
DAUPHINE = turn((0, 0, 1), 180)


def maxwellian(wavelength_A):
    return np.exp(-5 / wavelength_A**2) / wavelength_A**5


def strength(phase, hkl):
    """|F|² for neutrons, over the squared volume."""
    operations = gemmi.SpaceGroup(phase.space_group).operations()
    wave = 1.0 * (not phase.atoms) * ~operations.systematic_absences(hkl.astype(np.int32))
    for element, *site in phase.atoms:
        places = np.unique(np.round([op.apply_to_xyz(site) for op in operations], 3) % 1, axis=0)
        wave = wave + LENGTHS_FM[element] * np.exp(2j * np.pi * hkl @ places.T).sum(1)
    return np.abs(wave) ** 2 / gemmi.UnitCell(*phase.cell).volume ** 2


def kinematic(setup, grains, volume):
    """Each model spot, and its intensity with all its orders."""
    poles = [list_poles(phase, setup.wavelength_A, phase.d_min_A) for phase in setup.phases]
    model = predict(setup, poles, grains)
    lowest, total = np.gcd.reduce(model.hkl, axis=1), np.zeros(len(model.grain))
    for order in range(1, 9):
        wavelength_A, spacing_A = np.array([model.wavelength_A, model.spacing_A]) * lowest / order
        for index_, phase in enumerate(setup.phases):
            lit = (order >= lowest) & (wavelength_A >= setup.wavelength_A[0])
            lit &= (spacing_A >= phase.d_min_A) & (grains.phase[model.grain] == index_)
            power = strength(phase, model.hkl // lowest[:, None] * order)
            total += lit * power * maxwellian(wavelength_A) * (wavelength_A * spacing_A) ** 2
    return model, total * volume[model.grain]


def measured(
    setup, count, noise_deg=0.05, too_faint=0.0, twinned=0.0, first_volume=None, last_turn=None
):
    """Grains of unequal volume, their spots with a scatter of 0.2, the labels and the shares. With
    `last_turn`, the last grain is the first one, turned."""
    rng = np.random.default_rng(0)
    grains, volume = random_grains(setup, count, rng), rng.lognormal(0, 0.8, count)
    volume[0] = first_volume or volume[0]
    if last_turn is not None:
        grains.orientation[-1] = grains.orientation[0] @ last_turn
        grains.position_mm[-1] = grains.position_mm[0]
    model, intensity = kinematic(setup, grains, volume)
    if twinned:
        twins = Grains(grains.phase, grains.orientation @ DAUPHINE, grains.position_mm)
        other, more = kinematic(setup, twins, volume)
        ours, theirs = (np.lexsort((*each.pixel.round(3).T, each.frame)) for each in (model, other))
        intensity[ours] = (1 - twinned) * intensity[ours] + twinned * more[theirs]
    intensity *= rng.lognormal(0, 0.2, len(intensity))
    pixel = model.pixel + rng.normal(0, noise_deg * 7, model.pixel.shape)  # about 7 px a degree
    spots = replace(
        simulate(setup, 0).spots,
        detector=model.detector,
        frame=model.frame,
        pixel=pixel.clip(0, 999),
        intensity=intensity,
    )
    kept = intensity >= np.quantile(intensity, too_faint)
    return grains, some(spots, kept), model.grain[kept], volume / volume.sum()


def test_structure_factors_of_rock_salt():
    hkl = np.array([[2, 0, 0], [1, 1, 1]])
    by_neutrons = np.exp(log_strengths(SALT, "neutron", hkl) / 2) * 5.64**3
    assert by_neutrons == pytest.approx([4 * (9.577 + 3.63), 4 * (9.577 - 3.63)], rel=0.01)
    # From the International Tables: f of Cl and Na at these spacings.
    by_xrays = np.exp(log_strengths(SALT, "xray", hkl) / 2) * 5.64**3
    assert by_xrays == pytest.approx([4 * (12.7 + 8.65), 4 * (13.5 - 9.0)], rel=0.04)
    half = replace(SALT, atoms=(("Na 0.5", 0, 0, 0), ("Cl", 0.5, 0, 0)))
    assert np.exp(log_strengths(half, "neutron", hkl[:1]) / 2) * 5.64**3 == pytest.approx(
        4 * (9.577 + 3.63 / 2), rel=0.01
    )
    unknown = replace(SALT, atoms=(("Qq", 0, 0, 0),))
    for phase, radiation in ((SALT, None), (FCC, "xray"), (unknown, "xray")):
        assert np.isnan(log_strengths(phase, radiation, hkl)).all()


def test_a_spot_has_the_allowed_orders_within_the_band():
    poles = list_poles(BCC, (1.0, 5.0), 0.4)
    table = reflectivity([BCC], [poles], None)
    pole = np.flatnonzero(np.abs(poles.hkl).sum(1) == 1)[:1]
    orders = list_orders(table, pole, np.array([2]), np.array([2.5]), 1.0)
    assert orders.wavelength_A == pytest.approx([2.5, 1.25])  # 200 and 400; 600 is too short
    assert table.spacing_A[orders.family] == pytest.approx([2.917 / 2, 2.917 / 4])


@pytest.mark.parametrize("count", [30, 45, 60])
def test_one_frame_gives_volumes_with_honest_errors(count):
    setup = neutron(frames=1)
    grains, spots, _, share = measured(setup, count)
    quality = refit(setup, spots, grains).quality
    errors = (quality.volume_share - share) / quality.sigma_volume_share
    assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.4


def test_intensities_tell_crowded_spots_apart_and_give_the_volumes():
    setup = neutron(frames=6)
    grains, spots, label, share = measured(
        setup, 250, noise_deg=0.35, too_faint=0.2, first_volume=0.07
    )
    lacking = replace(spots, intensity=np.full(len(spots), np.nan))
    shuffled = replace(spots, intensity=np.random.default_rng(1).permutation(spots.intensity))
    ours, blind, misled = (refit(setup, each, grains) for each in (spots, lacking, shuffled))
    assert (ours.matches.grain != label).mean() < 0.4 * (blind.matches.grain != label).mean()
    error = np.log(ours.quality.volume_share / share)
    assert np.median(np.abs(error)) < 0.03
    assert abs(error[0]) < 0.25  # a grain that shows only its brightest spots
    score = error * share / ours.quality.sigma_volume_share
    assert np.sqrt(np.mean(score**2)) == pytest.approx(1, abs=0.3)
    wavelength_A, flux = ours.spectrum
    assert wavelength_A[flux.argmax()] == pytest.approx(2**0.5, abs=0.2)

    assert np.array_equal(misled.matches.grain, blind.matches.grain)
    assert np.array_equal(misled.grains.orientation, blind.grains.orientation)
    for each in (blind, misled):
        assert each.quality.volume_share == pytest.approx(1 / 250)
        assert (each.quality.sigma_volume_share > each.quality.volume_share).all()
        assert "volumes" in [note.kind for note in each.findings]


@pytest.mark.parametrize("is_found_later", [False, True])
@pytest.mark.parametrize("volume", [0.1, 0.2])
def test_a_small_twin_does_not_get_the_volume_of_its_large_one(volume, is_found_later):
    setup, sigma_3 = neutron(), turn((1, 1, 1), 60)
    grains, spots, _, share = measured(
        setup, 10, too_faint=0.3, first_volume=volume, last_turn=sigma_3
    )
    assert share[-1] > 20 * share[0]
    start = Start(grains[:-1], search=True) if is_found_later else Start(grains)
    solution = solve(setup, spots, start, Settings())
    true = share[pair(setup, solution.grains, grains)]
    assert solution.quality.volume_share == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize("own_spots", [0, 1, 2, 4])
def test_a_twin_with_few_spots_of_its_own_has_a_volume_within_its_error(own_spots):
    setup = neutron()
    grains, spots, label, share = measured(
        setup, 10, first_volume=0.1, last_turn=turn((1, 1, 1), 60)
    )
    places = np.c_[spots.pixel, 1e4 * spots.frame, 1e4 * spots.detector]
    gap_px = KDTree(places[label == 9]).query(places)[0]
    own = np.flatnonzero((label == 0) & (gap_px > 10))
    kept = np.r_[np.flatnonzero(label != 0), own[:: len(own) // 4][:own_spots]]
    quality = refit(setup, spots[kept], grains).quality
    error = np.log(quality.volume_share / share)
    sigmas = error * quality.volume_share / quality.sigma_volume_share
    assert np.abs(sigmas).max() < 3


@pytest.mark.parametrize("beam", ["even", "gaussian", "cut at the top"])
def test_the_volumes_errors_hold_in_a_beam_that_fades_along_the_axis(beam):
    """It takes some dozens of grains to tell a fading from their own scatter."""
    setup, count = neutron(), 60
    grains, spots, label, share = measured(setup, count)
    height = grains.position_mm[:, 2] / setup.sample_size_mm[2] * 2
    flux = {
        "even": np.ones(count),
        "gaussian": np.exp(-1.5 * height**2),
        "cut at the top": 1 / (1 + np.exp((height - 0.8) / 0.1)),
    }[beam]
    quality = refit(setup, replace(spots, intensity=spots.intensity * flux[label]), grains).quality
    error = np.log(quality.volume_share / share)
    stated = quality.sigma_volume_share / quality.volume_share
    assert np.sqrt(np.mean(((error - np.median(error)) / stated) ** 2)) < 2
    assert beam != "even" or np.median(stated) < 0.05


@pytest.mark.slow
def test_the_papers_transports_go_by_position_alone_and_still_give_volumes():
    setup, settings = neutron(frames=4), Settings(transport="unbalanced")
    grains, spots, _, share = measured(setup, 20, noise_deg=0.2)
    lacking = replace(spots, intensity=np.full(len(spots), np.nan))
    ours, blind = (refit(setup, each, grains, settings) for each in (spots, lacking))
    assert np.array_equal(ours.grains.orientation, blind.grains.orientation)
    assert ours.quality.volume_share == pytest.approx(share, rel=0.1)


def test_overloads_and_blanks_leave_the_volumes_of_two_phases_right():
    setup = neutron(QUARTZ, SALT, frames=6, radiation="neutron")
    grains, spots, label, share = measured(setup, 8)
    intensity = np.minimum(spots.intensity, np.quantile(spots.intensity, 0.98))
    intensity[::17], intensity[1::23], intensity[2::29] = np.nan, -1, 30 * intensity[2::29]
    solution = refit(setup, replace(spots, intensity=intensity), grains)
    assert (solution.matches.grain == label).mean() > 0.97
    assert solution.quality.volume_share == pytest.approx(share, rel=0.15)


@pytest.mark.parametrize("count", [1, 6])
def test_intensities_choose_between_dauphine_twins(count):
    setup = neutron(QUARTZ, frames=6, radiation="neutron")
    grains, spots, *_ = measured(setup, count, too_faint=0.3)
    solution = index(setup, spots)
    pair(setup, solution.grains, grains)
    assert solution.quality.setting_log_odds.min() > 10
    assert "ambiguous" not in [note.kind for note in solution.findings]

    wrong = refit(setup, spots, replace(grains, orientation=grains.orientation @ DAUPHINE))
    assert not (wrong.quality.setting_log_odds > 0).any()
    assert "ambiguous" in [note.kind for note in wrong.findings]


def test_a_crystal_that_is_twinned_half_and_half_gets_no_setting():
    setup = neutron(QUARTZ, frames=6, radiation="neutron")
    grains, spots, *_ = measured(setup, 1, twinned=0.5)
    solution = refit(setup, spots, grains)
    assert solution.quality.setting_log_odds[0] < 0
    assert any("a twin of both" in note for note in solution.notes)

"""Listed phases compete for each grain, and an unlisted lattice takes its grains away."""

from dataclasses import replace

import numpy as np
import pytest

from described import TASK, described, gaining
from laueot import Phase, Spots, index, refit, simulate
from laueot.compare.phases import phase_probabilities
from laueot.model.crystal import misorientation_deg
from laueot.model.forward import predict
from laueot.model.geometry import first_poles
from laueot.model.simulation import random_grains
from laueot.proposals.phases import other_phases
from laueot.proposals.unlisted import unlisted_lattices
from support import BACK, BCC, FCC, neutron, unstated, xray

COPPER = Phase("Cu", "Fm-3m", (3.615, 3.615, 3.615, 90, 90, 90))
ALUMINIUM = Phase("Al", "Fm-3m", (4.05, 4.05, 4.05, 90, 90, 90))
NICKEL = Phase("Ni", "Fm-3m", (3.524, 3.524, 3.524, 90, 90, 90))
ORDERED = Phase("B2", "Pm-3m", (2.887, 2.887, 2.887, 90, 90, 90), 0.62)


def measured(phases, count, seed):
    """A nominal set-up, and the grains and spots under a narrower, thermal spectrum. The faintest
    third of the spots are lost."""
    rng, stated = np.random.default_rng(seed), replace(neutron(*phases), wavelength_A=(0.9, 6.0))
    true = replace(stated, wavelength_A=(1.1, 5.0))
    grains = random_grains(true, count, rng)
    model = predict(true, first_poles(true, 400), grains)
    spectrum = np.exp(-3 / model.wavelength_A**2) / model.wavelength_A**3
    intensity = spectrum * model.spacing_A**2 * rng.lognormal(0, 0.5, count)[model.grain]
    intensity *= rng.lognormal(0, 0.2, len(intensity))
    pixel = model.pixel + rng.normal(0, 0.3, model.pixel.shape)
    spots = Spots(model.detector, model.frame, pixel, intensity)
    return stated, grains, spots[intensity > np.quantile(intensity, 1 / 3)]


def all_as_first(grains):
    return replace(grains, phase=np.zeros(len(grains), int))


@pytest.mark.parametrize("seed", range(3))
def test_two_cells_of_one_shape_are_told_apart_by_the_spectrum(seed):
    stated, grains, spots = measured((ALUMINIUM, COPPER), 8, seed)
    description = described(stated, spots, all_as_first(grains))
    assert phase_probabilities(description.fit)[range(8), grains.phase].min() > 0.9
    changes = {
        n: g.phase for each in gaining(other_phases, description) for n, g in each.grains.items()
    }
    assert changes == dict.fromkeys([1, 3, 5, 7], 1)


@pytest.mark.parametrize(
    ("present", "absent"), [(COPPER, ALUMINIUM), (ALUMINIUM, COPPER), (NICKEL, COPPER)]
)
def test_one_phase_alone_in_a_nominal_band_stays_undecided(present, absent):
    stated, _, spots = measured((present,), 6, 0)
    solution = index(replace(stated, phases=(absent, present)), spots)
    assert len(solution.grains) == 6 and solution.quality.phase_probability.max() < 0.99
    assert any(note.kind == "phase" for note in solution.findings)


@pytest.mark.parametrize("phases", [(BCC, ORDERED), (ORDERED, BCC), (FCC, BCC), (BCC, FCC)])
def test_two_patterns_are_told_apart_by_their_absences(phases):
    sim = simulate(neutron(*phases), 4, noise_deg=0.05)
    description = described(neutron(*phases), sim.spots, all_as_first(sim.grains))
    assert phase_probabilities(description.fit)[range(4), sim.grains.phase].min() > 0.99


@pytest.mark.parametrize(("listed", "other", "group"), [(FCC, BCC, "Im-3m"), (BCC, FCC, "Fm-3m")])
def test_an_unlisted_lattice_is_left_out_until_its_remedy_lists_it(listed, other, group):
    sim = simulate(neutron(listed, other), 6, noise_deg=0.05)
    stated = unstated(neutron(listed))
    solution = index(stated, sim.spots)
    angles_deg = misorientation_deg(listed, solution.grains.orientation, sim.grains.orientation)
    assert sorted(angles_deg.argmin(1)) == [0, 2, 4]
    (note,) = (each for each in solution.findings if each.remedies)
    entry = note.remedies[0]["changes"]["add_phase"]
    assert entry["space_group"] == group

    added = Phase(entry["name"], group, tuple(entry["cell"]))
    again = index(replace(stated, phases=(*stated.phases, added)), sim.spots)
    assert np.bincount(again.grains.phase).tolist() == [3, 3]


def test_a_given_grain_of_an_unlisted_lattice_stays_with_no_probability():
    sim = simulate(neutron(FCC, BCC), 4, noise_deg=0.05)
    solution = refit(neutron(FCC), sim.spots, all_as_first(sim.grains))
    assert solution.quality.phase_probability.tolist() == [1, 0, 1, 0]


def test_spots_beyond_the_stated_band_are_no_other_lattice():
    sim = simulate(neutron(FCC), 3, noise_deg=0.05)
    narrow = described(replace(neutron(FCC), wavelength_A=(1.8, 4.0)), sim.spots, sim.grains)
    assert not list(unlisted_lattices(narrow, TASK))


def test_a_grain_that_lacks_its_bright_spots_is_of_another_lattice():
    """In back-reflection, its spots are all within the band as the listed phase's fine ones."""
    camera = replace(BACK, center_mm=(-60, 0, 0), pixel_size_mm=0.2, hole_radius_mm=3)
    true = replace(xray(FCC, replace(BCC, d_min_A=0.45)), detectors=(camera,))
    true = replace(true, phases=(replace(FCC, d_min_A=0.2), true.phases[1]), wavelength_A=(0.3, 3))
    sim = simulate(true, 4, noise_deg=0.03)
    description = described(
        replace(true, phases=true.phases[:1]), sim.spots, all_as_first(sim.grains)
    )
    (proposal,) = gaining(unlisted_lattices, description)
    assert proposal.grains == dict.fromkeys([1, 3])


@pytest.mark.parametrize("trouble", ["narrow band", "no intensities", "a grain without spots"])
def test_the_contest_of_sizes_decides_nothing_wrongly_on_poor_data(trouble):
    stated, grains, spots = measured((ALUMINIUM, COPPER), 4, 0)
    if trouble == "narrow band":
        stated = replace(stated, wavelength_A=(1.5, 2.2))
        spots = simulate(stated, grains, noise_deg=0.05).spots
    elif trouble == "no intensities":
        spots = replace(spots, intensity=np.full(len(spots), np.nan))
    else:
        grains.orientation[3] = np.eye(3)
    probability = phase_probabilities(described(stated, spots, grains).fit)
    assert (
        probability.sum(1) == pytest.approx(1) and probability[range(4), grains.phase].min() > 0.2
    )

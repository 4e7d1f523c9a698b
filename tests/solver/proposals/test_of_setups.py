"""The proposals that change the set-up or its phases, or that only name a mistake."""

import re
from dataclasses import replace

import numpy as np
import pytest

from described import TASK, described, gaining
from laueot import Phase, simulate
from laueot.compare.description import Description
from laueot.matching.scene import Scene
from laueot.model.adjustments import Group, changed_groups
from laueot.model.geometry import Slip
from laueot.proposals.distance import other_distance
from laueot.proposals.flips import flipped_images
from laueot.proposals.lattice import other_lattices
from laueot.proposals.parameters import free_parameters
from laueot.proposals.poses import other_poses
from laueot.proposals.slips import slips
from support import BACK, BCC, FCC, FORWARD, TITANIUM, TOP, neutron, xray

SETUP = neutron(BCC)
SIM = simulate(SETUP, 3, noise_deg=0.05)


def farther(detector, scale):
    return replace(detector, center_mm=tuple(scale * np.array(detector.center_mm)))


@pytest.mark.parametrize(
    "kind", [free_parameters, slips, flipped_images, other_distance, other_lattices, other_poses]
)
def test_a_true_setup_gets_no_proposal_to_refit(kind):
    assert not list(kind(described(SETUP, SIM.spots, SIM.grains), TASK))


def test_only_the_group_that_is_off_is_proposed():
    stated = replace(SETUP, detectors=(BACK, farther(FORWARD, 1.005)))
    (proposal,) = free_parameters(described(stated, SIM.spots, SIM.grains), TASK)
    assert proposal.free == (Group("detector", 1),)


@pytest.mark.parametrize("slip", [Slip(9, (4, 5, 0)), Slip(7, (0, 0, -30))])
def test_a_large_slip_is_proposed_at_its_frame_and_with_its_turn(slip):
    spots = simulate(replace(SETUP, slips=(slip,)), SIM.grains, noise_deg=0.05).spots
    (proposal,) = slips(described(SETUP, spots, SIM.grains), TASK)
    (found,) = proposal.setup.slips
    assert found.frame == slip.frame and found.turn_deg == pytest.approx(slip.turn_deg, abs=0.1)


@pytest.mark.parametrize(
    ("detectors", "words"),
    [
        ((BACK, replace(FORWARD, row_axis=(0, 0, 1))), "forward is mirrored top to bottom"),
        (
            (replace(BACK, row_axis=BACK.col_axis, col_axis=BACK.row_axis), FORWARD),
            "back is transposed",
        ),
    ],
)
def test_a_flipped_image_is_named(detectors, words):
    stated = described(replace(SETUP, detectors=detectors), SIM.spots, SIM.grains)
    (proposal,) = gaining(flipped_images, stated)
    assert words in proposal.note.text


def test_a_distance_that_is_a_fifth_off_is_named_and_its_grains_go():
    stated = replace(SETUP, detectors=(farther(BACK, 1.2), farther(FORWARD, 1.2)))
    (proposal,) = gaining(other_distance, described(stated, SIM.spots, SIM.grains, width_deg=2))
    scale = proposal.note.remedies[0]["changes"]["distance_scale"]
    assert scale == pytest.approx(1 / 1.2, abs=0.03) and proposal.grains == dict.fromkeys(range(3))


def test_a_pose_is_proposed_from_one_frame_without_any_grain():
    spots = simulate(xray(), 1, noise_deg=0.02).spots
    stated = replace(xray(), detectors=(farther(TOP, 1.2),))
    best = next(other_poses(Description.empty(Scene(stated, spots)), TASK))
    assert best.setup.detectors[0].center_mm == pytest.approx(TOP.center_mm, abs=1.5)


def test_bcc_that_is_described_as_fcc_is_named_and_keeps_its_grains():
    (proposal,) = gaining(other_lattices, described(neutron(FCC), SIM.spots, SIM.grains))
    assert "body-centred" in proposal.note.text and not proposal.grains


def test_a_cell_that_is_off_is_named_with_its_strain():
    longer = replace(TITANIUM, cell=(2.951, 2.951, 4.684 * 1.03, 90, 90, 120))
    sim = simulate(neutron(TITANIUM), 2, noise_deg=0.05)
    (proposal,) = gaining(other_lattices, described(neutron(longer), sim.spots, sim.grains, 0.7))
    assert re.search(r"by (2.9|3.0)%", proposal.note.text)  # ln 1.03 = 0.0296


@pytest.mark.parametrize("ratio", [1.1, 1.15, 1.2])
def test_a_lattice_that_is_stretched_beyond_any_fit_loses_its_grain(ratio):
    sim = simulate(xray(), 1, noise_deg=0.02)
    stretched = xray(Phase("bct", "I4/mmm", (5.4, 5.4, 5.4 * ratio, 90, 90, 90), 0.45))
    (proposal,) = gaining(other_lattices, described(stretched, sim.spots, sim.grains, 0.05))
    assert proposal.grains == {0: None} and proposal.gain > 200


def test_a_true_lattice_with_a_long_axis_and_few_of_its_spots_keeps_its_grain():
    setup = xray(Phase("layered", "Pmcn", (3.699, 3.962, 13.855, 90, 90, 90), 0.45))
    sim = simulate(setup, 1, noise_deg=0.03, missing=0.6, outliers=1)
    assert not gaining(other_lattices, described(setup, sim.spots, sim.grains, 0.03))


def test_a_few_spots_without_a_grain_are_tried_at_other_distances():
    spots = simulate(xray(), 1, noise_deg=0.02).spots[:15]
    proposals = other_poses(Description.empty(Scene(xray(), spots)), TASK)
    distances_mm = [each.setup.detectors[0].center_mm[2] for each in proposals if not each.start]
    assert sorted(distances_mm) == pytest.approx([64.6, 67.3, 72.9, 75.8], abs=0.1)


def test_panels_in_one_plane_are_found_as_one_body():
    tiles = (
        replace(BACK, name=f"m{y}{z}", shape=(300, 300), center_mm=(-165, y, z), hole_radius_mm=0)
        for y in (-130, 0, 130)
        for z in (-130, 130)
    )
    true = replace(neutron(BCC, frames=20), detectors=tuple(tiles))
    nearer = (replace(each, center_mm=(-140, *each.center_mm[1:])) for each in true.detectors)
    scene = Scene(replace(true, detectors=tuple(nearer)), simulate(true, 4, noise_deg=0.05).spots)
    found = next(other_poses(Description.empty(scene), TASK)).setup
    assert np.mean([each.center_mm[0] for each in found.detectors]) == pytest.approx(-165, abs=3)
    assert changed_groups(scene.setup, found) == (Group("array"),)

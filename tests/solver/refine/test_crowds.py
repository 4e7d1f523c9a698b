"""The short cuts that large samples take give what the plain way gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

from laueot import Settings, simulate, tuning
from laueot.compare.copies import unclear_pairs
from laueot.compare.verdict import judge
from laueot.matching import duplicates
from laueot.matching.duplicates import Assignment
from laueot.matching.scene import Scene
from laueot.model.crystal import list_poles
from laueot.model.relations import near_pairs
from laueot.refine import graph, joint_fit
from laueot.refine.belief import propagate, propagate_law
from laueot.refine.match_model import MatchModel
from laueot.search.pole_figure import survey
from support import FCC, TITANIUM, angles_deg, grains_of, neutron, random_orientations, turn

SETUP = neutron(frames=4)
POLES = [list_poles(FCC, SETUP.wavelength_A, 0.6)]


@pytest.fixture(scope="module")
def sim():
    return simulate(SETUP, 40, outliers=1)


def edge_set(linked, rows=slice(None)):
    edges = linked.edges
    return set(zip(edges.model[rows].tolist(), edges.spot[rows].tolist(), strict=True))


def test_a_model_spot_with_too_many_neighbours_keeps_the_nearest(sim):
    scene = Scene(SETUP, sim.spots)
    every, few = (
        graph.neighbour_graph(scene, POLES, sim.grains, 0.08, neighbours=n) for n in (200, 3)
    )
    model, squares = every.edges.model.numpy(), every.squares.numpy()
    assert 3 < np.bincount(model).max() < 200
    nearest = [
        np.flatnonzero(model == each)[np.argsort(squares[model == each])[:3]]
        for each in np.unique(model)
    ]
    assert edge_set(few) == edge_set(every, np.concatenate(nearest))


def test_a_graph_in_blocks_on_threads_is_the_same_graph(sim, monkeypatch):
    scene = Scene(SETUP, sim.spots)
    label = sim.label[scene.source]
    pins = {int(spot): int(label[spot]) for spot in np.flatnonzero(label >= 0)[::97]}
    whole = graph.neighbour_graph(scene, POLES, sim.grains, 0.02, pins=pins)
    monkeypatch.setattr(graph, "BATCH", 256)
    parted = graph.neighbour_graph(scene, POLES, sim.grains, 0.02, pins=pins)
    edges = parted.edges

    assert len(edges.cuts) > 3 and len(parted.pinned) == len(pins)
    assert edge_set(parted) == edge_set(whole)
    assert edge_set(parted, parted.pinned) == edge_set(whole, whole.pinned)
    assert torch.equal(parted.jacobian, whole.jacobian)
    for owner, add, copy in (
        (edges.spot, edges.per_spot, edges.from_spot),
        (edges.model, edges.per_model, edges.from_model),
    ):
        blocks = [set(block.tolist()) for block in np.split(owner.numpy(), edges.cuts)]
        assert sum(map(len, blocks)) == len(set().union(*blocks))  # or threads would race
        sums = add(parted.squares)
        assert np.allclose(sums, np.bincount(owner, parted.squares, len(sums)), rtol=1e-5, atol=0)
        assert torch.equal(copy(sums), sums[owner])
    for owner, best in ((edges.spot, edges.best_per_spot), (edges.model, edges.best_per_model)):
        highest = pd.Series(parted.squares).groupby(owner.numpy()).transform("max")
        assert np.array_equal(best(parted.squares), parted.squares.numpy() == highest)
    odds = 50 * (parted.squares * -1e4).exp()
    in_blocks, at_once = (propagate(each, odds, 4) for each in (edges, replace(edges, cuts=())))
    law = propagate_law(edges, odds, 4, torch.ones_like(odds))
    torch.testing.assert_close(vars(law), vars(in_blocks), atol=1e-4, rtol=1e-3)
    assert torch.equal(in_blocks.probability, at_once.probability)


@pytest.mark.parametrize("kind", range(len(duplicates.KINDS)))
def test_the_duplicates_of_one_class_are_found_without_tracing_the_others(sim, kind):
    scene, rank = Scene(SETUP, sim.spots), np.arange(len(sim.grains))
    noise_rad, seen = np.full(len(rank), 0.004), np.ones(len(rank))
    known = Assignment(POLES, sim.grains, noise_rad, rank, seen, sim.label[scene.source])
    every = duplicates._near(scene, known, np.ones(3 * tuning.COARSE_CLASSES, bool), rank)
    commonest = np.bincount(every.kind[every.kind // tuning.COARSE_CLASSES == kind]).argmax()
    one = duplicates._near(scene, known, np.arange(3 * tuning.COARSE_CLASSES) == commonest, rank)
    rows = every.kind == commonest
    assert np.array_equal(one.spot, every.spot[rows])
    assert np.array_equal(one.density, every.density[:, rows])


@pytest.fixture(scope="module")
def crowd():
    """Each model spot has several spots within its reach."""
    sim = simulate(SETUP, 150, noise_deg=0.5)
    return Scene(SETUP, sim.spots), POLES, sim.grains, np.radians(np.full(150, 0.5)), Settings()


def apart_in_errors(fit, other):
    turn_rad = Rotation.from_matrix(
        fit.graph.grains.orientation @ other.graph.grains.orientation.mT
    ).magnitude()
    return turn_rad / np.sqrt(judge(fit).covariance[:, :3, :3].trace(0, 1, 2))


def test_a_fit_without_the_unlikely_edges_ends_at_the_same_grains(crowd, monkeypatch):
    shares, keep_edges = [], MatchModel.keep_edges

    def counted(model, rows):
        shares.append(len(rows) / len(model.graph.squares))
        keep_edges(model, rows)

    monkeypatch.setattr(MatchModel, "keep_edges", counted)
    thin = joint_fit.fit_grains(*crowd, with_intensities=True)
    assert shares and max(shares) < 0.5
    monkeypatch.setattr(joint_fit, "_without_lost_edges", lambda _, belief, **__: belief)
    assert apart_in_errors(thin, joint_fit.fit_grains(*crowd, with_intensities=True)).mean() < 0.1


@pytest.mark.parametrize(
    ("turn_deg", "seen", "is_unclear"), [(0.1, 1.0, True), (2, 1.0, False), (2, 0.6, True)]
)
def test_close_grains_are_plainly_two_if_apart_and_both_seen(sim, turn_deg, seen, is_unclear):
    first = sim.grains.orientation[0]
    both = grains_of([first, turn([1, 2, 3], turn_deg) @ first])
    known = Assignment(POLES, both, np.radians([0.1, 0.1]), np.arange(2), np.full(2, seen), None)
    assert len(unclear_pairs(Scene(SETUP, sim.spots), known)) == is_unclear


@pytest.mark.parametrize("phase", [FCC, TITANIUM])
@pytest.mark.parametrize("law", [np.eye(3), turn((1, 1, 1), 60)])
def test_near_pairs_are_those_of_all_misorientations(phase, law):
    orientation = random_orientations(80)
    close = np.triu(angles_deg(phase, orientation @ law, orientation) < 15, 1)
    found = near_pairs(phase, orientation, 15, law[None])
    assert found and found == list(map(tuple, np.argwhere(close).tolist()))


def test_each_peak_gives_a_seed_even_on_the_equator():
    poles = np.r_[random_orientations(12)[:, 0], [[1, 0, 0], [0.6, 0.8, 0], [0, 0, 1]]]
    normals = poles.repeat(200, 0)
    normals += np.random.default_rng(0).normal(0, 0.003, normals.shape)
    normals = (normals / np.linalg.norm(normals, axis=1)[:, None]).T.astype(np.float32, order="C")
    seeds = survey([(normals, np.ones(normals.shape[1]))], 0.004, 50)[1]
    cosine = np.abs(poles @ seeds.T)
    assert np.arccos(cosine.max(1).clip(max=1)).max() < 0.002

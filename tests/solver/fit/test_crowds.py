"""The short cuts that large samples take give what the plain way gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

from laueot import Settings, simulate
from laueot.checks.verdict import judge
from laueot.fit import em, graph
from laueot.fit.rates import Rates
from laueot.fit.subgrains import unclear_pairs
from laueot.matching import echoes
from laueot.matching.echoes import Holders
from laueot.matching.scene import Scene
from laueot.model.crystal import list_poles
from laueot.model.relations import near_pairs
from laueot.search.polemap import survey
from laueot.transport import plan
from laueot.transport.belief import propagate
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
    every, few = (graph.link(scene, POLES, sim.grains, 0.08, neighbours=n) for n in (200, 3))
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
    whole = graph.link(scene, POLES, sim.grains, 0.02, pins=pins)
    monkeypatch.setattr(graph, "BLOCK_SPOTS", 256)
    monkeypatch.setattr(plan, "MIN_THREADED_EDGES", 0)
    parted = graph.link(scene, POLES, sim.grains, 0.02, pins=pins)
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
    assert torch.equal(in_blocks.probability, at_once.probability)


def test_a_grain_takes_back_the_spots_that_it_shared_with_a_dropped_copy():
    one = simulate(SETUP, 1, outliers=1)
    scene = Scene(SETUP, one.spots)
    twice = grains_of(one.grains.orientation[[0, 0]], one.grains.position_mm[[0, 0]])
    fit = em.fit_grains(scene, POLES, twice, np.radians([0.1, 0.1]), Settings())
    left, true = em.unexplained(fit, np.array([True, False])), one.label[scene.source] == 0
    assert left[true].mean() < 0.1 and left[~true].mean() > 0.95


@pytest.mark.parametrize("kind", [echoes.REPEAT, echoes.DISPLACED, echoes.UNLISTED])
def test_the_echoes_of_one_class_are_found_without_tracing_the_others(sim, kind):
    scene, rank = Scene(SETUP, sim.spots), np.arange(len(sim.grains))
    noise_rad, seen = np.full(len(rank), 0.004), np.ones(len(rank))
    known = Holders(POLES, sim.grains, noise_rad, rank, seen, sim.label[scene.source])
    every = echoes._near(scene, known, np.ones(echoes.CLASSES, bool), rank)
    commonest = np.bincount(every.kind[every.kind // echoes.STEPS == kind]).argmax()
    one = echoes._near(scene, known, np.arange(echoes.CLASSES) == commonest, rank)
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
    return turn_rad / np.sqrt(judge(fit).quality.covariance[:, :3, :3].trace(0, 1, 2))


def test_a_fit_without_the_unlikely_edges_ends_at_the_same_grains(crowd, monkeypatch):
    shares, keep_edges = [], Rates.keep_edges

    def counted(rates, rows):
        shares.append(len(rows) / len(rates.graph.squares))
        keep_edges(rates, rows)

    monkeypatch.setattr(Rates, "keep_edges", counted)
    thin = em.fit_grains(*crowd, with_intensities=True)
    assert shares and max(shares) < 0.5
    monkeypatch.setattr(em, "MIN_PROBABILITY", -1)
    assert apart_in_errors(thin, em.fit_grains(*crowd, with_intensities=True)).mean() < 0.1


def test_the_lessons_of_some_grains_lead_to_the_same_fit_of_all(crowd):
    scene, poles, grains, noise_rad, settings = crowd
    some = em.fit_grains(
        scene, poles, grains[:130], noise_rad[:130], settings, with_intensities=True
    )
    lessons = some.rates.lessons(np.arange(130) < 120)
    assert lessons.intensities and len(lessons.terms.effects[0]) == 120
    warm = em.fit_grains(*crowd, with_intensities=True, lessons=lessons)
    cold = em.fit_grains(*crowd, with_intensities=True)
    assert apart_in_errors(warm, cold).mean() < 0.15
    assert (warm.holders.holder == cold.holders.holder).mean() > 0.98


@pytest.mark.parametrize(
    ("turn_deg", "seen", "is_unclear"), [(0.1, 1.0, True), (2, 1.0, False), (2, 0.6, True)]
)
def test_close_grains_are_plainly_two_if_apart_and_both_seen(sim, turn_deg, seen, is_unclear):
    first = sim.grains.orientation[0]
    both = grains_of([first, turn([1, 2, 3], turn_deg) @ first])
    known = Holders(POLES, both, np.radians([0.1, 0.1]), np.arange(2), np.full(2, seen), None)
    assert len(unclear_pairs(Scene(SETUP, sim.spots), known)) == is_unclear


@pytest.mark.parametrize("phase", [FCC, TITANIUM])
@pytest.mark.parametrize("law", [np.eye(3), turn((1, 1, 1), 60)])
def test_near_pairs_are_those_of_all_misorientations(phase, law):
    orientation = random_orientations(80)
    close = np.triu(angles_deg(phase, orientation @ law, orientation) < 15, 1)
    found = near_pairs(phase, orientation, 15, law[None])
    assert found and found == list(map(tuple, np.argwhere(close).tolist()))


def test_each_pile_gives_a_seed_even_on_the_equator():
    poles = np.r_[random_orientations(12)[:, 0], [[1, 0, 0], [0.6, 0.8, 0], [0, 0, 1]]]
    normals = poles.repeat(200, 0)
    normals += np.random.default_rng(0).normal(0, 0.003, normals.shape)
    normals = (normals / np.linalg.norm(normals, axis=1)[:, None]).T.astype(np.float32, order="C")
    seeds = survey([(normals, np.ones(normals.shape[1]))], 0.004, 50)[1]
    cosine = np.abs(poles @ seeds.T)
    assert np.arccos(cosine.max(1).clip(max=1)).max() < 0.002

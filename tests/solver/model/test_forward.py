from dataclasses import replace

import gemmi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from laueot import Detector, Grains, InputError, Setup, simulate
from laueot.matching.scene import Scene
from laueot.model.crystal import list_poles
from laueot.model.forward import predict
from laueot.refine.graph import neighbour_graph
from napari_laueot.formats.pose import pose_keys, pose_of
from support import BACK, FCC, TITANIUM, grains_of, neutron, random_orientations, turn

seeds = st.integers(0, 10_000)


def any_detector(seed):
    rng, axes = np.random.default_rng(seed), random_orientations(1, seed)[0]
    center_mm = 100 * axes[2] + rng.uniform(-30, 30, 3)
    return Detector(
        "any",
        (700, 900),
        0.3,
        tuple(center_mm),
        tuple(axes[0]),
        tuple(rng.choice([-1, 1]) * axes[1]),
        9,
    )


def test_back_reflection_of_a_cube_face_by_hand():
    """The (200) normal, turned 10° from the beam, sends its ray 20° off the way back."""
    setup = Setup((FCC,), (3.0, 4.0), (BACK,), (10.0,), (0, 0, 0))
    model = predict(setup, [list_poles(FCC, setup.wavelength_A, 1.7)], grains_of([np.eye(3)]))
    assert model.hkl.tolist() == [[-2, 0, 0]]
    assert model.wavelength_A == pytest.approx(3.592 * np.cos(np.radians(10)))
    assert model.pixel[0] == pytest.approx([499.5, 499.5 - 165 * np.tan(np.radians(20)) / 0.412])


@given(seeds)
def test_model_spots_are_those_of_a_loop_over_reflections(seed):
    detector, rng = any_detector(seed), np.random.default_rng(seed)
    axis, position_mm, orientation = (
        rng.normal(size=3),
        rng.uniform(-1, 1, 3),
        random_orientations(1, seed + 1)[0],
    )
    setup = Setup((TITANIUM,), (0.8, 3.0), (detector,), (37.0,), (3, 3, 3), tuple(axis))
    stage, cell = turn(axis, 37), gemmi.UnitCell(*TITANIUM.cell)
    expected = {}
    for hkl in np.indices((15, 15, 15)).reshape(3, -1).T - 7:
        g = stage @ orientation @ (hkl @ np.array(cell.frac.mat.tolist()))
        if g[0] >= 0 or 1 / np.linalg.norm(g) < 0.7 or not 0.8 <= -2 * g[0] / (g @ g) <= 3.0:
            continue
        if gemmi.SpaceGroup("P63/mmc").operations().is_systematically_absent(hkl.tolist()):
            continue
        ray = np.array([1, 0, 0]) - 2 * g[0] / (g @ g) * g
        system = np.c_[detector.row_axis, detector.col_axis, -ray]
        *offset_mm, length = np.linalg.solve(system, stage @ position_mm - detector.center_mm)
        pixel = np.array(offset_mm) / 0.3 + [349.5, 449.5]
        if (
            length > 0
            and (pixel >= 0).all()
            and (pixel <= [699, 899]).all()
            and np.hypot(*offset_mm) >= 9
        ):
            key = tuple(pixel.round(5))
            expected[key] = min(expected.get(key, hkl), hkl, key=lambda each: np.abs(each).sum())
    model = predict(
        setup, [list_poles(TITANIUM, (0.8, 3.0), 0.7)], grains_of([orientation], [position_mm])
    )
    found = dict(zip(map(tuple, model.hkl.tolist()), model.pixel, strict=True))
    assert found.keys() == {tuple(hkl.tolist()) for hkl in expected.values()}
    for pixel, hkl in expected.items():
        assert found[tuple(hkl.tolist())] == pytest.approx(pixel, abs=1e-4)


@given(seeds)
def test_pixels_and_poses_round_trip(seed):
    detector, pixel = any_detector(seed), np.random.default_rng(seed).uniform(0, 699, (5, 2))
    offset_mm = detector.pixel_to_offset_mm(pixel)
    assert detector.offset_to_pixel(offset_mm) == pytest.approx(pixel)
    in_plane = (detector.offset_to_lab_mm(offset_mm) - detector.center_mm) @ np.c_[
        detector.row_axis, detector.col_axis
    ]
    assert in_plane == pytest.approx(offset_mm)
    for key, vector in pose_keys(pose_of(vars(detector)), list(detector.shape), 0.3).items():
        assert vector == pytest.approx(getattr(detector, key), abs=1e-6)


def test_the_graph_holds_every_pair_within_reach_and_no_other():
    setup = neutron(frames=2)
    sim = simulate(setup, 30, outliers=1)
    scene, poles = Scene(setup, sim.spots), [list_poles(FCC, setup.wavelength_A, 0.6)]
    graph, model = (
        neighbour_graph(scene, poles, sim.grains, 0.02),
        predict(setup, poles, sim.grains),
    )

    def lab(table):
        points = [d.offset_to_lab_mm(d.pixel_to_offset_mm(table.pixel)) for d in setup.detectors]
        return np.where(table.detector[:, None] == 0, *points)

    origin = Rotation.from_euler("z", 180 * model.frame[:, None], degrees=True).apply(
        sim.grains.position_mm[model.grain]
    )
    ray, path = lab(model) - origin, lab(sim.spots)[None] - origin[:, None]
    sine = (
        np.linalg.norm(np.cross(ray[:, None], path), axis=2)
        / np.linalg.norm(ray, axis=1)[:, None]
        / np.linalg.norm(path, axis=2)
    )
    same_view = (model.frame[:, None] == sim.spots.frame) & (
        model.detector[:, None] == sim.spots.detector
    )
    number = np.cumsum(graph.lit.order.ravel() != 0) - 1
    found = zip(
        number[graph.edges.model].tolist(), scene.source[graph.edges.spot].tolist(), strict=True
    )
    assert set(found) == set(map(tuple, np.argwhere(same_view & (sine < 0.02)).tolist()))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: replace(BACK, col_axis=(0, 1, 0.1)), "not perpendicular"),
        (lambda: replace(BACK, center_mm=(0, 50, 0)), "passes through the sample"),
        (lambda: neutron(wavelength_A=(20, 30)), "no reflections"),
        (lambda: neutron(sample_size_mm=(500, 1, 1)), "sample_size_mm"),
        (lambda: Grains(np.zeros(1, int), -np.eye(3)[None], np.zeros((1, 3))), "left-handed"),
    ],
)
def test_impossible_geometry_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()

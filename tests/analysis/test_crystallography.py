"""Indices, misorientations, texture and slip, against orix and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from orix.quaternion import Orientation, symmetry

from laueot import InputError
from laueot.model.geometry import unit
from napari_laueot.analysis import loading, texture
from napari_laueot.analysis.indices import nearest_indices, read_axis, read_indices
from napari_laueot.analysis.misorientations import misorientation_columns, random_angles_deg
from samples import EVERY_CLASS, sample_of
from support import BCC, FCC, TITANIUM, grains_of, random_orientations, turn

OF_ORIX = "C1 C2y D2 C4 D4 C3 D3x C6 D6 T O"


@pytest.mark.parametrize(
    "typed",
    [
        "1 -1 0",
        "1-10",
        "[1,-1,0]",
        " (1 −1 0) ",
        "11\u03050",
        "<1; -1; 0>",
        (1, -1, 0),
        np.array([1.0, -1, 0]),
    ],
)
def test_indices_as_they_are_typed(typed):
    assert read_indices(typed, FCC, False).values == (1, -1, 0)


@pytest.mark.parametrize(
    "typed", ["", "1 1", "0 0 0", "1 1 x", "0.5 0 1", "111 200 220", "1 0 -1 0", None]
)
def test_indices_that_are_none(typed):
    with pytest.raises(InputError):
        read_indices(typed, FCC, False)


def test_four_indices_and_brackets():
    a_axis, prism = (read_indices(each, TITANIUM, False) for each in ("[2-1-10]", "(10-10)"))
    assert a_axis.vector == pytest.approx([1, 0, 0]) and a_axis.text() == "[2 -1 -1 0]"
    assert prism.is_plane and prism.vector == pytest.approx([3**0.5 / 2, 0.5, 0])
    assert prism.text(as_family=True, overbars=True) == "{101\u03050}"
    with pytest.raises(InputError, match="add up to 0"):
        read_indices("1 1 1 0", TITANIUM, True)


def test_the_nearest_indices_prefer_the_simple():
    for off_deg in (0, 1.3, 6):
        found, angle_deg = nearest_indices(FCC, turn([0, 0.2, 1], off_deg)[:, 0], False)
        assert found.values == (1, 0, 0) and angle_deg == pytest.approx(off_deg, abs=1e-5)
    assert nearest_indices(FCC, unit(np.array([3.0, 2, 1])), False)[0].values == (3, 2, 1)


@pytest.mark.parametrize(("phase", "name"), list(zip(EVERY_CLASS, OF_ORIX.split(), strict=True)))
def test_the_angle_is_orixs_and_the_axis_gives_it_back(phase, name):
    matrices = random_orientations(24, 1)
    pairs = np.arange(24).reshape(-1, 2)
    table = misorientation_columns(sample_of(phase, matrices), pairs)
    first, second = (
        Orientation.from_matrix(matrices[rows].mT, getattr(symmetry, name)) for rows in pairs.T
    )
    assert table["misorientation_deg"] == pytest.approx(
        first.angle_with(second, degrees=True), abs=1e-4
    )
    axes = np.c_[table["axis_x"], table["axis_y"], table["axis_z"]]
    for (a, b), axis, angle_deg in zip(pairs, axes, table["misorientation_deg"], strict=True):
        variants = phase.symmetry[:, None] @ matrices[a].T @ matrices[b] @ phase.symmetry
        assert (
            min(
                np.abs(variants - turn(axis, sign * angle_deg)).max((2, 3)).min()
                for sign in (1, -1)
            )
            < 1e-6
        )


@pytest.mark.parametrize(
    ("angle_deg", "axis", "sigma", "twin"),
    [
        (60, (1, 1, 1), 3, "Σ3"),
        (36.87, (1, 0, 0), 5, ""),
        (38.21, (1, 1, 1), 7, ""),
        (38.94, (1, 1, 0), 9, "Σ9"),
        (50.48, (1, 1, 0), 11, ""),
        (43.6, (1, 0, 0), 29, ""),
        (52, (1, 1, 1), 3, ""),
        (3, (1, 0, 0), np.nan, ""),
    ],
)
def test_the_coincidences_of_the_textbooks(angle_deg, axis, sigma, twin):
    (one,) = random_orientations(1)
    other = one @ turn(axis, angle_deg) @ FCC.symmetry[7]
    table = misorientation_columns(sample_of(FCC, [one, other]), np.array([[0, 1]]))
    assert table["sigma"][0] == pytest.approx(sigma, nan_ok=True) and table["twin"][0] == twin
    assert sorted(table["axis"][0].strip("[]").split()) == sorted(map(str, axis))


def test_two_phases_have_both_symmetries_and_no_sigma():
    kurdjumov_sachs = turn([0.968, 0.178, 0.178], 42.85)
    grains = grains_of([FCC.symmetry[5], kurdjumov_sachs @ BCC.symmetry[11]])
    sample = replace(
        sample_of(FCC, grains.orientation),
        phases=[FCC, BCC],
        grains=replace(grains, phase=np.arange(2)),
    )
    table = misorientation_columns(sample, np.array([[0, 1]]))
    assert table["misorientation_deg"] == pytest.approx([42.85]) and np.isnan(table["sigma"])


def test_random_cubic_pairs_follow_mackenzie():
    angle_deg = random_angles_deg(FCC, FCC)
    below_45 = 24 / np.pi * (np.pi / 4 - np.sin(np.pi / 4))
    assert np.mean(angle_deg < 45) == pytest.approx(below_45, abs=0.004)
    assert angle_deg.mean() == pytest.approx(40.74, abs=0.08) and 62 < angle_deg.max() < 62.8


@pytest.mark.parametrize(
    ("projection", "radius"), [("stereographic", np.tan(np.pi / 6)), ("equal-area", 0.5**0.5)]
)
def test_the_projections(projection, radius):
    direction = turn([0, 1, 0], 60)[None, :, 2]
    assert texture.project(-direction, projection) == pytest.approx(np.array([[radius, 0]]))
    assert texture.direction_at(np.array([[radius, 0]]), projection) == pytest.approx(direction)


@pytest.mark.parametrize("half_width_deg", [4, 10, 45])
def test_a_density_has_a_mean_of_one_and_follows_the_weights(half_width_deg):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 300)] * 2)
    even = texture.direction_at(
        np.c_[x.ravel(), y.ravel()][np.hypot(x, y).ravel() < 1], "equal-area"
    )
    axes, weight = random_orientations(40)[:, 0], np.arange(1.0, 41)
    assert texture.density_mrd(axes, weight, even, half_width_deg).mean() == pytest.approx(
        1, abs=0.01
    )
    if half_width_deg < 45:
        at = np.array([[1, 0, 0], [0, 0, -1], turn([0, 1, 0], half_width_deg)[:, 2]])
        peaks = texture.density_mrd(np.eye(3)[[0, 2]], np.array([1.0, 3]), at, half_width_deg)
        assert peaks / peaks[0] == pytest.approx([1, 3, 1.5])


@pytest.mark.parametrize(
    ("phase", "slip", "axis", "systems", "factor"),
    [
        (FCC, "", "1 0 0", 12, 6**-0.5),
        (FCC, "", "1 1 1", 12, 2 / 3 * 6**-0.5),
        (BCC, "", "1 1 0", 12, 6**-0.5),
        (BCC, "{110}<111>, {112}<111>", "x", 24, 2**0.5 / 3),
        (TITANIUM, "", "1 0 1", 3, 0.5),
        (TITANIUM, "{10-10}<11-20>", "x", 3, 3**0.5 / 4),
    ],
)
def test_schmid_factors(phase, slip, axis, systems, factor):
    (orientation,) = random_orientations(1)
    table = loading.loading_table(
        sample_of(phase, [orientation]), orientation @ read_axis(axis), slip
    )
    assert table["schmid_factor"] == pytest.approx([factor])
    assert len(loading.slip_systems(phase, slip or loading.usual_slip(phase))) == systems


@pytest.mark.parametrize("slip", ["{111}<111>", "111 110", ""])
def test_slip_that_cannot_be(slip):
    with pytest.raises(InputError):
        loading.loading_table(sample_of(EVERY_CLASS[-1], [np.eye(3)]), read_axis("z"), slip)


def test_a_uniaxial_stress_comes_back_from_its_strain():
    c11, c12, c44 = constants_GPa = 168.4, 121.4, 75.4
    s11, s12 = np.array([c11 + c12, -c12]) / (c11 - c12) / (c11 + 2 * c12)
    orientations, stress_GPa = random_orientations(20), 0.1
    axis = orientations[:, 2]
    strain = stress_GPa * axis[:, :, None] * axis[:, None] / (2 * c44)
    strain[:, range(3), range(3)] = stress_GPa * (s11 - s12) * (axis**2 - 1 / 3)
    sample = sample_of(replace(FCC, elastic_GPa=constants_GPa), orientations)
    covariance = np.tile(1e-10 * np.eye(5), (20, 1, 1))
    sample = replace(
        sample, grains=replace(sample.grains, strain=strain), strain_covariance=covariance
    )
    table = loading.loading_table(sample, read_axis("z"))
    mixed = (1 - (axis**4).sum(1)) / 2
    assert 1 / table["youngs_modulus_GPa"] == pytest.approx(
        s11 - 2 * (s11 - s12 - 0.5 / c44) * mixed
    )
    assert table["axial_stress_MPa"] == pytest.approx(np.full(20, 100 * 2 / 3))
    assert table["resolved_shear_MPa"] == pytest.approx(100 * table["schmid_factor"])
    assert table["sigma_axial_strain"] == pytest.approx(np.full(20, 1e-5 * (2 / 3) ** 0.5))
    assert loading.strain_columns(sample)["von_mises_MPa"] == pytest.approx(np.full(20, 100))

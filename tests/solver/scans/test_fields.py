"""Crystals, their bending and their stress, against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from laueot import InputError, Phase
from laueot.model.elasticity import deviatoric_stress_MPa, equivalent_strain, von_mises
from laueot.scans.crystals import Bending, join_rows, shortest_vector_A
from support import BCC, FCC, TITANIUM, grains_of, random_orientations, turn

PLACE = np.indices((7, 9)).reshape(2, -1).T
STEP_MM = (0.002, 0.001)
AXES = random_orientations(1, 3)[0]
COPPER_GPA = (168.4, 121.4, 75.4)


def bent(curvature_per_mm):
    """One crystal with this curvature (3, 2) in the map's frame, in random settings."""
    rotation_rad = (PLACE * STEP_MM)[:, ::-1] @ np.transpose(curvature_per_mm) @ AXES
    orientation = Rotation.from_rotvec(rotation_rad).as_matrix() @ random_orientations(1)
    settings = np.random.default_rng(0).choice(FCC.symmetry, len(PLACE))
    grains = grains_of(orientation @ settings)
    return Bending([FCC], grains, PLACE, STEP_MM, join_rows([FCC], grains, PLACE, 2))


def test_a_bend_about_one_axis_has_nyes_density_and_a_known_kam_and_grod():
    radius_mm = 2.0
    bending = bent([[0, 0], [1 / radius_mm, 0], [0, 0]])
    step_deg = np.degrees(STEP_MM[1] / radius_mm)
    inner = (PLACE > 0).all(1) & (PLACE < [6, 8]).all(1)
    assert bending.kam_deg()[inner] == pytest.approx(6 / 8 * step_deg)
    assert bending.grod_deg() == pytest.approx(np.abs(PLACE[:, 1] - 4) * step_deg, abs=1e-9)
    burgers_m = 1e-10 * FCC.cell[0] / 2**0.5
    assert bending.dislocations_per_m2(AXES) == pytest.approx(1e3 / radius_mm / burgers_m)


@pytest.mark.parametrize("seed", range(3))
def test_any_curvature_comes_back_also_at_the_edges(seed):
    curvature = np.random.default_rng(seed).normal(0, 0.1, (3, 2))
    assert bent(curvature).curvature_per_mm(AXES) == pytest.approx(
        np.tile(curvature, (63, 1, 1)), abs=1e-3
    )


def test_a_line_of_points_shows_no_curvature():
    grains = grains_of([turn([0, 0, 1], 0.1 * n) for n in range(4)])
    line = Bending([FCC], grains, PLACE[:4], STEP_MM, np.zeros(4, int))
    assert line.kam_deg() == pytest.approx(0.1) and np.isnan(line.dislocations_per_m2(AXES)).all()


def test_rows_join_by_phase_orientation_and_place():
    place = np.array([[0, 0], [0, 1], [0, 3], [0, 6], [0, 0], [0, 1], [1, 0]])
    grains = grains_of([turn([0, 0, 1], deg) for deg in (0, 1.5, 3, 3, 30, 30, 0)])
    grains.phase[-1] = 1
    assert join_rows([FCC, BCC], grains, place, 2).tolist() == [0, 0, 0, 1, 2, 2, 3]
    assert len(set(join_rows([FCC, BCC], grains, place, 1))) == 6


def test_the_burgers_vectors_of_the_common_metals():
    lengths_A = [shortest_vector_A(each) for each in (BCC, TITANIUM)]
    assert lengths_A == pytest.approx([BCC.cell[0] * 3**0.5 / 2, TITANIUM.cell[0]])


@pytest.mark.parametrize("axis", [(1, 0, 0), (1, 1, 0), (1, 1, 1), (1, 2, 3)])
def test_a_uniaxial_load_on_a_cubic_crystal_comes_back_from_its_deviatoric_strain(axis):
    """The strain is by the compliances' closed forms (Nye, Physical Properties of Crystals)."""
    (c11, c12, c44), along = 1000 * np.array(COPPER_GPA), axis / np.linalg.norm(axis)
    stress = 100 * (np.outer(along, along) - np.eye(3) / 3)
    strain = stress / np.where(np.eye(3), c11 - c12, 2 * c44)
    found = deviatoric_stress_MPa(COPPER_GPA, strain[None])
    assert found[0] == pytest.approx(stress) and von_mises(found) == pytest.approx([100])


def test_the_equivalent_strain_of_an_even_stretch_is_that_stretch():
    assert equivalent_strain(np.diag([1e-3, -5e-4, -5e-4])[None]) == pytest.approx([1e-3])


def test_the_three_forms_of_elastic_constants_agree_for_an_isotropic_solid():
    voigt = np.diag([80.0] * 3 + [40.0] * 3)
    voigt[:3, :3] += 60
    strain = np.array([[[1, 2, 3], [2, -3, 4], [3, 4, 2]]]) * 1e-4
    for constants in ((140, 60, 40), (140, 60, 60, 140, 40), voigt[np.triu_indices(6)]):
        assert deviatoric_stress_MPa(constants, strain) == pytest.approx(2 * 40_000 * strain)


@pytest.mark.parametrize(
    ("phase", "constants", "words"),
    [
        (FCC, (168, 121), "3, 5 or 21"),
        (FCC, (121, 168, 75), "no stable crystal"),
        (FCC, (168e9, 121e9, 75e9), "not in GPa"),
        (FCC, (162, 92, 69, 181, 47), "symmetry"),
        (TITANIUM, COPPER_GPA, "symmetry"),
    ],
)
def test_elastic_constants_that_cannot_be_are_refused(phase, constants, words):
    with pytest.raises(InputError, match=words):
        Phase(phase.name, phase.space_group, phase.cell, elastic_GPa=constants)

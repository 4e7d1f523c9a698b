"""Every Laue class in every setting, read back by orix and compared by the lattices alone."""

import gemmi
import numpy as np
import pytest
from orix import io as orix_io
from orix.quaternion import Orientation

from laueot import Grains, Phase
from napari_laueot.formats import maps
from support import BCC, FCC, angles_deg, random_orientations

pytestmark = pytest.mark.filterwarnings("ignore:Setting space group")

HEXAGONAL, RHOMBOHEDRAL = (4.9, 4.9, 5.4, 90, 90, 120), (5.1, 5.1, 5.1, 55.3, 55.3, 55.3)
SETTINGS = {
    "P-1": (5, 6, 7, 81, 98, 107),
    "P21/c": (5, 6, 7, 90, 104, 90),
    "P 1 1 21/a": (5, 6, 7, 90, 90, 104),
    "P 21/b 1 1": (5, 6, 7, 104, 90, 90),
    "C 1 c 1": (5, 6, 7, 90, 117, 90),
    "Pbnm": (4.8, 10.2, 6, 90, 90, 90),
    "I41/a": (5, 5, 11, 90, 90, 90),
    "P-4m2": (5, 5, 7, 90, 90, 90),
    "P-3": HEXAGONAL,
    "R-3:R": RHOMBOHEDRAL,
    "P3221": HEXAGONAL,
    "P-31c": HEXAGONAL,
    "P31m": HEXAGONAL,
    "R-3c:H": HEXAGONAL,
    "R-3c:R": RHOMBOHEDRAL,
    "P63/m": HEXAGONAL,
    "P-62m": HEXAGONAL,
    "Pa-3": (5.4, 5.4, 5.4, 90, 90, 90),
    "F-43m": (5.4, 5.4, 5.4, 90, 90, 90),
}
WRITERS = {"ang": maps.write_ang, "ctf": maps.write_ctf}


def written(path, phases, phase, orientation):
    """A map of two rows, with a cell for each grain."""
    count = len(phase)
    grains, ids = Grains(np.array(phase), orientation, np.zeros((count, 3))), np.arange(count)
    grid = maps.GrainMap(
        ids.reshape(1, 2, -1), np.zeros(3), np.ones(3), phases, grains, ids, np.zeros((count, 3))
    )
    WRITERS[path.suffix[1:]](path, grid)
    return path


def axes_of(cell, suffix="ang"):
    """a, b and c as columns, in the frame that the format defines."""
    axes = np.array(gemmi.UnitCell(*cell).orth.mat.tolist())
    x, z = np.cross(axes[:, 1], axes[:, 2]), axes[:, 2]
    frame = np.array([x, np.cross(z, x), z])
    return axes if suffix == "ang" else frame / np.linalg.norm(frame, axis=1)[:, None] @ axes


def test_the_settings_cover_all_classes():
    assert len({Phase("x", *each).laue_class for each in SETTINGS.items()}) == 11


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("group", SETTINGS)
def test_orix_reads_the_same_crystals(tmp_path, group, suffix):
    phase = Phase("x", group, SETTINGS[group])
    first, others = random_orientations(1, 1), random_orientations(4, 2)
    true = np.r_[first @ phase.symmetry, others, others[: len(phase.symmetry) % 2]]
    path = written(tmp_path / f"map.{suffix}", [phase], [0] * len(true), true)
    if (group, suffix) == ("Pa-3", "ctf"):  # orix does not know the format's code for m-3
        assert "\tx\t10\t205\n" in path.read_text()
        path.write_text(path.read_text().replace("\tx\t10\t205\n", "\tx\t11\t0\n"))
    read = orix_io.load(path)
    if (group, suffix) == ("Pa-3", "ctf"):
        read.phases[1].point_group = "m-3"
    rotations = read.phases[1].point_group.laue.proper_subgroup
    in_file = read.rotations.to_matrix().transpose(0, 2, 1)

    # In the sample frame, the file's cell is one of the true lattice, and right-handed.
    axes = in_file @ axes_of(read.phases[1].structure.lattice.abcABG(), suffix)
    steps = np.linalg.inv(true @ axes_of(phase.cell)) @ axes
    assert steps == pytest.approx(steps.round(), abs=1e-4)
    assert np.linalg.det(steps) == pytest.approx(3 if ":R" in group or "31" in group else 1, 1e-3)

    def apart_deg(turns):
        return Orientation(turns, rotations).get_distance_matrix(degrees=True)

    assert apart_deg(read.rotations)[0, : len(phase.symmetry)] == pytest.approx(0, abs=0.01)
    # orix takes a .ctf's angles as if x were along a. The manual's line turns them.
    turns = read.rotations
    if suffix == "ctf" and phase.laue_class == "-3m":
        turns = Orientation.from_axes_angles([0, 0, 1], 30, degrees=True) * turns
    assert apart_deg(turns) == pytest.approx(angles_deg(phase, true, true), abs=0.01)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (("α-Fe", "γ-Fe"), ["alpha-Fe", "gamma-Fe"]),
        (("γ′ Ni₃Al", "Ω Brüt"), ["gamma_prime_Ni3Al", "Omega_Brut"]),
        (("铁", "铜"), ["phase_1", "phase_2"]),
        (("a b", "a/b"), ["a_b", "a_b_2"]),
    ],
)
def test_phases_keep_distinct_names(tmp_path, suffix, names, expected):
    phases = [
        Phase(name, like.space_group, like.cell)
        for name, like in zip(names, (BCC, FCC), strict=True)
    ]
    path = written(tmp_path / f"map.{suffix}", phases, [0, 1, 1, 0], random_orientations(4))
    read = orix_io.load(path)
    assert read.phases.names == expected and read.phase_id.tolist() == [1, 2, 2, 1]

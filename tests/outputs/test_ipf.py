"""The colour key of every Laue class, against orix."""

import numpy as np
import pytest
from orix.plot import DirectionColorKeyTSL
from orix.quaternion import symmetry as groups
from orix.vector import Vector3d
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from laueot import Phase
from napari_laueot.formats.ipf import Sector

HEXAGONAL, RIGHT = (5, 5, 13, 90, 90, 120), (90, 90, 90)
AS_IN_ORIX = {
    "P-1": ((4, 5, 6, 80, 95, 100), groups.Ci),
    "P 1 1 21/a": ((4, 5, 6, 90, 90, 100), groups.C2h),
    "Pnma": ((4, 5, 6, *RIGHT), groups.D2h),
    "P4/m": ((4, 4, 6, *RIGHT), groups.C4h),
    "P4/mmm": ((4, 4, 6, *RIGHT), groups.D4h),
    "R-3": (HEXAGONAL, groups.S6),
    "R-3c": (HEXAGONAL, groups.D3d),
    "P6/m": (HEXAGONAL, groups.C6h),
    "P63/mmc": (HEXAGONAL, groups.D6h),
    "Pa-3": ((5, 5, 5, *RIGHT), groups.Th),
    "Fm-3m": ((5, 5, 5, *RIGHT), groups.Oh),
}
CELLS = {name: cell for name, (cell, _) in AS_IN_ORIX.items()} | {
    "P21/c": (4, 5, 6, 90, 100, 90),
    "P 21/b 1 1": (4, 5, 6, 100, 90, 90),
    "P-31c": HEXAGONAL,
    "R-3c:R": (5, 5, 5, 55, 55, 55),
}
DIRECTIONS = Rotation.random(3000, rng=0).apply([0, 0, 1])


@pytest.mark.parametrize("group", CELLS)
def test_a_colour_names_one_direction_and_its_equivalents(group):
    phase = Phase("", group, CELLS[group])
    sector, turns = Sector(phase), phase.symmetry
    rgb = sector.colours(DIRECTIONS)
    assert sector.colours(-DIRECTIONS @ turns[-1]) == pytest.approx(rgb, abs=1e-6)
    assert sector.holds(DIRECTIONS).mean() == pytest.approx(1 / (2 * len(turns)), abs=0.015)
    alike = DIRECTIONS[KDTree(rgb).query(rgb, 2)[1][:, 1]]
    cosine = np.abs(np.einsum("na,sab,nb->ns", DIRECTIONS, turns, alike)).max(1)
    assert np.degrees(np.arccos(cosine.clip(max=1))).max() < 10
    inside = sector.reduce(DIRECTIONS)
    assert sector.direction_at(sector.project(inside)) == pytest.approx(inside)


@pytest.mark.parametrize("group", AS_IN_ORIX)
def test_the_sector_and_the_colours_are_those_of_orix(group):
    cell, laue = AS_IN_ORIX[group]
    sector, vectors = Sector(Phase("", group, cell)), Vector3d(DIRECTIONS[:500])
    reduced = vectors.in_fundamental_sector(laue).data
    assert sector.reduce(DIRECTIONS[:500]) == pytest.approx(reduced, abs=1e-6)
    theirs = DirectionColorKeyTSL(laue).direction2color(vectors)
    assert np.abs(sector.colours(DIRECTIONS[:500]) - theirs).mean() < 0.07

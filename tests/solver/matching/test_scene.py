import math
from dataclasses import replace

import numpy as np
import pytest

from laueot import Detector
from laueot.matching.scene import _patch_solid_angles
from laueot.model.views import make_views
from support import BCC, neutron

SQUARE = Detector("square", (1001, 1001), 0.1, (0, 50, 0), (0, 0, 1), (1, 0, 0))


@pytest.mark.parametrize(
    ("detector", "steradians"),
    [
        (SQUARE, 4 * math.pi / 6),  # one face of a cube
        (replace(SQUARE, center_mm=(50, 100, 50)), 4 * math.pi / 24),  # a quarter of one
        (replace(SQUARE, bend_radius_mm=50), 2 * 2 * math.sin(math.pi / 4)),  # 2 radians round
        (replace(SQUARE, hole_radius_mm=25), 4 * math.pi / 6 - math.tau * (1 - 2 / math.sqrt(5))),
    ],
)
def test_the_patches_add_up_to_the_solid_angle(detector, steradians):
    setup = replace(neutron(BCC), detectors=(detector,))
    patches = _patch_solid_angles(setup, make_views(setup))
    assert np.sum(patches) == pytest.approx(steradians, rel=3e-3)

"""Spots that stay on the detector, against those that chance puts there."""

import numpy as np
import pytest

from laueot import Spots
from laueot.matching.fixtures import find_fixtures
from laueot.model.notes import Reason
from support import neutron

SETUP = neutron(frames=4)


def scattered(per_frame):
    frame, rng = np.arange(4).repeat(per_frame), np.random.default_rng(per_frame)
    pixel = rng.uniform(100, 400, (len(frame), 2))
    return Spots(np.zeros_like(frame), frame, pixel, np.ones(len(frame)))


@pytest.mark.parametrize("per_frame", [30, 300, 1000, 3000, 10_000])
def test_a_crowd_is_no_afterglow(per_frame):
    assert Reason.AFTERGLOW not in find_fixtures(SETUP, scattered(per_frame))


def test_an_afterglow_shows_in_a_crowd_and_takes_few_others():
    spots = scattered(1000)
    spots.pixel[1000:1300] = spots.pixel[:300] + 0.1
    is_afterglow = find_fixtures(SETUP, spots) == Reason.AFTERGLOW
    assert is_afterglow[1000:1300].all()
    assert np.delete(is_afterglow, np.s_[1000:1300]).mean() < 0.01

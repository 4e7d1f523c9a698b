"""Descriptions of a few given grains, for trying one kind of proposal without a search."""

import math

from laueot import Settings
from laueot.compare.description import Description, Task, fit_jointly
from laueot.matching.scene import Scene
from laueot.search.candidates import as_candidates

TASK = Task(Settings())


def described(setup, spots, grains, width_deg=0.1):
    """Fitted and judged, with no proposal made yet."""
    empty = Description.empty(Scene(setup, spots))
    return fit_jointly(empty.with_grains(as_candidates(grains, math.radians(width_deg))), TASK)


def gaining(kind, description):
    return [each for each in kind(description, TASK) if each.gain > 0]

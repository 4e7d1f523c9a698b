"""A grain removed, because a rival explains its spots better or because the user has deleted it."""

import math
from collections.abc import Iterator

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.crystal import misorientation_deg
from laueot.search.candidates import as_grains


def removals(description: Description, task: Task) -> Iterator[Proposal]:
    """The verdict has tried each grain's rivals already, so their gains are known."""
    if not description.verdict:
        return
    originals = {copy: original for original, copy in description.verdict.copies}
    for n, grain in enumerate(description.verdict.grains):
        row = originals.get(n, n) if n < task.protected else n  # of two, the user's grain stays
        if grain.rival and row >= task.protected:
            yield Proposal(f'Remove grain {row} for "{grain.rival}"', {row: None}, gain=grain.gain)

    grains, banned = as_grains(description.grains), task.banned
    for index in np.unique(banned.phase):
        rows, phase = np.flatnonzero(grains.phase == index), description.scene.setup.phases[index]
        theirs = banned[banned.phase == index]
        is_same = (
            misorientation_deg(phase, grains.orientation[rows], theirs.orientation)
            < tuning.SAME_GRAIN_DEG
        )
        is_same &= grains.frame[rows, None] == theirs.frame
        for n in rows[is_same.any(1) & (rows >= task.protected)].tolist():
            yield Proposal(f"Remove grain {n}, which was deleted", {n: None}, gain=math.inf)

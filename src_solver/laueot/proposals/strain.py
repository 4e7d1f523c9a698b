"""Each grain with a strain of its own, and in the setting in which that is least."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import polar

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.crystal import Phase, pseudo_symmetry
from laueot.model.tables import normal_maps
from laueot.refine.calibrate import Equations
from laueot.refine.doubts import strain_log_odds
from laueot.search.candidates import Candidate, as_grains


def strains(description: Description, task: Task) -> Iterator[Proposal]:
    """The gain is that of a score test, with the strains' usual size learnt from the data."""
    fit, settings = description.fit, task.settings
    if not fit or description.has_strain or settings.strain is False:
        return
    if settings.strain:
        yield Proposal("Refine the strains, as asked", has_strain=True, gain=math.inf)
    elif settings.m_step == "joint":
        log_odds = strain_log_odds(Equations(fit.sensitivity(tuning.LARGE_SAMPLE), fit.free))
        yield Proposal("Refine the strains", has_strain=True, gain=log_odds - tuning.DECISIVE)


def _reindexed(phase: Phase, grain: Candidate, turn: np.ndarray) -> Candidate:
    """The same lattice, with its axes named as after a pseudo-symmetric `turn`."""
    axes = phase.primitive_reciprocal_axes
    renamed = np.rint(axes @ turn.T @ np.linalg.inv(axes)) @ axes
    normal_map = normal_maps(as_grains([grain]))[0] @ np.linalg.solve(axes, renamed).T
    orientation, shrink = polar(normal_map)
    stretch = np.linalg.inv(shrink)
    return replace(grain, orientation=orientation, strain=stretch * 3 / stretch.trace() - np.eye(3))


def least_strained(description: Description, task: Task) -> Iterator[Proposal]:
    """A free strain lets any setting of a pseudo-symmetric cell fit. Every size of strain is as
    likely beforehand, so the density of its five components falls as the fifth power of that."""
    if not (description.has_strain and description.verdict):
        return
    for n, grain in list(enumerate(description.grains))[task.protected :]:
        phase = description.scene.setup.phases[grain.phase]
        variance = description.verdict.covariance[n].diagonal()[6:].sum()
        for turn in pseudo_symmetry(phase) if grain.strain.any() else ():
            other = _reindexed(phase, grain, turn)
            before, after = (np.square(each.strain).sum() + variance for each in (grain, other))
            if before > 4 * after:
                gain = 2.5 * math.log(before / after)
                yield Proposal(f"Rename the axes of grain {n}", {n: other}, gain=gain)

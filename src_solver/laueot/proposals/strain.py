"""Each grain with a strain of its own, and in the setting in which that is least."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import polar
from scipy.special import logsumexp

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.crystal import Phase, lattice_turns, pseudo_symmetry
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
        equations = Equations(fit.sensitivity(tuning.LARGE_SAMPLE), fit.free)
        equations.sharpen()
        log_odds = strain_log_odds(equations)
        yield Proposal("Refine the strains", has_strain=True, gain=log_odds - tuning.DECISIVE)


def _reindexed(phase: Phase, grain: Candidate, turn: np.ndarray) -> Candidate:
    """The same lattice, with its axes named as after a pseudo-symmetric `turn`."""
    axes = phase.primitive_reciprocal_axes
    renamed = np.rint(axes @ turn.T @ np.linalg.inv(axes)) @ axes
    normal_map = normal_maps(as_grains([grain]))[0] @ np.linalg.solve(axes, renamed).T
    orientation, shrink = polar(normal_map)
    stretch = np.linalg.inv(shrink)
    return replace(grain, orientation=orientation, strain=stretch * 3 / stretch.trace() - np.eye(3))


def _log_density(strain: np.ndarray, variance: float) -> float:
    """Of a strain (3, 3) whose five components are each measured with this variance."""
    spreads = np.square(tuning.STRAIN_SIZES) + variance
    return float(logsumexp(-np.square(strain).sum() / (2 * spreads) - 2.5 * np.log(spreads)))


def _renamings(description: Description) -> Iterator[tuple[int, Candidate, float]]:
    """Each strained grain's row, the grain in each other setting of a pseudo-symmetric cell, and
    the gain. A free strain lets all of them fit, but a small one is likelier."""
    if not (description.has_strain and description.verdict):
        return
    phases, turns = description.scene.setup.phases, []
    for phase, poles in zip(phases, description.poles, strict=True):
        exact = lattice_turns(phase, poles)  # these are for the intensities to tell apart
        turns.append([R for R in pseudo_symmetry(phase) if not (exact == R).all((1, 2)).any()])
    for n, grain in enumerate(description.grains):
        variance = description.verdict.covariance[n].diagonal()[6:].mean()
        for turn in turns[grain.phase] if variance else ():
            other = _reindexed(phases[grain.phase], grain, turn)
            gain = _log_density(other.strain, variance) - _log_density(grain.strain, variance)
            yield n, other, gain


def log_odds_by_strain(description: Description) -> np.ndarray:
    """(N,) of each grain's setting over the next, where its strain leaves that open. Else NaN."""
    log_odds = np.full(len(description.grains), np.nan)
    for n, _, gain in _renamings(description):
        if gain > -tuning.DECISIVE:
            log_odds[n] = np.fmin(log_odds[n], -gain)
    return log_odds


def least_strained(description: Description, task: Task) -> Iterator[Proposal]:
    """A grain in a setting that needs far less strain."""
    for n, other, gain in _renamings(description):
        if gain > tuning.TIE and n >= task.protected:
            yield Proposal(f"Rename the axes of grain {n}", {n: other}, gain=gain)


def other_axes(description: Description, task: Task) -> Iterator[Proposal]:
    """Each grain in each other setting, without strain. A cell that is refined on a grain or two
    can otherwise turn into itself with the axes swapped."""
    rows = np.arange(task.protected, len(description.grains))
    for n, grain in zip(rows.tolist(), description.loosened(rows), strict=True):
        phase = description.scene.setup.phases[grain.phase]
        for turn in pseudo_symmetry(phase):
            other = replace(grain, orientation=_reindexed(phase, grain, turn).orientation)
            yield Proposal(f"Swap the axes of grain {n}", {n: other})

"""Which fitted grains deserve to be reported."""

from __future__ import annotations

import numpy as np

from laueot.fit.em import Fit
from laueot.matching.evidence import (
    CONVINCING,
    FAINT,
    MIN_FAINT_LOG_ODDS,
    MIN_LOG_ODDS,
    NEARLY_COMPLETE,
)
from laueot.model.crystal import list_poles, spacing_for_count
from laueot.model.relations import near_pairs
from laueot.model.solution import Quality
from laueot.search.estimate import MOST_REFLECTIONS
from laueot.search.polemap import near_any

SPLIT_DEG = 3.0  # beyond the smear of any pattern that still indexes
# Two grains each show most reflections. Two halves of one take turns, and rarely both show one.
MIN_SHOWN_BY_BOTH = 0.2
MIN_DUE = 15  # spots, before their absence means anything
MAX_NOISE_DEG = 2.0  # a fit that needs more has the wrong geometry
MAX_LOOSENESS = 2.0  # of an incomplete grain: its noise over that of the strongest grains
MIN_LOOSE_COMPLETENESS = 0.6  # above what two lattices share, and below a deformed grain
MIN_POLES = 4
MIN_POLE_SHARE = 0.25
MAX_SHADOWED = 0.5  # of a faint grain's poles


def _split_halves(fit: Fit, seen: np.ndarray, log_odds: np.ndarray) -> list[int]:
    """The weaker of each pair of grains that are one grain, split by strain or miscalibration."""
    graph, grains, halves = fit.graph, fit.graph.grains, []
    for index, phase in enumerate(graph.scene.setup.phases):
        members, normal = np.flatnonzero(grains.phase == index), graph.poles[index].normal
        for pair in near_pairs(phase, grains.orientation[members], SPLIT_DEG):
            weak, strong = sorted(members[list(pair)], key=lambda n: log_odds[n])
            turn = grains.orientation[strong].T @ grains.orientation[weak]
            poles, which = np.unique(graph.pole[weak, seen[weak]], return_inverse=True)
            same_pole = np.abs(normal[poles] @ turn.T @ normal.T).argmax(1)[which]
            of_weak = graph.view[weak, seen[weak]] * len(normal) + same_pole
            of_strong = (graph.view[strong] * len(normal) + graph.pole[strong])[seen[strong]]
            if np.isin(of_weak, of_strong).sum() < MIN_SHOWN_BY_BOTH * len(of_weak):
                halves.append(weak)
    return halves


def _ghosts(fit: Fit, seen: np.ndarray, quality: Quality, suspects: np.ndarray) -> list[int]:
    """The suspects whose spots lie mostly on the poles of one stronger grain.

    A grain's faint and smeared spots, and those from beyond the stated band, stay unclaimed. They
    fit the orientations that share a sublattice with it.
    """
    graph, grains, ghosts = fit.graph, fit.graph.grains, []
    finer = [
        list_poles(
            phase, (0.0, np.inf), max(poles.d_min_A / 2, spacing_for_count(phase, MOST_REFLECTIONS))
        )
        for phase, poles in zip(graph.scene.setup.phases, graph.poles, strict=True)
    ]
    for n in suspects:
        normals = graph.poles[grains.phase[n]].normal[np.unique(graph.pole[n, seen[n]])]
        normals = normals[:: len(normals) // 30 + 1] @ grains.orientation[n].T
        for other in np.flatnonzero(quality.log_odds > quality.log_odds[n]):
            poles = finer[grains.phase[other]].normal
            # No wider than lets one direction in ten meet a pole by chance.
            width_rad = min(4 * np.radians(quality.noise_deg[n]), np.sqrt(0.2 / len(poles)))
            if (
                near_any(normals @ grains.orientation[other], poles, width_rad).mean()
                > MAX_SHADOWED
            ):
                ghosts.append(n)
                break
    return ghosts


def _mirror_images(fit: Fit, seen: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """(N,) the grains that show only where the strongest grain is missing. A detector that is
    mirrored in the set-up gives a mirror image of every grain."""
    graph, detectors = fit.graph, len(fit.graph.scene.setup.detectors)
    detector, best = graph.view % detectors, log_odds.argmax()
    shown, listed = (
        np.bincount(detector[best], each[best], detectors) for each in (seen, graph.on_detector)
    )
    due = listed * (shown / (listed + 1)).max()
    lacking = (due > MIN_DUE) & (shown < MIN_SHOWN_BY_BOTH * due)
    return (seen & lacking[detector]).sum(1) > 0.5 * seen.sum(1)


def _reprieved(fit: Fit, keep: np.ndarray, log_odds: np.ndarray) -> list[int]:
    """Two copies of one grain each make the other look worthless. The better gets another fit."""
    grains, better, worse = fit.graph.grains, set(), set()
    for index, phase in enumerate(fit.graph.scene.setup.phases):
        dropped = np.flatnonzero((grains.phase == index) & ~keep)
        for pair in near_pairs(phase, grains.orientation[dropped], SPLIT_DEG):
            weak, strong = sorted(dropped[list(pair)], key=lambda n: log_odds[n])
            worse.add(weak)
            better.add(strong)
    return sorted(better - worse)


def _supported_poles(fit: Fit, seen: np.ndarray, n: int) -> int:
    """How many of a grain's poles show on a fair share of their frames."""
    pole, listed = fit.graph.pole[n], fit.graph.on_detector[n]
    shown, due = np.bincount(pole, seen[n]), np.bincount(pole, listed)
    return int((shown > MIN_POLE_SHARE * due).sum())


def worth_keeping(fit: Fit, quality: Quality) -> np.ndarray:
    """(N,) bool. docs/method.md lists these rules."""
    graph, phase = fit.graph, fit.graph.grains.phase
    log_odds, completeness, noise_deg = quality.log_odds, quality.completeness, quality.noise_deg
    seen = graph.edges.per_model(fit.belief.probability).view(graph.shape).cpu().numpy() > 0.5
    keep = (log_odds > MIN_LOG_ODDS) & (completeness >= FAINT) & seen.any(1)
    if not keep.any():
        return keep
    keep &= noise_deg < max(MAX_NOISE_DEG, 2 * (graph.scene.setup.noise_deg or 0))
    keep &= ~_mirror_images(fit, seen, log_odds)
    # The lattice of a phase that was not offered fits in part, and loosely.
    loose = noise_deg > MAX_LOOSENESS * np.median(noise_deg[log_odds >= 0.5 * log_odds.max()])
    keep &= ~loose | (completeness >= MIN_LOOSE_COMPLETENESS)
    # Spots pile up on the poles of a grain that was missed, and a false one can share a few.
    for n in np.flatnonzero(keep & (completeness < NEARLY_COMPLETE)):
        keep[n] = _supported_poles(fit, seen, int(n)) >= MIN_POLES

    convincing = keep & (completeness >= CONVINCING)
    keep &= convincing | (np.isin(phase, phase[convincing]) & (log_odds > MIN_FAINT_LOG_ODDS))
    if (keep & ~convincing).any():
        keep[_ghosts(fit, seen, quality, np.flatnonzero(keep & ~convincing))] = False
    keep[_split_halves(fit, seen, log_odds)] = False
    keep[_reprieved(fit, keep, log_odds)] = True
    return keep

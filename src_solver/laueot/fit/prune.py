"""Which fitted grains deserve to be reported."""

from __future__ import annotations

import numpy as np

from laueot.evidence import MIN_COMPLETENESS, MIN_LOG_ODDS
from laueot.fit.em import Fit
from laueot.relations import near_pairs
from laueot.solution import Quality

SPLIT_DEG = 3.0  # beyond the smear of any pattern that still indexes
# Two grains each show most reflections. Two halves of one take turns, and rarely both show one.
MIN_SHOWN_BY_BOTH = 0.2


def _split_halves(fit: Fit, log_odds: np.ndarray) -> list[int]:
    """The weaker of each pair of grains that are one grain, split by strain or miscalibration."""
    graph, grains, halves = fit.graph, fit.graph.grains, []
    seen = graph.edges.per_model(fit.belief.probability).view(graph.shape).cpu().numpy() > 0.5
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


def worth_keeping(fit: Fit, quality: Quality) -> np.ndarray:
    """(N,) bool"""
    keep = (quality.log_odds > MIN_LOG_ODDS) & (quality.completeness >= MIN_COMPLETENESS)
    keep[_split_halves(fit, quality.log_odds)] = False
    return keep

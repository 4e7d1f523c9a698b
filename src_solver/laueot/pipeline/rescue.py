"""Starting again under another set-up, where the stated one is too far off for a fit to mend."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from laueot.checks.changes import quarter_turns
from laueot.checks.mistakes import EVERY_DETECTOR, Mistake, suspect_detectors
from laueot.checks.slips import find_slip
from laueot.fit.calibrate import ROWS_TO_TEST, Equations
from laueot.fit.em import sensitivity
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.model.adjustments import SHIFT, changed_parts
from laueot.model.geometry import Setup, detector_axes, with_detector
from laueot.model.notes import Reason
from laueot.pipeline.rounds import find_grains, with_hints
from laueot.pipeline.stages import Known, Task, nothing_known
from laueot.search.candidates import Candidate, Matcher
from laueot.search.estimate import first_poles
from laueot.search.poles import Effort, PoleSearch
from laueot.search.pose_scan import scan_poses
from laueot.search.rough import DISTANCE
from laueot.search.sharpness import sharpest_pose

MOST_SLIPS = 4
MOST_PROPOSALS = 3
MOST_CLIMBS = 4  # detectors: the panels of a larger array are not placed by ruler
PROBE_SWEEPS = 4


def _afresh(known: Known, task: Task, setup: Setup, hints: Sequence[Candidate] = ()) -> Known:
    """With any `hints`, the search goes on only if one of them stands."""
    free = dict.fromkeys([*known.free, *changed_parts(known.scene.setup, setup)])
    fresh = replace(nothing_known(known.scene.moved(setup), tuple(free)), effort=known.effort)
    if hints:
        fresh = with_hints(fresh, task, hints)
    return find_grains(fresh, task) if fresh.grains or not hints else fresh


def _evidence(known: Known) -> float:
    return sum(grain.score.log_odds for grain in known.grains)


def with_slips(known: Known, task: Task) -> Known:
    for _ in range(MOST_SLIPS):
        if not (known.fit and (setup := find_slip(known.fit))):
            break
        rival = _afresh(known, task, setup)
        if _evidence(rival) < _evidence(known):
            break
        known = rival
    return known


def _explains_most(known: Known) -> bool:
    """Of the brighter half of the spots."""
    if not (known.fit and known.verdict):
        return False
    is_echo = known.verdict.echoes.reasons(known.verdict.clutter) != Reason.UNEXPLAINED
    brightness = np.nan_to_num(known.scene.spots.intensity[known.scene.source])
    is_explained = (known.fit.holders.holder >= 0) | is_echo
    return bool(is_explained[brightness >= np.median(brightness)].mean() > 0.5)


def _is_convincing(known: Known) -> bool:
    return bool(known.verdict and known.verdict.is_whole.any()) or _explains_most(known)


def _price(known: Known) -> float:
    """Of all the geometries that might have been found: their Occam factor, and the three turns."""
    assert known.fit
    equations = Equations(sensitivity(known.fit, ROWS_TO_TEST), known.free)
    precision = equations.matrix * (DISTANCE / SHIFT) ** 2 + np.eye(len(equations.matrix))
    return float(np.linalg.slogdet(precision)[1]) / 2 + math.log(3)


def _is_quarter_turn(setup: Setup, mistake: Mistake) -> bool:
    before, after = (each.detectors[mistake.detector] for each in (setup, mistake.setup))
    handedness = np.linalg.det(detector_axes(before) @ detector_axes(after).T)
    return abs(quarter_turns(before, after)) == 1 and handedness > 0


def _proposals(
    known: Known, task: Task, detectors: Sequence[int]
) -> Iterator[tuple[Setup, list[Candidate]]]:
    """Set-ups with these detectors elsewhere, and grains that each shows."""
    scene, setup = known.scene, known.scene.setup
    matcher = Matcher(scene, first_poles(setup), None)
    if matcher.has_piles and len(detectors) <= MOST_CLIMBS:
        for done, index in enumerate(detectors):
            task.progress("Looking for the geometry", done / len(detectors))
            setup = with_detector(
                setup, index, sharpest_pose(scene, index) or setup.detectors[index]
            )
        if setup != scene.setup:
            there = Matcher(scene.moved(setup), matcher.poles, None)
            search = PoleSearch(there, np.random.default_rng(0), Effort(), task.workers)
            if grains := search.probe(there.pool(), PROBE_SWEEPS):
                yield setup, grains
    elif not known.grains or len(setup.detectors) == 1:
        view = int(np.bincount(scene.view).argmax())
        proposals = scan_poses(matcher, view, task.progress)[:MOST_PROPOSALS]
        for proposal in proposals:
            if proposal.log_odds > max(proposals[0].log_odds - 3 * MIN_LOG_ODDS, 0):
                index = view % len(setup.detectors)
                yield with_detector(setup, index, proposal.detector), [proposal.grain]


def _is_other_geometry(one: Known, other: Known) -> bool:
    return any(
        quarter_turns(a, b)
        or math.dist(a.center_mm, b.center_mm) > SHIFT * math.hypot(*a.center_mm)
        for a, b in zip(one.scene.setup.detectors, other.scene.setup.detectors, strict=True)
    )


def with_geometry_found(known: Known, task: Task, mistakes: Sequence[Mistake]) -> Known | None:
    """Under a geometry that adds to the evidence once it is paid for, if there is one.

    A mirrored image is left to the user, because its mend would mirror the grains.
    """
    setup = known.scene.setup
    named = [each for each in mistakes if each.detector != EVERY_DETECTOR]
    detectors = suspect_detectors(known.scene, known.fit if _is_convincing(known) else None)
    proposals: Iterable[tuple[Setup, list[Candidate]]]
    if named:
        proposals = iter([(each.setup, []) for each in named if _is_quarter_turn(setup, each)][:1])
    elif detectors or not known.grains:
        proposals = _proposals(known, task, detectors)
    else:
        return None
    rivals = filter(_is_convincing, (_afresh(known, task, *each) for each in proposals))
    ranked = [(_evidence(rival) - _price(rival), rival) for rival in rivals]
    ranked.sort(key=lambda each: -each[0])
    # Smeared grains differ from one fit to the next by a good part of their evidence.
    bar = _evidence(known) * (1 if _is_convincing(known) else 1.5) + MIN_LOG_ODDS
    if not ranked or ranked[0][0] < bar:
        return None
    most, best = ranked[0]
    is_close = (
        odds > most - MIN_LOG_ODDS and _is_other_geometry(best, each) for odds, each in ranked
    )
    return replace(best, has_rival_geometry=any(is_close))

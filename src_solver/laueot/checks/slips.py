"""A sample that has slipped, or a stage that has lost a step, farther than a fit can follow.

The grains then vanish from a run of frames, and come back there under one common turn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from laueot.fit.em import Fit
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.scene import Scene
from laueot.model.crystal import symmetry
from laueot.model.forward import triple
from laueot.model.geometry import Setup, Slip, unit
from laueot.model.stage import slip_poses, stage_axes
from laueot.search.candidates import Candidate, Matcher, as_candidates, untried
from laueot.search.poles import Effort, PoleSearch

ABSENT_RATE = 0.1  # of the usual one: chance matches
MOST_TURN_RAD = math.radians(20)  # of a slip. A step about the axis may have any size.
SAME_TURN_RAD = math.radians(0.3)
WITNESSES, TRIALS = 5, 3
SWEEPS = 2


def _absences(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The log odds (N, T) that each grain is absent from each frame, and its matches (N,)."""
    graph, scene = fit.graph, fit.graph.scene
    shape = graph.shape[0], len(scene.setup.omega_deg)
    cell = np.arange(shape[0])[:, None] * shape[1] + graph.view // len(scene.setup.detectors)
    matched = graph.edges.per_model(fit.belief.probability).cpu().numpy()
    due = graph.on_detector * np.exp(scene.log_flux[graph.view])
    seen, due = (
        np.bincount(cell.ravel(), each.ravel(), math.prod(shape)).reshape(shape)
        for each in (matched, due)
    )
    # The frame of a lost step repeats the last, and its spots have been left out as an afterglow.
    kept, listed = (
        np.bincount(scene.spots.frame[rows], minlength=shape[1])
        for rows in (scene.source, np.s_[:])
    )
    seen, due = (each * (2 * kept > listed) for each in (seen, due))
    is_good = seen * due.sum(1, keepdims=True) >= due * seen.sum(1, keepdims=True) / 2
    rate = (seen * is_good).sum(1) / ((due * is_good).sum(1) + 1e-9)
    return (1 - ABSENT_RATE) * rate[:, None] * due + math.log(ABSENT_RATE) * seen, seen.sum(1)


def _best_run(log_odds: np.ndarray) -> tuple[slice, float]:
    """The frames in a row with the highest sum, and that sum."""
    total = np.append(0, log_odds.cumsum())
    gain = total - np.minimum.accumulate(total)
    end = int(gain.argmax())
    return slice(int(total[: end + 1].argmin()), end), float(gain[end])


def _common_turns(setup: Setup, gone: Sequence[Candidate], new: Sequence[Candidate]) -> np.ndarray:
    """(K, 3, 3) turns from a grain that has gone to a new one, the commonest and smallest first."""
    turns, axis = [np.zeros((0, 3, 3))], unit(np.array(list(stage_axes(setup).values())[-1], float))
    for grain in new:
        old = np.array([each.orientation for each in gone if each.phase == grain.phase])
        settings = grain.orientation @ symmetry(setup.phases[grain.phase])
        turn = np.einsum("sab,ncb->snac", settings, old.reshape(-1, 3, 3)).reshape(-1, 3, 3)
        is_small = np.trace(turn, axis1=1, axis2=2) > 1 + 2 * math.cos(MOST_TURN_RAD)
        is_about_axis = (turn @ axis) @ axis > math.cos(SAME_TURN_RAD)
        turns.append(turn[is_small | is_about_axis])
    flat = np.concatenate(turns).reshape(-1, 9)
    agree = (flat @ flat.T > 1 + 2 * math.cos(SAME_TURN_RAD)).sum(1)
    return flat[np.lexsort((-flat[:, ::4].sum(1), -agree))].reshape(-1, 3, 3)


def _slipped(setup: Setup, frames: slice, turn: np.ndarray, shift_mm: np.ndarray) -> Setup:
    """With the sample turned and shifted on these frames, but as it was on the first."""
    turns, shifts_mm = slip_poses(setup)
    shifts_mm[frames] += turns[frames] @ shift_mm
    turns[frames] = turns[frames] @ turn
    turns = turns @ turns[0].T
    shifts_mm -= turns @ shifts_mm[0]
    turns_deg = Rotation.from_matrix(turns).as_rotvec(degrees=True)
    starts = {frames.start, frames.stop, *(slip.frame for slip in setup.slips)} - {0, len(turns)}
    slips = (Slip(at, triple(turns_deg[at]), triple(shifts_mm[at])) for at in sorted(starts))
    return replace(setup, slips=tuple(slips))


def find_slip(fit: Fit) -> Setup | None:
    """The set-up with one more slip, if most of the grains that vanish come back under it."""
    scene, noise_rad = fit.graph.scene, fit.rates.noise_rad.cpu().numpy()
    absence, matches = _absences(fit)
    frames, log_odds = _best_run(absence[matches.argmax()])
    if log_odds < MIN_LOG_ODDS:
        return None
    rows = np.argsort(-matches)
    rows = rows[absence[rows, frames].sum(1) > 0]
    gone = as_candidates(fit.graph.grains[rows], 3 * noise_rad[rows])
    frame, elsewhere = scene.spots.frame[scene.source], np.ones(len(scene.spots), bool)
    elsewhere[scene.source] = (frame < frames.start) | (frame >= frames.stop)
    there = Scene(scene.setup, scene.spots, elsewhere, scene.views.blind)
    matcher = Matcher(there, fit.graph.poles, float(np.median(noise_rad)))
    pool, witnesses = matcher.pool(), gone[:WITNESSES]
    new = PoleSearch(matcher, np.random.default_rng(0), Effort()).probe(pool, SWEEPS)
    for turn in _common_turns(scene.setup, gone, new)[:TRIALS]:
        back = []
        for old in witnesses:
            width_rad = max(old.score.width_rad, SAME_TURN_RAD)
            start = untried(old.phase, turn @ old.orientation, old.position_mm, width_rad)
            fitted = matcher.refine(pool, matcher.strong, start)
            if matcher.assess(pool, fitted).stands:
                back.append((old, fitted))
        if 2 * len(back) > len(witnesses):
            turns = Rotation.from_matrix([now.orientation @ old.orientation.T for old, now in back])
            turn = turns.mean().as_matrix()
            shifts_mm = [now.position_mm - turn @ old.position_mm for old, now in back]
            return _slipped(scene.setup, frames, turn, np.median(shifts_mm, 0))
    return None

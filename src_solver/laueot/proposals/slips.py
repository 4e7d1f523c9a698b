"""A sample that has slipped, or a stage that has lost a step, farther than a fit can follow.

The grains then vanish from a run of frames, and come back there under one common turn.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import cosdg

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.geometry import Setup, Slip, triple, unit
from laueot.model.stage import slip_poses, stage_axes
from laueot.refine.joint_fit import Fit
from laueot.search.candidates import Candidate, Matcher
from laueot.search.poles import PoleSearch


def absences(fit: Fit) -> np.ndarray:
    """(N, T) the log odds that each grain is absent from each frame, but for chance matches."""
    scene, view, frames = fit.graph.scene, fit.graph.lit.view, len(fit.graph.scene.setup.omega_deg)
    counts = fit.counts(view // len(scene.setup.detectors), frames, np.exp(scene.log_flux[view]))
    # The frame of a lost step repeats the last, and its spots have been left out as an afterglow.
    kept = np.bincount(scene.spots.frame[scene.source], minlength=frames)
    listed = np.bincount(scene.spots.frame, minlength=frames)
    seen, due = counts * (2 * kept > listed)
    is_good = seen * due.sum(1, keepdims=True) >= due * seen.sum(1, keepdims=True) / 2
    rate = (seen * is_good).sum(1) / ((due * is_good).sum(1) + 1e-9)
    return (1 - tuning.CHANCE) * rate[:, None] * due + math.log(tuning.CHANCE) * seen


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
        settings = grain.orientation @ setup.phases[grain.phase].symmetry
        turn = np.einsum("sab,ncb->snac", settings, old.reshape(-1, 3, 3)).reshape(-1, 3, 3)
        is_small = np.trace(turn, axis1=1, axis2=2) > 1 + 2 * cosdg(tuning.MAX_SLIP_DEG)
        is_about_axis = (turn @ axis) @ axis > cosdg(tuning.SAME_GRAIN_DEG)
        turns.append(turn[is_small | is_about_axis])
    flat = np.concatenate(turns).reshape(-1, 9)
    agree = (flat @ flat.T > 1 + 2 * cosdg(tuning.SAME_GRAIN_DEG)).sum(1)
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


def slips(description: Description, task: Task) -> Iterator[Proposal]:
    """One more slip, if most of the grains that vanish come back under it."""
    if not description.fit:
        return
    scene, rows = description.scene, description.fit.assignment.rank.argsort()
    absence = absences(description.fit)
    frames, log_odds = _best_run(absence[rows[0]])
    if log_odds < tuning.DECISIVE:
        return
    gone = description.loosened(rows[absence[rows, frames].sum(1) > 0])
    frame = scene.spots.frame[scene.source]
    there = scene.only((frame >= frames.start) & (frame < frames.stop))
    matcher = Matcher(there, description.poles, description.noise_rad)
    witnesses = gone[: tuning.WITNESSES]
    pool, narrowest_rad = matcher.pool(), math.radians(tuning.SAME_GRAIN_DEG)
    for turn in _common_turns(scene.setup, gone, PoleSearch(matcher).probe())[: tuning.WITNESSES]:
        back = []
        for old in witnesses:
            width_rad = max(old.width_rad, narrowest_rad)
            start = replace(old, orientation=turn @ old.orientation, width_rad=width_rad)
            if matcher.assess(pool, fitted := matcher.refine(pool, start)).is_accepted:
                back.append((old, fitted))
        if 2 * len(back) > len(witnesses):
            turns = Rotation.from_matrix([now.orientation @ old.orientation.T for old, now in back])
            turn = turns.mean().as_matrix()
            shifts_mm = [now.position_mm - turn @ old.position_mm for old, now in back]
            setup = _slipped(scene.setup, frames, turn, np.median(shifts_mm, 0))
            words = f"Let the sample slip on frames {frames.start} to {frames.stop - 1}"
            yield Proposal(words, setup=setup, start=[])
            return

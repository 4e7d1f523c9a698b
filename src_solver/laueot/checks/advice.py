"""What the user should know about a solution, the gravest first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch

from laueot.checks.lattice import Contender
from laueot.checks.mistakes import EVERY_DETECTOR, MIN_SPOTS_TO_ASK, Mistake
from laueot.checks.verdict import Verdict
from laueot.fit.em import Fit
from laueot.fit.gauss_newton import STRAIN_SPREAD, JointStep
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.scene import Scene, count_per_view, weak_frames
from laueot.model.crystal import ambiguous_settings
from laueot.model.notes import Note, Reason, some_of
from laueot.model.reflectivity import has_structure_factors
from laueot.model.relations import close_pairs
from laueot.model.settings import Settings
from laueot.model.solution import Solution

FAR_SIGMAS = 5.0
MAX_NOISE_RATIO = 1.3
RIVAL_WORDS = {
    "clutter": "are no better than chance",
    "poles": "rest on too few poles to have an orientation",
    "angles": "fit the spots of single frames only",
    "sublattice": "show only what a related orientation or another lattice would",
    "zones": "show only a few zones, as another lattice would",
    "tail": "may be the tails of a neighbour's streaked spots",
}


@dataclass(frozen=True)
class Case:
    """A solution, with all that went into it.

    Attributes
    ----------
    pins
        Spots of the scene, and their grains.
    undecided
        The grains that a related orientation explains about as well.
    lattices
        For each phase that had a grain, the lattice that fits best.
    """

    scene: Scene
    solution: Solution
    settings: Settings
    fit: Fit | None
    verdict: Verdict | None
    mistakes: Sequence[Mistake]
    pins: Mapping[int, int]
    undecided: Sequence[int]
    lattices: Mapping[int, Contender]
    about_geometry: Sequence[Note]


def _about_mistakes(case: Case) -> Iterator[Note]:
    if not len(case.solution.grains):
        yield Note(
            "no grain",
            "No grain was found. Check each detector's distance, centre and pixel size, the phase, "
            "the wavelength band and the angles.",
        )
    for index in sorted({mistake.detector for mistake in case.mistakes}):
        mine = [mistake for mistake in case.mistakes if mistake.detector == index]
        where = "" if index == EVERY_DETECTOR else f" on {case.scene.setup.detectors[index].name}"
        words = (each.words for each in mine)
        remedies = tuple({"action": "describe", "changes": each.changes} for each in mine)
        yield Note("set-up", f"The spots{where} index if {', or if '.join(words)}.", remedies)


def _about_lattice(case: Case) -> Iterator[Note]:
    reason, notes = case.solution.matches.reason, []
    unlisted = int(np.sum(reason == Reason.UNLISTED))
    lie = f"{unlisted:,} spots lie on planes of the grains that the model leaves out"
    for index, best in case.lattices.items():
        phase = case.scene.setup.phases[index]
        other = f"a {best.name} lattice" if best.name and best.is_other else "another lattice"
        if best.wins or (best.is_other and index not in case.solution.grains.phase):
            words = f"The lattice of {phase.name} fits only in part, and {other} fits better."
        elif best.is_other and best.is_symmetric and unlisted**2 > np.sum(reason == Reason.NONE):
            words = (
                f"The lattice of {phase.name} fits only in part: {lie}, and {other} fits better."
            )
        elif best.strain > STRAIN_SPREAD:
            words = (
                f"The cell of {phase.name} fits far better when deformed by {best.strain:.1%}, "
                "which is no elastic strain. A detector that is out of place does the same."
            )
        else:
            continue
        notes.append(Note("lattice", f"{words} Check the space group and the cell."))
    if not notes and unlisted > max(MIN_SPOTS_TO_ASK, np.sum(reason == Reason.UNEXPLAINED)):
        words = "The band may be wider than stated, d_min_A too large, or a phase missing."
        notes.append(Note("lattice", f"The lattice fits only in part: {lie}. {words}"))
    yield from notes


def _about_unexplained(case: Case) -> Iterator[Note]:
    spots, reason = case.scene.spots, case.solution.matches.reason
    counts = np.isin(reason, (Reason.NONE, Reason.UNEXPLAINED, Reason.UNLISTED))
    brightness = np.nan_to_num(spots.intensity, nan=np.inf)
    bright = counts & (brightness >= np.median(brightness[counts]))
    lost = bright & (reason != Reason.NONE)
    if 2 * lost.sum() > bright.sum() + 3 * math.sqrt(bright.sum()):
        yield Note(
            "unexplained",
            f"Most bright spots are unexplained ({lost.sum():,} of {bright.sum():,}). Grains or a "
            "phase are missing, or the set-up is off: do not take this for the whole sample.",
        )
        return
    for index, detector in enumerate(case.scene.setup.detectors):
        total, left = (np.sum(each & (spots.detector == index)) for each in (bright, lost))
        if total >= MIN_SPOTS_TO_ASK and 2 * left > total + 3 * math.sqrt(total):
            words = f"Most bright spots on detector {detector.name} are unexplained"
            yield Note("unexplained", f"{words} ({left:,} of {total:,}). Check its pose.")


def _rows(chosen: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())


def _about_box(case: Case) -> Iterator[Note]:
    solution, size_mm = case.solution, np.array(case.scene.setup.sample_size_mm)
    beyond_mm = np.abs(solution.grains.position_mm) - size_mm / 2
    error_mm = np.sqrt(solution.quality.covariance.diagonal(axis1=1, axis2=2)[:, 3:6])
    outside = ((beyond_mm > FAR_SIGMAS * error_mm) & (size_mm > 0)).any(1)
    if outside.any():
        yield Note(
            "outside",
            f"These grains lie outside the sample's box, by up to {beyond_mm[outside].max():.2g} "
            "mm: {grains}. They may belong to the holder. Or the box is too small, or off centre.",
            grains=_rows(outside),
        )


def _about_pins(case: Case, fit: Fit) -> Iterator[Note]:
    graph, noise_rad = fit.graph, fit.rates.noise_rad
    is_far = torch.zeros_like(graph.squares)
    is_far[graph.pinned] = 1
    is_far *= graph.squares > graph.from_grain((FAR_SIGMAS * noise_rad).square().float())
    step = JointStep(graph, fit.strained)
    precision = step.normal_equations(fit.belief.probability, noise_rad)[0]
    pull = step.normal_equations(is_far, noise_rad)[1] + step.start
    shift = torch.linalg.solve(precision, pull)
    shift_sigmas = (shift * pull).sum(1).sqrt().cpu().numpy()
    if (pulled := shift_sigmas > 1).any():
        yield Note(
            "pin",
            "A pinned spot lies far from its model spot, and pulls its grain away by up to "
            f"{shift_sigmas.max():.0f} standard errors: grain {{grains}}. Unmark it to unpin.",
            grains=_rows(pulled),
        )
    linked = set(graph.edges.spot[graph.pinned].tolist())
    if idle := sorted({grain for spot, grain in case.pins.items() if spot not in linked}):
        words = (
            "A pinned spot is near no model spot of grain {grains}, and takes no part in the fit."
        )
        yield Note("pin", words, grains=tuple(idle))


def _about_rivals(case: Case, fit: Fit, verdict: Verdict) -> Iterator[Note]:
    for rival, words in RIVAL_WORDS.items():
        if (beaten := verdict.rival == rival).any():
            yield Note("doubtful", f"These grains {words}: {{grains}}.", grains=_rows(beaten))
    for pair in verdict.copies:
        words = "Grains {grains} are one grain twice: merge them."
        yield Note("copies", words, ({"action": "merge"},), pair)
    if case.undecided:
        words = "A related orientation explains the spots of these grains about as well: {grains}."
        yield Note("ambiguous", words, grains=tuple(case.undecided))


def _about_settings(case: Case, fit: Fit) -> Iterator[Note]:
    solution, setup = case.solution, case.scene.setup
    log_odds = solution.quality.setting_log_odds
    for index in np.unique(solution.grains.phase):
        phase, mine = setup.phases[index], solution.grains.phase == index
        count = ambiguous_settings(phase, fit.graph.poles[index])
        if (is_open := mine & (log_odds < MIN_LOG_ODDS)).any():
            words = (
                f"{phase.name}: for these grains, the intensities do not rule out another "
                "orientation with the same spot positions, or a twin of both: {grains}. See "
                "setting_log_odds."
            )
            yield Note("ambiguous", words, grains=_rows(is_open))
        elif count > 1 and np.isfinite(log_odds[mine]).all():
            yield Note(
                "setting",
                f"{phase.name}: of the {count} orientations that give the same spot positions, the "
                f"intensities chose one, by log odds of {log_odds[mine].min():.0f} or more.",
            )
        elif count > 1:
            hint = " With its atoms and the radiation stated, the intensities can choose."
            yield Note(
                "ambiguous",
                f"{phase.name}: its lattice is more symmetric than its Laue class, so each "
                f"orientation is one of {count} that give the same spot positions."
                + hint
                * (not has_structure_factors(phase, setup.radiation)),
            )


def _about_volumes(case: Case, fit: Fit) -> Iterator[Note]:
    setup, phases = case.scene.setup, np.unique(case.solution.grains.phase)
    if not (fit.intensities and fit.intensities.are_telling):
        if len(case.solution.grains) > 1:
            words = "No intensities tell the grains' volumes, so their shares are set equal."
            yield Note("volumes", words)
    elif len(phases) > 1 and not all(
        has_structure_factors(setup.phases[n], setup.radiation) for n in phases
    ):
        yield Note(
            "volumes",
            "Volume shares compare only within a phase, unless each phase's atoms and the "
            "radiation are stated.",
        )


def _about_subgrains(case: Case, verdict: Verdict) -> Iterator[Note]:
    pairs = close_pairs(case.scene.setup, case.solution.grains, beyond_chance=True)
    if len(close := np.setdiff1d(pairs, np.array(verdict.copies, int))):
        yield Note(
            "subgrains",
            "Each of these grains has nearly the orientation of another: {grains}. They are "
            "subgrains, neighbours in a texture, or parts of one grain with streaked spots.",
            grains=tuple(close.tolist()),
        )


def _about_residuals(case: Case, fit: Fit) -> Iterator[Note]:
    setup = case.solution.setup
    if not case.solution.converged:
        words = (
            "The fit has not converged: refit, and check the noise and the transport's parameter."
        )
        yield Note("convergence", words)
    yield from case.about_geometry
    if setup.noise_deg and not fit.free:
        measured = fit.rates.measured_noise_rad(fit.belief, fit.graph.squares)
        measured_deg = math.degrees(measured.median())
        if abs(math.log(measured_deg / setup.noise_deg)) > math.log(MAX_NOISE_RATIO):
            yield Note(
                "noise",
                f"noise_deg is {setup.noise_deg:g}, but the residuals show {measured_deg:.3g}. "
                "Leave it out to have it estimated.",
                ({"action": "describe", "changes": {"noise_deg": None}},),
            )


def _about_requests(case: Case) -> Iterator[Note]:
    solution, count = case.solution, case.settings.grain_count
    if case.settings.strain and not solution.quality.strained.all():
        words = "These grains have too few spots to show their strain: {grains}."
        yield Note("strain", words, grains=_rows(~solution.quality.strained))
    if isinstance(count, int) and count > len(solution.grains):
        yield Note("count", f"The search had only {len(solution.grains)} candidates, not {count}.")


def _about_frames(case: Case) -> Iterator[Note]:
    scene, setup = case.scene, case.scene.setup
    count = np.bincount(scene.view, minlength=len(scene.views.live)).reshape(
        -1, len(setup.detectors)
    )
    is_weak = weak_frames(count, count_per_view(setup, case.solution.model_spots))
    is_weak &= (count > 0) | (count_per_view(setup, scene.spots) == 0)  # or the user has marked it
    # A spot list gives the spots of a repeated angle to its first frame.
    angle = scene.angle[:: len(setup.detectors)]
    is_weak &= (count > 0) | (np.bincount(angle, count.sum(1))[angle] == count.sum(1))[:, None]
    if len(weak := np.flatnonzero(is_weak.any(1))):
        angles = some_of([f"{setup.omega_deg[frame]:g}°" for frame in weak])
        subject = "1 frame is" if len(weak) == 1 else f"{len(weak)} frames are"
        words = f"{subject} weak or blank (ω = {angles}). What they lack counts against no grain."
        yield Note("weak frames", words)


def advise(case: Case) -> tuple[Note, ...]:
    if not len(case.scene):
        words = "There are no spots to index. Check the images, or lower the detection threshold."
        return (Note("no grain", words),)
    parts = [_about_mistakes(case)] + [_about_lattice(case)] * (not case.mistakes)
    if (fit := case.fit) and case.verdict:
        parts += [_about_unexplained(case), _about_box(case)]
        parts += [_about_pins(case, fit)] if case.pins else []
        parts += [
            _about_rivals(case, fit, case.verdict),
            _about_settings(case, fit),
            _about_subgrains(case, case.verdict),
            _about_residuals(case, fit),
            _about_volumes(case, fit),
        ]
    return tuple(chain(*parts, _about_frames(case), _about_requests(case)))

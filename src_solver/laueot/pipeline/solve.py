"""The two things that the solver does: index spots, and refit given grains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from laueot.checks.advice import Case, advise
from laueot.checks.geometry import OR_STRAIN, RIVAL_GEOMETRY, review_geometry
from laueot.checks.lattice import Contender, contenders
from laueot.checks.merohedry import choose_settings
from laueot.checks.mistakes import Mistake, find_mistakes, rest_on
from laueot.checks.related import contests
from laueot.fit.graph import check_device
from laueot.fit.outcome import empty_solution, solution_of
from laueot.fit.rates import NO_LESSONS, Lessons
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.fixtures import find_fixtures
from laueot.matching.scene import Scene
from laueot.model.adjustments import changed_parts, detector_parts
from laueot.model.crystal import list_poles
from laueot.model.geometry import Setup
from laueot.model.notes import Note, Reason
from laueot.model.relations import find_twins
from laueot.model.settings import Settings
from laueot.model.solution import Solution
from laueot.model.tables import Grains, Spots, check_indices, join_grains
from laueot.pipeline.rescue import with_geometry_found, with_slips
from laueot.pipeline.rounds import find_grains, settled, with_hints
from laueot.pipeline.stages import Known, Task, calibrated, fit_jointly, keep, nothing_known
from laueot.runtime.errors import InputError
from laueot.runtime.memory import reusing_memory
from laueot.runtime.progress import Progress, silent
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import as_candidates
from laueot.search.estimate import likeliest_noise_rad, useful_poles
from laueot.search.prototypes import elbow

MOST_CHOICES = 3
# How far a grain may turn between two points of a scan. A weak one is lost in so wide a match.
HINT_WIDTHS_RAD = np.radians([0.3, 0.075])


@dataclass(frozen=True)
class Start:
    """Grains to fit. They all stay, in their order, however little speaks for them.

    Parameters
    ----------
    noise_deg, d_min_A
        Each grain's noise and each phase's smallest spacing, from an earlier solution.
    pins
        Spots, and the grains that they must belong to, both by their rows.
    search
        Also search the unexplained spots, for grains other than the `banned`.
    frame, banned_frame
        In a raster scan, each grain's frame.
    only_bare_frames
        In a raster scan, search only the frames that have no grain yet.
    hints
        Grains that may be here too, give or take a small turn. A search tries them first.
    lessons
        From the last point of a scan.
    stated
        The set-up as it was before an earlier calibration. What that changed stays free.
    """

    grains: Grains
    noise_deg: np.ndarray | None = None
    d_min_A: Sequence[float] | None = None
    pins: Mapping[int, int] = field(default_factory=dict)
    search: bool = False
    banned: Grains = field(default_factory=lambda: join_grains([]))
    frame: np.ndarray | None = None
    banned_frame: np.ndarray | None = None
    hints: Grains = field(default_factory=lambda: join_grains([]))
    stated: Setup | None = None
    only_bare_frames: bool = False
    lessons: Lessons = NO_LESSONS


def _lattices(known: Known, task: Task) -> dict[int, Contender]:
    """For the strongest grain of each phase or, with none, for the best that lost to a rival."""
    if known.fit is None and (beaten := known.beaten):
        known = replace(known, poles=useful_poles(known.scene, known.poles, [beaten]))
        known = fit_jointly(known, Task(Settings(device=task.settings.device)), [beaten])
    return contenders(known.scene, known.fit.holders) if known.fit else {}


def _without_the_mistaken(
    known: Known, task: Task, mistakes: Sequence[Mistake], lattices: Mapping[int, Contender]
) -> Known:
    """Without the grains of a lattice that is not there, or from a detector that is mirrored."""
    if known.fit is None:
        return known
    absent = [phase for phase, best in lattices.items() if best.wins]
    wrong = np.isin(known.fit.graph.grains.phase, absent) | rest_on(known.fit, mistakes)
    return settled(keep(known, task, ~wrong), task)


def _checked(
    known: Known, task: Task, may_drop: bool, may_start_again: bool
) -> tuple[Known, list[Mistake], dict[int, Contender]]:
    """Against slips, mistakes in the set-up, and other lattices."""
    if may_start_again:
        known = with_slips(known, task)
    lattices, mistakes = _lattices(known, task), []
    if len(known.scene):
        mistakes = find_mistakes(known.scene, known.poles, known.fit, task.progress)
    if may_drop:
        known = _without_the_mistaken(known, task, mistakes, lattices)
    return known, mistakes, lattices


def _is_mimicry(as_stated: Mapping[int, Contender], as_found: Mapping[int, Contender]) -> bool:
    """Whether the geometry that was found only mimics another lattice, which does better where
    the detectors are said to be. A detector out of place bends the pattern much as strain does."""
    pairs = ((as_stated[n], as_found[n]) for n in as_stated.keys() & as_found.keys())
    return any(
        stated.wins
        and (stated.beats(found.claim) or stated.log_odds > found.log_odds + MIN_LOG_ODDS)
        for stated, found in pairs
    )


def _with_best_settings(known: Known, task: Task) -> tuple[Known, list[int]]:
    """With each grain that loses to a related orientation turned to that one. Also returns the
    grains whose contest is too close to call."""
    if not (known.fit and known.verdict):
        return known, []
    held = contests(known.fit, known.verdict, task.protected, task.settings.device)
    if winners := {each.row: each.winner for each in held if each.is_new}:
        grains = [winners.get(n, grain) for n, grain in enumerate(known.grains)]
        known = replace(known, poles=useful_poles(known.scene, known.poles, grains))
        known = fit_jointly(known, task, grains)
    return known, [each.row for each in held if each.lead < MIN_LOG_ODDS]


def _with_settings_by_intensity(known: Known, task: Task) -> Known:
    """With each grain in the setting that its intensities favour. The more grains are right, the
    better the intensities are known, so this is repeated."""
    turned = known
    for left in range(MOST_CHOICES, -1, -1):
        if not turned.fit:
            break
        choice = choose_settings(turned.fit)
        rows = np.flatnonzero(choice.is_turned[task.protected :]) + task.protected
        if not (left and len(rows)):
            return turned if np.isfinite(choice.log_odds).any() else known
        grains = list(turned.grains)
        for n in rows:
            grains[n] = replace(grains[n], orientation=grains[n].orientation @ choice.turn[n])
        turned = fit_jointly(turned, task, grains, final=True)
    return known


def _with_given(known: Known, task: Task, start: Start) -> Known:
    scene, setup, poles = known.scene, known.scene.setup, known.poles
    if start.d_min_A is not None:
        poles = [
            list_poles(phase, setup.wavelength_A, phase.d_min_A or spacing_A)
            for phase, spacing_A in zip(setup.phases, start.d_min_A, strict=True)
        ]
    if not len(start.grains):
        return replace(known, poles=poles)
    if not len(scene):
        raise InputError("there are no spots left to fit the grains to: undo, or unmark some")
    if start.noise_deg is None:
        given = as_candidates(start.grains, likeliest_noise_rad(scene, poles, start.grains))
    else:
        given = as_candidates(start.grains, np.radians(start.noise_deg))
    if start.d_min_A is None:
        poles = useful_poles(scene, poles, given)
    known = fit_jointly(replace(known, poles=poles), task, given, final=not start.search)
    return calibrated(known, task, final=not start.search)


def _last_fit(known: Known, task: Task) -> Known:
    """With the count that was asked for in place of the verdict's, and with any strain."""
    count = task.settings.grain_count
    if count != "auto" and not task.protected:
        chosen = known.curve.candidates[: elbow(known.curve.gain) if count == "elbow" else count]
        known = fit_jointly(known, task, as_candidates(chosen, known.noise_rad or 0), final=True)
    elif task.settings.strain:
        known = fit_jointly(known, task, known.grains, final=True)
    return _with_settings_by_intensity(known, task)


def _solution(known: Known, left_out: np.ndarray) -> Solution:
    """`left_out` (I,) is the `Reason` of each spot that is not in the scene."""
    scene = known.scene
    if known.fit and known.verdict:
        log_odds = choose_settings(known.fit).log_odds
        quality = replace(known.verdict.quality, setting_log_odds=log_odds)
        solution = solution_of(known.fit, quality, known.verdict.echoes.has_repeats)
        likeliest = known.verdict.echoes.reasons(known.verdict.clutter)
        is_outlier = solution.matches.grain[scene.source] < 0
        solution.matches.reason[scene.source[is_outlier]] = likeliest[is_outlier]
    else:
        solution = empty_solution(scene, known.poles)
    solution.matches.reason[left_out > 0] = left_out[left_out > 0]
    twins = tuple(find_twins(solution.setup, solution.grains))
    return replace(solution, gain_curve=known.curve, tries=known.effort.tries, twins=twins)


def _found(
    setup: Setup,
    spots: Spots,
    start: Start,
    task: Task,
    excluded: np.ndarray | None,
    blind: np.ndarray | None,
) -> tuple[Known, Task, np.ndarray]:
    """The grains, before any check of the set-up. Also the task with what `start` adds to it, and
    the `Reason` (I,) of each spot that is not in the scene."""
    settings = task.settings
    check_device(settings.device)
    if setup.source_distance_mm and settings.m_step == "alternating":
        raise InputError("a point source needs the joint M-step")
    check_indices("a spot's detector", spots.detector, len(setup.detectors))
    check_indices("a spot's frame", spots.frame, len(setup.omega_deg))
    check_indices("a grain's phase", start.grains.phase, len(setup.phases))
    left_out = find_fixtures(setup, spots)
    left_out[list(start.pins)] = Reason.NONE
    if excluded is not None:
        left_out[excluded] = Reason.MARKED
    scene = Scene(setup, spots, left_out > 0, blind)
    place = np.full(len(spots), -1)
    place[scene.source] = np.arange(len(scene))
    pins = {int(place[spot]): n for spot, n in start.pins.items() if place[spot] >= 0}
    task = replace(task, pins=pins, protected=len(start.grains), banned=start.banned)

    free = () if settings.calibrate is False else changed_parts(start.stated or setup, setup)
    if settings.calibrate:
        free = tuple(dict.fromkeys([*detector_parts(setup), *free]))
    known = _with_given(replace(nothing_known(scene, free), lessons=start.lessons), task, start)
    if start.search and len(scene):
        if len(start.hints):
            hints = (as_candidates(start.hints, width_rad) for width_rad in HINT_WIDTHS_RAD)
            known = with_hints(known, task, *hints)
        known = find_grains(known, task)
    return known, task, left_out


def solve_point(
    setup: Setup,
    spots: Spots,
    start: Start,
    settings: Settings,
    excluded: np.ndarray,
    blind: np.ndarray | None,
) -> tuple[Solution, Lessons]:
    """As `solve`, for one point of a scan: with no notes, and with lessons for the next point."""
    known, task, left_out = _found(setup, spots, start, Task(settings), excluded, blind)
    known = _last_fit(known, task) if start.search else known
    return _solution(known, left_out), known.without_fit().lessons.for_other_spots()


@reusing_memory()
def solve(
    setup: Setup,
    spots: Spots,
    start: Start,
    settings: Settings,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
    workers: Workers = thread_map,
    blind: np.ndarray | None = None,
) -> Solution:
    """`blind` (D, B, B) marks the masked and the dead cells of each detector."""
    task = Task(settings, progress, workers)
    known, task, left_out = _found(setup, spots, start, task, excluded, blind)
    stated, has_spots = start.stated or setup, len(known.scene) > 0
    may_start_again = start.search and settings.calibrate is not False and not len(start.grains)
    known, mistakes, lattices = _checked(known, task, start.search, may_start_again)
    if may_start_again and has_spots and (found := with_geometry_found(known, task, mistakes)):
        checked = _checked(found, task, may_drop=True, may_start_again=True)
        if checked[0].grains and not _is_mimicry(lattices, checked[2]):
            known, mistakes, lattices = checked
    undecided: list[int] = []
    if start.search:
        if settings.grain_count == "auto":
            known, undecided = _with_best_settings(known, task)
        known = _last_fit(known, task)
    solution = _solution(known, left_out)
    about_geometry: list[Note] = []
    if known.fit:
        added, about_geometry = review_geometry(known.fit, stated, settings.calibrate is False)
        about_geometry += [RIVAL_GEOMETRY] * known.has_rival_geometry
        about_geometry += [OR_STRAIN] * known.may_be_strain
        quality = replace(solution.quality, covariance=solution.quality.covariance + added)
        solution = replace(solution, quality=quality)
    notes = advise(
        Case(
            known.scene,
            solution,
            settings,
            known.fit,
            known.verdict,
            mistakes,
            task.pins,
            undecided,
            lattices,
            about_geometry,
        )
    )
    return replace(solution, notes=tuple(note.text for note in notes), findings=notes)


def index(
    setup: Setup,
    spots: Spots,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
) -> Solution:
    """Find the grains that explain `spots`, apart from those marked in `excluded` (I,)."""
    start = Start(join_grains([]), search=True)
    return solve(setup, spots, start, settings or Settings(), excluded, progress)


def refit(
    setup: Setup,
    spots: Spots,
    grains: Grains,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
) -> Solution:
    """Fit given grains. They all stay, in their order, however little speaks for them."""
    return solve(setup, spots, Start(grains), settings or Settings(), excluded, progress)

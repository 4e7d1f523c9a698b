"""What the user should know about a solution, the gravest first."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations, starmap

import numpy as np
import torch

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.verdict import Verdict
from laueot.matching.scene import Scene, count_per_view, weak_frames
from laueot.model.crystal import ambiguous_settings
from laueot.model.geometry import Setup
from laueot.model.notes import GRAVE, Note, Reason, merged, some_of
from laueot.model.reflectivity import has_structure_factors
from laueot.model.relations import close_pairs, have_one_pattern
from laueot.model.settings import Settings
from laueot.model.solution import Solution
from laueot.refine.gauss_newton import JointStep
from laueot.refine.joint_fit import Fit
from laueot.report.geometry import Review, review_geometry

NO_GRAIN = Note(
    "no grain",
    "No grain was found. Check each detector's distance, beam centre and pixel size, the phase, "
    "the energy range and the angles, and index again.",
)
NOT_CONVERGED = Note(
    "convergence",
    "The fit has not converged, so the grains may still move. Refit. If this note stays, check "
    "the stated noise and the transport's parameter.",
)
RIVAL_WORDS = {
    "chance": "a random orientation would match as many spots",
    "poles": "the spots come from too few different lattice planes to fix an orientation",
    "angles": "the spots match on single frames only, and not as the sample rotates",
    "sublattice": "a twin of another grain, or another lattice, would give the same spots",
    "zones": "the spots lie on only a few zones, which another lattice would match as well",
    "tail": "the spots may be the tails of a neighbour's streaks",
}


def _about_unlisted(solution: Solution) -> Iterator[Note]:
    unlisted = np.sum(solution.matches.reason == Reason.UNLISTED)
    others = np.sum(solution.matches.reason == Reason.UNEXPLAINED)
    if unlisted > max(tuning.ENOUGH_SPOTS, others):
        yield Note(
            "lattice",
            f"The lattice fits only in part: {unlisted:,} spots come from planes of the grains "
            "that the stated phases should not show. Check whether the energy range is wider than "
            "stated, d_min_A is too large, or a phase is missing.",
        )


def _about_unexplained(solution: Solution, scene: Scene) -> Iterator[Note]:
    spots, reason = scene.spots, solution.matches.reason
    counts = np.isin(reason, (Reason.NONE, Reason.UNEXPLAINED, Reason.UNLISTED))
    brightness = np.nan_to_num(spots.intensity, nan=np.inf)
    # Beside the grains' own spots, since most of all may be noise.
    own = brightness[reason == Reason.NONE]
    bright = counts & (brightness >= np.quantile(own, 0.25, method="lower") if len(own) else True)
    lost = bright & (reason != Reason.NONE)
    if 2 * lost.sum() > bright.sum() + 3 * math.sqrt(bright.sum()):
        yield Note(
            "unexplained",
            f"Most bright spots are unexplained ({lost.sum():,} of {bright.sum():,}). Grains or a "
            "phase are missing, or the set-up is off: do not take this for the whole sample.",
        )
        return
    for index, detector in enumerate(solution.setup.detectors):
        total, left = (np.sum(each & (spots.detector == index)) for each in (bright, lost))
        if total >= tuning.ENOUGH_SPOTS and 2 * left > total + 3 * math.sqrt(total):
            words = f"Most bright spots on detector {detector.name} are unexplained"
            advice = ", so it adds little to the grains. Check its distance, beam centre and flips."
            yield Note("unexplained", f"{words} ({left:,} of {total:,}){advice}")


def _rows(chosen: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())


def _about_box(solution: Solution) -> Iterator[Note]:
    size_mm = np.array(solution.setup.sample_size_mm)
    beyond_mm = np.abs(solution.grains.position_mm) - size_mm / 2
    error_mm = np.sqrt(solution.quality.own_variance[:, 3:])
    outside = ((beyond_mm > tuning.REACH_SIGMAS * error_mm) & (size_mm > 0)).any(1)
    if outside.any():
        yield Note(
            "outside",
            f"{{Named}}: the centre is up to {beyond_mm[outside].max():.2g} mm outside the sample. "
            "Delete what belongs to the holder. If nothing does, enlarge sample_size_mm.",
            grains=_rows(outside),
        )


def _about_pins(fit: Fit, task: Task) -> Iterator[Note]:
    graph, noise_rad = fit.graph, fit.model.noise_rad
    is_far = torch.zeros_like(graph.squares)
    is_far[graph.pinned] = 1
    is_far *= graph.squares > graph.from_grain((tuning.REACH_SIGMAS * noise_rad).square().float())
    step = JointStep(graph, fit.strained)
    precision = step.equations(fit.belief.probability, noise_rad)[0]
    pull = step.equations(is_far, noise_rad)[1] + step.start
    shift = torch.linalg.solve(precision, pull)
    shift_sigmas = (shift * pull).sum(1).sqrt().cpu().numpy()
    if (pulled := shift_sigmas > 1).any():
        yield Note(
            "pin",
            "{Named}: a pinned spot lies far from its predicted spot, and pulls the grain away by "
            f"up to {shift_sigmas.max():.0f} standard errors. Undo the pin, and refit.",
            grains=_rows(pulled),
        )
    linked = set(graph.edges.spot[graph.pinned].tolist())
    if idle := sorted({grain for spot, grain in task.pins.items() if spot not in linked}):
        words = "{Named}: a pinned spot is near no predicted spot, and takes no part in the fit."
        words += " Undo the pin, or pin it to another grain."
        yield Note("pin", words, grains=tuple(idle))


def _about_rivals(verdict: Verdict) -> Iterator[Note]:
    for rival, words in RIVAL_WORDS.items():
        if (beaten := np.array([each.rival == rival for each in verdict.grains])).any():
            advice = "Such a grain may not exist: delete it, unless you know that it does."
            yield Note("doubtful", f"{{Named}}: {words}. {advice}", grains=_rows(beaten))
    for pair in verdict.copies:
        words = "Grains {grains} are one grain twice: merge them."
        yield Note("copies", words, ({"action": "merge"},), pair)


def _about_settings(solution: Solution, fit: Fit) -> Iterator[Note]:
    setup = solution.setup
    log_odds = solution.quality.setting_log_odds
    for index in np.unique(solution.grains.phase):
        phase, mine = setup.phases[index], solution.grains.phase == index
        count = ambiguous_settings(phase, fit.graph.poles[index])
        if (is_open := mine & (log_odds < tuning.DECISIVE)).any():
            words = (
                f"{{Named}} of {phase.name}: another orientation gives the same spot positions, "
                "and neither intensities nor strains rule it out, or a twin of both. Say so when "
                "you publish the orientation. The column setting_log_odds has the odds."
            )
            yield Note("ambiguous", words, grains=_rows(is_open))
        elif count > 1 and np.isfinite(log_odds[mine]).all():
            yield Note(
                "setting",
                f"{phase.name}: of the {count} orientations that give the same spot positions, the "
                f"intensities chose one, by log odds of {log_odds[mine].min():.0f} or more.",
            )
        elif count > 1:
            words = (
                f"{phase.name}: its lattice is more symmetric than its Laue class, so each "
                f"orientation is one of {count} that give the same spot positions."
            )
            if not has_structure_factors(phase, setup.radiation):
                words += " State its atoms and the radiation, so that the intensities can choose."
            yield Note("ambiguous", words)


def _about_few_spots(solution: Solution, is_partial: bool) -> Iterator[Note]:
    """If they are also only a part of the bright spots, nothing confirms the lattice."""
    if (most := np.bincount(solution.matches.grain + 1)[1:].max(initial=0)) < 2 * tuning.FEW_SPOTS:
        words = f"No grain has more than {most} spots, which other lattices may fit as well."
        words += " Confirm the phase in another way, or measure more spots."
        doubted = tuple(range(len(solution.grains))) if is_partial else ()
        yield Note("absences", words, grains=doubted, trust=1 / 2)


def _about_phases(solution: Solution) -> Iterator[Note]:
    probability = solution.quality.phase_probability
    if (is_open := (probability > 0) & (probability < tuning.DECIDED)).any():
        words = (
            "{Named}: the spots do not decide the phase, so its name in the table may be wrong. "
            "Read phase_probability, and take away any phase that cannot be there."
        )
        if any(starmap(have_one_pattern, combinations(solution.setup.phases, 2))):
            words += " Between two cells of one shape, an exact energy range can decide."
        yield Note("phase", words, grains=_rows(is_open))


def _about_volumes(solution: Solution, fit: Fit) -> Iterator[Note]:
    setup, phases = solution.setup, np.unique(solution.grains.phase)
    if not (fit.intensities and fit.intensities.are_telling):
        if len(solution.grains) > len(np.unique(solution.grains.frame)):
            words = "No intensities tell the grains' volumes, so their shares are set equal."
            words += " Do not read sizes from them."
            yield Note("volumes", words)
    elif len(phases) > 1 and not all(
        has_structure_factors(setup.phases[n], setup.radiation) for n in phases
    ):
        yield Note(
            "volumes",
            "Volume shares compare only within a phase, as their large errors say. To compare "
            "phases, state each one's atoms and the radiation.",
        )


def _about_subgrains(solution: Solution, verdict: Verdict) -> Iterator[Note]:
    pairs = close_pairs(solution.setup, solution.grains, beyond_chance=True)
    if len(close := np.setdiff1d(pairs, np.array(verdict.copies, int))):
        yield Note(
            "subgrains",
            "{Named}: each has nearly the orientation of another. They are subgrains, neighbours "
            "in a texture, or parts of one grain with streaked spots. Merge only such parts.",
            grains=tuple(close.tolist()),
        )


def _about_noise(fit: Fit) -> Iterator[Note]:
    setup = fit.graph.scene.setup
    if setup.noise_deg and not fit.free:
        measured = fit.model.measured_noise_rad(fit.belief, fit.graph.squares)
        measured_deg = math.degrees(measured.median())
        if abs(math.log(measured_deg / setup.noise_deg)) > math.log1p(tuning.NOTABLE_EFFECT):
            yield Note(
                "noise",
                f"noise_deg is {setup.noise_deg:g}, but the residuals show {measured_deg:.3g}, so "
                "the errors are off. Leave it out to have it estimated.",
                ({"action": "describe", "changes": {"noise_deg": None}},),
            )


def _about_requests(solution: Solution, settings: Settings) -> Iterator[Note]:
    count = settings.grain_count
    if (settings.strain or solution.quality.strained.any()) and not solution.quality.strained.all():
        words = "{Named}: too few spots show the strain, so it is left empty."
        yield Note("strain", words, grains=_rows(~solution.quality.strained))
    if isinstance(count, int) and count > len(solution.grains):
        yield Note("count", f"The search had only {len(solution.grains)} candidates, not {count}.")


def _about_frames(solution: Solution, scene: Scene) -> Iterator[Note]:
    setup = scene.setup
    count = np.bincount(scene.view, minlength=len(scene.angle)).reshape(len(setup.omega_deg), -1)
    is_weak = weak_frames(count, count_per_view(setup, solution.model_spots))
    is_weak &= (count > 0) | (count_per_view(setup, scene.spots) == 0)  # or the user has marked it
    # A spot list gives the spots of a repeated angle to its first frame.
    angle = scene.angle[:: len(setup.detectors)]
    is_weak &= (count > 0) | (np.bincount(angle, count.sum(1))[angle] == count.sum(1))[:, None]
    if len(weak := np.flatnonzero(is_weak.any(1))):
        angles = some_of([f"{setup.omega_deg[frame]:g}°" for frame in weak])
        subject = "1 frame is" if len(weak) == 1 else f"{len(weak)} frames are"
        words = f"{subject} weak or blank (ω = {angles}). What they lack counts against no grain."
        yield Note("weak frames", words)


def _with_doubts(solution: Solution, review: Review, notes: list[Note]) -> Solution:
    """With the errors that the set-up adds, and with what notes take from the phases' odds."""
    quality, size = solution.quality, solution.quality.covariance.shape[1]
    own = quality.covariance + review.own[:, :size, :size]
    probability = quality.phase_probability.copy()
    for note in notes:
        probability[list(note.grains)] *= note.trust
    quality = replace(
        quality,
        covariance=own + review.shared[:, :size, :size],
        own_variance=own.diagonal(0, 1, 2)[:, :6],
        phase_probability=probability,
    )
    return replace(solution, setup=review.setup, quality=quality)


def with_advice(
    solution: Solution, description: Description, task: Task, stated: Setup
) -> Solution:
    """With its notes, and with the errors that the set-up adds to those of the grains."""
    scene, fit, verdict = description.scene, description.fit, description.verdict
    if not len(scene):
        words = "There are no spots to index. Check the images, or lower the detection threshold."
        return replace(solution, notes=(words,), findings=(Note("no grain", words),))
    proposed = merged(description.notes)
    notes = [] if fit else [NO_GRAIN]
    notes += (note for note in proposed if note.kind in GRAVE)
    notes.sort(key=lambda note: not (note.kind == "lattice" and note.remedies))
    if not description.has_note("set-up", "lattice"):
        notes += _about_unlisted(solution)
    if fit and verdict:
        review = review_geometry(fit, stated, is_held=task.settings.calibrate is False)
        unexplained = list(_about_unexplained(solution, scene))
        few_spots = list(_about_few_spots(solution, is_partial=bool(unexplained)))
        solution = _with_doubts(solution, review, proposed + few_spots)
        said = (*GRAVE, "absences") if description.has_note("lattice") else GRAVE
        notes += chain(
            unexplained,
            _about_box(solution),
            _about_pins(fit, task) if task.pins else (),
            _about_rivals(verdict),
            few_spots,
            _about_phases(solution),
            _about_settings(solution, fit),
            _about_subgrains(solution, verdict),
            () if solution.converged else [NOT_CONVERGED],
            review.notes,
            (note for note in proposed if note.kind not in said),
            _about_noise(fit),
            _about_volumes(solution, fit),
        )
    if not scene.views.is_scan:
        notes += _about_frames(solution, scene)
    notes += _about_requests(solution, task.settings)
    return replace(solution, notes=tuple(note.text for note in notes), findings=tuple(notes))

"""What the user should know about a solution, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from laueot.checks.mistakes import likely_mistakes
from laueot.fit.calibrate import calibration_step
from laueot.fit.em import Fit
from laueot.fit.gauss_newton import JointStep
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.scene import Scene, count_per_view, weak_frames
from laueot.model.crystal import Poles, ambiguous_settings
from laueot.model.settings import Settings
from laueot.model.solution import Solution
from laueot.runtime.progress import Progress
from laueot.search.candidates import as_candidates

LITTLE_INDEXED = 0.1  # of a detector's spots
MIN_SPOTS_TO_ASK = 20
MAX_SYSTEMATIC_SIGMAS = 0.3
MAX_NOISE_RATIO = 1.3
CHECKED_GRAINS = 30  # enough to show a systematic error


def _about_geometry(
    scene: Scene, poles: Sequence[Poles], solution: Solution, progress: Progress
) -> Iterator[str]:
    detector, matched = (
        scene.spots.detector[scene.source],
        solution.matches.grain[scene.source] >= 0,
    )
    count = np.bincount(detector, minlength=len(scene.setup.detectors))
    share = np.bincount(detector, matched, len(count)) / np.maximum(count, 1)
    best = np.argsort(-solution.quality.log_odds)[:5]
    known = as_candidates(solution.grains[best], 3 * np.radians(solution.quality.noise_deg[best]))
    # Beside a detector that indexes, one with a few chance matches has failed too.
    failed = (share < max(LITTLE_INDEXED, 0.4 * share.max())) & (count >= MIN_SPOTS_TO_ASK)
    if not len(solution.grains):
        yield (
            "No grain was found. Check each detector's distance, centre and pixel size, the phase, "
            "the wavelength band and the angles."
        )
    for index in np.flatnonzero(failed):
        name = scene.setup.detectors[index].name
        if failed.all() and known:  # few of many grains, as on one crowded frame
            continue
        if known:
            yield f"Only {share[index]:.0%} of the spots on detector {name} are indexed."
        if mistakes := likely_mistakes(scene, poles, int(index), known, progress):
            yield f"The spots on {name} index if " + ", or if ".join(mistakes) + "."


def _about_fit(fit: Fit, solution: Solution, settings: Settings) -> Iterator[str]:
    setup, step = solution.setup, JointStep(fit.graph, fit.strained)
    if not solution.converged:
        yield "The fit has not converged: refit, and check the noise and the transport's parameter."
    check = calibration_step(
        step, fit.belief, fit.rates.noise_rad, 500 if settings.calibrate else CHECKED_GRAINS
    )
    by_chance = 6 * len(setup.detectors)
    if settings.calibrate:
        if check.held:
            yield "Calibration held what the data cannot determine: " + "; ".join(check.held) + "."
    elif check.chi_square > 5 * by_chance and check.shift_sigmas > MAX_SYSTEMATIC_SIGMAS:
        also = "" if settings.strain else " Strain does the same (--strain)."
        yield (
            f"The residuals are systematic, by {check.shift_sigmas:.1f} times the noise: "
            f"a detector may be out of place. Try calibrating (--calibrate).{also}"
        )
    if setup.noise_deg and not settings.calibrate:
        measured = fit.rates.measured_noise_rad(fit.belief, fit.graph.squares)
        measured_deg = math.degrees(measured.median())
        if abs(math.log(measured_deg / setup.noise_deg)) > math.log(MAX_NOISE_RATIO):
            yield (
                f"noise_deg is {setup.noise_deg:g}, but the residuals show {measured_deg:.3g}. "
                "Leave it out to have it estimated."
            )
    if doubtful := int((solution.quality.log_odds <= MIN_LOG_ODDS).sum()):
        yield f"{doubtful} of the grains are no better than chance: see their log_odds."
    if settings.strain and not solution.quality.strained.all():
        yield (
            f"{(~solution.quality.strained).sum()} grains have too few spots to show their strain."
        )


def advise(
    scene: Scene,
    poles: Sequence[Poles],
    solution: Solution,
    fit: Fit | None,
    settings: Settings,
    progress: Progress,
) -> tuple[str, ...]:
    if not len(scene):
        return ("There are no spots to index. Check the images, or lower the detection threshold.",)
    notes = list(_about_geometry(scene, poles, solution, progress))
    if fit:
        notes += _about_fit(fit, solution, settings)
    count, expected = (
        count_per_view(scene.setup, each) for each in (scene.spots, solution.model_spots)
    )
    weak = np.flatnonzero(weak_frames(count, expected).any(1))
    if len(weak):
        angles = ", ".join(f"{scene.setup.omega_deg[frame]:g}°" for frame in weak[:12])
        notes.append(
            f"{len(weak)} frames are weak (ω = {angles}{', …' * (len(weak) > 12)}). "
            "What they lack is not counted against any grain."
        )
    if isinstance(settings.grain_count, int) and settings.grain_count > len(solution.grains):
        notes.append(
            f"The search had only {len(solution.grains)} candidates, not {settings.grain_count}."
        )
    for index in np.unique(solution.grains.phase):
        phase = scene.setup.phases[index]
        if (settings_count := ambiguous_settings(phase, poles[index])) > 1:
            notes.append(
                f"{phase.name}: its lattice is more symmetric than its Laue class, so each "
                f"orientation is one of {settings_count} that give the same spot positions."
            )
    return tuple(notes)

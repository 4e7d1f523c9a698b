"""The usual mistakes in describing a set-up. Each is a rival to the stated set-up, and is named
only if the same spots are likelier under it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from laueot.fit.em import Fit
from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles, misorientation_deg
from laueot.model.forward import triple
from laueot.model.geometry import BEAM, Setup, detector_axes, unit, with_detector
from laueot.model.stage import stage_axes, stage_rotations, stage_settings, with_axes
from laueot.runtime.progress import Progress
from laueot.search.candidates import Candidate, Matcher, as_candidates, untried
from laueot.search.poles import Effort, PoleSearch

PROBE_SWEEPS = 2
MIN_SPOTS_TO_ASK = 20
WITNESSES = 5  # known grains, that a mistake is tried on
DISTANCE_SCALES = np.geomspace(0.7, 1.4, 15).tolist()
WRONG_GRAIN_DEG = 1.0
EVERY_DETECTOR = -1
LOOSENESS = 3.0  # of their first matches on a detector that has not been fitted, in σ


@dataclass(frozen=True)
class Mistake:
    """`changes` are the keys of the experiment that mend it, or those of its `detector`."""

    detector: int
    words: str
    changes: dict[str, Any]
    setup: Setup


def _flips(setup: Setup, index: int) -> Iterator[Mistake]:
    """The seven other ways in which an image can lie on one detector."""
    detector = setup.detectors[index]
    row, col = np.array(detector.row_axis), np.array(detector.col_axis)
    for words, row_axis, col_axis in (
        ("mirrored left to right", row, -col),
        ("mirrored top to bottom", -row, col),
        ("turned by 180°", -row, -col),
        ("transposed", col, row),
        ("turned by 90°", -col, row),
        ("turned by 90°", col, -row),
        ("transposed and turned by 180°", -col, -row),
    ):
        flipped = replace(detector, row_axis=triple(row_axis), col_axis=triple(col_axis))
        axes = {
            "row_axis": (row_axis.round(6) + 0).tolist(),
            "col_axis": (col_axis.round(6) + 0).tolist(),
        }
        keys = ", ".join(f"{key}: {axis}" for key, axis in axes.items())
        yield Mistake(
            index,
            f"detector {detector.name} is {words} ({keys})",
            {"detector": detector.name, **axes},
            with_detector(setup, index, flipped),
        )


def mirror_image(setup: Setup, index: int) -> Mistake | None:
    """The pose of a lone detector that gives the same spots from the mirror images of the grains.
    The mirror holds the beam, and lies across the stage's axis if that turns."""
    detector, turns = setup.detectors[index], stage_settings(setup).any()
    if len(setup.detectors) > 1 or (turns and setup.goniometer):
        return None
    _, col_axis, normal = detector_axes(detector)
    across = np.cross(BEAM, normal) if abs(normal[0]) < 0.9 else col_axis
    if turns:
        across = np.array(setup.rotation_axis, float)
    across = unit(across - across[0] * BEAM + 1e-12)
    before = np.array([detector.center_mm, detector.row_axis, detector.col_axis], float)
    after = np.round(before - 2 * np.outer(before @ across, across), 6) + 0
    center_mm, row_axis, col_axis = map(triple, after)
    mirrored = replace(detector, center_mm=center_mm, row_axis=row_axis, col_axis=col_axis)
    pose = dict(zip(("center_mm", "row_axis", "col_axis"), after.tolist(), strict=True))
    words = f"it is transposed ({', '.join(f'{key}: {pose[key]}' for key in pose)})"
    changes = {"detector": detector.name, **pose}
    return Mistake(index, words, changes, with_detector(setup, index, mirrored))


def _reversals(setup: Setup, index: int) -> Iterator[Mistake]:
    """Of each axis that turns."""
    for name, axis in stage_axes(setup).items():
        if len(set(getattr(setup, f"{name}_deg"))) > 1:
            axes = stage_axes(setup) | {name: triple(0 - np.array(axis))}
            listed = {each: list(axes[each]) for each in axes}
            keys = {"goniometer": listed} if setup.goniometer else {"rotation_axis": listed[name]}
            key = f"the axis {name}" if setup.goniometer else "rotation_axis"
            words = f"the stage turns the other way (negate {key})"
            yield Mistake(index, words, keys, with_axes(setup, axes))


def _evidence(matcher: Matcher, starts: Sequence[Candidate]) -> float:
    """The log odds of those of these grains that stand, once they are fitted here."""
    pool = matcher.pool()
    fits = [matcher.refine(pool, matcher.strong, start) for start in starts]
    return sum(fit.score.log_odds for fit in matcher.admit(pool, fits)[0])


def _as_stated(stated: Setup, mistake: Mistake, frame: int, grain: Candidate) -> Candidate:
    """The mirror image of a grain, which gives its spots on this frame without the mistake."""
    axes = (detector_axes(each.detectors[mistake.detector]) for each in (stated, mistake.setup))
    now, then = axes
    mirror = stage_rotations(stated)[frame].T @ now.T @ then @ stage_rotations(mistake.setup)[frame]
    orientation = mirror @ grain.orientation * np.sign(np.linalg.det(mirror))
    return untried(
        grain.phase, orientation, triple(mirror @ grain.position_mm), grain.score.width_rad
    )


def _on_one_detector(
    scene: Scene,
    poles: Sequence[Poles],
    detector: int,
    known: Sequence[Candidate],
    progress: Progress,
) -> list[Mistake]:
    """Those under which its spots index best: several, where mirror images fit equally well."""
    setup, spots = scene.setup, scene.spots
    others = np.ones(len(spots), bool)
    others[scene.source] = spots.detector[scene.source] != detector
    noise_rad = np.radians(setup.noise_deg) if setup.noise_deg and not known else None

    def matcher_for(changed: Setup) -> Matcher:
        return Matcher(Scene(changed, spots, others, scene.views.blind), poles, noise_rad)

    mistakes = [*(() if known else _reversals(setup, detector)), *_flips(setup, detector)]
    stated, frame = matcher_for(setup), int(spots.frame[~others][0])
    leads: list[float] = []
    for mistake in mistakes:
        progress("Trying the usual set-up mistakes", len(leads) / len(mistakes))
        matcher, grains, unchanged = matcher_for(mistake.setup), known, known
        if not known:
            grains = PoleSearch(matcher, np.random.default_rng(0), Effort()).probe(
                matcher.pool(), PROBE_SWEEPS
            )
            unchanged = [_as_stated(setup, mistake, frame, grain) for grain in grains]
        # Twice, because the same grains differ by more than MIN_LOG_ODDS from one fit to the next.
        leads.append(_evidence(matcher, grains) - 2 * _evidence(stated, unchanged))
    bar = max(max(leads) / 2, 2 * MIN_LOG_ODDS)
    return [mistake for mistake, lead in zip(mistakes, leads, strict=True) if lead > bar]


def _wrong_distance(
    scene: Scene, poles: Sequence[Poles], known: Sequence[Candidate]
) -> list[Mistake]:
    """Detectors that are far from their stated distance smear each grain, so that a part of its
    pattern fits another orientation, or all of it only within degrees. A smaller error is left to
    calibration."""
    setup, best, mistakes = scene.setup, 2 * _evidence(Matcher(scene, poles, None), known), []
    for scale in DISTANCE_SCALES:
        detectors = tuple(
            replace(each, center_mm=triple(scale * np.array(each.center_mm)))
            for each in setup.detectors
        )
        matcher = Matcher(scene.moved(replace(setup, detectors=detectors)), poles, None)
        fits = [matcher.refine(matcher.pool(), matcher.strong, grain) for grain in known]
        if (evidence := sum(fit.score.log_odds for fit in fits)) > best:
            turns_deg = [
                misorientation_deg(
                    setup.phases[old.phase], old.orientation[None], new.orientation[None]
                )
                for old, new in zip(known, fits, strict=True)
            ]
            words = f"the detectors stand at about {scale:.2f} times their stated distance"
            mistake = Mistake(
                EVERY_DETECTOR, words, {"distance_scale": round(scale, 2)}, matcher.scene.setup
            )
            off_deg = max(np.median(turns_deg), np.degrees(known[0].score.width_rad / LOOSENESS))
            best, mistakes = evidence, [mistake] * bool(off_deg > WRONG_GRAIN_DEG)
    return mistakes


def _shown(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each grain's matches, and its model spots, on each detector: (N, D) each."""
    graph, detectors = fit.graph, len(fit.graph.scene.setup.detectors)
    seen = graph.edges.per_model(fit.belief.probability).cpu().numpy()
    cell = (np.arange(graph.shape[0])[:, None] * detectors + graph.view % detectors).ravel()
    matches, due = (
        np.bincount(cell, each, graph.shape[0] * detectors).reshape(-1, detectors)
        for each in (seen, graph.on_detector.ravel())
    )
    return matches, due


def suspect_detectors(scene: Scene, fit: Fit | None) -> list[int]:
    """Those that the strongest grain is missing from or, without one, all that have spots."""
    detectors = len(scene.setup.detectors)
    suspects = np.bincount(scene.view % detectors, minlength=detectors) >= MIN_SPOTS_TO_ASK
    if fit:
        matches, due = _shown(fit)
        best = matches.sum(1).argmax()
        home = matches[best].argmax()
        expected = due[best] * matches[best, home] / max(due[best, home], 1)
        suspects &= expected - 2 * matches[best] > MIN_LOG_ODDS
    return np.flatnonzero(suspects).tolist()


def find_mistakes(
    scene: Scene, poles: Sequence[Poles], fit: Fit | None, progress: Progress
) -> list[Mistake]:
    """Tried on each of the `suspect_detectors`."""
    known = []
    if fit:
        matches = _shown(fit)[0]
        best = matches.sum(1).argmax()
        home = matches[best].argmax()
        witnesses = np.argsort(-matches[:, home])[:WITNESSES]
        known = as_candidates(
            fit.graph.grains[witnesses], LOOSENESS * fit.rates.noise_rad.cpu().numpy()[witnesses]
        )
        # Only a smeared grain can be that far off.
        is_smeared = LOOSENESS * float(fit.rates.noise_rad[best]) > np.radians(WRONG_GRAIN_DEG)
        if is_smeared and (mistakes := _wrong_distance(scene, poles, known)):
            return mistakes
    return [
        mistake
        for detector in suspect_detectors(scene, fit)
        for mistake in _on_one_detector(scene, poles, detector, known, progress)
    ]


def rest_on(fit: Fit, mistakes: Sequence[Mistake]) -> np.ndarray:
    """(N,) the grains that have most of their spots on the mistaken detectors."""
    matches = _shown(fit)[0]
    detectors = sorted({each.detector for each in mistakes})
    wrong = matches if EVERY_DETECTOR in detectors else matches[:, detectors]
    return 2 * wrong.sum(1) > matches.sum(1)

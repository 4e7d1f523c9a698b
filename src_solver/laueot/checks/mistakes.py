"""The usual mistakes in describing a set-up, tried one by one when spots do not index."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from laueot.matching.evidence import CONVINCING
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles
from laueot.model.forward import triple
from laueot.model.geometry import Setup
from laueot.runtime.progress import Progress
from laueot.search.candidates import Candidate, Matcher
from laueot.search.poles import Effort, PoleSearch

PROBE_SWEEPS = 2
REVERSED = "the stage turns the other way (negate rotation_axis)"


def _flips(setup: Setup, index: int) -> Iterator[tuple[str, Setup]]:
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
        detectors = list(setup.detectors)
        detectors[index] = replace(
            detector, row_axis=triple(row_axis + 0), col_axis=triple(col_axis + 0)
        )
        axes = (
            f"row_axis: {(row_axis.round(6) + 0).tolist()}, col_axis: "
            f"{(col_axis.round(6) + 0).tolist()}"
        )
        yield (
            f"detector {detector.name} is {words} ({axes})",
            replace(setup, detectors=tuple(detectors)),
        )


def _evidence(scene: Scene, poles: Sequence[Poles], known: Sequence[Candidate]) -> float:
    """The log odds of the known grains in this scene or, with none, of the best that a look
    finds."""
    noise_deg = scene.setup.noise_deg
    matcher = Matcher(scene, poles, np.radians(noise_deg) if noise_deg and not known else None)
    pool = matcher.pool()
    if known:
        fits = [matcher.refine(pool, matcher.strong, grain) for grain in known]
    else:
        fits = PoleSearch(matcher, np.random.default_rng(0), Effort()).probe(pool, PROBE_SWEEPS)
    return sum(fit.score.log_odds for fit in fits if fit.passes(CONVINCING))


def likely_mistakes(
    scene: Scene,
    poles: Sequence[Poles],
    detector: int,
    known: Sequence[Candidate],
    progress: Progress,
) -> list[str]:
    """The changes under which one detector's spots index best. Mirror images fit equally well, so
    there may be several. `known` are grains that the other detectors show."""
    setup, spots = scene.setup, scene.spots
    others = np.ones(len(spots), bool)
    others[scene.source] = spots.detector[scene.source] != detector
    changes = list(_flips(setup, detector))
    if len(set(setup.omega_deg)) > 1 and not known:
        changes.insert(
            0, (REVERSED, replace(setup, rotation_axis=triple(-np.array(setup.rotation_axis))))
        )
    evidence: list[float] = []
    for _, changed in changes:
        progress("Trying the usual set-up mistakes", len(evidence) / len(changes))
        evidence.append(_evidence(Scene(changed, spots, others), poles, known))
    best = max(evidence)
    return [
        words for (words, _), odds in zip(changes, evidence, strict=True) if odds > 0.5 * best > 0
    ]

"""More of the set-up refined: the groups of parameters that a score test picks."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtri

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.adjustments import Group, detector_groups, list_groups
from laueot.proposals.strain import other_axes
from laueot.refine.calibrate import Equations, rotations_by_frame
from laueot.refine.doubts import allow_likely_strain
from laueot.refine.sensitivity import Sensitivity
from laueot.search.candidates import best_first


def _wobble(matrix: np.ndarray, vector: np.ndarray) -> float:
    """The variance of the sample's rotation from frame to frame, over what the noise explains,
    about the worst axis. One slip, or a drift, adds nothing to it."""
    if len(matrix) <= tuning.WITNESSES:
        return 1.0
    covariance = np.linalg.inv(matrix)
    rotation, variance = np.einsum("tab,tb->ta", covariance, vector), covariance.diagonal(0, 1, 2)
    squares = np.diff(rotation, axis=0) ** 2 / (variance[1:] + variance[:-1])
    return max(np.quantile(squares, 0.75, axis=0).max() / chdtri(1, 0.25), 1.0)


def _likeliest_slip(matrix: np.ndarray, vector: np.ndarray) -> list[Group]:
    """At the frame that best parts the residuals into two rotations."""
    matrix, vector = matrix.cumsum(0), vector.cumsum(0)
    before, after = (matrix[:-1], vector[:-1]), (matrix[-1] - matrix[:-1], vector[-1] - vector[:-1])
    gain = sum((np.linalg.solve(a, b[..., None])[..., 0] * b).sum(1) for a, b in (before, after))
    return [Group("slip", int(np.argmax(gain)) + 1)] if len(matrix) > 1 else []


def demanded(rows: Sensitivity, free: Sequence[Group]) -> tuple[list[Group], float]:
    """The groups of one kind that the data most demand besides the `free` ones, and by how many σ
    those move a typical residual. One kind at a time, because a large error mimics others."""
    by_frame = rotations_by_frame(rows)
    slip = [] if rows.step.graph.scene.views.is_scan else _likeliest_slip(*by_frame)
    groups = list(dict.fromkeys([*free, *list_groups(rows.setup), *slip]))
    equations = Equations(rows, groups)
    equations.sharpen()
    allow_likely_strain(equations)  # or the grains' strains would pass for faults of the set-up
    wobble = _wobble(*(x[np.unique(rows.frame)] for x in by_frame))
    before = equations.score(equations.of(free))
    best: tuple[float, float, list[Group]] = (0.0, 0.0, [])
    for kind in dict.fromkeys(group.kind for group in groups):
        chosen = [group for group in groups if group.kind == kind and group not in free]
        score = equations.score(equations.of([*free, *chosen]))
        # A stage that wobbles makes some frames look like a slip or a drift.
        bar = tuning.DECISIVE * (wobble if kind in ("axis", "step", "slip") else 1)
        for group in chosen[::-1]:
            others = [each for each in chosen if each != group]
            without = equations.score(equations.of([*free, *others]))
            if score[0] - without[0] < bar:
                chosen, score = others, without
        log_odds, share = score - before
        if share > tuning.MIN_EFFECT**2 and log_odds > best[0]:
            best = log_odds, math.sqrt(share), chosen
    return best[2], best[1]


def free_parameters(description: Description, task: Task) -> Iterator[Proposal]:
    """A grain must be accepted without them first, so that chance gains nothing by them."""
    fit, verdict = description.fit, description.verdict
    if task.settings.calibrate is False or not (fit and verdict):
        return
    if all(each.rival for each in verdict.grains):
        return
    groups = demanded(fit.sensitivity(tuning.SMALL_SAMPLE), fit.free)[0]
    if groups and not (Group("source") in groups and task.settings.m_step == "alternating"):
        words = "Refine " + ", ".join(f"{kind} {which}" for kind, which in groups)
        yield Proposal(words, free=tuple(groups))
    if len(description.grains) < tuning.PERSISTENCE and any(kind == "cell" for kind, _ in groups):
        yield from other_axes(description, task)
    # A panel that is too far off to have matches gives a score test nothing to go by.
    detectors = set(detector_groups(description.scene.setup))
    are_many_off = len(detectors.intersection([*fit.free, *groups])) >= tuning.PERSISTENCE
    held = detectors.difference(fit.free, groups)
    if held and (are_many_off or best_first(description.grains)[0].is_rough):
        yield Proposal("Refine every detector", free=tuple(sorted(detectors)))

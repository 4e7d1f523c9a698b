"""A detector whose image is distorted smoothly, as by a lens, a fibre taper or a scanner."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.model.adjustments import Group
from laueot.refine.calibrate import Equations
from laueot.refine.doubts import allow_likely_strain
from laueot.refine.sensitivity import Sensitivity


class Pattern(NamedTuple):
    """In the residuals, and beyond what poses and strains can explain."""

    groups: list[Group]  # the distortions that would remove it, with their detectors' poses
    share: float  # of the residuals' variance
    shift: np.ndarray  # (N, 11) that the grains would make, in their units


def find_pattern(rows: Sensitivity, free: Sequence[Group]) -> Pattern | None:
    """By a score test on the busiest detectors."""
    count = np.bincount(rows.detector, rows.weight.cpu().numpy())
    busiest = np.argsort(-count)[: tuning.MOST_DISTORTED]
    busiest = busiest[count[busiest] >= 2.5 * tuning.ENOUGH_SPOTS].tolist()
    new = [Group("distortion", n) for n in busiest if Group("distortion", n) not in free]
    if not new:
        return None
    rigid = list(dict.fromkeys([*free, *(Group("detector", each.which) for each in new)]))
    equations = Equations(rows, [*rigid, *new])
    allow_likely_strain(equations)
    before = equations.score(equations.of(rigid))
    needed = [each for each in new if equations.score(equations.of([*rigid, each]))[0] > before[0]]
    columns = equations.of([*rigid, *needed])
    log_odds, share = equations.score(columns) - before
    if log_odds < tuning.DECISIVE:
        return None
    groups = [*(Group("detector", each.which) for each in needed), *needed]
    return Pattern(groups, share, equations.follow @ equations.likeliest(columns))


def distortions(description: Description, task: Task) -> Iterator[Proposal]:
    """A fainter pattern may be of any kind, and only widens the errors."""
    fit = description.fit
    if task.settings.calibrate is False or not (fit and description.is_convincing()):
        return
    pattern = find_pattern(fit.sensitivity(tuning.SMALL_SAMPLE), fit.free)
    if pattern and pattern.share > tuning.NOTABLE_EFFECT**2:
        yield Proposal("Refine the detectors' distortion", free=tuple(pattern.groups))

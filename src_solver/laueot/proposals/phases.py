"""A grain of another listed phase, which throws its spots in much the same directions."""

import math
from collections.abc import Iterator

import numpy as np

from laueot import tuning
from laueot.compare.description import Description, Task
from laueot.compare.loop import Proposal
from laueot.compare.phases import as_phase, phase_probabilities
from laueot.search.candidates import as_candidates


def other_phases(description: Description, task: Task) -> Iterator[Proposal]:
    """Each grain as its likeliest phase."""
    phases, fit = description.scene.setup.phases, description.fit
    if not fit or len(phases) == 1:
        return
    probability, present = phase_probabilities(fit), fit.graph.grains.phase
    log_odds = np.array([each.log_odds for each in description.grains])
    best = probability.argmax(1)
    best[: task.protected] = present[: task.protected]
    for old, new in np.unique(np.c_[present, best][best != present], axis=0).tolist():
        rows = np.flatnonzero((present == old) & (best == new))
        noise_rad = fit.assignment.noise_rad[rows]
        grains = as_candidates(as_phase(fit, rows, new), noise_rad, log_odds[rows])
        for n, grain in zip(rows.tolist(), grains, strict=True):
            gain = math.log(probability[n, new] / (probability[n, old] + 1e-300))
            gain -= tuning.CHANCE  # a tie is not worth a fit
            yield Proposal(f"Call grain {n} {phases[new].name}", {n: grain}, gain=gain)

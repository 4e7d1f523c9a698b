"""What came of earlier fits. Each sweep finds the same ghosts, and they are slow to judge."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from laueot.model.crystal import Phase, symmetry
from laueot.search.candidates import TIE_LOG_ODDS, Candidate, Claim


@dataclass(frozen=True)
class Precedents:
    """N fits, and the claim that each has led to."""

    cases: tuple[tuple[Candidate, Claim], ...] = ()
    orientations: np.ndarray = field(default_factory=lambda: np.zeros((0, 3, 3)))

    def plus(self, fit: Candidate, claim: Claim) -> Precedents:
        orientations = np.concatenate([self.orientations, fit.orientation[None]])
        return Precedents((*self.cases, (fit, claim)), orientations)

    def claim_of(self, fit: Candidate, phase: Phase) -> Claim | None:
        """That of an earlier fit which was as good, and within the width of this one's matches."""
        settings = (fit.orientation @ symmetry(phase)).reshape(-1, 9)
        trace = (settings @ self.orientations.reshape(-1, 9).T).max(0)
        for row in np.flatnonzero(trace > 1 + 2 * math.cos(fit.score.width_rad)).tolist():
            earlier, claim = self.cases[row]
            is_as_good = earlier.score.log_odds > fit.score.log_odds - TIE_LOG_ODDS
            if earlier.phase == fit.phase and is_as_good:
                return claim
        return None

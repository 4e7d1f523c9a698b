"""The inner loop of belief propagation. It needs no torch, so it can be compiled early."""

from __future__ import annotations

import numpy as np

from laueot.runtime.compiled import kernel


@kernel
def pass_messages(
    model: np.ndarray,
    spot: np.ndarray,
    odds: np.ndarray,
    available: np.ndarray,
    offer: np.ndarray,
    of_model: np.ndarray,
    of_spot: np.ndarray,
) -> None:
    """Update `available` and `offer` (E,). The sums `of_model` (J,) come and go as zeros, and
    `of_spot` (I,) is room to work in. Unsigned indices spare a test for negative ones."""
    one = np.float32(1)
    for e in range(len(odds)):
        of_model[model[e]] += odds[e] * available[e]
        of_spot[spot[e]] = 1
    for e in range(len(odds)):
        rivals = of_model[model[e]] + one - odds[e] * available[e]
        offer[e] = odds[e] / (rivals if rivals > one else one)
        of_spot[spot[e]] += offer[e]
    for e in range(len(odds)):
        rivals = of_spot[spot[e]] - offer[e]
        available[e] = one / (rivals if rivals > one else one)
        of_model[model[e]] = 0

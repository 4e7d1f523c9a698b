"""The paper's two EM loops: SingleLaueOT (algorithm 8) and LaueOT (algorithm 9)."""

import math
from collections.abc import Iterable, Iterator
from typing import Protocol

from torch import Tensor

from laueot import tuning
from laueot.model.likelihood import log_likelihood
from laueot.ot.plan import Edges, Plan, Transport


class MStep(Protocol):
    """N grains that can be moved, with E allowed pairs of their model spots and the spots."""

    edges: Edges

    def squares(self) -> Tensor:
        """(E,) the squared residuals |r̂ − r|², where the grains are now."""

    def improve(self, mass: Tensor, noise_rad: Tensor, overshoot: float = 1.0) -> None:
        """Raise ⟨L, Q⟩ (equation 22), for the plan's `mass` (E,) and each grain's σ (N,)."""


def single_laue_ot(step: MStep, noise_rad: Tensor, overshoot: float = 1.0) -> None:
    """One iteration of algorithm 8, in which each grain is fitted as if it were alone.

    The E-step (equation 39) normalises exp(L) over each model spot's neighbours and its outlier
    term. A temperature ε is a noise of σ √ε, which is the same for all grains (N,).
    """
    kernel = log_likelihood(step.squares(), float(noise_rad[0])).exp_()
    total = step.edges.per_model(kernel).add_(math.exp(-0.5 * tuning.OUTLIER_SIGMAS**2))
    step.improve(kernel.div_(step.edges.from_model(total)), noise_rad, overshoot)


def laue_ot(
    step: MStep,
    transport: Transport,
    noise_rad: Tensor,
    precision: Tensor,
    temperatures: Iterable[float],
    weight: Tensor | float = 1.0,
    overshoot: float = 1.0,
    tolerance: float = 10 * tuning.TRANSPORT_TOLERANCE,
) -> Iterator[tuple[Plan, float]]:
    """Algorithm 9: maximise ⟨L, Q⟩ + ε H(Q) (equation 20) over the plan and the grains in turn.

    Parameters
    ----------
    noise_rad : (N,) each grain's σ.
    precision : (E,) the L of a squared residual of 1.
    temperatures : ε for each iteration.
    weight : (E,) scales each pair's pull in the M-step.
    tolerance : of each E-step, which the next one carries on.

    Yields
    ------
    Each plan, and the log likelihood that its M-step gained.
    """
    likelihood, plan = step.squares().mul_(precision), None
    for temperature in temperatures:
        plan = transport.solve(step.edges, likelihood, temperature, plan, tolerance)
        mass = plan.mass * weight
        step.improve(mass, noise_rad, overshoot)
        likelihood, before = step.squares().mul_(precision), likelihood
        yield plan, -float(mass @ before.sub_(likelihood))

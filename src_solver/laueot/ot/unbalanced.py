"""UnbalancedOT (algorithm 5, problem B): the marginals are penalised, not held."""

from dataclasses import dataclass

from torch import Tensor

from laueot.ot.plan import MAX_SWEEPS, TINY, TOLERANCE, Edges, Plan, mean_gap


@dataclass(frozen=True)
class UnbalancedOT:
    """The objective loses κ KL(Q1 | 1) over the spots and λ KL(Qᵀ1 | 1) over the model spots."""

    spot_weight: float = 2.0  # κ
    model_weight: float = 2.0  # λ

    def solve(
        self,
        edges: Edges,
        log_likelihood: Tensor,
        temperature: float = 1.0,
        start: Plan | None = None,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_SWEEPS,
    ) -> Plan:
        kernel = (log_likelihood / temperature).exp_()
        spot_power = -self.spot_weight / (self.spot_weight + temperature)
        model_power = -self.model_weight / (self.model_weight + temperature)
        b = start.scaling if start else kernel.new_ones(len(edges.real))
        for _ in range(max_iterations):
            a = edges.per_spot(edges.from_model(b).mul_(kernel)).add_(TINY).pow_(spot_power)
            scaled = edges.from_spot(a).mul_(kernel)
            b, before = edges.per_model(scaled).add_(TINY).pow_(model_power), b
            if converged := mean_gap(b, before) < tolerance:
                break
        return Plan(scaled.mul_(edges.from_model(b)), converged, b)

"""SingleLaueOT: the paper's search, by annealing single grains from Sobol starts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from laueot.fit.alternating import AlternatingStep
from laueot.fit.gauss_newton import JointStep
from laueot.fit.graph import Graph, link
from laueot.model.crystal import Phase, symmetry
from laueot.model.geometry import Vector, quaternion_matrix
from laueot.model.settings import Settings
from laueot.model.tables import Grains
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from laueot.search.candidates import Candidate, Matcher, as_candidates

OUTLIER_SIGMAS = 3.0  # L_out
MAX_UNMATCHED = 0.4  # f_out, the paper's value for measured data
NEIGHBOURS = 8
COOLING = 0.85  # of the temperature, per iteration
STEPS_PER_LINK = 4
OVERSHOOT = 1.9
SPOTS_PER_START = 250
BATCH = 250  # starts fitted at once
FIRST_NEIGHBOURS = 0.15  # spots in a square of the first match width


def sobol_starts(
    phase: Phase, sample_size_mm: Vector, count: int, batch: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of orientations (B, 3, 3), even over the phase's fundamental zone, and positions.

    Points even over all rotations are drawn, and those outside the zone dropped. Folding them in
    instead would overlay many sequences and lose their evenness.
    """
    engine, rotations = torch.quasirandom.SobolEngine(6, scramble=True, seed=seed), symmetry(phase)
    while count > 0:
        u = engine.draw(batch * len(rotations), dtype=torch.float64).numpy()
        # Shoemake's map from the unit cube to unit quaternions keeps volumes.
        turn = np.exp(2j * np.pi * u[:, 1:3]) * np.sqrt([1 - u[:, 0], u[:, 0]]).T
        matrix = quaternion_matrix(np.ascontiguousarray(turn).view(float))
        traces = np.einsum("nab,sba->ns", matrix, rotations)
        inside = np.flatnonzero(np.trace(matrix, axis1=1, axis2=2) >= traces.max(1) - 1e-9)[:count]
        count -= len(inside)
        if len(inside):
            yield matrix[inside], (u[inside, 3:] - 0.5) * sample_size_mm


def _match(graph: Graph, squares: Tensor, width_rad: float) -> Tensor:
    """The E-step: Q (E,), normalised over each model ray's neighbours and its outlier term."""
    kernel = squares.mul_(-0.5 / width_rad**2).exp_()
    total = graph.edges.per_model(kernel).add_(math.exp(-0.5 * OUTLIER_SIGMAS**2))
    return kernel.div_(graph.edges.from_model(total))


def single_laue_ot(
    matcher: Matcher, first_width_rad: float, noise_rad: float, settings: Settings, grains: Grains
) -> tuple[Grains, np.ndarray]:
    """Anneal each grain by itself. Returns the grains and each one's share of unmatched rays.

    A temperature ε is a match width of σ√ε.
    """
    poles, width_rad = matcher.strongest(SPOTS_PER_START), first_width_rad
    while True:
        reach_rad = OUTLIER_SIGMAS * width_rad
        graph = link(matcher.scene, poles, grains, reach_rad, settings.device, None, NEIGHBOURS)
        step = JointStep(graph) if settings.m_step == "joint" else AlternatingStep(graph)
        cold = width_rad <= noise_rad
        for _ in range(STEPS_PER_LINK):
            mass = _match(graph, step.squares(), width_rad)
            widths = graph.tensor(np.full(len(grains), width_rad), torch.float64)
            step.improve(mass, widths, 1.0 if cold else OVERSHOOT)
            width_rad = max(width_rad * math.sqrt(COOLING), noise_rad)
        grains = step.grains()
        if cold:
            near = (step.squares() < (OUTLIER_SIGMAS * noise_rad) ** 2).float()
            matched = (graph.edges.per_model(near) > 0).view(graph.shape).sum(1).cpu().numpy()
            return grains, 1 - matched / np.maximum(np.count_nonzero(graph.order, axis=1), 1)


def sobol_search(
    matcher: Matcher, settings: Settings, progress: Progress, workers: Workers
) -> list[Candidate]:
    """The fits from `settings.starts` starts for each phase that pass the f_out filter."""
    setup, noise_rad = matcher.scene.setup, matcher.noise_rad
    assert noise_rad is not None
    # Hot enough that a ray feels its neighbours, and not so hot that it feels only the crowd.
    first_width_rad = max(math.sqrt(FIRST_NEIGHBOURS / matcher.pool().mean_density), 2 * noise_rad)
    batches = (
        Grains(np.full(len(orientation), index), orientation, position_mm)
        for index, phase in enumerate(setup.phases)
        for orientation, position_mm in sobol_starts(
            phase, setup.sample_size_mm, settings.starts, BATCH, settings.seed
        )
    )
    found, tried = [], 0
    anneal = partial(single_laue_ot, matcher, first_width_rad, noise_rad, settings)
    for grains, unmatched in workers(anneal, batches):
        found += as_candidates(grains[unmatched < MAX_UNMATCHED], noise_rad)
        tried += len(grains)
        progress("Annealing Sobol starts", tried / settings.starts / len(setup.phases))
    return found

"""The paper's search: SingleLaueOT from Sobol starts."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from laueot import tuning
from laueot.model.crystal import Phase
from laueot.model.geometry import Vector
from laueot.model.settings import Settings
from laueot.model.tables import Grains
from laueot.ot.em import single_laue_ot
from laueot.refine.gauss_newton import AlternatingStep, JointStep
from laueot.refine.graph import neighbour_graph
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers
from laueot.search.candidates import Candidate, Matcher, as_candidates

STARTS_AT_ONCE = 250  # each with as many model spots


def sobol_starts(
    phase: Phase, sample_size_mm: Vector, count: int, batch: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of orientations (B, 3, 3), even over the phase's fundamental zone, and positions.

    Points even over all rotations are drawn, and those outside the zone dropped. Folding them in
    instead would overlay many sequences and lose their evenness.
    """
    engine, rotations = torch.quasirandom.SobolEngine(6, scramble=True, seed=seed), phase.symmetry
    while count > 0:
        u = engine.draw(batch * len(rotations), dtype=torch.float64).numpy()
        # Shoemake's map from the unit cube to unit quaternions keeps volumes.
        halves = np.exp(2j * np.pi * u[:, 1:3]) * np.sqrt([1 - u[:, 0], u[:, 0]]).T
        quaternion = np.ascontiguousarray(halves).view(float)
        matrix = Rotation.from_quat(quaternion, scalar_first=True).as_matrix()
        traces = np.einsum("nab,sba->ns", matrix, rotations)
        inside = np.flatnonzero(np.trace(matrix, axis1=1, axis2=2) >= traces.max(1) - 1e-9)[:count]
        count -= len(inside)
        if len(inside):
            yield matrix[inside], (u[inside, 3:] - 0.5) * sample_size_mm


def anneal_singly(
    matcher: Matcher, width_rad: float, noise_rad: float, settings: Settings, grains: Grains
) -> tuple[Grains, np.ndarray]:
    """From matches of this width down to the noise. Returns the grains and each one's share of
    unmatched rays. The neighbours are listed anew after every fourth step."""
    scene, poles, is_cold = matcher.scene, matcher.strongest(STARTS_AT_ONCE), False
    most = tuning.FEW_SPOTS  # neighbours
    while not is_cold:
        reach_rad, is_cold = tuning.OUTLIER_SIGMAS * width_rad, width_rad <= noise_rad
        graph = neighbour_graph(scene, poles, grains, reach_rad, settings.device, None, most)
        step = JointStep(graph) if settings.m_step == "joint" else AlternatingStep(graph)
        for _ in range(4):
            widths_rad = graph.tensor(np.full(len(grains), width_rad), torch.float64)
            single_laue_ot(step, widths_rad, 1.0 if is_cold else tuning.MAX_OVERSHOOT)
            width_rad = max(width_rad * math.sqrt(tuning.SOBOL_COOLING), noise_rad)
        grains = step.grains()
    near = (step.squares() < reach_rad**2).float()
    matched = (graph.edges.per_model(near) > 0).view(graph.shape).sum(1).cpu().numpy()
    return grains, 1 - matched / np.maximum(np.count_nonzero(graph.lit.order, axis=1), 1)


def sobol_search(
    matcher: Matcher, settings: Settings, progress: Progress, workers: Workers
) -> list[Candidate]:
    """The fits from `settings.starts` starts for each phase that pass the f_out filter."""
    setup, noise_rad = matcher.scene.setup, matcher.noise_rad
    assert noise_rad is not None
    # Hot enough that a ray feels its neighbours, and not so hot that it feels only the crowd.
    width_rad = max(math.sqrt(1.5 * tuning.CHANCE / matcher.pool().mean_density), 2 * noise_rad)
    batches = (
        Grains(np.full(len(orientation), index), orientation, position_mm)
        for index, phase in enumerate(setup.phases)
        for orientation, position_mm in sobol_starts(
            phase, setup.sample_size_mm, settings.starts, STARTS_AT_ONCE, settings.seed
        )
    )
    found, tried = [], 0
    anneal = partial(anneal_singly, matcher, width_rad, noise_rad, settings)
    for grains, unmatched in workers(anneal, batches):
        found += as_candidates(grains[unmatched < tuning.MAX_UNMATCHED], noise_rad)
        tried += len(grains)
        progress("Annealing Sobol starts", tried / settings.starts / len(setup.phases))
    return found

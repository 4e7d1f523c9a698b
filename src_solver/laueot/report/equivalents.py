"""Which of a grain's equivalent orientations U S is reported."""

from dataclasses import replace

import numpy as np

from laueot.model.geometry import rotation_matrix
from laueot.model.solution import Solution
from laueot.model.tables import STRAIN_BASIS

# The equivalent that is nearest to this is the standard one. Without its 1°, an aligned crystal
# would often lie midway between two, and noise would choose.
STANDARD = rotation_matrix(np.radians([0.2, 0.4, 0.9]))


def nearest_equivalents(solution: Solution, reference: np.ndarray) -> Solution:
    """With each grain as the U S that is nearest to its `reference` (N, 3, 3). Its strain becomes
    Sᵀ ε S, and its indices follow."""
    grains, model = solution.grains, solution.model_spots
    to_reference = grains.orientation.mT @ reference
    turn, hkl = np.zeros_like(to_reference), model.hkl.copy()
    for index, phase in enumerate(solution.setup.phases):
        choice = np.einsum("sab,nab->ns", phase.symmetry, to_reference, optimize=True).argmax(1)
        is_own = grains.phase == index
        turn[is_own] = phase.symmetry[choice[is_own]]
        of_indices = np.where(is_own, choice, -1)[model.grain]
        for setting, matrix in enumerate(phase.index_symmetry):
            rows = np.flatnonzero(of_indices == setting)
            hkl[rows] = model.hkl[rows] @ matrix
    covariance = solution.quality.covariance
    mixing = np.tile(np.eye(covariance.shape[1]), (len(grains), 1, 1))
    if covariance.shape[1] > 6:
        turned_basis = turn.mT[:, None] @ STRAIN_BASIS @ turn[:, None]
        mixing[:, 6:, 6:] = np.einsum("sab,ntab->nst", STRAIN_BASIS, turned_basis)
    strain = turn.mT @ grains.strain @ turn
    return replace(
        solution,
        grains=replace(grains, orientation=grains.orientation @ turn, strain=strain),
        quality=replace(solution.quality, covariance=mixing @ covariance @ mixing.mT),
        model_spots=replace(model, hkl=hkl),
    )


def with_standard_equivalents(solution: Solution, given: int) -> Solution:
    """So that a grain has the same Euler angles however it was found. The first `given` grains
    stay as the caller has them."""
    reference = solution.grains.orientation.copy()
    reference[given:] = STANDARD
    return nearest_equivalents(solution, reference)

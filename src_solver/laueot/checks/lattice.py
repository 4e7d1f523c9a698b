"""The stated lattice against other lattices, grown from one grain's spots.

Spot positions give only directions. A lattice that is not there can still share many with one that
is, at least roughly: bcc has all those of fcc, and a c/a of 6/5 has many of a cube's. So we let the
grain's lattice deform, and then step to its sub- and superlattices, for as long as the spots get
simpler indices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from laueot.matching.echoes import Holders
from laueot.matching.evidence import FINEST_NOISE_RAD, MIN_LOG_ODDS
from laueot.matching.scene import Scene
from laueot.model.crystal import Phase, primitive_reciprocal_axes, reciprocal_axes, symmetry
from laueot.model.geometry import unit
from laueot.model.tables import normal_maps

CENTRINGS = {"primitive": "P1", "body-centred": "I1", "face-centred": "F1"}
MOST_OWN, MOST_OTHERS = 200, 400  # spots
HIGHEST_INDEX = 12
# The pole of rank r by spacing takes a share of the spots of 1 / (r + FIRST_RANK) / RANK_SUM.
FIRST_RANK, RANK_SUM = 10, 7.0
SHARES = np.array([0.02, 0.08, 0.3, 0.8])[:, None, None]  # of the spots, that are on the lattice
STEP_INDICES, MOST_STEPS = (2, 3, 5), 4
REFINEMENTS = 8
STRETCHES = np.linspace(-0.15, 0.15, 31)
MOST_STRAIN = 0.08  # beyond the error of any stated cell or distance that still indexes
MOST_SUPERCELLS = 9  # a superstructure may show only the reflections of so much smaller a cell


@dataclass(frozen=True)
class Contender:
    """The lattice that explains the spots of one grain best.

    Attributes
    ----------
    log_odds, claim
        Against chance: its own, and as much of that as the stated lattice can claim.
    is_other
        Whether it is more than the stated lattice, deformed.
    is_symmetric
        Whether it has the stated symmetry.
    name
        Of its centring, if it has the stated cell's shape.
    strain
        The largest difference between two principal strains of the deformation, if that is real.
    """

    log_odds: float
    claim: float
    is_other: bool
    is_symmetric: bool
    name: str
    strain: float

    def beats(self, claim: float) -> bool:
        """Structure factors can favour a sublattice too, so it must add more than that claim."""
        return self.log_odds - claim > max(claim, MIN_LOG_ODDS)

    @property
    def wins(self) -> bool:
        """Whether it shows that the stated lattice is not there, so that the grain is none."""
        return self.beats(self.claim)


class _Normals(NamedTuple):
    """S measured plane normals in the sample frame."""

    normal: np.ndarray  # (S, 3)
    across: np.ndarray  # (2, S, 3) a tilt of the normal along each turns the ray by so much
    log_area: np.ndarray  # (S,) of a patch of rays over that of their normals


def _normals(scene: Scene, known: Holders, n: int) -> _Normals:
    """Of a sample of the grain's spots and of the others, as seen from the grain."""
    rng = np.random.default_rng(0)
    own, others = (np.flatnonzero((known.holder == n) == is_own) for is_own in (True, False))
    rows = np.r_[
        rng.choice(own, min(len(own), MOST_OWN), replace=False),
        rng.choice(others, min(len(others), MOST_OTHERS), replace=False),
    ]
    beam = scene.beams_at(known.grains.position_mm[n], rows)
    scattering = unit(scene.grid.point_mm[rows] - known.grains.position_mm[n]) - beam + 1e-9
    normal, two_sines = unit(scattering), np.linalg.norm(scattering, axis=1)
    outward = unit(np.cross(beam, normal) + 1e-12)
    across = np.array([2 * np.cross(outward, normal), two_sines[:, None] * outward])
    return _Normals(normal, across, np.log(2 * two_sines))


def _indexed(bases: np.ndarray, spots: _Normals, noise_rad: float) -> tuple[np.ndarray, np.ndarray]:
    """For L lattices (L, 3, 3): each spot's likeliest lattice vector (L, S, 3), and the log of its
    likelihood over that of a random direction (L, S)."""
    bases = (bases / np.cbrt(np.abs(np.linalg.det(bases)))[:, None, None]).astype(np.float32)
    indices = spots.normal.astype(np.float32) @ np.linalg.inv(bases)
    indices /= np.abs(indices).max(2, keepdims=True)
    across = (spots.across / noise_rad).astype(np.float32)
    best, multiple = np.full(indices.shape[:2], -np.inf, np.float32), np.ones(indices.shape[:2])
    for highest in range(1, HIGHEST_INDEX + 1):
        vector = np.rint(highest * indices) @ bases
        square = np.einsum("lsa,lsa->ls", vector, vector)
        miss = sum(np.einsum("lsa,sa->ls", vector, each) ** 2 for each in across) / square
        score = -0.5 * miss - np.log(
            1.74 * square * np.sqrt(square) + FIRST_RANK
        )  # 1.74 g³ poles are wider
        multiple[score > best] = highest
        np.maximum(best, score, out=best)
    log_ratio = best + spots.log_area - math.log(RANK_SUM * noise_rad**2)
    return np.rint(multiple[..., None] * indices) @ bases, log_ratio


def _log_odds(log_ratio: np.ndarray) -> np.ndarray:
    """(shares, L)"""
    return np.log1p(SHARES * (np.exp(log_ratio) - 1)).sum(2)


def _deformed(
    basis: np.ndarray, spots: _Normals, noise_rad: float
) -> tuple[np.ndarray, float, float]:
    """The lattice deformed to fit, with its noise and its log odds."""
    for _ in range(REFINEMENTS):
        vector, log_ratio = _indexed(basis[None], spots, noise_rad)
        share = float(SHARES.ravel()[_log_odds(log_ratio).argmax()])
        weight = 1 - (1 - share) / (1 - share + share * np.exp(log_ratio[0]))
        pole = unit(vector[0])
        miss = np.einsum("isa,sa->is", spots.across, pole)
        jacobian = np.einsum("sa,isb->isab", spots.normal, spots.across).reshape(2, -1, 9)
        matrix = (
            np.einsum("isp,s,isq->pq", jacobian, weight, jacobian)
            + np.eye(9) * (10 * noise_rad) ** 2
        )
        change = -np.linalg.solve(matrix, np.einsum("isp,s,is->p", jacobian, weight, miss))
        squares = (weight * (miss + jacobian @ change) ** 2).sum() + 8 * noise_rad**2
        noise_rad = max(math.sqrt(squares / (2 * weight.sum() + 1e-9)), FINEST_NOISE_RAD)
        basis = basis @ (np.eye(3) + change.reshape(3, 3))
    return basis, noise_rad, float(_log_odds(_indexed(basis[None], spots, noise_rad)[1]).max())


@cache
def _steps() -> np.ndarray:
    """(L, 3, 3) whole matrices that take a basis to one of each sublattice or, up to scale, of
    each superlattice."""
    steps = []
    for n in STEP_INDICES:
        for u in (each for each in product(range(n), repeat=3) if next(filter(None, each), 0) == 1):
            lead, sub, sup = u.index(1), np.eye(3, dtype=int), n * np.eye(3, dtype=int)
            sub[:, lead] = np.negative(u)
            sub[lead, lead], sup[lead] = n, u
            steps += [sub, sup]
    return np.array(steps)


def _reduced(steps: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The same lattices (L, 3, 3), in units of `basis`, on shorter axes."""
    steps = steps.copy()
    for _ in range(4):
        for i, j in permutations(range(3), 2):
            one, two = steps[:, i] @ basis, steps[:, j] @ basis
            steps[:, i] -= (
                np.rint((one * two).sum(1) / (two * two).sum(1)).astype(int)[:, None] * steps[:, j]
            )
    return steps


def _is_whole(matrix: np.ndarray) -> bool:
    return bool(np.allclose(matrix, np.rint(matrix), atol=0.02))


def _cells(relation: np.ndarray) -> int:
    """How many cells of one lattice make one of the other, at the scale that makes this least."""
    inverse = np.rint(np.linalg.inv(relation) * np.linalg.det(relation)).astype(int)
    smallest = (each // np.gcd.reduce(each, axis=None) for each in (relation, inverse))
    return min(round(abs(np.linalg.det(each))) for each in smallest)


def _centring(phase: Phase, axes: np.ndarray) -> str:
    for words, group in CENTRINGS.items():
        ratio = axes @ np.linalg.inv(primitive_reciprocal_axes(Phase(words, group, phase.cell)))
        if _is_whole(ratio / np.cbrt(np.linalg.det(ratio))):
            return words
    return ""


def _best_stretch(
    basis: np.ndarray, axes: np.ndarray, spots: _Normals, noise_rad: float
) -> np.ndarray:
    """The basis, stretched along one of the `axes` (3, 3), farther than a fit would go."""
    along = np.einsum("ia,ib->iab", unit(axes), unit(axes))
    bases = basis @ (np.eye(3) + STRETCHES[:, None, None, None] * along).reshape(-1, 3, 3)
    return bases[_log_odds(_indexed(bases, spots, noise_rad)[1]).max(0).argmax()]


def best_lattice(scene: Scene, known: Holders, n: int) -> Contender:
    phase, spots = scene.setup.phases[known.grains.phase[n]], _normals(scene, known, n)
    to_sample, noise_rad = normal_maps(known.grains[n : n + 1])[0].T, float(known.noise_rad[n])
    axes = primitive_reciprocal_axes(phase)
    relation = _reduced(np.eye(3, dtype=int)[None], axes)[0]  # of the best lattice to the stated
    stated = relation @ axes @ to_sample
    rigid = float(_log_odds(_indexed(stated[None], spots, noise_rad)[1]).max())
    stretched = _best_stretch(stated, reciprocal_axes(phase) @ to_sample, spots, noise_rad)
    near, far = (_deformed(start, spots, noise_rad) for start in (stated, stretched))
    basis, noise_rad, log_odds = far if far[2] > near[2] + MIN_LOG_ODDS else near
    stretches = np.linalg.svd(np.linalg.solve(stated, basis), compute_uv=False)
    strain = float(np.ptp(np.log(stretches))) * (log_odds > rigid + 3 * MIN_LOG_ODDS)
    deformed = log_odds
    for _ in range(MOST_STEPS):
        steps = _reduced(_steps(), basis)
        step = steps[_log_odds(_indexed(steps @ basis, spots, noise_rad)[1]).max(0).argmax()]
        rival = _deformed(step @ basis, spots, noise_rad)
        if rival[2] < log_odds + MIN_LOG_ODDS:
            break
        (basis, noise_rad, log_odds), relation = rival, step @ relation

    cells, best_axes = _cells(relation), relation @ axes
    is_symmetric = _is_whole(best_axes @ symmetry(phase) @ np.linalg.inv(best_axes))
    # What the stated lattice can claim: all, if only weak reflections tell the two apart.
    if strain > MOST_STRAIN / min(cells, 2):
        claim = rigid
    else:
        claim = log_odds if is_symmetric and cells <= MOST_SUPERCELLS else deformed
    return Contender(log_odds, claim, cells > 1, is_symmetric, _centring(phase, best_axes), strain)


def contenders(scene: Scene, known: Holders) -> dict[int, Contender]:
    """For each phase with a grain, the best lattice for its strongest one."""
    by_rank = np.argsort(known.rank)
    phases, first = np.unique(known.grains.phase[by_rank], return_index=True)
    return {
        int(phase): best_lattice(scene, known, n)
        for phase, n in zip(phases, by_rank[first], strict=True)
    }

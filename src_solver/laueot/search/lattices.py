"""Other lattices than the stated one, grown from one grain's spots.

Spot positions give only directions. A lattice that is not there can still share many with one that
is, at least roughly: bcc has all those of fcc, and a c/a of 6/5 has many of a cube's. So we let the
grain's lattice deform, and then step to its sub- and superlattices, for as long as the spots get
simpler indices.
"""

import math
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.duplicates import Assignment
from laueot.matching.scene import Scene
from laueot.model.crystal import Phase, cell_of
from laueot.model.geometry import unit
from laueot.model.likelihood import log_likelihood, normal_equations
from laueot.model.relations import sublattice_axes
from laueot.model.tables import normal_maps

CENTRINGS = {"primitive": "P1", "body-centred": "I1", "face-centred": "F1"}
# The pole of rank r by spacing takes a share of the spots of 1 / (r + FIRST_RANK) / RANK_SUM.
FIRST_RANK, RANK_SUM = 10, 7.0


class Lattice(NamedTuple):
    """The lattice that gives the spots of one grain the simplest indices.

    Attributes
    ----------
    phase, orientation, noise_rad : as a crystal without symmetry.
    gain : its log odds over those of the stated lattice, by the spots' directions alone.
    cells : how many cells of it make one of the stated lattice, or the other way round.
    is_symmetric : whether it has the stated symmetry.
    centring : its name, if it has the stated cell's shape.
    strain : the largest difference between two principal strains of the stated cell, if real.
    """

    phase: Phase
    orientation: np.ndarray
    noise_rad: float
    gain: float
    cells: int
    is_symmetric: bool
    centring: str
    strain: float


class _Normals(NamedTuple):
    """S measured plane normals in the sample frame."""

    normal: np.ndarray  # (S, 3)
    across: np.ndarray  # (2, S, 3) a tilt of the normal along each turns the ray by so much
    log_area: np.ndarray  # (S,) of a patch of rays over that of their normals


def _normals(scene: Scene, known: Assignment, n: int, strays: np.ndarray | None) -> _Normals:
    """Of a sample of the grain's spots and of the others, as seen from the grain."""
    rng, most = np.random.default_rng(0), 2 * tuning.STRONG_POLES
    own, others = (np.flatnonzero((known.holder == n) == is_own) for is_own in (True, False))
    others = others if strays is None else strays
    if scene.views.is_scan:
        others = others[scene.frame[others] == known.grains.frame[n]]
    rows = np.r_[rng.permutation(own)[:most], rng.permutation(others)[: 2 * most]]
    frame = scene.view[rows] // len(scene.setup.detectors)
    beam = scene.beams_at(known.grains.position_mm[n])[frame]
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
    across = spots.across.astype(np.float32)
    best, multiple = np.full(indices.shape[:2], -np.inf, np.float32), np.ones(indices.shape[:2])
    for highest in range(1, tuning.HIGHEST_INDEX + 1):
        vector = np.rint(highest * indices) @ bases
        square = np.einsum("lsa,lsa->ls", vector, vector)
        miss = sum(np.einsum("lsa,sa->ls", vector, each) ** 2 for each in across) / square
        rank = 1.74 * square * np.sqrt(square)  # so many poles are wider
        score = log_likelihood(miss, noise_rad) - np.log(rank + FIRST_RANK)
        multiple[score > best] = highest
        np.maximum(best, score, out=best)
    log_ratio = best + spots.log_area - math.log(RANK_SUM * noise_rad**2)
    return np.rint(multiple[..., None] * indices) @ bases, log_ratio


def _log_odds(log_ratio: np.ndarray) -> np.ndarray:
    """(shares, L)"""
    return np.log1p(np.multiply.outer(tuning.OWN_SHARES, np.expm1(log_ratio))).sum(2)


def _deformed(
    basis: np.ndarray, spots: _Normals, noise_rad: float
) -> tuple[np.ndarray, float, float]:
    """The lattice deformed to fit, with its noise and its log odds."""
    for _ in range(tuning.MAX_ROUNDS):
        vector, log_ratio = _indexed(basis[None], spots, noise_rad)
        share = tuning.OWN_SHARES[_log_odds(log_ratio).argmax()]
        weight = 1 - (1 - share) / (1 - share + share * np.exp(log_ratio[0]))
        pole = unit(vector[0])
        miss = np.einsum("isa,sa->is", spots.across, pole)
        jacobian = np.einsum("sa,isb->iabs", spots.normal, spots.across).reshape(2, 9, -1)
        equations = normal_equations(jacobian, weight, weight * miss[:, None])
        matrix, pull = (each.sum(0) for each in equations)
        change = -np.linalg.solve(matrix + np.eye(9) * (10 * noise_rad) ** 2, pull[:, 0])
        squares = (weight * (miss + change @ jacobian) ** 2).sum() + 8 * noise_rad**2
        noise_rad = max(math.sqrt(squares / (2 * weight.sum() + 1e-9)), tuning.FINEST_NOISE_RAD)
        basis = basis @ (np.eye(3) + change.reshape(3, 3))
    return basis, noise_rad, float(_log_odds(_indexed(basis[None], spots, noise_rad)[1]).max())


@cache
def _steps() -> np.ndarray:
    """(L, 3, 3) whole matrices that take a basis to one of each sublattice or, up to scale, of
    each superlattice."""
    steps = []
    for n in tuning.SUBLATTICE_INDICES[:-1]:
        for u in sublattice_axes(n):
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
            times = np.rint((one * two).sum(1) / (two * two).sum(1)).astype(int)
            steps[:, i] -= times[:, None] * steps[:, j]
    return steps


def _is_integer(matrix: np.ndarray) -> bool:
    return bool(np.allclose(matrix, np.rint(matrix), atol=0.02))


def _cells(relation: np.ndarray) -> int:
    """How many cells of one lattice make one of the other, at the scale that makes this least."""
    inverse = np.rint(np.linalg.inv(relation) * np.linalg.det(relation)).astype(int)
    smallest = (each // np.gcd.reduce(each, axis=None) for each in (relation, inverse))
    return min(round(abs(np.linalg.det(each))) for each in smallest)


def _centring(phase: Phase, axes: np.ndarray) -> str:
    for words, group in CENTRINGS.items():
        ratio = axes @ np.linalg.inv(Phase(words, group, phase.cell).primitive_reciprocal_axes)
        if _is_integer(ratio / np.cbrt(np.linalg.det(ratio))):
            return words
    return ""


def _best_stretch(
    basis: np.ndarray, axes: np.ndarray, spots: _Normals, noise_rad: float
) -> np.ndarray:
    """The basis, stretched along one of the `axes` (3, 3), farther than a fit would go."""
    along = np.einsum("ia,ib->iab", unit(axes), unit(axes))
    stretches = np.linspace(-2, 2, 33) * tuning.MAX_STRAIN
    bases = basis @ (np.eye(3) + np.multiply.outer(stretches, along)).reshape(-1, 3, 3)
    return bases[_log_odds(_indexed(bases, spots, noise_rad)[1]).max(0).argmax()]


def _as_crystal(
    basis: np.ndarray, spots: _Normals, noise_rad: float, shortest_A: float
) -> tuple[Phase, np.ndarray]:
    """The phase and the orientation that have this reciprocal basis. Directions give no scale, so
    we take the smallest cell for which the band excites nearly all of the lattice's spots."""
    vector, log_ratio = (each[0] for each in _indexed(basis[None], spots, noise_rad))
    first_order = np.exp(spots.log_area) / 2 / np.linalg.norm(vector, axis=1)  # 2 sin θ / |g|
    likely = first_order[log_ratio >= min(tuning.TIE, log_ratio.max())]
    basis = basis / np.cbrt(np.linalg.det(basis)) * np.quantile(likely, 0.02) / shortest_A
    phase = Phase("another lattice", "P1", cell_of(np.linalg.inv(basis).T))
    return phase, np.linalg.solve(phase.reciprocal_axes, basis).T


def best_lattice(
    scene: Scene, known: Assignment, n: int, strays: np.ndarray | None = None
) -> Lattice:
    """For the spots of grain n, and any others that lie on the same lattice: any of all, or of
    these `strays`."""
    phase, spots = scene.setup.phases[known.grains.phase[n]], _normals(scene, known, n, strays)
    to_sample, noise_rad = normal_maps(known.grains[n : n + 1])[0].T, float(known.noise_rad[n])
    axes = phase.primitive_reciprocal_axes
    relation = _reduced(np.eye(3, dtype=int)[None], axes)[0]  # of the best lattice to the stated
    stated, strained = relation @ axes @ known.grains.orientation[n].T, relation @ axes @ to_sample
    rigid = float(_log_odds(_indexed(stated[None], spots, noise_rad)[1]).max())
    stretched = _best_stretch(stated, phase.reciprocal_axes @ to_sample, spots, noise_rad)
    near, far = (_deformed(start, spots, noise_rad) for start in (strained, stretched))
    basis, noise_rad, log_odds = far if far[2] > near[2] + tuning.DECISIVE else near
    stretches = np.linalg.svd(np.linalg.solve(stated, basis), compute_uv=False)
    strain = float(np.ptp(np.log(stretches))) * (log_odds > rigid + 3 * tuning.DECISIVE)
    for _ in range(tuning.WITNESSES):
        steps = _reduced(_steps(), basis)
        step = steps[_log_odds(_indexed(steps @ basis, spots, noise_rad)[1]).max(0).argmax()]
        rival = _deformed(step @ basis, spots, noise_rad)
        if rival[2] < log_odds + tuning.DECISIVE:
            break
        (basis, noise_rad, log_odds), relation = rival, step @ relation

    best_axes = relation @ axes
    crystal = _as_crystal(basis, spots, noise_rad, scene.setup.wavelength_A[0])
    is_symmetric = _is_integer(best_axes @ phase.symmetry @ np.linalg.inv(best_axes))
    cells, centring = _cells(relation), _centring(phase, best_axes)
    return Lattice(*crystal, noise_rad, log_odds - rigid, cells, is_symmetric, centring, strain)

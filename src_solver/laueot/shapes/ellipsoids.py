"""Each grain's size and orientation spread, from the second moments of its spots.

A spot's moments are M = A S Aᵀ + b I. A (2, 6) is how the spot moves as the lattice turns and as
its source shifts, S (6, 6) is the covariance of those turns and places over the grain, and b is the
detector's blur. That is linear in S. Blur and size trade against each other, which the volumes from
the intensities settle: the sizes must grow with those.
"""

from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.parts import heads_of, whole_spots
from laueot.model.geometry import Setup
from laueot.model.projection import pixel_slopes
from laueot.model.tables import Grains, Spots, principal_axes

# The terms of S: all 21, the 6 of a grain that is not bent, and those with one even spread besides.
_PAIRS = np.eye(36).reshape(6, 6, 6, 6)[np.triu_indices(6)]
BENT = _PAIRS + _PAIRS.mT
RIGID = BENT[-6:]
MOSAIC = np.r_[RIGID, [np.diag([2.0, 2, 2, 0, 0, 0])]]
BLUR_STEPS = np.linspace(
    -0.7, 0.7, 57
)  # that are tried, in shares of the narrowest spots' variance
FEWEST_ANGLES = 4  # of the stage, that show a grain from all sides: two for each half of a check
EDGE_SIGMAS = 5**0.5  # where an even ellipsoid ends


class Ellipsoids(NamedTuple):
    """Of N grains, in the sample frame."""

    covariance: np.ndarray  # (N, 6, 6) S: of the turns in radians, and of the places in mm
    blur_px2: np.ndarray  # (D,) b, of each detector
    px_per_mm: np.ndarray  # (D,) the usual magnification of a spot's longer axis

    @property
    def places_mm2(self) -> np.ndarray:
        return self.covariance[:, 3:, 3:]

    @property
    def blur_mm(self) -> float:
        """σ of the sharpest detector's blur, as a length in the sample."""
        return float(np.nanmin(np.sqrt(self.blur_px2) / self.px_per_mm))

    @property
    def volume_mm3(self) -> np.ndarray:
        return 4 / 3 * np.pi * EDGE_SIGMAS**3 * np.sqrt(np.linalg.det(self.places_mm2).clip(0))

    @property
    def spread_deg(self) -> np.ndarray:
        """(N,) the rms turn from the grain's mean orientation. NaN where the spots show none."""
        variance = self.covariance[:, :3, :3].trace(0, 1, 2)
        return np.degrees(np.sqrt(np.where(variance > 0, variance, np.nan)))


class _Sample(NamedTuple):
    """K spots of each of N grains. Where a grain has fewer, the rest are not `real`."""

    slopes: np.ndarray  # (N, K, 2, 6) A, in units that make its columns alike
    moments_px2: np.ndarray  # (N, K, 2, 2)
    narrowest_px2: np.ndarray  # (N, K, D) of its own detector, and 0 for the others
    real: np.ndarray  # (N, K)


class _Regression(NamedTuple):
    """It is linear in the blurs. Entry 0 of each array is without any, and entry 1 + d is what a
    blur as wide as its narrowest spots takes away on detector d."""

    covariances: np.ndarray  # (1 + D, N, 6, 6)
    misfits: np.ndarray  # (1 + D, N, K, 3) relative to each spot's moments

    def covariance(self, blur_share: np.ndarray) -> np.ndarray:
        return np.tensordot(np.r_[1, -blur_share], self.covariances, 1)

    def squares(self, blur_share: np.ndarray) -> np.ndarray:
        return np.square(np.tensordot(np.r_[1, -blur_share], self.misfits, 1)).sum(-1)


def _regress(sample: _Sample, terms: np.ndarray, blur_share: np.ndarray) -> _Regression:
    """For these `terms` of S. Spots that fit badly under this blur, as blends do, count little."""
    whiten = np.linalg.inv(np.linalg.cholesky(sample.moments_px2))
    slopes, (down, across) = whiten @ sample.slopes, np.triu_indices(2)
    design = np.tensordot(slopes[..., down, :, None] * slopes[..., across, None, :], terms.T)
    blur = (whiten @ whiten.mT)[..., down, across, None] * sample.narrowest_px2[..., None, :]
    whole = np.broadcast_to((down == across)[:, None], (*blur.shape[:-1], 1))
    wanted, weight = np.concatenate([whole, blur], -1), sample.real
    count, size = len(design), len(terms)
    for _ in range(tuning.PERSISTENCE):
        weighted = (design * weight[..., None, None]).reshape(count, -1, size).mT
        matrix = weighted @ design.reshape(count, -1, size)
        ridge = tuning.MOMENT_RIDGE * matrix.trace(0, 1, 2)[:, None, None] / size + 1e-12
        pull = weighted @ wanted.reshape(count, -1, wanted.shape[-1])
        solved = np.linalg.solve(matrix + ridge * np.eye(size), pull)
        misfit = np.moveaxis(wanted - design @ solved[:, None], -1, 0)
        found = _Regression(np.tensordot(solved.transpose(2, 0, 1), terms, 1), misfit)
        squares = found.squares(blur_share)
        weight = sample.real / (1 + squares / (2 * np.median(squares[sample.real]) + 1e-12))
    return found


def _positive(covariance: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    return axes * variances.clip(0)[..., None, :] @ axes.mT


def _blur_share(
    sample: _Sample, volume_share: np.ndarray, terms: np.ndarray = MOSAIC
) -> np.ndarray:
    """(D,) under which the moments fit best, and the sizes best follow the volumes. An even spread
    of orientations would pass for blur, so it is allowed for, unless it then comes out below 0."""
    best, is_seen = np.full(sample.narrowest_px2.shape[-1], 0.5), sample.real.any(1)
    found = _regress(sample, terms, best)
    least_px2 = tuning.NEGLIGIBLE * sample.narrowest_px2.max()

    def cost(share: np.ndarray) -> float:
        variances = np.linalg.eigvalsh(found.covariance(share)[is_seen, 3:, 3:]).clip(least_px2)
        log_ratio = np.log(variances).sum(1) / 2 - np.log(volume_share[is_seen])
        of_volumes = np.abs(log_ratio - np.median(log_ratio)).mean() + tuning.NEGLIGIBLE
        of_moments = np.median(found.squares(share)[sample.real]) + 1e-6
        return float(np.log(of_volumes) + 1.5 * np.log(of_moments))  # for one number, and three

    together = np.ones((1, len(best)))
    each_alone = np.eye(len(best))[: len(best) * (len(best) > 1)]
    for direction in [*together, *each_alone, *together, *each_alone]:
        best = min((best + np.outer(BLUR_STEPS, direction)).clip(0, 1.2), key=cost)
    spread = np.median(found.covariance(best)[is_seen, 0, 0])
    return best if spread >= 0 else _blur_share(sample, volume_share, RIGID)


def _brightest(spots: Spots, grain: np.ndarray, count: int) -> np.ndarray:
    """(N, K) the rows of each grain's brightest spots, or -1. Fainter ones' shapes are guesses."""
    rows = np.flatnonzero((grain >= 0) & spots.has_shape)
    rows = rows[np.lexsort((-spots.intensity[rows], grain[rows]))]
    rank = np.arange(len(rows)) - grain[rows].searchsorted(grain[rows])
    is_kept, table = rank < tuning.SAMPLE_PER_GRAIN, np.full((count, tuning.SAMPLE_PER_GRAIN), -1)
    table[grain[rows[is_kept]], rank[is_kept]] = rows[is_kept]
    return np.where((table >= 0).sum(1, keepdims=True) >= tuning.FEW_SPOTS, table, -1)


def fit_ellipsoids(
    setup: Setup,
    grains: Grains,
    volume_share: np.ndarray,
    spots: Spots,
    grain: np.ndarray,
    reflection: np.ndarray,
) -> Ellipsoids | None:
    """None, if no grain has enough spots with a shape.

    Parameters
    ----------
    grain, reflection : (I,) each spot's row in `grains` and the number of its model spot, or -1.
    """
    head = heads_of(reflection, spots.intensity)
    spots, is_head = whole_spots(spots, head), head == np.arange(len(head))
    rows = _brightest(spots, np.where(is_head, grain, -1), len(grains))
    if not (real := rows >= 0).any():
        return None
    some = spots[rows[real]]
    slopes = pixel_slopes(setup, grains.position_mm[np.nonzero(real)[0]], some)
    breadth_px = principal_axes(some.moments_px2)[1]
    magnification = np.linalg.norm(slopes[..., 3:], 2, (1, 2))
    narrowest_px, px_per_mm = np.full((2, len(setup.detectors)), np.nan)
    for index in np.unique(some.detector):
        narrowest_px[index] = np.quantile(breadth_px[some.detector == index], tuning.NEGLIGIBLE)
        px_per_mm[index] = np.median(magnification[some.detector == index])
    unit = np.sqrt(np.square(slopes).reshape(-1, 2, 3).mean((0, 2))).repeat(3)
    place = np.cumsum(real).reshape(real.shape) - 1
    moments_px2 = some.moments_px2.astype(float)
    narrowest_px2 = np.diag(narrowest_px**2)[some.detector]
    sample = _Sample((slopes / unit)[place], moments_px2[place], narrowest_px2[place], real)

    share = _blur_share(sample, volume_share)
    rigid, bent = (_regress(sample, terms, share) for terms in (RIGID, BENT))
    before, after = (each.squares(share) + tuning.MOMENT_ERROR**2 for each in (rigid, bent))
    gain = 1.5 * (np.log(before / after) * real).sum(1)  # each spot has three numbers
    is_bent = gain > len(BENT) - len(RIGID) + tuning.BENT_GAIN * real.sum(1)
    chosen = np.where(is_bent[:, None, None], bent.covariance(share), rigid.covariance(share))
    covariance = _positive(chosen) / np.outer(unit, unit)
    covariance[~is_bent, :3] = covariance[~is_bent, :, :3] = 0
    return Ellipsoids(covariance, share * narrowest_px**2, px_per_mm)

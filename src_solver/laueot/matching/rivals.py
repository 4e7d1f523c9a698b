"""Other crystals that could have thrown a grain's spots, each scored on the same model spots.

The spots of any crystal gather on its poles, line up on its zones and lie on its lattice. So an
orientation that shares a few of these with it beats spurious peaks by far. Each rival explains only
the shared part, pays its own Occam penalty, and leaves the rest to spurious peaks.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.bayes_factor import log_bayes_factor
from laueot.matching.detectability import RANKS_PER_OCTAVE
from laueot.matching.scene import Scene
from laueot.model.crystal import Phase, Poles, list_poles
from laueot.model.relations import close_pairs, sublattice_axes
from laueot.model.tables import Grains


class Sightings(NamedTuple):
    """The K model spots of one grain, and what the data say of each."""

    phase: Phase
    poles: Poles
    pole: np.ndarray  # (K,)
    angle: np.ndarray  # (K,) names the stage's angle: frames that repeat one have the same
    ratio: np.ndarray  # (K,) as for `log_bayes_factor`
    rank: np.ndarray  # (K,)
    penalty: float  # Occam's, of the grain's parameters


def _log_ratio(seen: Sightings, rows: np.ndarray) -> float:
    return log_bayes_factor(seen.ratio[rows], seen.rank[rows]).log_ratio


def _in_pieces(
    seen: Sightings, piece: np.ndarray, penalty: np.ndarray | float, bar: float
) -> float:
    """The log odds of a rival that takes each piece, at its penalty, or leaves it. If those cannot
    reach the `bar`, an upper bound."""
    most = np.bincount(piece, np.log(np.maximum(seen.ratio, 1))) - penalty
    if (bound := float(most[most > 0].sum())) < bar:
        return bound
    penalties = np.broadcast_to(penalty, most.shape)
    gains = (_log_ratio(seen, piece == n) - penalties[n] for n in np.flatnonzero(most > 0))
    return sum(max(gain, 0.0) for gain in gains)


def _pole_penalties(seen: Sightings) -> np.ndarray:
    """How unlikely each pole is to meet its peak by chance. For a peak of m spots, that is as for
    one spot which is placed √m times as well."""
    best, is_hit = np.ones(seen.pole.max() + 1), seen.ratio > 1
    np.maximum.at(best, seen.pole[is_hit], seen.ratio[is_hit])
    height = np.maximum(np.bincount(seen.pole, is_hit), 1)
    return np.log(best * height)


def chance_poles(seen: Sightings, bar: float) -> float:
    """Poles of other crystals, which the grain's poles meet by chance."""
    return _in_pieces(seen, seen.pole, _pole_penalties(seen), bar)


def separate_angles(seen: Sightings, bar: float) -> float:
    """A crystal of its own at each angle, as if the stage did not turn as it is said to."""
    return _in_pieces(seen, seen.angle, seen.penalty, bar) if np.ptp(seen.angle) else 0.0


def _zones(hkl: np.ndarray) -> np.ndarray:
    """The axes (Z, 3) of the zones that hold three or more of these poles (n, 3)."""
    axes = np.cross(hkl[:, None], hkl)[~np.tri(len(hkl), dtype=bool)]
    axes //= np.gcd.reduce(axes, axis=1)[:, None]
    key = axes @ [2**40, 2**20, 1]
    _, row, pairs = np.unique(np.abs(key), return_index=True, return_counts=True)
    return axes[row[pairs >= 3]]


def shared_zones(seen: Sightings, bar: float) -> float:
    """Another lattice, with some zones in common. It has an orientation to pay for, like the
    grain, and each further zone that fits is as unlikely as two poles that do. The result is
    exact only in which side of the `bar` it is on."""
    surprise = np.log(np.maximum(seen.ratio, 1))
    of_pole = np.bincount(seen.pole, surprise, len(seen.poles.hkl))
    best_poles = np.argsort(-of_pole)[: min(2 * tuning.ENOUGH_SPOTS, np.count_nonzero(of_pole))]
    hkl = seen.poles.hkl.astype(np.int64)
    on_zone = _zones(hkl[best_poles]) @ hkl[seen.pole].T.astype(float) == 0
    if not len(on_zone):
        return 0.0
    zone_penalty = 2 * float(np.average(_pole_penalties(seen)[seen.pole], weights=surprise))
    taken, best = np.zeros(len(surprise), bool), 0.0
    for count in range(min(tuning.MAX_ZONES, len(on_zone))):
        penalty = seen.penalty + count * zone_penalty
        left = on_zone @ (surprise * ~taken)
        richest = np.argsort(-left)
        # No model spot adds more to the evidence than its surprise.
        most = np.minimum(surprise[taken].sum() + left[richest].cumsum(), surprise.sum())
        if best >= bar or (most - zone_penalty * np.arange(len(most))).max() - penalty < bar:
            break
        taken |= max(on_zone[richest[:3]], key=lambda rows: _log_ratio(seen, rows & ~taken))
        best = max(best, _log_ratio(seen, taken) - penalty)
    return best


@lru_cache(64)
def _sublattices(phase: Phase) -> tuple[np.ndarray, np.ndarray]:
    """Each n (S, 1) and u (S, 3) for which the reflections with hkl · u ≡ 0 (mod n) break the Laue
    class. The structure factors can favour any of the others."""
    poles = list_poles(phase, (0.0, math.inf), phase.spacing_for_count(tuning.STRONG_POLES))
    equivalents = (poles.hkl * poles.next_order[:, :1]) @ phase.index_symmetry
    table = np.array([(n, *u) for n in tuning.SUBLATTICE_INDICES for u in sublattice_axes(n)])
    inside = equivalents @ table[:, 1:].T % table[:, 0] == 0
    table = table[(inside != inside[0]).any((0, 1))]
    return table[:, :1], table[:, 1:]


def shared_sublattice(seen: Sightings, bar: float) -> float:
    """A related orientation, such as a twin's, or another lattice, which shares one reflection in
    n. It has the others only from their n-th order on, at an n-th of their spacing. Those that
    cannot reach the `bar` are passed over."""
    poles, best, (indices, axes) = seen.poles, -math.inf, _sublattices(seen.phase)
    penalty = seen.penalty + math.log(len(axes) + 1)
    order = poles.next_order[seen.pole, 0]
    hkl, spacing_A = poles.hkl[seen.pole] * order[:, None], poles.spacing_A[seen.pole] / order
    is_hit = seen.ratio > 1
    finest_A = spacing_A[is_hit].min(initial=np.inf)
    is_kept = (axes @ hkl[is_hit].T % indices == 0) | (spacing_A[is_hit] >= indices * finest_A)
    most = is_kept @ np.log(seen.ratio[is_hit]) - penalty
    for n, u in zip(indices[most >= bar, 0].tolist(), axes[most >= bar], strict=True):
        outside = hkl @ u % n != 0
        lowered = np.maximum(seen.rank - outside * round(RANKS_PER_OCTAVE * math.log2(n)), 0)
        rows = ~outside | (spacing_A >= n * finest_A)
        best = max(best, _log_ratio(seen._replace(rank=lowered.astype(np.uint8)), rows))
    return best - penalty


def _rivals(seen: Sightings, log_odds: float, is_complete: bool) -> Iterator[tuple[str, float]]:
    """The log odds of each. Those that are no crystal of their own are spared a grain's prior."""
    prior = tuning.DECISIVE
    # A few spots that are no complete pattern may be left by any grain that was not found.
    yield "chance", prior if is_complete else 2 * prior
    yield "poles", chance_poles(seen, log_odds - prior) + prior
    yield "angles", separate_angles(seen, log_odds)
    if not is_complete or log_odds < tuning.CLEAR:  # these gain by what a grain lacks
        yield "sublattice", shared_sublattice(seen, log_odds)
        yield "zones", shared_zones(seen, log_odds - prior) + prior


def winning_rival(seen: Sightings, log_odds: float, is_complete: bool) -> tuple[str, float]:
    """The first rival that is likelier than a grain with these log odds, and its gain over the
    grain. If there is none, an empty name and 0."""
    gains = ((name, rival - log_odds) for name, rival in _rivals(seen, log_odds, is_complete))
    return next((each for each in gains if each[1] > 0), ("", 0.0))


def is_beside(scene: Scene, grains: Grains, rank: np.ndarray) -> np.ndarray:
    """(N,) the grains that are nearer to one of a lower `rank` (N,) than chance would bring them.

    A bent grain throws streaks. Now and then the end of one is listed as a spot, and those *tails*
    fit such a grain. A subgrain would be complete, but one angle of the stage is too few to tell.
    """
    suspects = grains if scene.angle.any() else grains[:0]
    pairs = close_pairs(scene.setup, suspects, beyond_chance=True)
    pairs = pairs[rank[pairs[:, 0]] != rank[pairs[:, 1]]]
    return np.isin(np.arange(len(grains)), np.where(np.greater(*rank[pairs.T]), *pairs.T))

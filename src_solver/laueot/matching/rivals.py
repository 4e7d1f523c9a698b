"""Other crystals that could have thrown a grain's spots, each scored on the same model spots.

Spots are not independent of each other. Those of any crystal pile up on its poles, line up on its
zones and lie on its lattice, so an orientation that shares a few of these with it beats clutter by
far. Each rival here explains only the shared part, pays for it, and leaves the rest to clutter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from laueot.matching.evidence import MIN_LOG_ODDS, weigh
from laueot.matching.scene import Scene
from laueot.matching.visibility import LEVELS_PER_OCTAVE
from laueot.model.crystal import (
    Phase,
    Poles,
    list_poles,
    reciprocal_axes,
    spacing_for_count,
    symmetry,
)
from laueot.model.relations import close_pairs
from laueot.model.tables import Grains

SUBLATTICE_INDICES = (2, 3, 5, 7)  # one of any other index lies in one of these, or is too sparse
SAMPLE_REFLECTIONS = 100  # that show whether a sublattice breaks the symmetry
ZONE_POLES = 40  # the best seen, whose pairs name the zones
MAX_ZONES = 12
CLEAR_LOG_ODDS = 100.0


class Sightings(NamedTuple):
    """The K model spots of one grain, and what the data say of each."""

    phase: Phase
    poles: Poles
    pole: np.ndarray  # (K,)
    angle: np.ndarray  # (K,) names the stage's angle: frames that repeat one have the same
    ratio: np.ndarray  # (K,) as for `weigh`
    level: np.ndarray  # (K,)
    price: float  # of the grain's parameters
    pile_up: float = math.inf  # as from `Scene.pile_up`, of the spots that are left to the grain


def _evidence(seen: Sightings, rows: np.ndarray) -> float:
    return weigh(seen.ratio[rows], seen.level[rows])[0]


def _in_pieces(seen: Sightings, piece: np.ndarray, price: np.ndarray | float, bar: float) -> float:
    """The log odds of a rival that takes each piece, at its price, or leaves it. If those cannot
    reach the `bar`, an upper bound."""
    most = np.bincount(piece, np.log(np.maximum(seen.ratio, 1))) - price
    if (bound := float(most[most > 0].sum())) < bar:
        return bound
    prices = np.broadcast_to(price, most.shape)
    gains = (_evidence(seen, piece == each) - prices[each] for each in np.flatnonzero(most > 0))
    return sum(max(gain, 0.0) for gain in gains)


def _pole_prices(seen: Sightings) -> np.ndarray:
    """How unlikely each pole is to meet its pile by chance. If all spots lay in such piles of m,
    that would be as for one spot, placed √m times as well. The fewer do, the less likely."""
    best, is_hit = np.ones(seen.pole.max() + 1), seen.ratio > 1
    np.maximum.at(best, seen.pole[is_hit], seen.ratio[is_hit])
    height = np.maximum(np.bincount(seen.pole, is_hit), 1)
    return np.log(best * height * np.maximum((height - 1) / seen.pile_up, 1))


def loose_poles(seen: Sightings, bar: float) -> float:
    """Poles of other crystals, which the grain's poles meet by chance."""
    return _in_pieces(seen, seen.pole, _pole_prices(seen), bar)


def _log_odds_by_pole(seen: Sightings) -> float:
    """The grain's, if each of its poles is one observation: a pile is there, or it is not. This
    does not blame the grain for where within a pile its spots are."""
    prices = _pole_prices(seen)
    level, listed = np.zeros(len(prices), np.uint8), np.unique(seen.pole)
    np.maximum.at(level, seen.pole, seen.level)
    ratio = np.zeros(len(prices))
    for pole in np.flatnonzero(prices > 0):
        ratio[pole] = math.exp(min(_evidence(seen, seen.pole == pole), prices[pole]))
    return weigh(ratio[listed], level[listed])[0] - seen.price


def loose_angles(seen: Sightings, bar: float) -> float:
    """A crystal of its own at each angle, as if the stage did not turn as it is said to."""
    if seen.angle.min() == seen.angle.max():
        return 0.0
    return _in_pieces(seen, seen.angle, seen.price, bar)


def _zones(hkl: np.ndarray) -> np.ndarray:
    """The axes (Z, 3) of the zones that hold three or more of these poles (n, 3)."""
    products = hkl[:, None, [1, 2, 0]] * hkl[:, [2, 0, 1]]
    axes = (products - products.swapaxes(0, 1))[~np.tri(len(hkl), dtype=bool)]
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
    best_poles = np.argsort(-of_pole)[: min(ZONE_POLES, np.count_nonzero(of_pole))]
    hkl = seen.poles.hkl.astype(np.int64)
    on_zone = (_zones(hkl[best_poles]) @ hkl[seen.pole].T) == 0
    if not len(on_zone):
        return 0.0
    zone_price = 2 * float(np.average(_pole_prices(seen)[seen.pole], weights=surprise))
    taken, best = np.zeros(len(surprise), bool), 0.0
    for count in range(min(MAX_ZONES, len(on_zone))):
        price = seen.price + count * zone_price
        left = np.einsum("zk,k->z", on_zone, surprise * ~taken)
        richest = np.argsort(-left)
        # No model spot adds more to the evidence than its surprise.
        most = np.minimum(surprise[taken].sum() + left[richest].cumsum(), surprise.sum())
        if best >= bar or (most - zone_price * np.arange(len(most))).max() - price < bar:
            break
        taken |= max(on_zone[richest[:3]], key=lambda rows: _evidence(seen, rows & ~taken))
        best = max(best, _evidence(seen, taken) - price)
    return best


@lru_cache(64)
def _sublattices(phase: Phase) -> tuple[np.ndarray, np.ndarray]:
    """Each n (S, 1) and u (S, 3) for which the reflections with hkl · u ≡ 0 (mod n) break the Laue
    class. The structure factors can favour any of the others."""
    axes = reciprocal_axes(phase)
    turns = (axes @ symmetry(phase) @ np.linalg.inv(axes)).round().astype(int)
    poles = list_poles(phase, (0.0, math.inf), spacing_for_count(phase, SAMPLE_REFLECTIONS))
    equivalents = (poles.hkl * poles.next_order[:, :1]) @ turns
    sublattices = []
    for n in SUBLATTICE_INDICES:
        for u in (each for each in product(range(n), repeat=3) if next(filter(None, each), 0) == 1):
            inside = equivalents @ u % n == 0
            if (inside != inside[0]).any():
                sublattices.append((n, *u))
    table = np.array(sublattices, int).reshape(-1, 4)
    return table[:, :1], table[:, 1:]


def shared_sublattice(seen: Sightings, bar: float) -> float:
    """A related orientation, such as a twin's, or another lattice, which shares one reflection in
    n. It has the others only from their n-th order on, at an n-th of their spacing. Those that
    cannot reach the `bar` are passed over."""
    poles, best, (indices, axes) = seen.poles, -math.inf, _sublattices(seen.phase)
    price = seen.price + math.log(len(axes) + 1)
    order = poles.next_order[seen.pole, 0]
    hkl, spacing_A = poles.hkl[seen.pole] * order[:, None], poles.spacing_A[seen.pole] / order
    is_hit = seen.ratio > 1
    finest_A = spacing_A[is_hit].min(initial=np.inf)
    is_kept = (axes @ hkl[is_hit].T % indices == 0) | (spacing_A[is_hit] >= indices * finest_A)
    most = np.einsum("sk,k->s", is_kept, np.log(seen.ratio[is_hit])) - price
    for n, u in zip(indices[most >= bar, 0].tolist(), axes[most >= bar], strict=True):
        outside = hkl @ u % n != 0
        lowered = np.maximum(seen.level - outside * round(LEVELS_PER_OCTAVE * math.log2(n)), 0)
        rows = ~outside | (spacing_A >= n * finest_A)
        best = max(best, weigh(seen.ratio[rows], lowered[rows].astype(np.uint8))[0])
    return best - price


def rivals(
    seen: Sightings, log_odds: float, is_whole: bool, in_haste: bool
) -> Iterator[tuple[str, float]]:
    """Each rival, and the log odds that a grain must exceed to beat it. Those that are chance
    in another form must be beaten as clearly as clutter."""
    # A few spots that are no whole pattern may be left by any grain that was not found.
    yield "clutter", MIN_LOG_ODDS if is_whole else 2 * MIN_LOG_ODDS
    of_poles = loose_poles(seen, log_odds - MIN_LOG_ODDS)
    if log_odds <= of_poles + MIN_LOG_ODDS and seen.pile_up < math.inf:
        of_poles = min(of_poles, log_odds - _log_odds_by_pole(seen))
    yield "poles", of_poles + MIN_LOG_ODDS
    yield "angles", loose_angles(seen, log_odds)
    is_clear = log_odds >= CLEAR_LOG_ODDS or in_haste
    if not (is_whole and is_clear):  # these are slow, and gain by what a grain lacks
        yield "sublattice", shared_sublattice(seen, log_odds)
        yield "zones", shared_zones(seen, log_odds - MIN_LOG_ODDS) + MIN_LOG_ODDS


def winning_rival(seen: Sightings, log_odds: float, is_whole: bool, in_haste: bool = False) -> str:
    """The first rival that a grain with these log odds does not beat. Empty if it beats all.
    `in_haste`, a whole grain is spared the slow ones."""
    bars = rivals(seen, log_odds, is_whole, in_haste)
    return next((name for name, bar in bars if log_odds <= bar), "")


def find_tails(scene: Scene, grains: Grains, is_whole: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """(N,) the grains that are likely the tail of a stronger one, which has a lower `rank`.

    A bent grain throws streaks. Now and then the end of one is listed as a spot, and those ends fit
    a grain that is nearer than chance would bring it. A subgrain would show all its strong spots.
    One angle of the stage shows too few of those to tell.
    """
    if not scene.angle.any():
        return np.zeros(len(grains), bool)
    pairs = close_pairs(scene.setup, grains, beyond_chance=True)
    pairs = pairs[rank[pairs[:, 0]] != rank[pairs[:, 1]]]
    weaker = np.where(rank[pairs[:, 0]] > rank[pairs[:, 1]], *pairs.T)
    return np.isin(np.arange(len(grains)), weaker) & ~is_whole

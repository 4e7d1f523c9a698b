"""What known grains throw besides the spots that the fit gives them.

A reflection may be listed twice: by a second exposure, as a doubled peak, or once for each order.
It may lie farther off than the noise allows. Or the model may not list it, because its spacing is
too fine, the band is wider than stated, or the space group forbids it. All such *duplicates* lie on
the poles of their grain, where they fit a copy of it, or any orientation that shares a sublattice.

How often each kind occurs is learnt from the strongest grains. The duplicates then add to the
density of spurious peaks, so that they are no evidence for another grain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from laueot import tuning
from laueot.matching.neighbours import Places, Rays, list_rays, pair_up, places_of
from laueot.matching.scene import Scene
from laueot.model.crystal import Phase, Poles, hkl_keys, list_poles
from laueot.model.likelihood import match_density
from laueot.model.notes import Reason
from laueot.model.tables import Grains
from laueot.model.views import batches
from laueot.runtime.workers import thread_map

KINDS = (Reason.REPEAT, Reason.DISPLACED, Reason.UNLISTED)


@dataclass(frozen=True)
class Assignment:
    """N fitted grains, and the I spots that they hold."""

    poles: Sequence[Poles]
    grains: Grains
    noise_rad: np.ndarray  # (N,)
    rank: np.ndarray  # (N,) 0 for the strongest
    seen: np.ndarray  # (N,) the share of its model spots that have a spot
    holder: np.ndarray  # (I,) each spot's grain, or -1


@dataclass(frozen=True)
class Duplicates:
    """E ways in which a spot can be a duplicate of a grain that is stronger than the spot's own."""

    grain: np.ndarray  # (E,)
    spot: np.ndarray  # (E,)
    reason: np.ndarray  # (E,) one of `KINDS`
    density: np.ndarray  # (E,) per steradian

    def per_spot(self, spots: int, of: np.ndarray) -> np.ndarray:
        """(I,) the density of the duplicates of the grains marked in `of` (N,)."""
        return np.bincount(self.spot, self.density * of[self.grain], spots)

    @property
    def has_repeats(self) -> bool:
        return Reason.REPEAT in self.reason

    def reasons(self, spurious: np.ndarray) -> np.ndarray:
        """(I,) of `Reason`: what each spot likeliest is, beside `spurious` (I,) peaks per sr."""
        of_kind = (self.density * (self.reason == kind) for kind in KINDS)
        rivals = [spurious, *(np.bincount(self.spot, each, len(spurious)) for each in of_kind)]
        return np.array([Reason.UNEXPLAINED, *KINDS])[np.argmax(rivals, 0)]


class _Near(NamedTuple):
    """E pairs of a grain's pole with a spot that neither it nor a stronger grain holds."""

    grain: np.ndarray  # (E,)
    spot: np.ndarray  # (E,)
    kind: np.ndarray  # (E,) the pole's class: a table of `KINDS` by half octaves of spacing
    density: np.ndarray  # (2, E) per steradian, of one duplicate with the noise and a wider one
    teaches: np.ndarray  # (E,) whether the spot is free, and no other grain hides the pole
    poles: np.ndarray  # of each class, how many are on the detectors and not hidden


@lru_cache(16)
def all_directions(phase: Phase, d_min_A: float) -> Poles:
    """Every lattice direction down to half of this spacing, whatever the group and the band say."""
    bare = Phase(phase.name, "P1", phase.cell)
    finest_A = max(d_min_A / 2, bare.spacing_for_count(tuning.MOST_REFLECTIONS))
    return list_poles(bare, (0.0, 1e9), finest_A)


def _classes(reason: Reason, widest_A: float, spacing_A: np.ndarray) -> np.ndarray:
    step = (2 * np.log2(widest_A / spacing_A)).astype(int).clip(0, tuning.COARSE_CLASSES - 1)
    return KINDS.index(reason) * tuning.COARSE_CLASSES + step


def _rays(
    scene: Scene, poles: Poles, phase: Phase, places: Places, wanted: np.ndarray
) -> tuple[Rays, np.ndarray]:
    """Those that the model lists, then others of the `wanted` classes. Also each one's class."""
    rays, listed = list_rays(scene.views, poles, places)
    kind = _classes(Reason.DISPLACED, poles.spacing_A.max(), listed.spacing_A)
    if not wanted[-tuning.COARSE_CLASSES :].any():
        return rays, kind
    every = all_directions(phase, poles.d_min_A)
    kind_of = _classes(Reason.UNLISTED, every.spacing_A[0], every.spacing_A)
    every = every.strongest(np.flatnonzero(wanted[kind_of]).max(initial=-1) + 1)
    more, lit = list_rays(scene.views, every, places)

    keys, row = np.unique(hkl_keys(np.r_[poles.hkl, every.hkl]), return_inverse=True)
    views = len(scene.setup.detectors) if scene.views.is_scan else len(scene.views.live)
    is_listed = np.zeros((len(places.matrix), views, len(keys)), bool)
    is_listed[rays.grain, rays.view % views, row[listed.pole]] = True
    is_new = ~is_listed[more.grain, more.view % views, row[len(poles.hkl) + lit.pole]]
    rays = Rays(*(np.concatenate([old, new[is_new]]) for old, new in zip(rays, more, strict=True)))
    return rays, np.concatenate([kind, kind_of[lit.pole[is_new]]])


def _near(scene: Scene, known: Assignment, wanted: np.ndarray, batch: np.ndarray) -> _Near:
    """For a `batch` of grains of one phase, and the classes marked in `wanted`."""
    grains, widths = known.grains[batch], np.array([1, tuning.OUTLIER_SIGMAS])
    places = places_of(grains, tuning.OUTLIER_SIGMAS * widths[-1] * known.noise_rad[batch])
    phase = grains.phase[0]
    rays, kind = _rays(scene, known.poles[phase], scene.setup.phases[phase], places, wanted)
    pairs = pair_up(scene, rays, places, most=tuning.FEW_SPOTS)
    ray, squares, holder = pairs.ray, pairs.squares, known.holder[pairs.spot]
    grain, steps = batch[rays.grain[ray]], tuning.COARSE_CLASSES
    kind[ray[(holder == grain) & (kind[ray] < 2 * steps)]] %= steps  # matched, so a repeat
    # A pole within 2σ of another grain's spot could not show a duplicate.
    is_near, is_open = squares < (2 * known.noise_rad[grain]) ** 2, np.ones(len(kind), bool)
    is_open[ray[is_near & (holder >= 0) & (holder != grain)]] = False
    is_weaker = (holder < 0) | (known.rank[holder] > known.rank[grain])
    rows = np.flatnonzero(is_weaker & wanted[kind[ray]])
    density = match_density(squares[rows], np.outer(widths, known.noise_rad[grain[rows]]))
    teaches, poles = (holder < 0) & is_open[ray], np.bincount(kind[is_open], None, len(wanted))
    return _Near(grain[rows], pairs.spot[rows], kind[ray[rows]], density, teaches[rows], poles)


def _rates(near: Sequence[_Near], spurious: np.ndarray) -> np.ndarray:
    """(2, classes) duplicates for each pole, by EM. 0 for a class that chance explains."""
    kind = np.concatenate([each.kind[each.teaches] for each in near])
    spot = np.concatenate([each.spot[each.teaches] for each in near])
    ratio = np.concatenate([each.density[:, each.teaches] for each in near], 1) / spurious[spot]
    poles, spot = np.sum([each.poles for each in near], 0), np.unique(spot, return_inverse=True)[1]

    def per_pole(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(kind, each, len(poles)) for each in values]) / poles.clip(1)

    # A class can only gain if its poles meet more spots than they would by chance.
    rates = np.clip(per_pole(ratio) - 1, 0, 0.1)
    for _ in range(tuning.MAX_ITERATIONS):
        odds, before = ratio * rates.take(kind, 1), rates
        total = 1 + np.bincount(spot, odds.sum(0))[spot]
        rates = per_pole(odds / total)
        if (poles * (rates - before) ** 2 <= tuning.MIN_GAIN**2 * rates).all():
            break
    lost = np.log1p(-odds.sum(0) / total)  # without this one pair
    gain = -np.bincount(kind, lost, len(poles)) - rates.sum(0) * poles
    highest = np.zeros(len(poles))
    np.maximum.at(highest, kind, odds.sum(0))
    return rates * ((gain > tuning.DECISIVE / 2) & (highest > tuning.FAINTEST_DUPLICATES))


def find_duplicates(scene: Scene, known: Assignment) -> Duplicates:
    """Learn the rates from the strongest grains, and list the duplicates of all at those rates."""
    by_rank, phase = np.argsort(known.rank), known.grains.phase
    every = {n: all_directions(scene.setup.phases[n], known.poles[n].d_min_A) for n in set(phase)}

    def near_of(grains: np.ndarray, wanted: np.ndarray) -> Iterator[_Near]:
        traced = every if wanted[-tuning.COARSE_CLASSES :].any() else known.poles
        groups = (grains[rows] for rows in batches(scene.views, traced, phase[grains]))
        return thread_map(partial(_near, scene, known, wanted), groups)

    rays = np.cumsum([len(every[n].hkl) for n in phase[by_rank]]) * scene.views.per_grain
    strongest, others = np.split(by_rank, [rays.searchsorted(tuning.MAX_RAYS) + 1])
    near = list(near_of(strongest, np.ones(len(KINDS) * tuning.COARSE_CLASSES, bool)))
    rates = _rates(near, scene.density(1.0 * (known.holder < 0)))
    if rates.any():
        near += near_of(others, rates.sum(0) > 0)
    grain, spot, kind = (np.concatenate([each[column] for each in near]) for column in range(3))
    density = np.concatenate([(each.density * rates[:, each.kind]).sum(0) for each in near])
    reason = np.array(KINDS)[kind // tuning.COARSE_CLASSES]
    return Duplicates(*(column[density > 0] for column in (grain, spot, reason, density)))

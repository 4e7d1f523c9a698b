"""What known grains throw besides the spots that the fit gives them.

A reflection may be listed twice: by a second exposure, as a doubled peak, or once for each order.
It may lie farther off than the noise allows. Or the model may not list it, because its spacing is
too fine, the band is wider than stated, or the space group forbids it. All such *echoes* lie on the
poles of their grain, where they fit a copy of it, or any orientation that shares a sublattice.

How often each kind occurs is learnt from the strongest grains. The echoes then add to the density
of clutter, so that they are no evidence for another grain.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from laueot.matching.evidence import MIN_LOG_ODDS
from laueot.matching.neighbours import Places, Rays, pair_up
from laueot.matching.scene import Scene
from laueot.model.crystal import Phase, Poles, list_poles, spacing_for_count
from laueot.model.forward import Reflections, batches, visible_of_many
from laueot.model.notes import Reason
from laueot.model.reflectivity import DIGITS
from laueot.model.tables import Grains, normal_maps
from laueot.runtime.workers import thread_map

WIDTHS = (1.0, 3.0)  # of an echo's scatter, in the grain's noise
REACH = 3.0  # in widths
HIDDEN = 2.0  # in σ: a pole so near to another grain's spot could not show an echo
NEIGHBOURS = 8
# Of the clutter's density. Echoes that nowhere add this much mislead no grain, and in a crowd the
# density is not known well enough to show them.
FAINTEST = 0.2
MOST_DIRECTIONS = 30_000
MOST_TRIALS = 500_000  # directions times views times grains, to learn from
MOST_ROUNDS, SETTLED = 30, 0.03  # of EM; a last step, in standard errors
REPEAT, DISPLACED, UNLISTED = 0, 1, 2  # the kinds. Each has a class for each step in spacing.
STEPS_PER_OCTAVE, STEPS = 2, 12
CLASSES = 3 * STEPS


@dataclass(frozen=True)
class Holders:
    """N fitted grains, and the I spots that they hold."""

    poles: Sequence[Poles]
    grains: Grains
    noise_rad: np.ndarray  # (N,)
    rank: np.ndarray  # (N,) 0 for the strongest
    seen: np.ndarray  # (N,) the share of its model spots that have a spot
    holder: np.ndarray  # (I,) each spot's grain, or -1


class _Near(NamedTuple):
    """E pairs of a grain's pole with a spot that neither it nor a stronger grain holds."""

    grain: np.ndarray  # (E,)
    spot: np.ndarray  # (E,)
    kind: np.ndarray  # (E,) the class of the pole
    density: np.ndarray  # (widths, E) per steradian, of one echo
    teaches: np.ndarray  # (E,) whether the spot is free, and no other grain hides the pole
    poles: np.ndarray  # (CLASSES,) how many are on the detectors, and not hidden


@dataclass(frozen=True)
class Echoes:
    """E ways in which a spot can be the echo of a grain that is stronger than the spot's own."""

    grain: np.ndarray  # (E,)
    spot: np.ndarray  # (E,)
    kind: np.ndarray  # (E,)
    density: np.ndarray  # (E,) per steradian

    def per_spot(self, spots: int, of: np.ndarray) -> np.ndarray:
        """(I,) the density of the echoes of the grains marked in `of` (N,)."""
        return np.bincount(self.spot, self.density * of[self.grain], spots)

    @property
    def has_repeats(self) -> bool:
        return bool((self.kind // STEPS == REPEAT).any())

    def reasons(self, clutter: np.ndarray) -> np.ndarray:
        """(I,) of `Reason`: what each spot likeliest is, beside clutter of this density (I,)."""
        rivals, kind = [clutter], self.kind // STEPS
        for each in (REPEAT, DISPLACED, UNLISTED):
            rivals.append(np.bincount(self.spot, self.density * (kind == each), len(clutter)))
        names = np.array([Reason.UNEXPLAINED, Reason.REPEAT, Reason.DISPLACED, Reason.UNLISTED])
        return names[np.argmax(rivals, 0)]


@lru_cache(16)
def _all_directions(phase: Phase, d_min_A: float) -> Poles:
    """Every lattice direction down to half of this spacing, whatever the group and the band say."""
    bare = Phase(phase.name, "P1", phase.cell)
    finest_A = max(d_min_A / 2, spacing_for_count(bare, MOST_DIRECTIONS))
    return list_poles(bare, (0.0, 1e9), finest_A)


def _steps(widest_A: float, spacing_A: np.ndarray) -> np.ndarray:
    return (STEPS_PER_OCTAVE * np.log2(widest_A / spacing_A)).astype(int).clip(0, STEPS - 1)


@lru_cache(16)
def _unlisted_classes(phase: Phase, d_min_A: float) -> np.ndarray:
    """Of `_all_directions`, rising."""
    spacing_A = _all_directions(phase, d_min_A).spacing_A
    return UNLISTED * STEPS + _steps(spacing_A[0], spacing_A)


@lru_cache(16)
def _rows_by_hkl(phase: Phase, d_min_A: float) -> tuple[np.ndarray, np.ndarray]:
    """The rising keys of `_all_directions`, and their rows. One more stands for any other pole."""
    keys = np.append(_all_directions(phase, d_min_A).hkl @ DIGITS, np.iinfo(np.int64).max)
    return np.sort(keys), np.argsort(keys)


def _rays(
    scene: Scene, poles: Poles, phase: Phase, places: Places, wanted: np.ndarray
) -> tuple[Rays, np.ndarray]:
    """Of the `wanted` classes: those that the model lists, then others. Also each one's class."""

    def traced(table: Poles) -> tuple[np.ndarray, Reflections]:
        first, lit = visible_of_many(scene.views, table, places.matrix, places.position_mm)
        return np.arange(len(first) - 1, dtype=np.int32).repeat(np.diff(first)), lit

    grain, listed = traced(poles)
    step = _steps(poles.spacing_A.max(), listed.spacing_A)
    own = np.flatnonzero(wanted[REPEAT * STEPS + step] | wanted[DISPLACED * STEPS + step])
    rays = Rays(grain[own], listed.view_index[own], poles.normal.take(listed.pole[own], 0))
    kind = DISPLACED * STEPS + step[own]
    if not wanted[UNLISTED * STEPS :].any():
        return rays, kind
    every, kind_of = _all_directions(phase, poles.d_min_A), _unlisted_classes(phase, poles.d_min_A)
    keys, rows = _rows_by_hkl(phase, poles.d_min_A)
    own_keys = poles.hkl.take(listed.pole, 0) @ DIGITS
    at = keys.searchsorted(own_keys)
    is_listed = np.zeros((len(places.matrix), len(scene.views.live), len(keys)), bool)
    is_listed[grain, listed.view_index, np.where(keys[at] == own_keys, rows[at], -1)] = True
    finest = int(np.searchsorted(kind_of, np.flatnonzero(wanted)[-1], "right"))
    grain, lit = traced(every.strongest(finest))
    new = np.flatnonzero(wanted[kind_of[lit.pole]] & ~is_listed[grain, lit.view_index, lit.pole])
    pole = lit.pole.take(new)
    more = Rays(grain.take(new), lit.view_index.take(new), every.normal.take(pole, 0))
    rays = Rays(*map(np.concatenate, zip(rays, more, strict=True)))
    return rays, np.concatenate([kind, kind_of.take(pole)])


def _near(scene: Scene, known: Holders, wanted: np.ndarray, batch: np.ndarray) -> _Near:
    """For a `batch` of grains of one phase, and the classes marked in `wanted` (CLASSES,)."""
    grains, reach_rad = known.grains[batch], REACH * max(WIDTHS) * known.noise_rad[batch]
    places = Places(normal_maps(grains), grains.position_mm.astype(float), reach_rad)
    phase = grains.phase[0]
    rays, kind = _rays(scene, known.poles[phase], scene.setup.phases[phase], places, wanted)
    pairs = pair_up(scene.views, scene.grid, scene.everything, rays, places, NEIGHBOURS)
    ray, holder = np.arange(len(kind)).repeat(np.diff(pairs.first)), known.holder[pairs.spot]
    grain = batch[rays.grain[ray]]
    kind[ray[(holder == grain) & (kind[ray] < UNLISTED * STEPS)]] %= STEPS  # a REPEAT
    squares, is_open = np.square(pairs.offset).sum(1), np.ones(len(kind), bool)
    is_near = squares < (HIDDEN * known.noise_rad[grain]) ** 2
    is_open[ray[is_near & (holder >= 0) & (holder != grain)]] = False
    is_weaker = (holder < 0) | (known.rank[holder] > known.rank[grain])
    rows = np.flatnonzero(is_weaker & wanted[kind[ray]])
    widths_rad = np.outer(WIDTHS, known.noise_rad[grain[rows]])
    density = np.exp(-0.5 * squares[rows] / widths_rad**2) / (2 * math.pi * widths_rad**2)
    teaches, open_poles = (holder < 0) & is_open[ray], np.bincount(kind[is_open], minlength=CLASSES)
    return _Near(grain[rows], pairs.spot[rows], kind[ray[rows]], density, teaches[rows], open_poles)


def _rates(near: Sequence[_Near], clutter: np.ndarray) -> np.ndarray:
    """(widths, CLASSES) echoes per pole, by EM. 0 for a class that shows no more than chance."""
    kind = np.concatenate([each.kind[each.teaches] for each in near])
    of_pair = np.concatenate([each.spot[each.teaches] for each in near])
    ratio = np.concatenate([each.density[:, each.teaches] for each in near], 1) / clutter[of_pair]
    poles = sum(each.poles for each in near)
    by_chance = np.array([np.bincount(kind, each, CLASSES) for each in ratio])
    # A class can only gain if its poles meet more spots than they would by chance.
    rates = np.maximum(by_chance / np.maximum(poles, 1) - 1, 0).clip(max=0.1)
    rows = np.flatnonzero(rates.any(0)[kind])
    kind, ratio = kind[rows], ratio.take(rows, 1)
    spots, spot = np.unique(of_pair[rows], return_inverse=True)
    for _ in range(MOST_ROUNDS):
        echo, before = ratio * rates.take(kind, 1), rates
        total = 1 + np.bincount(spot, echo.sum(0), len(spots))
        rates = np.array([np.bincount(kind, each / total[spot], CLASSES) for each in echo])
        rates = rates / np.maximum(poles, 1)
        if (poles * (rates - before) ** 2 <= SETTLED**2 * rates).all():
            break
    lost = np.log1p(-echo.sum(0) / total[spot])  # without this one pair
    gain = -np.bincount(kind, lost, CLASSES) - rates.sum(0) * poles
    highest = np.zeros(CLASSES)
    np.maximum.at(highest, kind, echo.sum(0))
    return rates * ((gain > MIN_LOG_ODDS / 2) & (highest > FAINTEST))


def find_echoes(scene: Scene, known: Holders) -> Echoes:
    by_rank, phase = np.argsort(known.rank), known.grains.phase
    every = {
        n: _all_directions(scene.setup.phases[n], known.poles[n].d_min_A)
        for n in np.unique(phase).tolist()
    }

    def near_of(grains: np.ndarray, wanted: np.ndarray) -> Iterator[_Near]:
        traced = every if wanted[UNLISTED * STEPS :].any() else known.poles
        groups = (grains[rows] for rows in batches(scene.views, traced, phase[grains]))
        return thread_map(partial(_near, scene, known, wanted), groups)

    trials = (
        np.cumsum([len(every[n].hkl) for n in phase[by_rank].tolist()]) * scene.views.live.sum()
    )
    teachers, others = np.split(by_rank, [trials.searchsorted(MOST_TRIALS) + 1])
    near = list(near_of(teachers, np.ones(CLASSES, bool)))
    rates = _rates(near, scene.density(1.0 * (known.holder < 0)))
    if (wanted := rates.sum(0) > 0).any():
        near += near_of(others, wanted)
    grain, spot, kind = (np.concatenate([each[column] for each in near]) for column in range(3))
    density = np.concatenate([(each.density * rates[:, each.kind]).sum(0) for each in near])
    return Echoes(*(column[density > 0] for column in (grain, spot, kind, density)))

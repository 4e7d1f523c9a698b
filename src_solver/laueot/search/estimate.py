"""First values for what the set-up leaves out: the noise and the smallest useful spacing."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from laueot.matching.neighbours import MAX_NEIGHBOURS, pair_up, place_of_one, rays_of_one
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles, list_poles, spacing_for_count
from laueot.model.forward import visible
from laueot.model.geometry import Setup
from laueot.model.tables import Grains
from laueot.search.candidates import Candidate, Matcher, as_candidates
from laueot.search.refine import REACH, likelihood_ratios

# Friedel pairs: enough to find a first grain with, and the most that we look for spots from.
FIRST_REFLECTIONS = 3000
MOST_REFLECTIONS = 30_000
MOST_TRIALS = 2_000_000  # poles times views times grains, for one estimate
MOST_RAYS = 500_000  # the same, to look further
USEFUL_RATE = 0.08  # spacings are of use down to where about a third of this share is seen
NOISE_LADDER_RAD = np.radians(np.geomspace(0.005, 1.5, 18))


def first_poles(setup: Setup, reflections: int = FIRST_REFLECTIONS) -> list[Poles]:
    return [
        list_poles(
            phase, setup.wavelength_A, phase.d_min_A or spacing_for_count(phase, reflections)
        )
        for phase in setup.phases
    ]


def _smallest_spacing_A(scene: Scene, poles: Poles, grains: Sequence[Candidate]) -> float:
    """Going down in spacing, the place where the evidence for reflections stops growing."""
    pool_free, density = np.ones(len(scene), bool), scene.density(np.ones(len(scene)))
    spacings, ratios = [], []
    for grain in grains[: max(3, MOST_TRIALS // (len(poles.normal) * len(scene.views.live)))]:
        lit = visible(scene.views, poles, grain.orientation, grain.position_mm)
        rays, width_rad = rays_of_one(poles, lit), grain.score.width_rad
        place = place_of_one(grain.orientation, grain.position_mm, REACH * width_rad)
        pairs = pair_up(scene.views, scene.grid, pool_free, rays, place, MAX_NEIGHBOURS)
        spacings.append(lit.spacing_A)
        ratios.append(np.diff(likelihood_ratios(pairs, density, width_rad)[pairs.first]))
    spacing_A, family = np.unique(np.concatenate(spacings).round(6), return_inverse=True)
    gain = np.bincount(family, np.log1p(USEFUL_RATE * (np.concatenate(ratios) - 1)))
    return float(spacing_A[np.argmax(gain[::-1].cumsum()[::-1])]) - 1e-5


def useful_poles(scene: Scene, poles: Sequence[Poles], grains: Sequence[Candidate]) -> list[Poles]:
    """`poles`, cut or extended to what `grains` show, for each phase that states no spacing."""
    result, band_A = list(poles), poles[0].band_A
    for index, phase in enumerate(scene.setup.phases):
        mine = sorted((g for g in grains if g.phase == index), key=lambda g: -g.score.log_odds)
        if phase.d_min_A is None and mine:
            count = MOST_REFLECTIONS
            while True:
                finest = list_poles(phase, band_A, spacing_for_count(phase, count))
                d_min_A = _smallest_spacing_A(scene, finest, mine)
                # A large cell in a narrow band shows spacings beyond the list.
                is_at_end = d_min_A < 1.03 * spacing_for_count(phase, count)
                count *= 4
                if not is_at_end or count * len(scene.views.live) * len(mine) > MOST_RAYS:
                    break
            d_min_A = min(d_min_A, spacing_for_count(phase, 20))
            result[index] = list_poles(phase, band_A, d_min_A)
    return result


def likeliest_noise_rad(scene: Scene, poles: Sequence[Poles], grains: Grains) -> float:
    """The noise under which given grains, as they stand, are most significant."""
    if scene.setup.noise_deg is not None:
        return math.radians(scene.setup.noise_deg)
    matcher = Matcher(scene, poles, None)
    pool = matcher.pool()
    evidence = [
        sum(
            matcher.assess(pool, each).candidate.score.log_odds
            for each in as_candidates(grains[:20], width)
        )
        for width in NOISE_LADDER_RAD
    ]
    return float(NOISE_LADDER_RAD[np.argmax(evidence)])

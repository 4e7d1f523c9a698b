"""First values for what the set-up leaves out: the noise and the smallest useful spacing."""

import math
from collections.abc import Sequence

import numpy as np

from laueot import tuning
from laueot.matching.neighbours import list_rays, pair_up, places_of
from laueot.matching.scene import Scene
from laueot.model.crystal import Poles, list_poles
from laueot.model.likelihood import match_density
from laueot.model.tables import Grains
from laueot.model.views import batches
from laueot.search.candidates import (
    Candidate,
    Matcher,
    as_candidates,
    as_grains,
    best_first,
    widths_rad,
)


def _smallest_spacing_A(scene: Scene, poles: Poles, grains: Sequence[Candidate]) -> float:
    """Going down in spacing, the place where the evidence for reflections stops growing."""
    density, spacings, ratios = scene.density(np.ones(len(scene))), [], []
    some = grains[: max(3, 4 * tuning.MAX_RAYS // (len(poles.hkl) * scene.views.per_grain))]
    table, width_rad = as_grains(some), widths_rad(some)
    for rows in batches(scene.views, [poles], np.zeros(len(some), int)):
        places = places_of(table[rows], tuning.OUTLIER_SIGMAS * width_rad[rows])
        rays, lit = list_rays(scene.views, poles, places)
        pairs = pair_up(scene, rays, places)
        of_pair_rad = width_rad[rows][rays.grain[pairs.ray]]
        ratio = match_density(pairs.squares, of_pair_rad) / density[pairs.spot]
        spacings.append(lit.spacing_A.round(6))
        ratios.append(np.bincount(pairs.ray, ratio, len(lit.pole)))
    spacing_A, family = np.unique(np.concatenate(spacings), return_inverse=True)
    gain = np.bincount(family, np.log1p(tuning.USEFUL_RATE * (np.concatenate(ratios) - 1)))
    return float(spacing_A[np.argmax(gain[::-1].cumsum()[::-1])]) - 1e-5


def useful_poles(scene: Scene, poles: Sequence[Poles], grains: Sequence[Candidate]) -> list[Poles]:
    """`poles`, cut or extended to what `grains` show, for each phase that states no spacing."""
    result, band_A = list(poles), poles[0].band_A
    for index, phase in enumerate(scene.setup.phases):
        mine, count = best_first(g for g in grains if g.phase == index), tuning.MOST_REFLECTIONS
        while phase.d_min_A is None and mine:
            finest_A = phase.spacing_for_count(count)
            d_min_A = _smallest_spacing_A(scene, list_poles(phase, band_A, finest_A), mine)
            widest_A = phase.spacing_for_count(tuning.ENOUGH_SPOTS)
            result[index], count = list_poles(phase, band_A, min(d_min_A, widest_A)), 4 * count
            # A large cell in a narrow band shows spacings beyond the list.
            is_too_long = count * scene.views.per_grain * len(mine) > tuning.MAX_RAYS
            if d_min_A > 1.03 * finest_A or is_too_long:
                break
    return result


def likeliest_noise_rad(scene: Scene, poles: Sequence[Poles], grains: Grains) -> float:
    """The noise under which given grains, as they stand, are most significant."""
    if scene.setup.noise_deg is not None:
        return math.radians(scene.setup.noise_deg)
    matcher = Matcher(scene, poles, None)
    pool, some = matcher.pool(), grains[: tuning.ENOUGH_SPOTS]

    def log_odds(noise_rad: float) -> float:
        claims = (matcher.assess(pool, each) for each in as_candidates(some, noise_rad))
        return sum(claim.candidate.log_odds for claim in claims)

    return max(np.radians(np.geomspace(0.005, 1.5, 18)).tolist(), key=log_odds)

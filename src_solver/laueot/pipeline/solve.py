"""The two things that the solver does: index spots, and refit given grains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from laueot.matching.scene import Scene
from laueot.model.crystal import list_poles
from laueot.model.geometry import Setup
from laueot.model.settings import Settings
from laueot.model.solution import Solution
from laueot.model.tables import Grains, Spots, join_grains
from laueot.pipeline.indexer import Indexer
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress, silent
from laueot.runtime.workers import Workers, thread_map
from laueot.search.candidates import as_candidates
from laueot.search.estimate import likeliest_noise_rad, useful_poles


@dataclass(frozen=True)
class Start:
    """Grains to fit. They all stay, in their order, however little speaks for them.

    Parameters
    ----------
    noise_deg, d_min_A
        Each grain's noise and each phase's smallest spacing, from an earlier solution.
    pins
        Spots, and the grains that they must belong to, both by their rows.
    search
        Also search the unexplained spots, for grains other than the `banned`.
    frame, banned_frame
        In a raster scan, each grain's frame.
    """

    grains: Grains
    noise_deg: np.ndarray | None = None
    d_min_A: Sequence[float] | None = None
    pins: Mapping[int, int] = field(default_factory=dict)
    search: bool = False
    banned: Grains = field(default_factory=lambda: join_grains([]))
    frame: np.ndarray | None = None
    banned_frame: np.ndarray | None = None


def resume(indexer: Indexer, start: Start) -> None:
    scene, grains, setup = indexer.scene, start.grains, indexer.scene.setup
    if ((grains.phase < 0) | (grains.phase >= len(setup.phases))).any():
        raise InputError(f"a grain's phase is not one of the set-up's {len(setup.phases)}")
    if start.d_min_A is not None:
        indexer.poles = [
            list_poles(phase, setup.wavelength_A, phase.d_min_A or spacing_A)
            for phase, spacing_A in zip(setup.phases, start.d_min_A, strict=True)
        ]
    if len(grains):
        if not len(scene):
            raise InputError("there are no spots left to fit the grains to: undo, or unmark some")
        place = np.full(len(scene.spots), -1)
        place[scene.source] = np.arange(len(scene))
        indexer.pins = {int(place[spot]): n for spot, n in start.pins.items() if place[spot] >= 0}
        if start.noise_deg is None:
            given = as_candidates(grains, likeliest_noise_rad(scene, indexer.poles, grains))
        else:
            given = as_candidates(grains, np.radians(start.noise_deg))
        if start.d_min_A is None:
            indexer.poles = useful_poles(scene, indexer.poles, given)
        indexer.refit(given, final=not start.search)
    if start.search:
        indexer.protected, indexer.banned = len(grains), start.banned
        indexer.search()


def solve(
    setup: Setup,
    spots: Spots,
    start: Start,
    settings: Settings,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
    workers: Workers = thread_map,
) -> Solution:
    indexer = Indexer(Scene(setup, spots, excluded), settings, progress, workers)
    resume(indexer, start)
    return indexer.solution()


def index(
    setup: Setup,
    spots: Spots,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
) -> Solution:
    """Find the grains that explain `spots`, apart from those marked in `excluded` (I,)."""
    return solve(
        setup,
        spots,
        Start(join_grains([]), search=True),
        settings or Settings(),
        excluded,
        progress,
    )


def refit(
    setup: Setup,
    spots: Spots,
    grains: Grains,
    settings: Settings | None = None,
    *,
    excluded: np.ndarray | None = None,
    progress: Progress = silent,
) -> Solution:
    """Fit given grains. They all stay, in their order, however little speaks for them."""
    return solve(setup, spots, Start(grains), settings or Settings(), excluded, progress)

"""On the first run, a second process compiles the search while this one reads data and loads torch.

The two share numba's cache on disk and nothing else. Whatever the helper has not done in time, or
fails to do, is compiled where it is needed.
"""

from __future__ import annotations

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from laueot.runtime.compiled import kernel, say_compiling
from laueot.runtime.kernel_cache import is_yet_to_be_cached
from laueot.runtime.workers import thread_count


@kernel
def _mark() -> None:
    """The helper compiles this last, so it is in the cache once the helper has finished."""


@cache
def begin() -> None:
    """Start the helper if a core is to spare, unless one has finished before."""
    if thread_count() > 1 and is_yet_to_be_cached(_mark) and not getattr(sys, "frozen", False):
        say_compiling(_mark)
        _start_helper()


def _start_helper() -> None:
    quiet = subprocess.DEVNULL
    code = f"import gc; gc.disable(); import {__name__}; {__name__}.compile_search()"
    with suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", code], stdin=quiet, stdout=quiet, stderr=quiet
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # runs first. Cache files appear whole, or not at all.


def compile_search() -> None:
    """Call each kernel on next to nothing: the search's last stage first, since the other process
    begins at the first. The votes come last, as a series does without them."""
    from laueot.matching.neighbours import Rays, place_of_one
    from laueot.matching.scene import Scene
    from laueot.model.crystal import Phase, list_poles
    from laueot.model.geometry import Detector, Setup
    from laueot.model.tables import Spots
    from laueot.search.candidates import spots_per_pole
    from laueot.search.families import list_families
    from laueot.search.greedy import spot_greedy
    from laueot.search.piles import TurnScan
    from laueot.search.polemap import plane_normals, survey
    from laueot.search.refine import Pool, Prior, Trials, refine, unfitted
    from laueot.search.votes import count_votes
    from laueot.transport.messages import pass_messages

    phase, centre = Phase("Fe", "Im-3m", (2.87, 2.87, 2.87, 90, 90, 90)), (0.0, 0.0, 0.0)
    detector = Detector("back", (99, 99), 1.0, (-50, 0, 0), (0, 0, -1), (0, 1, 0))
    setup = Setup((phase,), (1.0, 5.0), (detector,), (0.0,), centre)
    scene = Scene(setup, Spots(np.zeros(1, int), np.zeros(1, int), np.ones((1, 2)), np.ones(1)))
    poles, width_rad = list_poles(phase, setup.wavelength_A, 0.6), 0.01
    families = list_families(phase, poles)
    none = np.zeros(0, np.int32)

    rays, level = Rays(none, none, np.zeros((0, 3))), none.astype(np.uint8)
    trials = Trials(np.zeros(2, np.int64), rays, level, Prior(1, centre), none)
    pool = Pool(np.ones(1, bool), np.ones(1), np.ones(1, np.float32), 1.0, 1.0, 1)
    start = place_of_one(np.eye(3), centre, width_rad)
    refine(scene.views, scene.grid, pool, trials, unfitted(start), width_rad)
    TurnScan(families, np.ones(len(poles.hkl)), width_rad).trials(
        np.zeros((64, 64), np.int8), np.eye(3)[None]
    )
    normals = plane_normals(scene.grid, scene.views.beam, centre)
    survey([(normals, np.ones(1))], width_rad, 1)
    spots_per_pole(scene, poles)

    index, value = np.zeros(1, np.uint64), np.zeros(1, np.float32)
    spot_greedy(np.zeros(1, int), np.zeros(1, int), value, 1)
    pass_messages(index, index, *np.ones((5, 1), np.float32))
    count_votes(np.eye(3), np.zeros(1, int), families, width_rad)
    _mark()

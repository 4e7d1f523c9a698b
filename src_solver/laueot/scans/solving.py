"""A raster scan from start to end: one frame finds the geometry, a stretch of points calibrates it,
and each stretch is then searched and fitted as one description."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from laueot import tuning
from laueot.compare.description import Task
from laueot.compare.loop import improve
from laueot.indexing import Start, given_grains, last_fit, solve
from laueot.model.geometry import Setup
from laueot.model.notes import Note
from laueot.model.settings import Settings
from laueot.model.solution import Solution
from laueot.model.stage import at_points
from laueot.model.tables import Grains, Spots, join_grains
from laueot.proposals.lattice import other_lattices
from laueot.proposals.related import related_orientations
from laueot.proposals.removal import removals
from laueot.proposals.unlisted import unlisted_lattices
from laueot.report.advice import with_advice
from laueot.report.solution import solution_of
from laueot.rounds import with_more
from laueot.runtime.progress import Progress, silent
from laueot.runtime.workers import Workers
from laueot.scans.joining import as_one
from laueot.scans.spreading import find_in_scan, index_point
from laueot.search.candidates import as_candidates


class _Stretch(NamedTuple):
    """Some points of a scan, with their frames numbered from 0."""

    frames: np.ndarray  # in the scan
    rows: np.ndarray  # of its spots in the scan
    spots: Spots
    excluded: np.ndarray
    start: Start


def _stretch(spots: Spots, excluded: np.ndarray, start: Start, frames: np.ndarray) -> _Stretch:
    """Of these `frames`, which rise. A grain goes with the last of its frame's spots."""
    rows = np.flatnonzero(np.isin(spots.frame, frames))
    own = replace(spots[rows], frame=frames.searchsorted(spots.frame[rows]))
    live = frames[np.unique(own.frame[~excluded[rows]])]

    def here(grains: Grains) -> Grains:
        grains = grains[np.isin(grains.frame, live)]
        return replace(grains, frame=frames.searchsorted(grains.frame))

    given = np.flatnonzero(np.isin(start.grains.frame, live))
    pins = {
        int(rows.searchsorted(spot)): int(given.searchsorted(grain))
        for spot, grain in start.pins.items()
        if grain in given and spots.frame[spot] == start.grains.frame[grain]
    }
    noise_deg = None if start.noise_deg is None else start.noise_deg[given]
    start = replace(start, grains=here(start.grains), noise_deg=noise_deg, pins=pins)
    start = replace(start, banned=here(start.banned), hints=here(start.hints))
    return _Stretch(frames, rows, own, excluded[rows], start)


def _solve_stretch(
    setup: Setup, task: Task, blind: np.ndarray | None, stretch: _Stretch
) -> Solution:
    """As `solve`. The mistakes that one frame shows have been looked for already."""
    frames, _, spots, excluded, start = stretch
    setup, stated = at_points(setup, frames), at_points(start.stated or setup, frames, setup)
    start = replace(start, stated=stated)
    with threadpool_limits(1, "blas"):
        best, task, left_out = given_grains(
            setup, spots, start, task, excluded, blind, is_scan=True
        )
        wanted = np.unique(best.scene.frame) if start.search else frames[:0]
        wanted = np.setdiff1d(wanted, start.grains.frame) if start.only_bare_frames else wanted
        if task.settings.grain_count != "auto":  # which is each point's count
            found = [grain for frame in wanted for grain in index_point(best.scene, task, frame)]
            task = replace(task, settings=replace(task.settings, grain_count="auto"))
            task = replace(task, protected=task.protected + len(found))
            best = with_more(best, task, found)
        elif len(wanted):
            best = find_in_scan(best, task, as_candidates(start.hints, 0.0), wanted)
        best = improve(best, task, [other_lattices, removals, related_orientations])
        best = last_fit(improve(best, task, [unlisted_lattices]), task, start.search)
        return with_advice(solution_of(best, left_out), best, task, stated)


def _on_all_points(fitted: Setup, scan: Setup) -> Setup:
    return at_points(fitted, np.arange(len(scan.omega_deg)), scan)


def _pilots(
    setup: Setup, spots: Spots, excluded: np.ndarray, task: Task, blind: np.ndarray | None
) -> Iterator[Solution]:
    """A few busy frames from along the scan, each indexed by itself as any single frame is."""
    count = np.bincount(spots.frame[~excluded])
    busy = np.flatnonzero(count >= np.median(count[count > 0]))
    for part in np.array_split(busy, min(tuning.PERSISTENCE, len(busy))):
        frame = int(part[len(part) // 2])
        one = _stretch(spots, excluded, Start(join_grains([]), search=True), np.array([frame]))
        arguments = one.spots, one.start, task.settings, one.excluded, task.progress
        pilot = solve(at_points(setup, one.frames), *arguments, blind=blind)
        yield replace(pilot, grains=replace(pilot.grains, frame=np.full(len(pilot.grains), frame)))


def _after_pilots(
    setup: Setup,
    spots: Spots,
    excluded: np.ndarray,
    start: Start,
    task: Task,
    blind: np.ndarray | None,
) -> tuple[Setup, Start, list[Note]]:
    """With the set-up and the grains of the first that has any, unless those are rough and a later
    one does better. If none has, the notes on the cause; and if all blame the set-up, no search."""
    pilots: list[Solution] = []
    for pilot in _pilots(setup, spots, excluded, task, blind):
        pilots.append(pilot)
        if tuning.OUTLIER_SIGMAS * pilot.quality.noise_deg.min(initial=np.inf) < tuning.ROUGH_DEG:
            break
    best = min(pilots, key=lambda each: each.quality.noise_deg.min(initial=np.inf))
    if not len(best.grains):
        words = f"None of {len(pilots)} frames that were tried gave a grain. On the first: "
        causes = (note for note in pilots[0].findings if note.kind in ("set-up", "lattice"))
        is_mistaken = all(any(note.kind == "set-up" for note in each.findings) for each in pilots)
        notes = [replace(note, words=words + note.words) for note in causes]
        return setup, replace(start, search=not is_mistaken), notes
    # One frame cannot tell a cell from a strain, so that is left to the whole scan.
    found = replace(_on_all_points(best.setup, setup), phases=setup.phases)
    return found, replace(start, hints=best.grains), []


def _spread_over(frames: np.ndarray, count: int) -> np.ndarray:
    """One of each `count`, at random: at a fixed step, they might all lie in one column."""
    first = np.arange(0, len(frames), count)
    return frames[np.random.default_rng(0).integers(first, np.minimum(first + count, len(frames)))]


def _as_calibrated(settings: Settings, calibration: Solution) -> Settings:
    """For further stretches: the set-up is held, and strain is refined if it was there."""
    strain = bool(calibration.quality.strained.any()) or settings.strain
    return replace(settings, calibrate=False, strain=strain)


def solve_scan(
    setup: Setup,
    spots: Spots,
    start: Start,
    settings: Settings,
    excluded: np.ndarray,
    progress: Progress,
    workers: Workers,
    blind: np.ndarray | None = None,
) -> Solution:
    """As `solve`, for grains that are each on one frame. The surface can slope only if the set-up
    has its `place_mm`. The stretches do not depend on the `workers`, so no result does."""
    task, notes = Task(settings, progress), list[Note]()
    start = replace(start, stated=start.stated or setup)
    if start.search and not len(start.grains) and not excluded.all():
        setup, start, notes = _after_pilots(setup, spots, excluded, start, task, blind)
    # Only the frames that have spots cost any time. With none at all, the first stands in.
    frames = np.unique(spots.frame) if len(spots) else np.zeros(1, int)
    count = math.ceil(len(frames) / tuning.STRETCH_POINTS)
    sample = _stretch(
        spots, excluded, start, np.union1d(_spread_over(frames, count), start.hints.frame)
    )
    first = _solve_stretch(setup, task, blind, sample)
    is_explained = len(first.grains) or any(note.kind == "lattice" for note in first.findings)
    notes = [
        *(() if is_explained else notes),
        *(note for note in first.findings if not note.grains),
    ]
    setup = _on_all_points(first.setup, setup)
    if count == 1:
        return as_one(setup, [first], [sample.frames], [sample.rows], notes)

    held = Task(_as_calibrated(settings, first), silent)
    start = replace(start, hints=replace(first.grains, frame=sample.frames[first.grains.frame]))
    stretches = [_stretch(spots, excluded, start, each) for each in np.array_split(frames, count)]
    parts: list[Solution] = []
    for part in workers(partial(_solve_stretch, setup, held, blind), stretches):
        parts.append(part)
        progress("Indexing the whole scan", len(parts) / count)
    return as_one(
        setup, parts, [each.frames for each in stretches], [each.rows for each in stretches], notes
    )


def extend_scan(
    setup: Setup,
    spots: Spots,
    start: Start,
    settings: Settings,
    excluded: np.ndarray,
    progress: Progress,
    settled: tuple[np.ndarray, Solution],
    blind: np.ndarray | None = None,
) -> Solution:
    """As `solve_scan`, where some frames are `settled`, with their solution. The others are one
    more stretch under its set-up."""
    frames, earlier = settled
    held = Task(_as_calibrated(settings, earlier), progress)
    start = replace(start, stated=start.stated or setup)
    rest = _stretch(spots, excluded, start, np.setdiff1d(spots.frame, frames))
    part = _solve_stretch(setup, held, blind, rest)
    said = {note.kind for note in earlier.findings}
    part = replace(part, findings=tuple(note for note in part.findings if note.kind not in said))
    return as_one(
        setup,
        [earlier, part],
        [np.arange(len(setup.omega_deg)), rest.frames],
        [np.flatnonzero(np.isin(spots.frame, frames)), rest.rows],
        [note for note in earlier.findings if not note.grains],
    )

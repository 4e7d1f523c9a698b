"""A raster scan: every frame is a sample of its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from laueot import tuning
from laueot.compare.description import Task
from laueot.compare.loop import improve
from laueot.indexing import Start, first_grains, last_fit
from laueot.model.geometry import Setup
from laueot.model.notes import Note
from laueot.model.relations import near_pairs
from laueot.model.settings import Settings
from laueot.model.solution import Matches, Solution
from laueot.model.stage import first_frames
from laueot.model.tables import Grains, Spots, join_grains, joined
from laueot.proposals.unlisted import unlisted_lattices
from laueot.report.solution import solution_of
from laueot.runtime.errors import InputError
from laueot.runtime.progress import Progress
from laueot.runtime.workers import Workers

SHARES = ("volume_share", "sigma_volume_share")


@dataclass(frozen=True)
class _Point:
    spots: Spots
    excluded: np.ndarray
    start: Start


def _recent_grains(setup: Setup, solutions: Sequence[Solution]) -> Grains:
    """Those of the last few points, each as it was last seen. A weak one comes and goes."""
    recent = [each.grains for each in reversed(solutions[-tuning.RECENT_POINTS :])]
    grains, age = join_grains(recent), np.arange(len(recent)).repeat(list(map(len, recent)))
    is_latest = np.ones(len(grains), bool)
    for index, phase in enumerate(setup.phases):
        if len(rows := np.flatnonzero(grains.phase == index)):
            for a, b in near_pairs(phase, grains.orientation[rows], tuning.SAME_GRAIN_DEG):
                is_latest[rows[b]] &= age[rows[a]] == age[rows[b]]
    return grains[is_latest]


def _solve_stretch(
    setup: Setup, settings: Settings, blind: np.ndarray | None, points: Sequence[_Point]
) -> list[Solution]:
    solutions: list[Solution] = []
    for point in points:
        start = point.start
        if point.excluded.all():
            start = Start(start.grains[:0])
        elif solutions and not len(start.grains) + len(start.banned):
            start = replace(start, hints=_recent_grains(setup, solutions))
        task = Task(settings)
        found, task, left_out = first_grains(setup, point.spots, start, task, point.excluded, blind)
        found = last_fit(
            improve(found, task, [unlisted_lattices] * start.search), task, start.search
        )
        about_lattice = tuple(note for note in found.notes if note.kind == "lattice")
        solutions.append(replace(solution_of(found, left_out), findings=about_lattice))
    return solutions


def _stretch_sizes(points: int) -> list[int]:
    """Alike, and in pairs as cores are. They do not depend on the workers, so no result does."""
    stretches = points / tuning.STRETCH_POINTS
    count = 2 * math.ceil(stretches / 2) if stretches > 1 else 1
    return [len(part) for part in np.array_split(range(points), min(count, points))]


def _rows_on(frame: np.ndarray, frames: np.ndarray) -> list[np.ndarray]:
    """For each of `frames`, the rows of a table whose `frame` it is."""
    order = np.argsort(frame, kind="stable")
    first, end = (np.searchsorted(frame[order], frames, side) for side in ("left", "right"))
    return [order[a:b] for a, b in zip(first, end, strict=True)]


def _points(
    spots: Spots, excluded: np.ndarray, start: Start, frames: np.ndarray, rows: Sequence[np.ndarray]
) -> Iterator[_Point]:
    grain_frame = np.zeros(0, int) if start.frame is None else start.frame
    for frame, mine, grains in zip(frames, rows, _rows_on(grain_frame, frames), strict=True):
        pins = {
            int(np.searchsorted(mine, spot)): int(np.searchsorted(grains, grain))
            for spot, grain in start.pins.items()
            if spots.frame[spot] == frame == grain_frame[grain]
        }
        noise_deg = None if start.noise_deg is None else start.noise_deg[grains]
        is_here = np.s_[:] if start.banned_frame is None else start.banned_frame == frame
        banned = start.banned[is_here]
        search = start.search and not (start.only_bare_frames and len(grains))
        here = replace(spots[mine], frame=np.zeros(len(mine), int))
        own = Start(start.grains[grains], noise_deg, None, pins, search, banned)
        yield _Point(here, excluded[mine], own)


def _as_one(
    setup: Setup, solutions: Sequence[Solution], frames: np.ndarray, rows: Sequence[np.ndarray]
) -> Solution:
    """One solution from those of these frames, with the grains frame by frame."""
    size = max(each.quality.covariance.shape[1] for each in solutions)
    with_grains = sum(len(each.grains) > 0 for each in solutions)  # each such point counts alike
    models, matches, qualities, twins, grains_before, models_before = [], [], [], [], 0, 0
    for frame, each in zip(frames.tolist(), solutions, strict=True):
        model, match = each.model_spots, each.matches
        models.append(replace(model, grain=model.grain + grains_before, frame=model.frame + frame))
        matched = match.grain >= 0
        grain = match.grain + matched * grains_before
        spot = match.model_spot + matched * models_before
        matches.append(replace(match, grain=grain, model_spot=spot))
        covariance = each.quality.covariance if len(each.grains) else np.zeros((0, size, size))
        shares = {name: getattr(each.quality, name) / with_grains for name in SHARES}
        qualities.append(replace(each.quality, covariance=covariance, **shares))
        twins += [(a + grains_before, b + grains_before, law) for a, b, law in each.twins]
        grains_before += len(each.grains)
        models_before += len(model.grain)
    in_order, stacked = np.argsort(np.concatenate(rows)), joined(matches)
    counts = [len(each.grains) for each in solutions]
    notes = []
    if doubted := [(n, each) for n, each in zip(frames, solutions, strict=True) if each.findings]:
        frame, note = doubted[0][0], doubted[0][1].findings[0]
        words = f"On frame {frame}, which is the first of {len(doubted)} such: {note.words}"
        notes.append(replace(note, words=words))
    if barren := len(setup.omega_deg) - np.count_nonzero(counts):
        words = f"{barren} of the scan's {len(setup.omega_deg)} frames gave no grain."
        hint = " Index one frame by itself, without scan, for a hint at the cause."
        notes.append(Note("no grain", words + hint * (not any(counts))))
    return Solution(
        setup,
        join_grains([each.grains for each in solutions]),
        joined(qualities),
        Matches(*(column[in_order] for column in vars(stacked).values())),
        joined(models),
        tuple(np.median([each.d_min_A for each in solutions], axis=0).tolist()),
        all(each.converged for each in solutions),
        tries=sum(each.tries for each in solutions),
        twins=tuple(twins),
        frame=np.repeat(frames, counts),
        notes=tuple(note.text for note in notes),
        findings=tuple(notes),
    )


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
    """As `solve`, frame by frame. A search tries the grains of the frames before first."""
    if settings.calibrate:
        raise InputError(
            "a scan cannot be calibrated: calibrate on one frame, and save that geometry"
        )
    settings = replace(settings, calibrate=False, strain=bool(settings.strain))
    # Only the frames that have spots cost any time. With none at all, the first stands in.
    frames = np.unique(spots.frame) if len(spots) else np.zeros(1, int)
    rows = _rows_on(spots.frame, frames)
    points = _points(spots, excluded, start, frames, rows)
    stretches = (list(islice(points, size)) for size in _stretch_sizes(len(frames)))
    work = partial(_solve_stretch, first_frames(setup, 1), settings, blind)
    solutions: list[Solution] = []
    progress("Indexing the scan", 0)
    for stretch in workers(work, stretches):
        solutions += stretch
        progress("Indexing the scan", len(solutions) / len(frames))
    return _as_one(setup, solutions, frames, rows)

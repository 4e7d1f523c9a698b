"""One solution of a scan from those of its stretches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from laueot import tuning
from laueot.model.geometry import Setup
from laueot.model.notes import Note, merged
from laueot.model.solution import Quality, Solution
from laueot.model.tables import Grains, join_grains, joined, rows_in
from laueot.report.equivalents import nearest_equivalents
from laueot.scans.crystals import join_rows


def _padded(quality: Quality, size: int) -> Quality:
    """With room for a strain, which a stretch without grains has none of."""
    more = (0, size - quality.covariance.shape[1])
    return replace(quality, covariance=np.pad(quality.covariance, ((0, 0), more, more)))


def _renumbered(part: Solution, frames: np.ndarray, row: np.ndarray, models: int) -> Solution:
    """On these `frames` of the scan, with its grains in each `row`, and after so many `models`."""
    model, match = part.model_spots, part.matches
    grain = np.append(row, -1)[match.grain]
    return replace(
        part,
        grains=replace(part.grains, frame=frames[part.grains.frame]),
        model_spots=replace(model, grain=row[model.grain], frame=frames[model.frame]),
        matches=replace(match, grain=grain, model_spot=match.model_spot + (grain >= 0) * models),
        twins=tuple((int(row[a]), int(row[b]), law) for a, b, law in part.twins),
        findings=tuple(
            replace(note, grains=tuple(sorted(row[list(note.grains)].tolist())))
            for note in part.findings
        ),
    )


def _about_bare_frames(setup: Setup, frame: np.ndarray) -> Iterator[Note]:
    if bare := len(setup.omega_deg) - len(np.unique(frame)):
        words = f"{bare} of the scan's {len(setup.omega_deg)} frames gave no grain."
        yield Note("no grain", f"{words} They are blank in the maps: look at one to see why.")


def _first_of_crystal(setup: Setup, grains: Grains) -> np.ndarray:
    """(N,) for each row, the first row of its crystal."""
    in_a_line = np.c_[np.zeros(len(setup.omega_deg)), np.arange(len(setup.omega_deg))]
    place_mm = np.array(setup.place_mm) if setup.place_mm else in_a_line
    place = np.stack([np.unique(each, return_inverse=True)[1] for each in place_mm.T], 1)
    crystal = join_rows(setup.phases, grains, place[grains.frame], tuning.CLOSE_DEG)
    return np.unique(crystal, return_index=True)[1][crystal]


def _in_one_setting(setup: Setup, whole: Solution) -> Solution:
    """Two stretches may find one crystal in two settings. Each row takes the one that is nearest
    to its crystal's first row."""
    first = _first_of_crystal(setup, whole.grains)
    return nearest_equivalents(whole, whole.grains.orientation[first])


def as_one(
    setup: Setup,
    parts: Sequence[Solution],
    frames: Sequence[np.ndarray],
    spots: Sequence[np.ndarray],
    notes: Sequence[Note],
) -> Solution:
    """With the grains frame by frame. Each point that has any counts alike in the volumes.

    Parameters
    ----------
    frames, spots : which of the scan's each part has.
    notes : about the scan as a whole. The parts add those about their grains.
    """
    frame = np.concatenate(
        [own[part.grains.frame] for part, own in zip(parts, frames, strict=True)]
    )
    order, ends = frame.argsort(kind="stable"), np.cumsum([len(part.grains) for part in parts])
    models = np.cumsum([0, *(len(part.model_spots.grain) for part in parts)]).tolist()
    parts = list(map(_renumbered, parts, frames, np.split(order.argsort(), ends), models))

    size, points = max(part.quality.covariance.shape[1] for part in parts), len(np.unique(frame))
    quality = rows_in(joined([_padded(part.quality, size) for part in parts]), order)
    share, error = quality.volume_share / points, quality.sigma_volume_share / points
    of_grains = (note for part in parts for note in part.findings if note.grains)
    findings = (*merged([*notes, *of_grains]), *_about_bare_frames(setup, frame))
    richest = max(parts, key=lambda part: len(part.grains))
    whole = Solution(
        replace(setup, place_mm=()),
        join_grains([part.grains for part in parts])[order],
        replace(quality, volume_share=share, sigma_volume_share=error),
        rows_in(joined([part.matches for part in parts]), np.concatenate(spots).argsort()),
        joined([part.model_spots for part in parts]),
        richest.d_min_A,
        all(part.converged for part in parts),
        tries=sum(part.tries for part in parts),
        twins=tuple(twin for part in parts for twin in part.twins),
        notes=tuple(note.text for note in findings),
        findings=findings,
        spectrum=richest.spectrum,
    )
    return _in_one_setting(setup, whole) if len(parts) > 1 and len(frame) else whole
